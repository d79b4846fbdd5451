//! Keeping TCP's queue short inside a reservation.
//!
//! Loss-based TCP fills any queue that it meets, and a session's pool can hold seconds. So CoDel
//! runs on the session's arrivals, with the wait that its own excess causes. A session that keeps
//! to its token bucket has no excess, however long others make it wait, and is never touched.

use std::time::Duration;

use intserv::{Bytes, Rate, Time, Tspec};

use crate::{Header, codel::Codel, queue::Queue};

const LEAST_TARGET: Duration = Duration::from_millis(5);
/// With fewer packets than this in flight, a few connections recover from loss only by timeouts.
const TARGET_PACKETS: u32 = 8;
/// The round trip that CoDel allows for, apart from the queue.
const INTERVAL: Duration = Duration::from_millis(100);
/// Slow start outruns CoDel, so past this wait, or three targets, all excess TCP is dropped.
const LEAST_CEILING: Duration = Duration::from_millis(75);
/// One byte, in nanoseconds times bits per second. That unit keeps the bucket exact.
const BYTE: u128 = 8_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Conforms,
    /// It is above the token bucket, and is queued as it is.
    Excess,
    Mark,
    Drop,
}

#[derive(Debug, Default)]
pub struct Aqm {
    rate: Rate,
    burst: Bytes,
    min_packet: u32,
    target: Duration,
    /// A leaky bucket of what has been queued. Unlike a policer's it can rise above the burst,
    /// since the excess is still there to be sent.
    level: u128,
    updated: Time,
    codel: Codel,
}

impl Aqm {
    /// Takes on the envelope of a new or changed session.
    pub fn retune(&mut self, now: Time, envelope: &Tspec) {
        self.leak(now);
        // What conformed to a deeper bucket does not become excess.
        let shrunk = self.burst.saturating_sub(envelope.burst);
        self.level = self.level.saturating_sub(BYTE * u128::from(shrunk.get()));
        self.rate = envelope.rate;
        self.burst = envelope.burst;
        self.min_packet = envelope.min_packet;
        let packets = Bytes::from(TARGET_PACKETS.saturating_mul(envelope.max_packet));
        self.target = envelope.rate.time_for(packets).max(LEAST_TARGET);
    }

    fn leak(&mut self, now: Time) {
        let leaked = (now - self.updated).as_nanos() * u128::from(self.rate.bps());
        self.level = self.level.saturating_sub(leaked);
        self.updated = self.updated.max(now);
    }

    /// Judges a packet that is about to join `queue`, whose first packet has waited `waited`.
    pub fn judge(
        &mut self,
        now: Time,
        header: &Header,
        queue: &Queue,
        waited: Duration,
    ) -> Verdict {
        self.leak(now);
        // Controlled-load excess may have left as best effort, and then it delays nothing.
        let depth = BYTE * u128::from(self.burst.get());
        let most_queued = queue.bytes + u64::from(queue.len) * u64::from(self.min_packet);
        self.level = self.level.min(depth + BYTE * u128::from(most_queued));

        let level = self.level + BYTE * u128::from(header.len.max(self.min_packet));
        let verdict = if level <= depth {
            self.codel.relax();
            Verdict::Conforms
        } else {
            // The queue may be moving faster than the rate, and then its real wait is the less.
            let excess = Bytes::new(((level - depth) / BYTE) as u64);
            self.judge_excess(now, header, self.rate.time_for(excess).min(waited))
        };
        if verdict != Verdict::Drop {
            self.level = level;
        }
        verdict
    }

    fn judge_excess(&mut self, now: Time, header: &Header, wait: Duration) -> Verdict {
        if wait < self.target {
            self.codel.relax();
            return Verdict::Excess;
        }
        // Other senders may take no hint from a loss, or need none. They have the whole pool.
        let droppable = header.tcp && !header.backpressure;
        if !droppable && !header.markable {
            return Verdict::Excess;
        }
        let signal = self.codel.signal(now, INTERVAL + self.target);
        if droppable && wait > LEAST_CEILING.max(3 * self.target) {
            return Verdict::Drop;
        }
        match (signal, header.markable) {
            (false, _) => Verdict::Excess,
            (true, true) => Verdict::Mark,
            (true, false) => Verdict::Drop,
        }
    }
}
