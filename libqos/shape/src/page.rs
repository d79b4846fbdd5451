//! The t_m/t_p policer on shared memory. No I/O and no clock.
//!
//! Any sender can write anything here. That slows or speeds only the senders of this one
//! reservation, and the engine holds them to it regardless. The manager reads only how long
//! they say that they were held.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use intserv::{Flowspec, Rate, Service, Time};

use crate::Elsewhere;
use crate::hold::{Held, Hold};

/// Times are kept in sixteenths of a nanosecond, and times per byte with 16 more bits.
const TICKS: u64 = 16;
const FRACTION: u32 = 16;
/// How long to wait for the engine to make room.
const CROWDED: Duration = Duration::from_millis(2);

/// Where traffic waits when it is ahead of its reservation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shaping {
    /// In the program: the send blocks, or fails with `WouldBlock`.
    Session,
    /// In the engine: the send returns at once, unless the reservation's pool is full.
    /// Controlled-load excess does not wait at all; it is best effort.
    Packet,
}

impl Shaping {
    /// Session-level for guaranteed service, and packet-level for controlled load.
    pub fn default_for(service: Service) -> Self {
        match service {
            Service::Guaranteed => Self::Session,
            Service::ControlledLoad => Self::Packet,
        }
    }
}

/// How a socket's payload becomes IP datagrams.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    /// The IP and transport headers.
    pub headers: u16,
    /// The payload of a full TCP segment; 0 for a datagram socket.
    pub segment: u16,
}

impl Sizes {
    /// Whether a send may be cut short.
    pub fn is_stream(self) -> bool {
        self.segment > 0
    }
}

#[derive(Debug, Default)]
#[repr(C)]
struct Bucket {
    /// 0 turns the bucket off.
    byte_time: AtomicU64,
    depth: AtomicU64,
    /// t_m or t_p.
    mark: AtomicU64,
}

fn time_for(bytes: u64, byte_time: u64) -> u64 {
    u64::try_from((u128::from(bytes) * u128::from(byte_time)) >> FRACTION).unwrap_or(u64::MAX)
}

impl Bucket {
    fn set(&self, rate: Option<Rate>, depth: u64) {
        let byte_time = rate.map_or(0, |rate| {
            ((8_000_000_000 * TICKS) << FRACTION) / rate.bps().max(1)
        });
        self.depth.store(time_for(depth, byte_time), Relaxed);
        self.byte_time.store(byte_time, Relaxed);
    }

    #[inline]
    fn cost(&self, bytes: u64) -> u64 {
        time_for(bytes, self.byte_time.load(Relaxed))
    }

    #[inline]
    fn base(&self, now: u64, mark: u64) -> u64 {
        mark.max(now.saturating_sub(self.depth.load(Relaxed)))
    }

    /// How long until there are tokens for `bytes`, if `debt` bytes may be owed.
    #[inline]
    fn wait(&self, now: u64, bytes: u64, debt: u64) -> u64 {
        if self.byte_time.load(Relaxed) == 0 {
            return 0;
        }
        let need = self.cost(bytes).min(self.depth.load(Relaxed));
        let ready = self.base(now, self.mark.load(Relaxed)).saturating_add(need);
        ready.saturating_sub(now.saturating_add(self.cost(debt)))
    }

    fn tokens(&self, now: u64) -> u64 {
        let saved =
            u128::from(now.saturating_sub(self.base(now, self.mark.load(Relaxed)))) << FRACTION;
        saved
            .checked_div(self.byte_time.load(Relaxed).into())
            .map_or(u64::MAX, |bytes| bytes as u64)
    }

    #[inline]
    fn charge(&self, now: u64, bytes: u64) {
        let cost = self.cost(bytes);
        if cost > 0 {
            self.mark.update(Relaxed, Relaxed, |mark| {
                self.base(now, mark).saturating_add(cost)
            });
        }
    }
}

/// What the senders of one reservation share. All zeros lets everything pass.
///
/// Two senders can pass a check at the same moment. Both are charged, so the rate holds.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Page {
    mean: Bucket,
    peak: Bucket,
    min_packet: AtomicU32,
    max_packet: AtomicU32,
    /// The tokens that a waiting sender is woken for, so that a fast one wakes seldom.
    quantum: AtomicU32,
    /// The buffers of a guaranteed session's pool; 0 for controlled load.
    buffers: AtomicU32,
    burst: AtomicU32,
    crowded: AtomicU32,
    wants_sockets: AtomicU32,
    datagrams_held: Hold,
    streams_held: Hold,
    /// Whether session-level shaping is only the default of guaranteed service.
    shaping_is_default: AtomicU32,
    elsewhere: Elsewhere,
}

