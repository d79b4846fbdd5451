//! Turning arrivals into figures. No I/O and no clock.

use std::time::Duration;

use intserv::Time;

use super::protocol::Figures;

/// Past this many delays, every other one is let go.
const SAMPLES: usize = 1 << 18;

#[derive(Debug, Default)]
pub struct Tally {
    pub received: u64,
    reordered: u64,
    /// One more than the highest sequence number: at the start, and now.
    expected: (u64, u64),
    span: Option<(Time, Time)>,
    /// They are negative where the receiver's clock is behind.
    delays: Vec<i64>,
    thinned: u32,
    extremes: Option<(i64, i64)>,
}

impl Tally {
    pub fn add(&mut self, sequence: u64, sent: Time, arrived: Time) {
        let delay = arrived
            .as_nanos()
            .wrapping_sub(sent.as_nanos())
            .cast_signed()
            / 1000;
        if self.received.trailing_zeros() >= self.thinned {
            self.delays.push(delay);
        }
        if self.delays.len() >= SAMPLES {
            (self.delays, self.thinned) = (
                self.delays.iter().copied().step_by(2).collect(),
                self.thinned + 1,
            );
        }
        self.received += 1;
        self.reordered += u64::from(sequence < self.expected.1);
        self.expected.1 = self.expected.1.max(sequence.saturating_add(1));
        self.span = Some((self.span.map_or(arrived, |span| span.0), arrived));
        self.extremes = Some(self.extremes.map_or((delay, delay), |(low, high)| {
            (low.min(delay), high.max(delay))
        }));
    }

    /// The figures so far, after which it starts again. With no `length`, the rate is that from
    /// the first arrival to the last; with no `sent`, what is lost at the end is not known yet.
    pub fn take(&mut self, size: u16, length: Option<Duration>, sent: Option<u64>) -> Figures {
        let mut all = std::mem::replace(
            self,
            Self {
                expected: (self.expected.1, self.expected.1),
                ..Self::default()
            },
        );
        all.delays.sort_unstable();
        let at = |fraction: f64| {
            all.delays
                .get((all.delays.len() as f64 * fraction) as usize)
                .copied()
                .unwrap_or(0)
        };
        let (lowest, highest) = all.extremes.unwrap_or_default();
        let seconds = length
            .or(all.span.map(|(first, last)| last - first))
            .unwrap_or_default()
            .as_secs_f64();
        let counted = all.received.saturating_sub(length.is_none().into());
        Figures {
            seconds,
            received: all.received,
            lost: sent
                .unwrap_or(all.expected.1 - all.expected.0)
                .saturating_sub(all.received),
            reordered: all.reordered,
            rate_bps: if seconds > 0.0 {
                (counted as f64 * 8.0 * f64::from(size) / seconds) as u64
            } else {
                0
            },
            delay_us: [lowest, at(0.5), at(0.9), at(0.99), highest],
            background_bps: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_reordering_rate_and_delay_come_from_the_stamps() {
        let (mut tally, ms) = (Tally::default(), |millis: u64| {
            Time::from_nanos(millis * 1_000_000)
        });
        for (sequence, sent, arrived) in [(0, 10, 5), (2, 12, 9), (1, 11, 10), (5, 15, 11)] {
            tally.add(sequence, ms(sent), ms(arrived));
        }
        let figures = tally.take(1000, None, Some(8));
        assert_eq!(
            [
                figures.received,
                figures.lost,
                figures.reordered,
                figures.rate_bps
            ],
            [4, 4, 1, 4_000_000]
        );
        assert_eq!(figures.delay_us, [-5000, -3000, -1000, -1000, -1000]);
    }
}
