//! The verdict on a test, as text, JSON and plots.

use std::{fmt, fs, path::Path, time::Duration};

use anyhow::{Context, Result};
use intserv::{Flowspec, Rate, Service, duration};
use serde::Serialize;
use serde_json::{Value, json};

use super::protocol::{Figures, Hello};
use crate::{
    plot::{self, Panel},
    table::{self, NONE},
};

/// What the delays are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Delay {
    OneWay,
    /// The clocks differ, so only the part that varies is known.
    AboveLowest,
    RoundTrip,
}

impl Delay {
    /// The median, the 90th and 99th percentiles and the highest, in milliseconds.
    fn millis(self, figures: &Figures) -> [f64; 4] {
        let [lowest, rest @ ..] = figures.delay_us;
        rest.map(|micros| {
            micros.saturating_sub(if self == Self::AboveLowest { lowest } else { 0 }) as f64 / 1e3
        })
    }
}

pub struct Outcome {
    pub rate: Rate,
    pub promise: Option<Flowspec>,
    /// The traffic kept to its Tspec, so that all of it was promised service.
    pub conforms: bool,
    pub bound: Option<Duration>,
    pub delay: Delay,
    pub hello: Hello,
    pub sent: u64,
    pub intervals: Vec<Figures>,
    pub figures: Figures,
}

fn mbit(bps: u64) -> f64 {
    bps as f64 / 1e6
}

/// The line for one second of a test.
pub fn interval(second: usize, figures: &Figures, delay: Delay) -> String {
    if table::width().is_some() {
        return interval_row(second, figures, delay);
    }
    let mut line = format!(
        "{second:>3}-{:<3} s {:>10.3} Mbit/s  {:>6} lost",
        second + 1,
        mbit(figures.rate_bps),
        figures.lost
    );
    if delay != Delay::RoundTrip {
        let [median, _, tail, _] = delay.millis(figures);
        line += &format!("  delay {median:>8.3} ms, 99% {tail:>8.3} ms");
    }
    if figures.background_bps > 0 {
        line += &format!("  background {:.2} Mbit/s", mbit(figures.background_bps));
    }
    line
}

/// The same for a terminal, which has room for the units only in a heading above the first row.
fn interval_row(second: usize, figures: &Figures, delay: Delay) -> String {
    let row = |[time, rate, lost, median, tail, background]: [&str; 6]| {
        format!("{time:>9} {rate:>10} {lost:>8} {median:>10} {tail:>10} {background:>18}")
    };
    // Round trips are known only at the end.
    let [median, _, tail, _] = delay.millis(figures).map(|millis| match delay {
        Delay::RoundTrip => NONE.into(),
        Delay::OneWay | Delay::AboveLowest => format!("{millis:.3}"),
    });
    let background = match figures.background_bps {
        0 => NONE.into(),
        bps => format!("{:.2}", mbit(bps)),
    };
    let line = row([
        &format!("{second}-{}", second + 1),
        &format!("{:.3}", mbit(figures.rate_bps)),
        &figures.lost.to_string(),
        &median,
        &tail,
        &background,
    ]);
    if second > 0 {
        return line;
    }
    let heading = [
        "SECOND",
        "MBIT/S",
        "LOST",
        "MEDIAN MS",
        "99% MS",
        "BACKGROUND MBIT/S",
    ];
    format!("{}\n{line}", row(heading))
}

impl Outcome {
    fn goodput(&self) -> Rate {
        Rate::from_bps(self.figures.rate_bps)
            .scale(self.hello.payload.into(), self.hello.size.into())
    }

    /// How the promise was broken, if it was. Responses come back best effort, and a request
    /// waits for the one before, so those tests promise only that nothing is lost.
    pub fn broken(&self) -> Option<String> {
        let (flowspec, figures) = (self.promise?, &self.figures);
        let allowed = if flowspec.service() == Service::Guaranteed {
            0
        } else {
            self.sent / 1000
        };
        // A bound leaves out the time on the wire, which the lowest delay stands for.
        let delay = Duration::from_micros(figures.delay_us[3].abs_diff(figures.delay_us[0]));
        if self.conforms && figures.lost > allowed {
            Some(format!(
                "{} of {} messages were lost",
                figures.lost, self.sent
            ))
        } else if self.hello.echo {
            None
        } else if figures.rate_bps < self.rate.scale(95, 100).bps() {
            Some(format!(
                "{} arrived, and {} was reserved",
                Rate::from_bps(figures.rate_bps),
                self.rate
            ))
        } else {
            let bound = self.bound.filter(|&bound| self.conforms && delay > bound)?;
            Some(format!(
                "1% of the messages queued for {} or more, and the bound is {}",
                duration::show(delay),
                duration::show(bound)
            ))
        }
    }

