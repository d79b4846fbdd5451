//! Kubernetes' quantities, such as `12M`, `1.5Gi` and `2e6`.

/// The value, rounded up to a whole number. `None` if it is negative, malformed or too large.
pub fn parse(text: &str) -> Option<u64> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let is_suffix = |c: char| !c.is_ascii_digit() && c != '.';
    let (number, suffix) = text.split_at(text.find(is_suffix).unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let mut value: u128 = format!("{whole}{fraction}").parse().ok()?;
    let mut exponent = -i32::try_from(fraction.len()).ok()?;

    let binary = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    let decimal = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
    if let Some((_, power)) = binary.iter().zip(1..).find(|(name, _)| **name == suffix) {
        value = value.checked_mul(1024u128.pow(power))?;
    } else if let Some((_, power)) = decimal.iter().zip(-3..).find(|(name, _)| **name == suffix) {
        exponent += 3 * power;
    } else {
        let given = suffix.strip_prefix(['e', 'E'])?.parse().ok()?;
        exponent = exponent.checked_add(given)?;
    }

    let scale = 10u128.checked_pow(exponent.unsigned_abs())?;
    let value = match exponent {
        ..0 => value.div_ceil(scale),
        0.. => value.checked_mul(scale)?,
    };
    value.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn each_notation_is_read() {
        for (text, value) in [
            ("0", 0),
            ("12M", 12_000_000),
            ("15424k", 15_424_000),
            ("+1.5G", 1_500_000_000),
            ("1.5Mi", 1_572_864),
            ("12e6", 12_000_000),
            ("25E-1", 3),
            ("1E", 1_000_000_000_000_000_000),
            ("12m", 1),
        ] {
            assert_eq!(parse(text), Some(value), "{text}");
        }
        for text in [
            "",
            "M",
            "-1",
            "1.2.3",
            "12mbit",
            "99E",
            "1e99",
            "1e-2147483648",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
