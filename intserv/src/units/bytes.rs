//! Sizes in bytes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    UnitError,
    number::{Quantity, TextVisitor, show, take_prefix},
};

/// A size in bytes. In text, `kB` is 1000 bytes and `KiB` is 1024.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(u64);

impl Bytes {
    /// Nothing.
    pub const ZERO: Self = Self(0);

    /// From a count of bytes.
    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }

    /// The count of bytes.
    pub const fn get(self) -> u64 {
        self.0
    }

    /// The sum, which stops at the largest value.
    pub const fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// The difference, which stops at zero.
    pub const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl From<u32> for Bytes {
    fn from(bytes: u32) -> Self {
        Self(bytes.into())
    }
}

impl FromStr for Bytes {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let quantity = Quantity::split(text, "size", "1500, 32kB or 64MiB")?;
        let (factor, unit) = take_prefix(&quantity.unit);
        match unit.to_ascii_lowercase().as_str() {
            "" | "b" | "byte" | "bytes" => quantity.scaled(factor).map(Self),
            _ => Err(quantity.unknown_unit()),
        }
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&show(self.0.into(), &["B", "kB", "MB", "GB", "TB"]))
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let visitor = TextVisitor {
            expecting: "a size such as \"32kB\"",
            parse: str::parse,
        };
        visitor.read("Bytes", deserializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_and_binary_prefixes_differ() {
        for (text, bytes) in [
            ("1500", 1500),
            ("32kB", 32_000),
            ("32 KB", 32_000),
            ("32k", 32_000),
            ("32KiB", 32_768),
            ("1.5mib", 1_572_864),
        ] {
            assert_eq!(text.parse(), Ok(Bytes::new(bytes)), "{text}");
        }
        assert!("32kbit".parse::<Bytes>().is_err());
    }
}
