//! What a queueing discipline has to do.

use std::time::Duration;

use intserv::{Bytes, Flowspec, Rate, Time};

use crate::{Header, Packet, SessionId};

/// The link that a discipline feeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    /// Its rate, counting frames.
    pub bandwidth: Rate,
    /// The largest frame.
    pub frame: u32,
    /// What may be sent at once to make up for a late timer.
    pub burst: Bytes,
    /// What the control class may send ahead of everything.
    pub control: Rate,
}

impl Link {
    /// The time that `bytes` take on it.
    pub fn time_for(&self, bytes: u32) -> Duration {
        self.bandwidth.time_for(bytes.into())
    }
}

/// When a guaranteed session's packets are due: each one `offset` after a token bucket of rate R
/// and depth `burst` would have let it pass. So what the session has due within any time t is
/// at most `burst` + R·(t − `offset`), whatever it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Deadlines {
    /// Zero is a virtual clock.
    pub burst: Bytes,
    /// What a packet may wait for packets that are due earlier.
    pub offset: Duration,
    /// That, and what it may wait for anything else.
    pub latency: Duration,
}

/// Decides which packet goes next, and which is dropped. The [`crate::Scheduler`] around it
/// keeps the buffers, the counts and the link's pace. Dropped packets go in `drops`.
pub trait Discipline: Send {
    /// The name of each queue. `Header::class` is an index into these.
    fn queues(&self) -> Vec<String>;

    /// The most packets that it holds, apart from those in sessions' own buffers.
    fn capacity(&self) -> usize;

    /// A packet of this session is about to come.
    fn prefetch(&self, _id: SessionId) {}

    /// Sees a packet before it has a buffer, and settles its class and whether it is demoted.
    fn sort(&mut self, _now: Time, _header: &mut Header) {}

    /// The queue that a packet would have if it had no session.
    fn best_effort_class(&self, header: &Header) -> u16 {
        header.class
    }

    /// Takes a packet.
    fn enqueue(&mut self, now: Time, packet: Packet, drops: &mut Vec<Packet>);

    /// The packet for a link that is free.
    fn dequeue(&mut self, now: Time, drops: &mut Vec<Packet>) -> Option<Packet>;

    /// When `dequeue` may next give a packet, with no new arrival. `None` if it is empty.
    fn next_wake(&self, now: Time) -> Option<Time>;

    /// Whether the next packet should follow the one on the link without waiting for a timer.
    fn has_urgent(&mut self, _now: Time) -> bool {
        false
    }

    /// The link's rate has moved, to no more than the one that it was built for.
    fn set_link(&mut self, _link: &Link) {}

    /// Until the next `set_link`, holds what is not reserved to `rate`. It returns false if it
    /// does not tell that from the rest, and the whole link is held then.
    fn hold_back(&mut self, _rate: Rate, _burst: Bytes) -> bool {
        false
    }

    /// Adds or changes a session that has `buffers` and takes `link_rate` of the link.
    fn set_session(
        &mut self,
        _now: Time,
        _id: SessionId,
        _flowspec: &Flowspec,
        _link_rate: Rate,
        _buffers: usize,
        _deadlines: Option<Deadlines>,
    ) {
    }

    /// Ends a session. The packets that it has queued become best effort.
    fn end_session(&mut self, _now: Time, _id: SessionId) {}

    /// How often a guaranteed session's first packet has had to wait for tokens.
    fn shaped(&self, _id: SessionId) -> u64 {
        0
    }

    /// For a queue: how often each of its bounds has been relaxed, by name.
    fn relaxed(&self, _queue: usize) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}

/// A token bucket kept as the time at which it has no debt.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Pace {
    /// In 65536ths of a nanosecond, so that small packets on a fast link cause no drift.
    ready: u128,
    byte_time: u128,
    depth: u128,
}

impl Pace {
    pub fn new(rate: Rate, depth: Bytes) -> Self {
        let mut pace = Self::default();
        pace.set(rate, depth);
        pace
    }

    pub fn set(&mut self, rate: Rate, depth: Bytes) {
        self.byte_time = (8_000_000_000u128 << 16).div_ceil(rate.bps().max(1).into());
        self.depth = self.byte_time * u128::from(depth.get());
    }

    /// From when the next packet may go.
    pub fn ready(&self) -> Time {
        Time::from_nanos((self.ready >> 16) as u64)
    }

    pub fn charge(&mut self, now: Time, bytes: u32) {
        let earliest = (u128::from(now.as_nanos()) << 16).saturating_sub(self.depth);
        self.ready = self.ready.max(earliest) + self.byte_time * u128::from(bytes);
    }
}
