//! What arrived of a stream, and the figures that follow from it.

use std::{fmt, time::Duration};

use intserv::{Bytes, Rate, Time, duration};

/// One packet that arrived.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival {
    /// Its number, from 0.
    pub sequence: u64,
    /// When the sender was about to send it.
    pub sent: Time,
    /// When the receiver's kernel got it.
    pub received: Time,
    /// The size of the IP datagram.
    pub size: u64,
}

/// The packets of one stream, in the order of their arrival.
#[derive(Clone, PartialEq, Eq)]
pub struct Trace {
    /// How many were sent.
    pub sent: u64,
    /// Those that arrived.
    pub arrivals: Vec<Arrival>,
}

impl Trace {
    /// The packets that never arrived.
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.arrivals.len() as u64)
    }

    /// The same, as a fraction of those sent.
    pub fn loss(&self) -> f64 {
        self.lost() as f64 / self.sent.max(1) as f64
    }

    /// The packets that arrived after a later one.
    pub fn reordered(&self) -> usize {
        let mut highest = 0;
        let late = |arrival: &&Arrival| {
            highest = arrival.sequence.max(highest);
            arrival.sequence < highest
        };
        self.arrivals.iter().filter(late).count()
    }

    /// The one-way delay that this `fraction` of the arrivals stayed within;
    /// `Duration::MAX` if nothing arrived.
    pub fn delay(&self, fraction: f64) -> Duration {
        let mut delays: Vec<_> = self.arrivals.iter().map(|a| a.received - a.sent).collect();
        delays.sort_unstable();
        let rank = (fraction * delays.len() as f64).ceil() as usize;
        *delays.get(rank.saturating_sub(1)).unwrap_or(&Duration::MAX)
    }

    /// The median one-way delay.
    pub fn median_delay(&self) -> Duration {
        self.delay(0.5)
    }

    /// The rate from the first arrival to the last.
    pub fn rate(&self) -> Rate {
        self.rate_after(Duration::ZERO)
    }

    /// The same, leaving out the start, where a full token bucket lets a burst through.
    pub fn rate_after(&self, skip: Duration) -> Rate {
        let start = self.arrivals.first().map_or(Time::ZERO, |a| a.received) + skip;
        let skipped = self.arrivals.partition_point(|a| a.received < start);
        let [first, rest @ ..] = &self.arrivals[skipped..] else {
            return Rate::ZERO;
        };
        let span = rest.last().unwrap_or(first).received - first.received;
        let bits = rest.iter().map(|arrival| arrival.size * 8).sum();
        Rate::from_bps(bits).scale(1_000_000_000, span.as_nanos() as u64)
    }

    /// The median of the rates in each fifth of a second. A pause of a busy machine, or the burst
    /// at the start, does not move it.
    pub fn steady_rate(&self) -> Rate {
        let (mut rates, mut rest) = (Vec::new(), &self.arrivals[..]);
        while let Some(first) = rest.first()
            && let Some(end) = rest
                .iter()
                .position(|one| one.received - first.received >= Duration::from_millis(200))
        {
            rates.push(
                Self {
                    sent: 0,
                    arrivals: rest[..=end].into(),
                }
                .rate(),
            );
            rest = &rest[end..];
        }
        rates.sort_unstable();
        rates.get(rates.len() / 2).copied().unwrap_or_default()
    }

    /// The least depth of a token bucket of `rate` that the arrivals conform to.
    pub fn burst(&self, rate: Rate) -> Bytes {
        let bytes_per_second = rate.bps() as f64 / 8.0;
        let (mut level, mut deepest, mut last) = (0.0_f64, 0.0_f64, Time::ZERO);
        for arrival in &self.arrivals {
            let drained = (arrival.received - last).as_secs_f64() * bytes_per_second;
            level = (level - drained).max(0.0) + arrival.size as f64;
            deepest = deepest.max(level);
            last = last.max(arrival.received);
        }
        Bytes::new(deepest.round() as u64)
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sent, {} lost", self.sent, self.lost())?;
        if self.arrivals.is_empty() {
            return Ok(());
        }
        let [median, tail] = [0.5, 0.99].map(|fraction| duration::show(self.delay(fraction)));
        write!(f, ", {}, delay {median} (99%: {tail})", self.rate())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Packet n of 1000 bytes leaves at 10n ms; each pair is a number and its arrival in ms.
    fn trace(sent: u64, arrivals: &[(u64, u64)]) -> Trace {
        let arrival = |&(sequence, at)| Arrival {
            sequence,
            sent: Time::ZERO + ms(sequence * 10),
            received: Time::ZERO + ms(at),
            size: 1000,
        };
        let arrivals = arrivals.iter().map(arrival).collect();
        Trace { sent, arrivals }
    }

    #[test]
    fn figures_of_a_known_trace() {
        let trace = trace(5, &[(0, 1), (2, 22), (1, 22), (4, 61)]);
        assert_eq!((trace.lost(), trace.loss(), trace.reordered()), (1, 0.2, 1));
        assert_eq!((trace.median_delay(), trace.delay(1.0)), (ms(2), ms(21)));
        assert_eq!(trace.rate(), Rate::from_kbit(400));
        assert_eq!(trace.rate_after(ms(5)), Rate::from_bps(16_000_000 / 39));
        assert_eq!(trace.burst(Rate::from_kbit(800)), Bytes::new(2000));
        assert_eq!(trace.burst(Rate::from_kbit(80)), Bytes::new(3400));
    }

    #[test]
    fn an_empty_trace_passes_for_no_good_result() {
        let trace = trace(3, &[]);
        assert_eq!((trace.loss(), trace.rate()), (1.0, Rate::ZERO));
        assert_eq!(trace.median_delay(), Duration::MAX);
    }
}
