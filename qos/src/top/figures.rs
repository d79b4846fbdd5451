//! Figures in the few columns that a screen has for them.

use qos_proto::v1;

use super::meter::Series;
use crate::{status::words::demand, table::NONE};

/// From nothing to the top of the scale.
const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// `value` to three digits, in the largest of `units` that it fills. Each is 1000 of the one before.
/// It rounds down, so that no more is shown as free than is.
fn three_digits(value: u64, units: &[&str]) -> String {
    let digits = value.checked_ilog10().unwrap_or(0) + 1;
    let step = ((digits - 1) / 3).min(units.len() as u32 - 1);
    let rounded = value - value % 10u64.pow(digits.saturating_sub(3));
    let number = rounded as f64 / 1000u64.pow(step) as f64;
    format!("{number}{}", units[step as usize])
}

/// A rate in bit/s or a count, such as `19.2M`. `--rate` takes this form too.
pub fn short(value: u64) -> String {
    three_digits(value, &["", "k", "M", "G", "T"])
}

pub fn short_delay(series: &Series) -> String {
    series.delay().map_or(NONE.into(), |delay| {
        let mark = if delay.is_estimate { "~" } else { "" };
        format!("{mark}{}", three_digits(delay.micros, &["µs", "ms", "s"]))
    })
}

/// The last `width` rates as bars, the newest on the right. A full bar is `scale`, or the highest
/// of them if that is more.
pub fn history(series: &Series, scale: u64, width: usize) -> String {
    let rates = series
        .rates
        .range(series.rates.len().saturating_sub(width)..);
    let top = rates.clone().fold(scale.max(1), |top, &rate| top.max(rate));
    let bar = |&rate: &u64| {
        let height = (rate as f64 / top as f64 * (BARS.len() - 1) as f64).round() as usize;
        // However little passes, it shows.
        BARS[height.max(usize::from(rate > 0))]
    };
    format!("{:>width$}", rates.map(bar).collect::<String>())
}

/// How full a reservation's pool is.
pub fn pool_use(one: &v1::Reservation) -> String {
    if !one.suspended.is_empty() {
        return "out of force".into();
    }
    let counters = one.counters.unwrap_or_default();
    // The user engine gives each packet a whole buffer, and the kernel counts bytes.
    let used = match counters.conformant_packets {
        Some(_) => counters.backlog_packets * u64::from(demand(one).flowspec.tspec().max_packet),
        None => counters.backlog_bytes,
    };
    let percent = (100 * used).checked_div(one.pool_bytes);
    percent.map_or(NONE.into(), |percent| format!("{percent}%"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_has_three_digits_and_is_rounded_down() {
        let shown = [0, 999, 88_000, 999_999, 2_005_000, 14_699_999].map(short);
        assert_eq!(shown, ["0", "999", "88k", "999k", "2M", "14.6M"]);
    }

    #[test]
    fn the_history_ends_with_the_newest_rate() {
        let series = Series {
            rates: [9000, 0, 1, 400, 800].into(),
            ..Series::default()
        };
        assert_eq!(history(&series, 800, 4), " ▁▄█");
        assert_eq!(history(&series, 800, 6), " █ ▁▁▁");
    }
}
