//! The values of altq.conf: as ALTQ writes them, or with a unit.

use std::time::Duration;

use intserv::{Bytes, Rate, duration};
use qos_daemon::config::{TextError, doubt};

use super::Words;

pub fn integer(word: &str) -> Option<u64> {
    match word.to_ascii_lowercase().strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => word.parse().ok(),
    }
}

fn real(word: &str) -> Option<f64> {
    let value: f64 = word.parse().ok()?;
    (value.is_finite() && value >= 0.0).then_some(value)
}

/// A number with K, M or G, each of which multiplies by `step`.
fn scaled(word: &str, step: f64) -> Option<f64> {
    let mut prefixes = (1..).zip([['k', 'K'], ['m', 'M'], ['g', 'G']]);
    let (number, power) = prefixes
        .find_map(|(power, prefix)| Some((word.strip_suffix(prefix)?, power)))
        .unwrap_or((word, 0));
    Some(real(number)? * step.powi(power)).filter(|value| value.is_finite())
}

fn rate(word: &str) -> Option<Rate> {
    // Rates here are never in bytes, so `Mbps` and `Mb` have one meaning.
    let plain = word.strip_suffix("bps").or(word.strip_suffix('b'));
    match scaled(plain.unwrap_or(word), 1000.0) {
        Some(bps) => Some(Rate::from_bps(bps.round() as u64)).filter(|&rate| rate <= Rate::MAX),
        None => word.parse().ok(),
    }
}

fn size(word: &str) -> Option<u64> {
    let bytes = match scaled(word.trim_end_matches('B'), 1024.0) {
        Some(bytes) => bytes as u64,
        None => word.parse::<Bytes>().ok()?.get(),
    };
    (bytes > 0).then_some(bytes)
}

/// A value, and the words that it was read from.
struct Typed<T> {
    value: T,
    text: String,
}

impl Words {
    pub fn value<T>(
        &mut self,
        key: &str,
        what: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, TextError> {
        let Some(word) = self.next() else {
            return Err(self.fault(format!("{key} needs {what}")));
        };
        let has_comma = word.starts_with(|c: char| c.is_ascii_digit()) && word.contains(',');
        let mend = if has_comma {
            ": write no comma, and a point for decimals"
        } else {
            ""
        };
        parse(&word).ok_or_else(|| self.fault(format!("{key} needs {what}, not `{word}`{mend}")))
    }

    /// A value whose unit may be the next word.
    fn quantity<T>(
        &mut self,
        key: &str,
        what: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Typed<T>, TextError> {
        let text = self.peek().unwrap_or_default().to_owned();
        let alone = self.value(key, what, &parse);
        let is_unit = |next: &&str| next.starts_with(|c: char| c.is_alphabetic() || c == '%');
        if let Some(unit) = self.peek().filter(is_unit) {
            let text = format!("{text}{unit}");
            if let Some(value) = parse(&text) {
                self.next();
                return Ok(Typed { value, text });
            }
        }
        alone.map(|value| Typed { value, text })
    }

    fn doubt(&mut self, key: &str, doubt: Option<String>) {
        if let Some(doubt) = doubt {
            self.warn(format!("{key}: {doubt}"));
        }
    }

    pub fn number<T: TryFrom<u64>>(&mut self, key: &str) -> Result<T, TextError> {
        self.value(key, "a whole number in its range", |word| {
            integer(word)?.try_into().ok()
        })
    }

    pub fn real(&mut self, key: &str) -> Result<f64, TextError> {
        self.value(key, "a number", real)
    }

    /// A number of per cent, with or without the sign.
    pub fn percent(&mut self, key: &str) -> Result<f64, TextError> {
        let parse = |word: &str| real(word.strip_suffix('%').unwrap_or(word));
        let Typed { value, text } = self.quantity(key, "a percentage", parse)?;
        if value > 0.0 && value < 1.0 && !text.ends_with('%') {
            self.warn(format!(
                "{key} is in per cent: write 50 for half of the link, or {text}% if that is meant"
            ));
        }
        Ok(value)
    }

    /// A fraction, or a percentage with its sign.
    pub fn fraction(&mut self, key: &str) -> Result<f64, TextError> {
        let parse = |word: &str| match word.strip_suffix('%') {
            Some(percent) => Some(real(percent)? / 100.0),
            None => real(word),
        };
        let what = "a fraction such as 0.01, or 1%";
        let Typed { value, text } = self.quantity(key, what, parse)?;
        if value > 1.0 {
            return Err(self.fault(format!("{key} needs {what}, not `{text}`")));
        }
        Ok(value)
    }

    pub fn size(&mut self, key: &str) -> Result<u64, TextError> {
        Ok(self.quantity(key, "a size such as 1500 or 2K", size)?.value)
    }

    pub fn rate(&mut self, key: &str) -> Result<Rate, TextError> {
        let typed = self.quantity(key, "bits a second, such as 128K or 20M", rate)?;
        self.doubt(key, doubt::of_rate(key, &typed.text));
        Ok(typed.value)
    }

    /// A time with its unit, or a whole number that `bare` gives a unit.
    pub fn time(&mut self, key: &str, bare: fn(u64) -> Duration) -> Result<Duration, TextError> {
        let parse = |word: &str| integer(word).map(bare).or(duration::parse(word).ok());
        let typed = self.quantity(key, "a whole number, or a time such as 20ms", parse)?;
        self.doubt(key, doubt::of_duration(&typed.text));
        Ok(typed.value)
    }

    /// A value, unless it is −1. A typeset paper has the true minus sign.
    pub fn unless_off<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, TextError>,
    ) -> Result<Option<T>, TextError> {
        if self.take("-1") || self.take("−1") {
            Ok(None)
        } else {
            read(self).map(Some)
        }
    }

    /// Reads the value of a key that has no effect here, and says why.
    pub fn ignore(&mut self, key: &str, why: &str) -> Result<(), TextError> {
        self.size(key)?;
        self.warn(format!("{key} has no effect: {why}"));
        Ok(())
    }
}
