//! For how long a reservation's senders have been ahead of their rate. The engine cannot see
//! that, since a sender that waits here sends nothing more than it may.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// Two waits that are closer than this are one hold. A sender that is late in waking has tokens
/// for a while, and is no less ahead.
const GAP: u64 = 60_000_000;

/// Times are in nanoseconds.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Hold {
    until: AtomicU64,
    total: AtomicU64,
}

impl Hold {
    /// A sender has no tokens for another `wait`. Waits that overlap count once.
    #[cold]
    pub fn note(&self, now: u64, wait: u64) {
        let end = now.saturating_add(wait);
        let until = self.until.fetch_max(end, Relaxed);
        let is_one_hold = now.saturating_sub(until) < GAP;
        let start = if is_one_hold { until } else { now };
        self.total.fetch_add(end.saturating_sub(start), Relaxed);
    }

    /// The total up to `now`.
    pub fn total(&self, now: u64) -> Duration {
        let to_come = self.until.load(Relaxed).saturating_sub(now);
        Duration::from_nanos(self.total.load(Relaxed).saturating_sub(to_come))
    }
}

/// For how long in all a reservation's senders have been ahead of its rate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Held {
    /// Those of UDP.
    pub datagrams: Duration,
    /// Those of TCP.
    pub streams: Duration,
}
