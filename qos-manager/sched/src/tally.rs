//! What has become of the packets of a queue or a session.

use std::time::Duration;

/// Four to an octave, from a microsecond to over a minute.
const BINS: usize = 104;

/// Counts, and a histogram of the delay.
#[derive(Debug, Clone, PartialEq, Eq)]
#[repr(C)]
pub struct Tally {
    /// Packets sent.
    pub sent: u64,
    /// Their IP bytes.
    pub sent_bytes: u64,
    /// Those of them that were a session's excess.
    pub demoted: u64,
    /// Packets dropped.
    pub dropped: u64,
    /// Packets that wait now.
    pub backlog: u64,
    /// Their IP bytes.
    pub backlog_bytes: u64,
    longest: u64,
    bins: [u32; BINS],
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            sent: 0,
            sent_bytes: 0,
            demoted: 0,
            dropped: 0,
            backlog: 0,
            backlog_bytes: 0,
            longest: 0,
            bins: [0; BINS],
        }
    }
}

impl Tally {
    pub(crate) fn count_sent(&mut self, len: u32, demoted: bool, delay: Duration) {
        let micros = delay.as_micros() as u64;
        self.sent += 1;
        self.sent_bytes += u64::from(len);
        self.demoted += u64::from(demoted);
        self.longest = self.longest.max(micros);
        let shift = (micros | 4).ilog2() - 2;
        let bin = &mut self.bins[(4 * shift as usize + (micros >> shift) as usize).min(BINS - 1)];
        *bin += 1;
        if *bin == u32::MAX {
            self.bins.iter_mut().for_each(|bin| *bin /= 2);
        }
    }

    /// The delay that this fraction of the packets stayed within; up to a quarter too high.
    pub fn delay(&self, fraction: f64) -> Option<Duration> {
        let all: u64 = self.bins.iter().map(|&bin| u64::from(bin)).sum();
        let (rank, mut seen) = ((all as f64 * fraction).ceil().max(1.0) as u64, 0);
        let bin = self.bins.iter().position(|&bin| {
            seen += u64::from(bin);
            seen >= rank
        })?;
        let shift = (bin / 4).saturating_sub(1);
        let top = if bin == BINS - 1 {
            u64::MAX
        } else {
            ((bin - 4 * shift + 1) << shift) as u64 - 1
        };
        Some(Duration::from_micros(top.min(self.longest)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_never_low_and_at_most_a_quarter_high() {
        let mut tally = Tally::default();
        assert_eq!(tally.delay(0.5), None);
        (1..=100_000).for_each(|micros| tally.count_sent(1, false, Duration::from_micros(micros)));
        for fraction in [0.00003, 0.001, 0.5, 0.99, 1.0] {
            let ratio = tally.delay(fraction).unwrap().as_secs_f64() * 10.0 / fraction;
            assert!((0.999..=1.25).contains(&ratio), "{fraction}: {ratio}");
        }
    }
}
