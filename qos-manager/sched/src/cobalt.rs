//! When to signal congestion to a best-effort flow: CoDel's law, with the memory that COBALT adds.
//!
//! CoDel starts afresh whenever the delay dips below the target, and then waits a whole interval.
//! TCP with a window of a few packets dips every few round trips, and so is hardly ever signalled.
//! Here a dip only pauses the signals, and their pace falls as gradually as it rose.

use std::time::Duration;

use intserv::Time;

/// After this many intervals below the target, the queue may well belong to another flow.
const MEMORY: u32 = 16;

#[derive(Debug, Clone, Copy, Default)]
pub struct Cobalt {
    /// Signals in an interval. It is the square root of CoDel's count.
    pace: f64,
    /// While the delay is above the target: when to signal next.
    next_signal: Option<Time>,
    /// When the delay last fell below the target.
    relaxed: Time,
}

impl Cobalt {
    /// The delay is below the target.
    pub fn relax(&mut self, now: Time) {
        if self.next_signal.take().is_some() {
            self.relaxed = now;
        }
    }

    /// The delay is above the target. Returns whether to drop or mark this packet.
    pub fn signal(&mut self, now: Time, interval: Duration) -> bool {
        let Some(due) = self.next_signal else {
            self.resume(now, interval);
            return false;
        };
        if now < due {
            return false;
        }
        self.pace = self.pace.hypot(1.0);
        // Signals that found no packet are made up for, but only those of the last interval.
        let due = due.max(now - interval);
        self.next_signal = Some(due + interval.div_f64(self.pace));
        true
    }

    fn resume(&mut self, now: Time, interval: Duration) {
        let calm = (now - self.relaxed).div_duration_f64(interval);
        // Signalling adds a half to the pace in each interval, so calm takes as much away.
        self.pace = match calm < f64::from(MEMORY) {
            true => (self.pace - calm / 2.0).max(1.0),
            false => 1.0,
        };
        self.next_signal = Some(now + interval.div_f64(self.pace));
    }
}