    fn to_json(&self) -> Value {
        let figures = |figures: &Figures| {
            let [p50, p90, p99, max] = self
                .delay
                .millis(figures)
                .map(|millis| (millis * 1e3).round() as i64);
            json!({
                "seconds": figures.seconds,
                "received": figures.received,
                "lost": figures.lost,
                "reordered": figures.reordered,
                "rate_bps": figures.rate_bps,
                "delay_p50_us": p50,
                "delay_p90_us": p90,
                "delay_p99_us": p99,
                "delay_max_us": max,
                "background_bps": figures.background_bps,
            })
        };
        json!({
            "asked_bps": self.rate.bps(),
            "service": self.promise.map(|flowspec| flowspec.service()),
            "sent": self.sent,
            "goodput_bps": self.goodput().bps(),
            "delay_kind": self.delay,
            "delay_bound_us": self.bound.map(qos_proto::micros),
            "promise_kept": self.promise.map(|_| self.broken().is_none()),
            "broken_by": self.broken(),
            "total": figures(&self.figures),
            "intervals": self.intervals.iter().map(figures).collect::<Value>(),
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (figures, [median, high, tail, most]) =
            (&self.figures, self.delay.millis(&self.figures));
        writeln!(
            f,
            "goodput {}, or {} with headers",
            self.goodput(),
            Rate::from_bps(figures.rate_bps)
        )?;
        writeln!(
            f,
            "{} sent, {} lost, {} reordered",
            self.sent, figures.lost, figures.reordered
        )?;
        let kind = match self.delay {
            Delay::OneWay => "one-way delay",
            Delay::AboveLowest => "delay above the lowest (the clocks are not shared)",
            Delay::RoundTrip => "round trip",
        };
        write!(
            f,
            "{kind}: median {median:.3} ms, 90% {high:.3} ms, 99% {tail:.3} ms, highest {most:.3} ms"
        )?;
        match (self.promise, self.broken()) {
            (None, _) => Ok(()),
            (_, None) => write!(f, "\npromise kept"),
            (_, Some(how)) => write!(f, "\npromise BROKEN: {how}"),
        }
    }
}

/// One test is plotted over time, and a sweep against its rates.
fn panels(outcomes: &[Outcome]) -> [Panel; 2] {
    let (x_label, points): (_, Vec<(f64, &Figures)>) = match outcomes {
        [one] => (
            "time, s",
            (1..).map(f64::from).zip(&one.intervals).collect(),
        ),
        _ => (
            "rate asked for, Mbit/s",
            outcomes
                .iter()
                .map(|one| (mbit(one.rate.bps()), &one.figures))
                .collect(),
        ),
    };
    let line = |name: &str, value: &dyn Fn(&Figures) -> f64| {
        (
            name.into(),
            points
                .iter()
                .map(|(x, figures)| (*x, value(figures)))
                .collect(),
        )
    };
    let delay = if outcomes.len() == 1 && outcomes[0].delay == Delay::RoundTrip {
        Delay::AboveLowest
    } else {
        outcomes[0].delay
    };
    let rates = vec![
        line("test", &|figures| mbit(figures.rate_bps)),
        line("background", &|figures| mbit(figures.background_bps)),
    ];
    let delays = vec![
        line("median", &|figures| delay.millis(figures)[0]),
        line("99%", &|figures| delay.millis(figures)[2]),
    ];
    [("Received, Mbit/s", rates), ("Delay, ms", delays)].map(|(title, lines)| Panel {
        title: title.into(),
        x_label,
        log_x: false,
        lines,
    })
}

pub fn write(outcomes: &[Outcome], json: Option<&Path>, svg: Option<&Path>) -> Result<()> {
    if let Some(path) = json {
        let all = json!({"tests": outcomes.iter().map(Outcome::to_json).collect::<Value>()});
        fs::write(path, format!("{all:#}\n"))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    svg.map_or(Ok(()), |path| plot::write(path, &panels(outcomes)))
}
