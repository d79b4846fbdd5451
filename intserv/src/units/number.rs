//! The grammar that all units share: a decimal number, then a unit.

use std::fmt;

use serde::de::{self, Deserializer, Visitor};

/// A quantity that could not be read. The message says what to write instead.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a valid {kind}: {reason}")]
pub struct UnitError {
    text: String,
    kind: &'static str,
    reason: String,
}

/// Text split into its number and its unit.
pub(super) struct Quantity<'a> {
    text: &'a str,
    kind: &'static str,
    example: &'static str,
    pub number: &'a str,
    pub unit: String,
}

impl<'a> Quantity<'a> {
    pub fn split(
        text: &'a str,
        kind: &'static str,
        example: &'static str,
    ) -> Result<Self, UnitError> {
        let trimmed = text.trim();
        let end = trimmed
            .find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_')
            .unwrap_or(trimmed.len());
        let (number, unit) = trimmed.split_at(end);
        let quantity = Self {
            text,
            kind,
            example,
            number,
            unit: unit.split_whitespace().collect(),
        };
        if trimmed.starts_with('-') {
            Err(quantity.error("it cannot be negative"))
        } else if !number.contains(|c: char| c.is_ascii_digit()) || number.matches('.').count() > 1
        {
            Err(quantity.error("it must start with a number"))
        } else if unit.starts_with(',') {
            Err(quantity.error("use a point for decimals and no thousands separator"))
        } else {
            Ok(quantity)
        }
    }

    /// The number times `factor`, rounded to the nearest whole.
    pub fn scaled(&self, factor: u64) -> Result<u64, UnitError> {
        let digits = self.number.replace('_', "");
        let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
        let fraction = &fraction[..fraction.len().min(12)];
        let divisor = 10u128.pow(fraction.len() as u32);
        format!("0{whole}{fraction}")
            .parse::<u128>()
            .ok()
            .and_then(|n| n.checked_mul(factor.into())?.checked_add(divisor / 2))
            .and_then(|n| u64::try_from(n / divisor).ok())
            .ok_or_else(|| self.error("it is too large"))
    }

    pub fn unknown_unit(&self) -> UnitError {
        self.error(&format!("the unit {:?} is unknown", self.unit))
    }

    pub fn error(&self, reason: &str) -> UnitError {
        self.error_without_example(format!("{reason}; write for example {}", self.example))
    }

    pub fn error_without_example(&self, reason: String) -> UnitError {
        UnitError {
            text: self.text.to_owned(),
            kind: self.kind,
            reason,
        }
    }
}

/// Takes a decimal (`k`) or binary (`Ki`) prefix off a unit, in either letter case.
pub(super) fn take_prefix(unit: &str) -> (u64, &str) {
    let power = match unit.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'k') => 1,
        Some(b'm') => 2,
        Some(b'g') => 3,
        Some(b't') => 4,
        _ => return (1, unit),
    };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024u64.pow(power), rest),
        None => (1000u64.pow(power), &unit[1..]),
    }
}

/// Shows `value` in the largest of `units` that it fills, each 1000 times the one before.
pub(super) fn show(value: u128, units: &[&str]) -> String {
    let step = (value.max(1).ilog10() as usize / 3).min(units.len() - 1);
    let number = format!("{:.3}", value as f64 / 1000f64.powi(step as i32));
    let number = number.trim_end_matches('0').trim_end_matches('.');
    format!("{number} {}", units[step])
}

/// Reads a quantity from a string, or from a bare number, through its text parser.
pub(super) struct TextVisitor<T> {
    pub expecting: &'static str,
    pub parse: fn(&str) -> Result<T, UnitError>,
}

impl<T> TextVisitor<T> {
    /// Asks for a newtype called `kind`, from which a reader of config files learns what the
    /// value is, and can warn of one that is likely a slip. Other formats pass over the name.
    pub fn read<'de, D: Deserializer<'de>>(
        self,
        kind: &'static str,
        deserializer: D,
    ) -> Result<T, D::Error> {
        deserializer.deserialize_newtype_struct(kind, self)
    }
}

impl<'de, T> Visitor<'de> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expecting)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<T, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}
