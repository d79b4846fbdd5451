//! The commands of altq.conf as words, and its numbers.

use intserv::Rate;
use qos_daemon::config::{TextError, closest};

/// What is left of one command.
pub struct Words {
    /// Where it starts.
    pub line: usize,
    reversed: Vec<String>,
}

pub fn commands(text: &str) -> Vec<Words> {
    let (mut commands, mut continues) = (Vec::<Words>::new(), false);
    for (line, text) in (1..).zip(text.lines()) {
        let text = text.split('#').next().unwrap_or_default().trim_end();
        let words = text
            .trim_end_matches('\\')
            .split_whitespace()
            .map(String::from);
        match commands.last_mut().filter(|_| continues) {
            Some(command) => command.reversed.extend(words),
            None => commands.push(Words {
                line,
                reversed: words.collect(),
            }),
        }
        continues = text.ends_with('\\');
    }
    commands.retain(|command| !command.reversed.is_empty());
    commands
        .iter_mut()
        .for_each(|command| command.reversed.reverse());
    commands
}

pub fn integer(word: &str) -> Option<u64> {
    word.strip_prefix("0x").map_or_else(
        || word.parse().ok(),
        |hex| u64::from_str_radix(hex, 16).ok(),
    )
}

/// A number with K, M or G, each of which multiplies by `step`.
fn scaled(word: &str, step: f64) -> Option<f64> {
    let power = word
        .chars()
        .last()
        .and_then(|last| "KMG".find(last.to_ascii_uppercase()))
        .map_or(0, |at| at + 1);
    let number: f64 = word[..word.len() - power.min(1)].parse().ok()?;
    Some(number * step.powi(power as i32)).filter(|value| value.is_finite() && *value >= 0.0)
}

impl Words {
    pub fn next(&mut self) -> Option<String> {
        self.reversed.pop()
    }

    /// Takes the next word if it is `word`.
    pub fn take(&mut self, word: &str) -> bool {
        self.reversed.pop_if(|next| next == word).is_some()
    }

    pub fn fault(&self, message: impl Into<String>) -> TextError {
        TextError {
            line: Some(self.line),
            message: message.into().replace(char::is_control, "?"),
        }
    }

    pub fn unknown(&self, what: &str, word: &str, known: &[&str]) -> TextError {
        self.fault(match closest(word, known.iter().copied()) {
            Some(likely) => format!("unknown {what} `{word}`: did you mean `{likely}`?"),
            None => format!("unknown {what} `{word}`: use one of {}", known.join(", ")),
        })
    }

    pub fn word(&mut self, what: &str) -> Result<String, TextError> {
        self.next()
            .ok_or_else(|| self.fault(format!("{what} is missing")))
    }

    pub fn value<T>(
        &mut self,
        key: &str,
        what: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, TextError> {
        let word = self.next();
        let found = word
            .as_ref()
            .map_or(String::new(), |word| format!(", not `{word}`"));
        word.and_then(|word| parse(&word))
            .ok_or_else(|| self.fault(format!("{key} needs {what}{found}")))
    }

    pub fn number<T: TryFrom<u64>>(&mut self, key: &str) -> Result<T, TextError> {
        self.value(key, "a whole number in its range", |word| {
            integer(word)?.try_into().ok()
        })
    }

    pub fn real(&mut self, key: &str) -> Result<f64, TextError> {
        self.value(key, "a number", |word| {
            word.parse()
                .ok()
                .filter(|value: &f64| value.is_finite() && *value >= 0.0)
        })
    }

    pub fn size(&mut self, key: &str) -> Result<u64, TextError> {
        self.value(key, "a size such as 1500 or 2K", |word| {
            scaled(word, 1024.0)
                .map(|bytes| bytes as u64)
                .filter(|&bytes| bytes > 0)
        })
    }

    pub fn rate(&mut self, key: &str) -> Result<Rate, TextError> {
        let rate = |word: &str| {
            scaled(word, 1000.0)
                .map(|bps| Rate::from_bps(bps.round() as u64))
                .filter(|&rate| rate <= Rate::MAX)
        };
        self.value(key, "bits a second, such as 128K or 20M", rate)
    }

    /// A value, unless it is −1.
    pub fn unless_off<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, TextError>,
    ) -> Result<Option<T>, TextError> {
        if self.take("-1") {
            Ok(None)
        } else {
            read(self).map(Some)
        }
    }

    /// Reads the value of a key that has no effect here, and says why.
    pub fn ignore(
        &mut self,
        key: &str,
        why: &str,
        notes: &mut Vec<TextError>,
    ) -> Result<(), TextError> {
        self.size(key)
            .map(|_| notes.push(self.fault(format!("{key} has no effect: {why}"))))
    }
}
