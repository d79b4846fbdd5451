//! CoDel's control law (RFC 8289): when to signal congestion to a queue's senders.

use std::time::Duration;

use intserv::Time;

#[derive(Debug, Clone, Copy, Default)]
pub struct Codel {
    /// When the delay will have been above the target for an interval.
    above_until: Option<Time>,
    /// While it is signalling: when it does so next.
    next_signal: Option<Time>,
    signals: u32,
    last_signal: Time,
}

impl Codel {
    /// The delay is below the target.
    pub fn relax(&mut self) {
        self.above_until = None;
        self.next_signal = None;
    }

    /// The delay is above the target. Returns whether to drop or mark this packet.
    pub fn signal(&mut self, now: Time, interval: Duration) -> bool {
        let above_until = *self.above_until.get_or_insert(now + interval);
        if now < self.next_signal.unwrap_or(above_until) {
            return false;
        }
        self.signals = match self.next_signal {
            Some(_) => self.signals.saturating_add(1),
            // A queue that was signalling a moment ago starts again near the same pace.
            None if now - self.last_signal < 16 * interval => (self.signals / 2).max(1),
            None => 1,
        };
        let gap = interval.div_f64(f64::from(self.signals).sqrt());
        self.next_signal = Some(self.next_signal.unwrap_or(now) + gap);
        self.last_signal = now;
        true
    }
}