fn ticks(time: Time) -> u64 {
    time.as_nanos().saturating_mul(TICKS)
}

impl Page {
    /// Starts to hold senders to `flowspec`, which has a pool of this many buffers.
    pub fn configure(&self, flowspec: &Flowspec, buffers: u64) {
        let tspec = flowspec.envelope();
        let (burst, packet) = (tspec.burst.get(), u64::from(tspec.max_packet));
        let quantum = tspec
            .rate
            .bytes_in(Duration::from_millis(2))
            .get()
            .min(burst / 2)
            .max(packet);
        let buffers = if flowspec.service() == Service::Guaranteed {
            buffers
        } else {
            0
        };
        self.min_packet.store(tspec.min_packet, Relaxed);
        self.max_packet.store(tspec.max_packet, Relaxed);
        self.quantum
            .store(u32::try_from(quantum).unwrap_or(u32::MAX), Relaxed);
        self.buffers
            .store(u32::try_from(buffers).unwrap_or(u32::MAX), Relaxed);
        self.burst
            .store(u32::try_from(burst).unwrap_or(u32::MAX), Relaxed);
        // A sleeper wakes late. With room for one packet only, that time would be lost for good.
        self.peak.set(tspec.peak, packet + quantum);
        self.mean.set(Some(tspec.rate), burst);
    }

    /// The same for senders that are under way. What they have sent ahead of the old rate waits in
    /// the pool, and is now owed at the new one.
    pub fn reconfigure(&self, now: Time, flowspec: &Flowspec, buffers: u64) {
        let old_byte_time = self.mean.byte_time.load(Relaxed);
        self.configure(flowspec, buffers);
        let byte_time = self.mean.byte_time.load(Relaxed);
        let now = ticks(now);
        self.mean.mark.update(Relaxed, Relaxed, |mark| {
            let owed = u128::from(mark.saturating_sub(now)) * u128::from(byte_time);
            let owed = owed.checked_div(old_byte_time.into()).unwrap_or(0);
            mark.min(now)
                .saturating_add(owed.try_into().unwrap_or(u64::MAX))
        });
    }

    /// Lets everything pass from now on.
    pub fn disable(&self) {
        self.mean.set(None, 0);
        self.peak.set(None, 0);
        self.set_crowded(false);
        self.set_wants_sockets(false);
    }

    /// The engine says whether the pool is nearly full.
    pub fn set_crowded(&self, crowded: bool) {
        self.crowded.store(crowded.into(), Relaxed);
    }

    /// `qos run` says whether the shim is to show it each socket.
    pub fn set_wants_sockets(&self, wanted: bool) {
        self.wants_sockets.store(wanted.into(), Relaxed);
    }

    /// `qos run` says that nobody has chosen the shaping. If the reservation is changed to a service
    /// that lets excess through, senders are then no longer held to its rate.
    pub fn set_shaping_is_default(&self) {
        self.shaping_is_default.store(1, Relaxed);
    }

    /// The manager says which destinations are not behind the reservation's link.
    pub fn elsewhere(&self) -> &Elsewhere {
        &self.elsewhere
    }

    #[inline]
    fn shaping(&self, asked: Shaping) -> Shaping {
        let is_guaranteed = self.buffers.load(Relaxed) != 0;
        if is_guaranteed || self.shaping_is_default.load(Relaxed) == 0 {
            asked
        } else {
            Shaping::Packet
        }
    }

    /// Whether the shim is to show `qos run` each socket.
    pub fn wants_sockets(&self) -> bool {
        self.wants_sockets.load(Relaxed) != 0
    }

    /// For how long senders have been ahead of their rate, up to `now`.
    pub fn held(&self, now: Time) -> Held {
        Held {
            datagrams: self.datagrams_held.total(now.as_nanos()),
            streams: self.streams_held.total(now.as_nanos()),
        }
    }

