//! The t_m/t_p policer. For a datagram of L bytes at time t, with l = max(L, m):
//!
//! ```text
//! t_m' = max(t − b/r, t_m) + l/r        t_p' = max(t − M/p, t_p) + l/p
//! ```
//!
//! It conforms when max(t_m', t_p') ≤ t and L ≤ M. Each time is kept multiplied by its rate, so
//! the arithmetic is exact and a conformant datagram costs no division.

use crate::{Bytes, Rate, Time, Tspec};

/// One byte, in nanoseconds times bits per second.
const BYTE: i128 = 8_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Bucket {
    bps: u64,
    depth: i128,
    /// t_m or t_p, times the rate.
    mark: i128,
}

impl Bucket {
    fn full(rate: Rate, depth: Bytes) -> Self {
        let depth = i128::from(depth.get()) * BYTE;
        Self {
            bps: rate.bps().clamp(1, Rate::MAX.bps()),
            depth,
            mark: -depth,
        }
    }

    #[inline]
    fn scaled(&self, time: Time) -> i128 {
        (u128::from(time.as_nanos()) * u128::from(self.bps)) as i128
    }

    #[inline]
    fn next_mark(&self, now: Time, cost: i128) -> i128 {
        (self.scaled(now) - self.depth).max(self.mark) + cost
    }

    #[inline]
    fn earliest(&self, now: Time, cost: i128) -> Time {
        let mark = self.next_mark(now, cost);
        if mark <= self.scaled(now) {
            return now;
        }
        let nanos = (mark as u128).div_ceil(self.bps.into());
        Time::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }

    /// Takes over the tokens that `old` holds at `now`; `next_mark` caps them at the new depth.
    fn inherit(&mut self, old: &Self, now: Time) {
        self.mark = self.scaled(now) - (old.scaled(now) - old.next_mark(now, 0));
    }
}

/// Checks datagrams against a [`Tspec`]. It starts with a full bucket.
///
/// Charge only what is sent as reserved traffic: if demoted excess were charged too, a flow
/// that overran for a while would lose its whole reservation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policer {
    mean: Bucket,
    peak: Option<Bucket>,
    min_packet: u32,
    max_packet: u32,
}

impl Policer {
    /// A policer for `tspec`.
    pub fn new(tspec: &Tspec) -> Self {
        Self {
            mean: Bucket::full(tspec.rate, tspec.burst),
            peak: tspec.peak.map(|p| Bucket::full(p, tspec.max_packet.into())),
            min_packet: tspec.min_packet,
            max_packet: tspec.max_packet,
        }
    }

    /// Changes to `tspec` and keeps the tokens held now, so that a change grants no burst.
    pub fn retune(&mut self, tspec: &Tspec, now: Time) {
        let old = std::mem::replace(self, Self::new(tspec));
        self.mean.inherit(&old.mean, now);
        if let (Some(new), Some(old)) = (&mut self.peak, &old.peak) {
            new.inherit(old, now);
        }
    }

    /// Whether a datagram of `len` bytes conforms at `now`. If so, it is charged.
    #[inline]
    pub fn police(&mut self, now: Time, len: u32) -> bool {
        let cost = self.cost(len);
        let fits = |bucket: &Bucket| bucket.next_mark(now, cost) <= bucket.scaled(now);
        let conforms =
            len <= self.max_packet && fits(&self.mean) && self.peak.as_ref().is_none_or(fits);
        if conforms {
            self.charge(now, len);
        }
        conforms
    }

    /// The first time from `now` at which `len` bytes have their tokens. M is not checked.
    #[inline]
    pub fn earliest(&self, now: Time, len: u32) -> Time {
        let cost = self.cost(len);
        let mean = self.mean.earliest(now, cost);
        self.peak
            .as_ref()
            .map_or(mean, |peak| mean.max(peak.earliest(now, cost)))
    }

    /// Charges a datagram that is sent at `at`, whether or not it conforms.
    #[inline]
    pub fn charge(&mut self, at: Time, len: u32) {
        let cost = self.cost(len);
        self.mean.mark = self.mean.next_mark(at, cost);
        if let Some(peak) = &mut self.peak {
            peak.mark = peak.next_mark(at, cost);
        }
    }

    /// The bytes that a datagram of `len` counts as.
    #[inline]
    pub fn weight(&self, len: u32) -> u32 {
        len.max(self.min_packet)
    }

    #[inline]
    fn cost(&self, len: u32) -> i128 {
        i128::from(self.weight(len)) * BYTE
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn tspec(bps: u64, burst: u64) -> Tspec {
        Tspec {
            burst: Bytes::new(burst),
            ..Tspec::new(Rate::from_bps(bps))
        }
    }

    fn at_ms(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    #[test]
    fn a_greedy_sender_never_drifts() {
        for bps in [1_000, 64_001, 999_999_937, 400_000_000_000] {
            let mut policer = Policer::new(&tspec(bps, 3000));
            let mut now = Time::ZERO;
            for _ in 0..100_000 {
                now = policer.earliest(now, 1499);
                assert!(policer.police(now, 1499));
            }
            let exact = Rate::from_bps(bps).time_for(Bytes::new(100_000 * 1499 - 3000));
            assert_eq!(now - Time::ZERO, exact, "{bps} bit/s");
        }
    }

    #[test]
    fn excess_does_not_use_up_the_reservation() {
        let mut policer = Policer::new(&tspec(800_000, 2000));
        let passed = (0..=1000).filter(|&ms| policer.police(at_ms(ms), 1000));
        assert_eq!(passed.count(), 2 + 100);
    }

    #[test]
    fn short_datagrams_count_as_m_and_long_ones_never_conform() {
        let mut policer = Policer::new(&tspec(8_000, 6400));
        assert!(!policer.police(Time::ZERO, 1501));
        let passed = (0..500).filter(|_| policer.police(Time::ZERO, 28));
        assert_eq!(passed.count(), 100);
    }

    #[test]
    fn a_change_grants_no_burst() {
        let mut policer = Policer::new(&tspec(800_000, 2000));
        policer.charge(at_ms(5000), 2000);
        policer.retune(&tspec(8_000_000, 1_000_000), at_ms(5000));
        assert_eq!(policer.earliest(at_ms(5000), 1000), at_ms(5001));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_passes_obeys_the_envelope(
            bps in 100_000u64..10_000_000,
            burst in 1500u64..20_000,
            arrivals in prop::collection::vec((0u64..2_000_000, 20u32..1600), 1..100),
        ) {
            let spec = Tspec { peak: Some(Rate::from_bps(3 * bps)), ..tspec(bps, burst) };
            let (mut policer, mut now, mut sent) = (Policer::new(&spec), Time::ZERO, vec![]);
            for (gap, len) in arrivals {
                now += Duration::from_nanos(gap);
                if policer.police(now, len) {
                    sent.push((now, u64::from(len.max(64))));
                }
            }
            for (first, &(start, _)) in sent.iter().enumerate() {
                let mut total = 0;
                for &(end, len) in &sent[first..] {
                    total += len;
                    prop_assert!(total <= burst + spec.rate.bytes_in(end - start).get());
                    prop_assert!(total <= 1500 + spec.peak.unwrap().bytes_in(end - start).get());
                }
            }
        }
    }
}
