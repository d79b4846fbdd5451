//! Rates, and their recent history, from one reading of the counters after another.

use std::{
    collections::{HashMap, VecDeque},
    mem,
    time::{Duration, Instant},
};

use qos_proto::v1;

use super::Reading;
use crate::status::words;

/// The rates that are kept of each series, which is more than a screen has room for.
const HISTORY: usize = 60;

/// What a series counts.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Key {
    /// One direction of an interface: the sum of its queues.
    Link(String),
    Queue {
        link: String,
        name: String,
    },
    Reservation(u64),
}

impl Key {
    pub fn link(link: &v1::Interface) -> Self {
        Self::Link(link.name.clone())
    }

    pub fn queue(link: &v1::Interface, queue: &v1::Queue) -> Self {
        Self::Queue {
            link: link.name.clone(),
            name: queue.name.clone(),
        }
    }
}

/// How long packets wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delay {
    pub micros: u64,
    /// The kernel does not time packets, but the backlog and the rate tell how long they wait.
    pub is_estimate: bool,
}

#[derive(Debug, Default)]
pub struct Series {
    pub counters: v1::Counters,
    /// In bit/s, the oldest first.
    pub rates: VecDeque<u64>,
    pub drops_per_second: u64,
}

impl Series {
    pub fn bps(&self) -> u64 {
        self.rates.back().copied().unwrap_or(0)
    }

    pub fn delay(&self) -> Option<Delay> {
        let measured = self.counters.delay_p99_us;
        let backlog_bit_micros = self.counters.backlog_bytes.saturating_mul(8_000_000);
        let micros = measured.or(backlog_bit_micros.checked_div(self.bps()))?;
        let is_estimate = measured.is_none();
        Some(Delay {
            micros,
            is_estimate,
        })
    }

    fn advance(&mut self, counters: v1::Counters, elapsed: Duration) {
        // Counters start again when a reservation moves, or an engine is set up anew.
        let per_second =
            |new: u64, old: u64| (new.saturating_sub(old) as f64 / elapsed.as_secs_f64()).round();
        let old = mem::replace(&mut self.counters, counters);
        if self.rates.len() == HISTORY {
            self.rates.pop_front();
        }
        let bps = 8.0 * per_second(counters.sent_bytes, old.sent_bytes);
        self.rates.push_back(bps as u64);
        self.drops_per_second = per_second(counters.dropped_packets, old.dropped_packets) as u64;
    }
}

/// The last status, and a series for each link, queue and reservation in it.
pub struct Meter {
    /// Each direction of an interface is in it as an interface of its own.
    pub status: v1::StatusResponse,
    /// Why the status is empty, if the last reading failed.
    pub error: Option<String>,
    series: HashMap<Key, Series>,
    time: Instant,
}

impl Meter {
    pub fn new(status: v1::StatusResponse, time: Instant) -> Self {
        let mut meter = Self {
            status: v1::StatusResponse::default(),
            error: None,
            series: HashMap::new(),
            time,
        };
        let status = Ok(status);
        meter.record(Reading { status, time });
        meter
    }

    pub fn record(&mut self, reading: Reading) {
        let elapsed = reading.time.saturating_duration_since(self.time);
        self.time = reading.time;
        self.error = reading.status.as_ref().err().map(ToString::to_string);
        self.status = reading.status.unwrap_or_default();
        self.status.interfaces = words::links(&self.status.interfaces);

        let mut before = mem::take(&mut self.series);
        for (key, counters) in counted(&self.status) {
            let series = match before.remove(&key) {
                Some(mut series) => {
                    series.advance(counters, elapsed);
                    series
                }
                None => Series {
                    counters,
                    ..Series::default()
                },
            };
            self.series.insert(key, series);
        }
    }

    /// `key` is of something in [`Meter::status`].
    pub fn series(&self, key: &Key) -> &Series {
        &self.series[key]
    }
}

fn counted(status: &v1::StatusResponse) -> Vec<(Key, v1::Counters)> {
    let mut all = Vec::new();
    for link in &status.interfaces {
        let mut total = v1::Counters::default();
        for queue in &link.queues {
            let counters = queue.counters.unwrap_or_default();
            total.sent_bytes += counters.sent_bytes;
            total.dropped_packets += counters.dropped_packets;
            all.push((Key::queue(link, queue), counters));
        }
        all.push((Key::link(link), total));
    }
    for one in &status.reservations {
        let counters = one.counters.unwrap_or_default();
        all.push((Key::Reservation(one.handle), counters));
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(sent_bytes: u64) -> v1::StatusResponse {
        let counters = v1::Counters {
            sent_bytes,
            backlog_bytes: 500,
            ..Default::default()
        };
        let reservation = v1::Reservation {
            handle: 7,
            counters: Some(counters),
            ..Default::default()
        };
        v1::StatusResponse {
            reservations: vec![reservation],
            ..Default::default()
        }
    }

    #[test]
    fn a_rate_is_of_the_time_between_two_readings_and_survives_a_reset() {
        let start = Instant::now();
        let mut meter = Meter::new(status(1_000_000), start);
        for (seconds, sent_bytes) in [(2, 1_250_000), (3, 0), (4, 500_000)] {
            let time = start + Duration::from_secs(seconds);
            let status = Ok(status(sent_bytes));
            meter.record(Reading { status, time });
        }
        let series = meter.series(&Key::Reservation(7));
        assert_eq!(series.rates, [1_000_000, 0, 4_000_000]);
        assert_eq!(series.delay().unwrap().micros, 1000);
    }
}