    /// Counts the time until there are tokens for `bytes` as held.
    #[inline]
    fn note_hold(&self, now: u64, sizes: Sizes, bytes: u64) {
        let mean = self.mean.wait(now, bytes, 0);
        let wait = mean.max(self.peak.wait(now, bytes, 0));
        if wait > 0 {
            let hold = match sizes.is_stream() {
                true => &self.streams_held,
                false => &self.datagrams_held,
            };
            hold.note(now / TICKS, wait / TICKS);
        }
    }

    /// The bytes that `len` bytes of payload count as, with the headers of each fragment.
    #[inline]
    fn weigh(&self, sizes: Sizes, len: usize) -> u64 {
        let (len, headers) = ((len as u64).min(1 << 40), u64::from(sizes.headers));
        if sizes.is_stream() {
            return len + len * headers / u64::from(sizes.segment);
        }
        let (whole, largest) = (len + headers, u64::from(self.max_packet.load(Relaxed)));
        let fragments = if whole > largest {
            whole / largest.max(576) * headers
        } else {
            0
        };
        (whole + fragments).max(self.min_packet.load(Relaxed).into())
    }

    #[inline]
    fn wait(&self, now: u64, bytes: u64, debt: u64) -> Option<Duration> {
        let wait = self
            .mean
            .wait(now, bytes, debt)
            .max(self.peak.wait(now, bytes, debt));
        match wait {
            0 => (self.crowded.load(Relaxed) != 0).then_some(CROWDED),
            wait => Some(Duration::from_nanos(wait.div_ceil(TICKS))),
        }
    }

    /// How far a sender of packets of this size may be ahead of its tokens. A whole burst can be
    /// in the pool with those, and the rest is left for a late engine.
    #[inline]
    fn debt(&self, packet: u64) -> u64 {
        let pool = u64::from(self.buffers.load(Relaxed)) * packet;
        (pool / 2).min((pool / 4 * 3).saturating_sub(self.burst.load(Relaxed).into()))
    }

    /// Charges as much of `len` bytes as may be sent now, and returns how much that is. Only a
    /// stream gets less than all. If nothing may be sent, it says how long to wait.
    #[inline]
    pub fn claim(
        &self,
        now: Time,
        sizes: Sizes,
        shaping: Shaping,
        len: usize,
    ) -> Result<usize, Duration> {
        self.claim_owing(now, sizes, shaping, len, 0)
    }

    /// The same for a socket that may have been called writable by [`Page::closed_for`].
    pub fn claim_polled(
        &self,
        now: Time,
        sizes: Sizes,
        shaping: Shaping,
        len: usize,
    ) -> Result<usize, Duration> {
        self.claim_owing(now, sizes, shaping, len, self.overdraft(sizes))
    }

    /// `poll` cannot know the size of the next datagram. To wait for the largest would delay a
    /// small one that conforms, so the socket is writable for the smallest, and may owe the rest.
    fn overdraft(&self, sizes: Sizes) -> u64 {
        if sizes.is_stream() {
            return 0;
        }
        let largest = self.max_packet.load(Relaxed);
        largest.saturating_sub(self.min_packet.load(Relaxed)).into()
    }

    #[inline]
    fn claim_owing(
        &self,
        now: Time,
        sizes: Sizes,
        shaping: Shaping,
        mut len: usize,
        overdraft: u64,
    ) -> Result<usize, Duration> {
        let (now, mut bytes) = (ticks(now), self.weigh(sizes, len));
        let packet = bytes.min(self.max_packet.load(Relaxed).into());
        if self.shaping(shaping) == Shaping::Packet {
            // TCP keeps to what the engine lets out.
            let buffers = u64::from(self.buffers.load(Relaxed));
            if sizes.is_stream() || buffers == 0 {
                return Ok(len);
            }
            self.note_hold(now, sizes, packet);
            self.wait(now, packet, self.debt(packet) + overdraft)
                .map_or(Ok(()), Err)?;
        } else if let Some(wait) = self.wait(now, packet, overdraft) {
            self.note_hold(now, sizes, packet);
            return Err(self
                .wait(now, self.quantum.load(Relaxed).into(), overdraft)
                .unwrap_or(wait));
        } else if sizes.is_stream() && bytes > packet {
            let tokens = self.mean.tokens(now).min(self.peak.tokens(now));
            if bytes > tokens {
                let segment = u64::from(sizes.segment);
                len = len.min(
                    ((tokens / (segment + u64::from(sizes.headers))).max(1) * segment) as usize,
                );
                bytes = self.weigh(sizes, len);
            }
        }
        self.mean.charge(now, bytes);
        self.peak.charge(now, bytes);
        Ok(len)
    }

