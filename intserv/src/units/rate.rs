//! Bits per second.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Bytes, UnitError,
    number::{Quantity, TextVisitor, show, take_prefix},
};

const BIT_NANOS_PER_BYTE: u128 = 8_000_000_000;

/// A rate in bits per second.
///
/// Text such as `5mbit`, `5M`, `5Mbit/s` and `625kB/s` parses; zero does not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(u64);

impl Rate {
    /// No bandwidth.
    pub const ZERO: Self = Self(0);
    /// The highest rate of a flow or a link: 10 Tbit/s.
    pub const MAX: Self = Self(10_000_000_000_000);

    /// From bits per second.
    pub const fn from_bps(bps: u64) -> Self {
        Self(bps)
    }

    /// From kilobits (1000 bits) per second.
    pub const fn from_kbit(kbit: u64) -> Self {
        Self(kbit.saturating_mul(1_000))
    }

    /// From megabits per second.
    pub const fn from_mbit(mbit: u64) -> Self {
        Self(mbit.saturating_mul(1_000_000))
    }

    /// In bits per second.
    pub const fn bps(self) -> u64 {
        self.0
    }

    /// The time that `size` takes at this rate, rounded up; 584 years at most.
    pub fn time_for(self, size: Bytes) -> Duration {
        let nanos = match self.0 {
            0 => u128::MAX,
            bps => (u128::from(size.get()) * BIT_NANOS_PER_BYTE).div_ceil(bps.into()),
        };
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }

    /// The whole bytes that pass in `time`.
    pub fn bytes_in(self, time: Duration) -> Bytes {
        let bytes = time.as_nanos().saturating_mul(self.0.into()) / BIT_NANOS_PER_BYTE;
        Bytes::new(u64::try_from(bytes).unwrap_or(u64::MAX))
    }

    /// This rate times `numerator / denominator`, rounded down. A zero denominator counts as one.
    pub fn scale(self, numerator: u64, denominator: u64) -> Self {
        let bps = u128::from(self.0) * u128::from(numerator) / u128::from(denominator.max(1));
        Self(u64::try_from(bps).unwrap_or(u64::MAX))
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

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let quantity = Quantity::split(text, "rate", "5mbit or 625kB/s")?;
        let (factor, unit) = take_prefix(&quantity.unit);
        let bits = match unit.to_ascii_lowercase().as_str() {
            "" | "bit" | "bits" | "bit/s" | "bits/s" => 1,
            "byte/s" | "bytes/s" => 8,
            "b/s" if unit == "B/s" => 8,
            "b/s" if unit == "b/s" => 1,
            "bps" | "b" | "b/s" => {
                let prefix = &quantity.unit[..quantity.unit.len() - unit.len()];
                let (number, as_bits) = (quantity.number, Self(quantity.scaled(factor)?));
                let reason = format!(
                    "tc reads it as bytes ({}) and other tools as bits ({as_bits}); \
                     write {number}{prefix}bit for bits or {number}{prefix}B/s for bytes",
                    as_bits.scale(8, 1)
                );
                return Err(quantity.error_without_example(reason));
            }
            _ => return Err(quantity.unknown_unit()),
        };
        match Self(quantity.scaled(factor * bits)?) {
            Self::ZERO => Err(quantity.error("it must be above zero")),
            rate if rate > Self::MAX => Err(quantity.error(&format!("the limit is {}", Self::MAX))),
            rate => Ok(rate),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"];
        f.pad(&show(self.0.into(), &units))
    }
}

/// Exact text, such as `"1500kbit"`.
impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            bps if bps % 1_000_000 == 0 => {
                serializer.collect_str(&format_args!("{}mbit", bps / 1_000_000))
            }
            bps if bps % 1_000 == 0 => serializer.collect_str(&format_args!("{}kbit", bps / 1_000)),
            bps => serializer.collect_str(&format_args!("{bps}bit")),
        }
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let visitor = TextVisitor {
            expecting: "a rate such as \"5mbit\"",
            parse: str::parse,
        };
        visitor.read("Rate", deserializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_five_megabits() {
        for text in [
            "5mbit",
            "5M",
            "5m",
            "5Mbit/s",
            "625kB/s",
            "5MBIT",
            " 5 Mbit ",
            "5000000",
            "0.005G",
            "5_000kbit",
            "5Mb/s",
            "5\u{a0}mbit",
        ] {
            assert_eq!(text.parse(), Ok(Rate::from_mbit(5)), "{text}");
        }
    }

    #[test]
    fn mbps_is_refused_with_both_readings() {
        let message = "5mbps".parse::<Rate>().unwrap_err().to_string();
        for part in ["40 Mbit/s", "5 Mbit/s", "5mbit", "5mB/s"] {
            assert!(message.contains(part), "{message}");
        }
    }

    #[test]
    fn bad_rates_name_the_cause() {
        for (text, cause) in [
            ("0", "above zero"),
            ("0.1bit", "above zero"),
            ("-5mbit", "negative"),
            ("NaN", "start with a number"),
            ("inf", "start with a number"),
            ("", "start with a number"),
            ("1.2.3M", "start with a number"),
            ("1,5mbit", "point for decimals"),
            ("5 parsecs", "unknown"),
            ("11T", "limit is 10 Tbit/s"),
            ("99999999999999999999999999999999999999999", "too large"),
        ] {
            let message = text.parse::<Rate>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
            assert!(message.contains("5mbit"), "{text}: {message}");
        }
    }

    #[test]
    fn shows_the_largest_unit() {
        assert_eq!(Rate::ZERO.to_string(), "0 bit/s");
        assert_eq!(Rate::from_kbit(100).to_string(), "100 kbit/s");
        assert_eq!(Rate::from_kbit(1500).to_string(), "1.5 Mbit/s");
    }

    #[test]
    fn converts_between_bytes_and_time() {
        let (rate, time) = (Rate::from_mbit(20), Duration::from_micros(600));
        assert_eq!(rate.time_for(Bytes::new(1500)), time);
        assert_eq!(rate.bytes_in(time), Bytes::new(1500));
    }
}
