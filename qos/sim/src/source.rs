//! When a flow sends.
//!
//! A TCP-like flow has NewReno's window: slow start, one packet more in each round trip, and half
//! after a loss. It is told of each loss a round trip later, and waits out a timeout when its
//! window is too small for three duplicate acknowledgements.

use std::time::Duration;

use intserv::{Rate, Time};

use crate::scenario::{Kind, SourceConfig};

const TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub struct Flow {
    /// The next packet may not go before this.
    next: Time,
    /// The packets that are left of its burst.
    pending: u64,
    /// When its next burst starts, once the last is through.
    resumes: Option<Time>,
    window: f64,
    threshold: f64,
    in_flight: u64,
    /// The loss of a packet that was sent before this has been answered already.
    recovered: Time,
    pub round_trip: Duration,
}

impl Flow {
    pub fn new(start: Time) -> Self {
        Self {
            next: start,
            resumes: Some(start),
            window: 2.0,
            threshold: f64::MAX,
            ..Self::default()
        }
    }

    /// Takes a packet if one may go now. Else it says when to ask again, if a time will tell.
    pub fn send(&mut self, now: Time, config: &SourceConfig) -> Result<(), Option<Time>> {
        let elapsed = now - Time::ZERO;
        if config.stop.is_some_and(|stop| elapsed >= stop.0) {
            return Err(None);
        }
        let periods = || {
            config
                .greedy
                .iter()
                .flatten()
                .map(|[from, to]| from.0..to.0)
        };
        let greedy = (config.burst.is_none() && config.greedy.is_none())
            || periods().any(|period| period.contains(&elapsed));
        if !greedy && self.pending == 0 {
            let next_period = periods()
                .map(|period| Time::ZERO + period.start)
                .filter(|&start| start > now)
                .min();
            let pause = config.pause.filter(|_| self.in_flight == 0);
            match pause.map(|pause| *self.resumes.get_or_insert(now.max(self.next) + pause.0)) {
                Some(resumes) if resumes <= now => {
                    (self.pending, self.resumes) = (config.burst.unwrap_or(0).into(), None)
                }
                resumes => return Err(resumes.into_iter().chain(next_period).min()),
            }
        }
        if now < self.next {
            return Err(Some(self.next));
        }
        if config.kind == Kind::Tcp {
            let most = config.window.map_or(f64::MAX, |window| {
                window.get() as f64 / f64::from(config.size())
            });
            self.window = self.window.min(most).max(1.0);
            if self.in_flight >= self.window as u64 {
                return Err(None);
            }
            self.in_flight += 1;
        }
        self.pending = self.pending.saturating_sub(1);
        self.next = now
            + config
                .rate
                .unwrap_or(Rate::MAX)
                .time_for(config.size().into());
        Ok(())
    }

    /// Learns what became of the packet that it sent at `sent`.
    pub fn hear(&mut self, now: Time, sent: Time, lost: bool, marked: bool, config: &SourceConfig) {
        // Only a window that is in use grows.
        let limited = self.in_flight as f64 + 1.0 >= self.window;
        self.in_flight -= 1;
        self.pending += u64::from(lost);
        if !lost {
            self.round_trip = now - sent;
        }
        if !(lost || marked) {
            let step = if self.window < self.threshold {
                1.0
            } else {
                1.0 / self.window
            };
            self.window += if limited && sent >= self.recovered {
                step
            } else {
                0.0
            };
        } else if sent >= self.recovered {
            let timed_out = lost && self.window < 4.0;
            self.threshold = (self.window / 2.0).max(2.0);
            (self.window, self.recovered) = (if timed_out { 1.0 } else { self.threshold }, now);
            if timed_out {
                self.next = now + config.timeout.map_or(TIMEOUT, |timeout| timeout.0);
            }
        }
    }
}