    /// Gives back a claim on `len` bytes that were not sent.
    pub fn refund(&self, sizes: Sizes, shaping: Shaping, len: usize) {
        let shaping = self.shaping(shaping);
        if shaping == Shaping::Session || !(sizes.is_stream() || self.buffers.load(Relaxed) == 0) {
            for bucket in [&self.mean, &self.peak] {
                let cost = bucket.cost(self.weigh(sizes, len));
                bucket
                    .mark
                    .update(Relaxed, Relaxed, |mark| mark.saturating_sub(cost));
            }
        }
    }

    /// How long a socket is to count as not writable. Once it is writable,
    /// [`Page::claim_polled`] succeeds.
    pub fn closed_for(&self, now: Time, sizes: Sizes, shaping: Shaping) -> Option<Duration> {
        let buffers = u64::from(self.buffers.load(Relaxed));
        let debt = match self.shaping(shaping) {
            Shaping::Packet if sizes.is_stream() || buffers == 0 => return None,
            Shaping::Packet => self.debt(self.min_packet.load(Relaxed).into()),
            Shaping::Session => 0,
        };
        let quantum = self.quantum.load(Relaxed).into();
        let wait = self.wait(ticks(now), quantum, debt + self.overdraft(sizes))?;
        // A bucket of one packet is short of a quantum after each, so that alone is no excess.
        if quantum <= u64::from(self.burst.load(Relaxed)) / 2 {
            self.note_hold(ticks(now), sizes, quantum);
        }
        Some(wait)
    }
}

#[cfg(test)]
mod tests {
    use intserv::{Policer, Tspec};
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const UDP: Sizes = Sizes {
        headers: 28,
        segment: 0,
    };
    const TCP: Sizes = Sizes {
        headers: 52,
        segment: 1448,
    };
    const START: Time = Time::from_nanos(1_000_000_000_000);

    fn page(flowspec: Flowspec) -> Page {
        let page = Page::default();
        page.configure(&flowspec, 64);
        page
    }

    /// The payload that a sender which never rests gets out.
    fn greedy(page: &Page, sizes: Sizes, shaping: Shaping, len: usize, time: Duration) -> u64 {
        let (mut now, mut sent) = (START, 0);
        while now <= START + time {
            match page.claim(now, sizes, shaping, len) {
                Ok(len) => sent += len as u64,
                Err(wait) => now += wait,
            }
        }
        sent
    }

    #[test]
    fn what_was_sent_ahead_is_owed_at_the_new_rate() {
        let flowspec = |mbit| Flowspec::guaranteed(Rate::from_mbit(mbit));
        let wait = |page: &Page| page.claim(START, UDP, Shaping::Session, 972).unwrap_err();
        let page = page(flowspec(2));
        greedy(&page, UDP, Shaping::Packet, 972, Duration::ZERO);
        let before = wait(&page);
        page.reconfigure(START, &flowspec(1), 64);
        assert_eq!(wait(&page).as_millis(), (2 * before).as_millis());
    }

    #[test]
    fn only_a_default_shaping_ends_with_guaranteed_service() {
        let page = page(Flowspec::controlled_load(Rate::from_mbit(1)));
        greedy(&page, UDP, Shaping::Session, 972, Duration::ZERO);
        assert!(page.claim(START, UDP, Shaping::Session, 972).is_err());
        page.set_shaping_is_default();
        assert_eq!(page.claim(START, UDP, Shaping::Session, 972), Ok(972));
        assert_eq!(page.closed_for(START, UDP, Shaping::Session), None);
    }

