//! Numbers, whether or not they are in quotes.

use toml::de::DeValue;

/// Up to here an `f64` holds every whole number.
const MAX_EXACT: f64 = (1u64 << 53) as f64;

/// A string, a number or a truth value as text.
pub fn text(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(_) => whole_number(value).map(|number| number.to_string()),
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(value) => Some(value.to_string()),
        _ => None,
    }
}

/// `24`, `24.0` or `"24"`.
pub fn whole_number(value: &DeValue) -> Option<i128> {
    match value {
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix()).ok(),
        DeValue::Float(number) => {
            let number: f64 = number.as_str().parse().ok()?;
            (number.fract() == 0.0 && number.abs() <= MAX_EXACT).then_some(number as i128)
        }
        DeValue::String(text) => match text.trim().strip_prefix("0x") {
            Some(digits) => i128::from_str_radix(digits, 16).ok(),
            None => text.trim().parse().ok(),
        },
        _ => None,
    }
}

/// The number in `text`, if it is one. A share is in per cent, and a loss is a fraction, so only
/// for those does `%` have one meaning.
pub fn number(key: &str, text: &str) -> Result<Option<f64>, String> {
    let text = text.trim();
    let (digits, divisor) = match text.strip_suffix('%') {
        Some(digits) if key.ends_with("share") => (digits, 1.0),
        Some(digits) if key.ends_with("loss") => (digits, 100.0),
        _ => (text, 1.0),
    };
    let with_point = digits.trim().replace(',', ".");
    match with_point.parse::<f64>() {
        Ok(_) if digits.contains(',') => Err(format!(
            "{text:?} has a comma: write decimals with a point, as in {with_point}"
        )),
        parsed => Ok(parsed.ok().map(|number| number / divisor)),
    }
}
