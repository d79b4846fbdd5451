//! The bandwidth of a link, as `bandwidth` and `download` give it.

use std::{fmt, str::FromStr};

use intserv::{Rate, UnitError};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// What a link carries at the least and at the most. For a fixed one they are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RateRange {
    pub floor: Rate,
    pub ceiling: Rate,
}

impl From<Rate> for RateRange {
    fn from(rate: Rate) -> Self {
        Self {
            floor: rate,
            ceiling: rate,
        }
    }
}

/// `RATE`, `FLOOR..CEILING` or `link`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkRate {
    Fixed(Rate),
    /// Probes find it.
    Range(RateRange),
    /// The speed that the driver reports.
    Link,
}

#[derive(Debug, thiserror::Error)]
pub enum LinkRateError {
    #[error(transparent)]
    Unit(#[from] UnitError),
    #[error("give both ends of the range, each with its unit, as in 5mbit..20mbit")]
    OpenEnd,
    #[error("the floor ({}) is above the ceiling ({}): give the lower first", .0.floor, .0.ceiling)]
    Reversed(RateRange),
}

impl LinkRate {
    /// `None` if only the driver knows.
    pub fn range(self) -> Option<RateRange> {
        match self {
            Self::Fixed(rate) => Some(rate.into()),
            Self::Range(range) => Some(range),
            Self::Link => None,
        }
    }

    pub fn moves(self) -> bool {
        matches!(self, Self::Range(_))
    }
}

impl From<Rate> for LinkRate {
    fn from(rate: Rate) -> Self {
        Self::Fixed(rate)
    }
}

impl FromStr for LinkRate {
    type Err = LinkRateError;

    fn from_str(text: &str) -> Result<Self, LinkRateError> {
        if text.trim().eq_ignore_ascii_case("link") {
            return Ok(Self::Link);
        }
        let Some((floor, ceiling)) = text.split_once("..") else {
            return Ok(Self::Fixed(text.parse()?));
        };
        let has_unit = |end: &str| end.contains(char::is_alphabetic);
        // In `5..20mbit`, the floor would be 5 bit/s.
        if floor.trim().is_empty() || has_unit(floor) != has_unit(ceiling) {
            return Err(LinkRateError::OpenEnd);
        }
        let range = RateRange {
            floor: floor.trim().parse()?,
            ceiling: ceiling.trim().parse()?,
        };
        match range.floor.cmp(&range.ceiling) {
            std::cmp::Ordering::Less => Ok(Self::Range(range)),
            std::cmp::Ordering::Equal => Ok(Self::Fixed(range.floor)),
            std::cmp::Ordering::Greater => Err(LinkRateError::Reversed(range)),
        }
    }
}

impl fmt::Display for LinkRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(rate) => rate.fmt(f),
            Self::Range(range) => write!(f, "{} to {}", range.floor, range.ceiling),
            Self::Link => f.write_str("the driver's speed"),
        }
    }
}

impl Serialize for LinkRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Fixed(rate) => rate.serialize(serializer),
            Self::Range(RateRange { floor, ceiling }) => {
                serializer.collect_str(&format_args!("{}bit..{}bit", floor.bps(), ceiling.bps()))
            }
            Self::Link => serializer.serialize_str("link"),
        }
    }
}

impl<'de> Deserialize<'de> for LinkRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrNumber)
    }
}

struct TextOrNumber;

impl de::Visitor<'_> for TextOrNumber {
    type Value = LinkRate;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a rate such as "20mbit", a range such as "5mbit..20mbit", or "link""#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<LinkRate, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, bps: i64) -> Result<LinkRate, E> {
        self.visit_str(&bps.to_string())
    }

    fn visit_u64<E: de::Error>(self, bps: u64) -> Result<LinkRate, E> {
        self.visit_str(&bps.to_string())
    }

    fn visit_f64<E: de::Error>(self, bps: f64) -> Result<LinkRate, E> {
        self.visit_str(&bps.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read_and_each_slip_named() {
        let read = |text: &str| text.parse::<LinkRate>().map_err(|error| error.to_string());
        let range = RateRange {
            floor: Rate::from_kbit(2500),
            ceiling: Rate::from_mbit(20),
        };
        assert_eq!(read("2.5M..20mbit"), Ok(LinkRate::Range(range)));
        assert_eq!(read("2.5mbit .. 20mbit"), Ok(LinkRate::Range(range)));
        assert_eq!(read("20M..20M"), Ok(LinkRate::Fixed(range.ceiling)));
        assert_eq!(read("Link"), Ok(LinkRate::Link));
        for open in ["5..20mbit", "5mbit..", "..20mbit"] {
            assert!(read(open).unwrap_err().contains("both ends"), "{open}");
        }
        assert!(read("20M..5M").unwrap_err().contains("the lower first"));
    }
}
