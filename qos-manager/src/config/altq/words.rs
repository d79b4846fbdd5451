//! The commands of altq.conf as words.

use qos_daemon::config::{TextError, closest};

/// What is left of one command.
pub struct Words {
    /// Where it starts.
    pub line: usize,
    /// What has been read of it that has no effect, or is unlikely to be meant.
    pub warnings: Vec<TextError>,
    reversed: Vec<String>,
    /// The options that have been read.
    options: Vec<String>,
}

/// A line's words up to its comment, and whether the next line continues it.
fn split(line: &str) -> (Vec<String>, bool) {
    let code = line.split('#').next().unwrap_or_default().trim_end();
    let mut words: Vec<String> = Vec::new();
    for word in code.trim_end_matches('\\').split_whitespace() {
        // A filter's name may be any word. Elsewhere these can only be other languages' habits.
        if words.last().is_some_and(|before| before == "name") {
            words.push(word.into());
        } else if word.starts_with(';') || word.starts_with("//") {
            let continues = words.pop_if(|last| last == "\\").is_some();
            return (words, continues);
        } else {
            words.push(word.into());
        }
    }
    (words, code.ends_with('\\'))
}

pub fn commands(text: &str) -> Vec<Words> {
    let mut commands = Vec::<Words>::new();
    let mut continues = false;
    for (line, text) in (1..).zip(text.lines()) {
        let (words, goes_on) = split(text);
        match commands.last_mut().filter(|_| continues) {
            Some(command) => command.reversed.extend(words),
            None => commands.push(Words {
                line,
                warnings: Vec::new(),
                reversed: words,
                options: Vec::new(),
            }),
        }
        continues = goes_on;
    }
    commands.retain(|command| !command.reversed.is_empty());
    for command in &mut commands {
        command.reversed.reverse();
        // A command may end as a statement does in C.
        let last = &mut command.reversed[0];
        last.truncate(last.trim_end_matches(';').len());
    }
    commands
}

impl Words {
    pub fn next(&mut self) -> Option<String> {
        self.reversed.pop()
    }

    pub fn peek(&self) -> Option<&str> {
        self.reversed.last().map(String::as_str)
    }

    /// Takes the next word if it is `keyword`, in any case.
    pub fn take(&mut self, keyword: &str) -> bool {
        let is_it = |next: &mut String| next.eq_ignore_ascii_case(keyword);
        self.reversed.pop_if(is_it).is_some()
    }

    /// The next option in lower case. Of `key=value` it leaves the value as the next word.
    pub fn option(&mut self) -> Option<String> {
        let word = self.next()?;
        let (key, value) = word.split_once('=').unwrap_or((&word, ""));
        if value.is_empty() {
            self.take("=");
        } else {
            self.reversed.push(value.into());
        }
        let key = key.to_ascii_lowercase();
        if self.options.contains(&key) {
            self.warn(format!("{key} is given twice, and only the last counts"));
        } else {
            self.options.push(key.clone());
        }
        Some(key)
    }

    pub fn word(&mut self, what: &str) -> Result<String, TextError> {
        self.next()
            .ok_or_else(|| self.fault(format!("{what} is missing")))
    }

    /// A word that must be there, in lower case.
    pub fn keyword(&mut self, what: &str) -> Result<String, TextError> {
        Ok(self.word(what)?.to_ascii_lowercase())
    }

    pub fn fault(&self, message: impl Into<String>) -> TextError {
        TextError {
            line: Some(self.line),
            message: message.into().replace(char::is_control, "?"),
        }
    }

    pub fn warn(&mut self, message: impl Into<String>) {
        self.warnings.push(self.fault(message));
    }

    pub fn unknown(&self, what: &str, word: &str, known: &[&str]) -> TextError {
        self.fault(match closest(word, known.iter().copied()) {
            Some(likely) => format!("unknown {what} `{word}`: did you mean `{likely}`?"),
            None => format!("unknown {what} `{word}`: use one of {}", known.join(", ")),
        })
    }
}
