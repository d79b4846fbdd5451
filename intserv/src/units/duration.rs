//! Durations as text: `20ms`, `1.5s`. Also a `#[serde(with = "intserv::duration")]` module.

use std::time::Duration;

use serde::{Deserializer, Serializer};

use super::{
    UnitError,
    number::{self, Quantity, TextVisitor},
};

/// Reads a duration in `ns`, `us`, `ms`, `s`, `min` or `h`. Only zero may go without a unit.
pub fn parse(text: &str) -> Result<Duration, UnitError> {
    let quantity = Quantity::split(text, "duration", "20ms or 30s")?;
    let nanos = match quantity.unit.to_lowercase().as_str() {
        "ns" => 1,
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => 1_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => 1_000_000_000,
        "m" | "min" | "mins" | "minute" | "minutes" => 60_000_000_000,
        "h" | "hour" | "hours" => 3_600_000_000_000,
        "" if quantity.scaled(1_000_000_000) == Ok(0) => 0,
        "" => return Err(quantity.error("it needs a unit")),
        _ => return Err(quantity.unknown_unit()),
    };
    quantity.scaled(nanos).map(Duration::from_nanos)
}

/// Shows a duration to three decimals of its largest unit.
pub fn show(duration: Duration) -> String {
    number::show(duration.as_nanos(), &["ns", "µs", "ms", "s"])
}

/// Writes a duration as exact text.
pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    let nanos = duration.as_nanos();
    let (size, unit) = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")]
        .into_iter()
        .find(|(size, _)| nanos.is_multiple_of(*size))
        .unwrap_or((1, "ns"));
    serializer.collect_str(&format_args!("{}{unit}", nanos / size))
}

/// Reads a duration as [`parse`] does.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let visitor = TextVisitor {
        expecting: "a duration such as \"20ms\"",
        parse,
    };
    visitor.read("Duration", deserializer)
}

/// The same for an `Option<Duration>`; use it with `#[serde(default)]`.
pub mod option {
    use super::{Deserializer, Duration, Serializer};

    /// Writes the duration, if there is one.
    pub fn serialize<S: Serializer>(value: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
        match value {
            Some(duration) => super::serialize(duration, to),
            None => to.serialize_none(),
        }
    }

    /// Reads a duration that is present.
    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
        super::deserialize(from).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_and_shows() {
        assert_eq!(parse("1.5 MS"), Ok(Duration::from_micros(1500)));
        assert_eq!(parse("0"), Ok(Duration::ZERO));
        assert!(parse("30").unwrap_err().to_string().contains("a unit"));
        assert_eq!(show(Duration::from_micros(1500)), "1.5 ms");
        assert_eq!(show(Duration::from_secs(3600)), "3600 s");
    }
}
