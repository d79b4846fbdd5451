//! How punctual the engine's thread is. A packet's own delay does not show that, since it is
//! timed only from when the thread reads it.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use intserv::Time;

/// Times are in nanoseconds.
#[derive(Debug)]
pub struct Pulse {
    last_beat: AtomicU64,
    due: AtomicU64,
    longest_gap: AtomicU64,
    longest_stall: AtomicU64,
}

/// The worst since the last look.
#[derive(Debug, PartialEq, Eq)]
pub struct Lateness {
    /// Between two beats.
    pub gap: Duration,
    /// Between when a beat was due and when it came.
    pub stall: Duration,
}

impl Pulse {
    pub fn new(now: Time) -> Self {
        Self {
            last_beat: now.as_nanos().into(),
            due: now.as_nanos().into(),
            longest_gap: 0.into(),
            longest_stall: 0.into(),
        }
    }

    /// The thread starts a round.
    pub fn beat(&self, now: Time) {
        self.note(now);
        self.last_beat.store(now.as_nanos(), Relaxed);
        self.expect(now);
    }

    /// The thread goes to sleep until `due` at the latest.
    pub fn expect(&self, due: Time) {
        self.due.store(due.as_nanos(), Relaxed);
    }

    /// It counts a stall that has not ended, too.
    pub fn take(&self, now: Time) -> Lateness {
        self.note(now);
        Lateness {
            gap: Duration::from_nanos(self.longest_gap.swap(0, Relaxed)),
            stall: Duration::from_nanos(self.longest_stall.swap(0, Relaxed)),
        }
    }

    fn note(&self, now: Time) {
        let since = |then: &AtomicU64| now.as_nanos().saturating_sub(then.load(Relaxed));
        self.longest_gap.fetch_max(since(&self.last_beat), Relaxed);
        self.longest_stall.fetch_max(since(&self.due), Relaxed);
    }
}
