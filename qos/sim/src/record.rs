//! What is measured.

use std::{ops::Range, time::Duration};

use hdrhistogram::Histogram;
use intserv::{Rate, Time};

/// What happened in some stretch of time.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Interval {
    /// Its length.
    pub length: Duration,
    /// Packets that got through.
    pub packets: u64,
    /// Their size.
    pub bytes: u64,
    /// Packets that were dropped.
    pub dropped: u64,
    /// The sum of the delays.
    pub waited: Duration,
    /// The longest delay.
    pub longest: Duration,
    /// Packets that waited longer than their class's delay bound.
    pub late: u64,
}

impl Interval {
    /// The rate of what got through.
    pub fn throughput(&self) -> Rate {
        Rate::from_bps(self.bytes * 8).scale(1_000_000_000, self.length.as_nanos() as u64)
    }

    /// The same in Mbit/s.
    pub fn mbit(&self) -> f64 {
        self.throughput().bps() as f64 / 1e6
    }

    /// The fraction that was dropped.
    pub fn loss(&self) -> f64 {
        self.dropped as f64 / (self.packets + self.dropped).max(1) as f64
    }

    /// The mean delay.
    pub fn mean_delay(&self) -> Duration {
        self.waited.div_f64(self.packets.max(1) as f64)
    }
}

impl std::iter::Sum for Interval {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            length: a.length + b.length,
            packets: a.packets + b.packets,
            bytes: a.bytes + b.bytes,
            dropped: a.dropped + b.dropped,
            waited: a.waited + b.waited,
            longest: a.longest.max(b.longest),
            late: a.late + b.late,
        })
    }
}

/// One queue of a link, or one source from end to end.
#[derive(Debug, Clone)]
pub struct Record {
    /// Its name.
    pub name: String,
    /// The whole run, step by step.
    pub series: Vec<Interval>,
    /// All after the warm-up.
    pub total: Interval,
    /// How often each of its bounds was relaxed.
    pub relaxed: Vec<(&'static str, u64)>,
    /// The delay bound of a JoBS class.
    pub(crate) bound: Option<Duration>,
    delays: Option<Histogram<u64>>,
    counted: Range<Time>,
}

impl Record {
    pub(crate) fn new(name: String, counted: Range<Time>, step: Duration) -> Self {
        let duration = counted.end - Time::ZERO;
        let steps = duration.as_nanos().div_ceil(step.as_nanos()) as u32;
        Self {
            name,
            series: (0..steps)
                .map(|at| Interval {
                    length: step.min(duration - step * at),
                    ..Interval::default()
                })
                .collect(),
            total: Interval {
                length: counted.end - counted.start,
                ..Interval::default()
            },
            relaxed: Vec::new(),
            bound: None,
            delays: Histogram::new(3).ok(),
            counted,
        }
    }

    /// Counts a packet that got through after `delay`, or with `None` was dropped.
    pub(crate) fn count(&mut self, now: Time, bytes: u32, delay: Option<Duration>) {
        let at = (now.as_nanos() / self.series[0].length.as_nanos() as u64) as usize;
        let total = Some(&mut self.total).filter(|_| self.counted.contains(&now));
        if let (Some(_), Some(delays), Some(delay)) = (&total, &mut self.delays, delay) {
            let _ = delays.record(delay.as_micros() as u64);
        }
        let waited = delay.unwrap_or_default();
        let is_late = self.bound.is_some_and(|bound| waited > bound);
        for interval in self.series.get_mut(at).into_iter().chain(total) {
            interval.packets += u64::from(delay.is_some());
            interval.dropped += u64::from(delay.is_none());
            interval.bytes += delay.map_or(0, |_| bytes.into());
            interval.waited += waited;
            interval.longest = interval.longest.max(waited);
            interval.late += u64::from(is_late);
        }
    }

    /// Whether any packet came to it.
    pub fn is_used(&self) -> bool {
        self.series
            .iter()
            .any(|step| step.packets + step.dropped > 0)
    }

    /// The steps of the series whose start is `wanted`.
    pub(crate) fn steps(&self, wanted: impl Fn(Duration) -> bool) -> Vec<Interval> {
        let length = self.series[0].length;
        let numbered = (0..).zip(&self.series);
        numbered
            .filter_map(|(at, &step)| wanted(length * at).then_some(step))
            .collect()
    }

    /// The delay that this fraction of the packets stayed within.
    pub fn delay(&self, fraction: f64) -> Duration {
        Duration::from_micros(
            self.delays
                .as_ref()
                .map_or(0, |delays| delays.value_at_quantile(fraction)),
        )
    }

    /// The fraction of the packets whose delay was above `bound`.
    pub fn late(&self, bound: Duration) -> f64 {
        self.delays.as_ref().map_or(0.0, |delays| {
            1.0 - delays.quantile_below(bound.as_micros() as u64)
        })
    }
}

/// The result of a run.
#[derive(Debug, Clone)]
pub struct Outcome {
    /// Each link's name and queues. A queue's delay is the wait for the link.
    pub links: Vec<(String, Vec<Record>)>,
    /// The sources. Their delay runs from end to end.
    pub sources: Vec<Record>,
}