    #[test]
    fn a_greedy_sender_gets_its_rate_counted_in_ip_datagrams() {
        for rate in [
            Rate::from_kbit(64),
            Rate::from_mbit(5),
            Rate::from_mbit(1000),
        ] {
            for (sizes, len, size) in [
                (UDP, 972, 1000.0),
                (TCP, 1 << 17, 1500.0 / 1448.0 * 131_072.0),
            ] {
                let time = rate.time_for(100_000_000u32.into());
                let sent = greedy(
                    &page(Flowspec::guaranteed(rate)),
                    sizes,
                    Shaping::Session,
                    len,
                    time,
                );
                let ratio =
                    (sent as f64 * size / len as f64 - Tspec::new(rate).burst.get() as f64) / 1e8;
                assert!(
                    (0.997..=1.0001).contains(&ratio),
                    "{rate} {sizes:?}: {ratio}"
                );
            }
        }
    }

    #[test]
    fn only_a_sender_that_is_ahead_counts_as_held() {
        let second = Duration::from_secs(1);
        let page = page(Flowspec::guaranteed(Rate::from_mbit(1)));
        for packet in 0..100 {
            let now = START - second * 2 + second / 100 * packet;
            assert!(page.claim(now, UDP, Shaping::Session, 972).is_ok());
        }
        assert_eq!(page.held(START), Held::default());
        greedy(&page, UDP, Shaping::Session, 972, second);
        let held = page.held(START + second);
        assert!((second * 98 / 100..=second).contains(&held.datagrams));
        assert_eq!(held.streams, Duration::ZERO);
    }

    #[test]
    fn packet_level_shaping_waits_only_for_the_pool() {
        let rate = Rate::from_kbit(64);
        let at_once = |flowspec, sizes| {
            greedy(&page(flowspec), sizes, Shaping::Packet, 972, Duration::ZERO) / 972
        };
        assert_eq!(at_once(Flowspec::guaranteed(rate), UDP), 3 + 32);
        // With a burst of 50 packets, or of 25, the pool of 64 is never offered more than it holds.
        assert_eq!(at_once(Flowspec::guaranteed(Rate::from_mbit(4)), UDP), 50);
        assert_eq!(at_once(Flowspec::guaranteed(Rate::from_mbit(2)), UDP), 48);
        let page = page(Flowspec::controlled_load(rate));
        assert!((0..1000).all(|_| page.claim(START, UDP, Shaping::Packet, 972) == Ok(972)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_the_exact_policer(steps in vec((0..3_000_000u64, 0..=1472usize), 1..300)) {
            let flowspec = Flowspec::guaranteed(Rate::from_mbit(1));
            let (page, mut exact, mut now) = (page(flowspec), Policer::new(&flowspec.tspec()), START);
            for (gap, len) in steps {
                now += Duration::from_nanos(gap);
                let claimed = page.claim(now, UDP, Shaping::Session, len).is_ok();
                prop_assert_eq!(claimed, exact.police(now, len as u32 + 28));
            }
        }

        #[test]
        fn a_socket_is_writable_for_any_datagram_that_conforms(steps in vec((0..30_000_000u64, 0..=1472usize), 1..300)) {
            let tspec = Tspec { burst: 1500u32.into(), ..Tspec::new(Rate::from_kbit(400)) };
            let (page, mut exact, mut now) = (page(Flowspec::new(Service::Guaranteed, tspec)), Policer::new(&tspec), START);
            for (gap, len) in steps {
                now += Duration::from_nanos(gap);
                let size = len as u32 + 28;
                let conforms = exact.earliest(now, size) <= now;
                let writable = page.closed_for(now, UDP, Shaping::Session).is_none();
                prop_assert!(writable || !conforms);
                if writable {
                    prop_assert_eq!(page.claim_polled(now, UDP, Shaping::Session, len), Ok(len));
                    exact.charge(now, size);
                }
            }
        }

        #[test]
        fn no_scribble_makes_it_panic(words: [u64; 6], halves: [u32; 4], len: usize, stream: bool) {
            let bucket = |at: usize| Bucket { byte_time: words[at].into(), depth: words[at + 1].into(), mark: words[at + 2].into() };
            let [min_packet, max_packet, quantum, buffers] = halves.map(AtomicU32::new);
            let page = Page { mean: bucket(0), peak: bucket(3), min_packet, max_packet, quantum, buffers, ..Page::default() };
            for shaping in [Shaping::Session, Shaping::Packet] {
                let sizes = if stream { TCP } else { UDP };
                prop_assert!(page.claim(START, sizes, shaping, len).unwrap_or(0) <= len);
                page.refund(sizes, shaping, len);
                page.closed_for(START, sizes, shaping);
            }
        }
    }
}
