//! A rate that several connections share, first come first served.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use intserv::{Bytes, Rate};
use tokio::time::Instant;

/// What may pass at once after a pause, as time at the rate.
const BURST: Duration = Duration::from_millis(100);

/// Hands out times. A rate limiter would instead have all who wait try again together.
#[derive(Debug)]
pub struct Pacer {
    rate: Rate,
    /// When all that is booked will have been paid for.
    paid_until: Mutex<Option<Instant>>,
}

impl Pacer {
    pub const fn new(rate: Rate) -> Self {
        Self {
            rate,
            paid_until: Mutex::new(None),
        }
    }

    /// Books `bytes`, and returns how long they have to wait.
    pub fn book(&self, now: Instant, bytes: usize) -> Duration {
        let mut paid_until = (self.paid_until.lock()).unwrap_or_else(PoisonError::into_inner);
        let start = paid_until.map_or(now, |until| until.max(now));
        let end = start + self.rate.time_for(Bytes::new(bytes as u64));
        *paid_until = Some(end);
        end.saturating_duration_since(now + BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_the_rest_queues() {
        let pacer = Pacer::new(Rate::from_kbit(8));
        let start = Instant::now();
        let wait = |at, bytes| pacer.book(start + Duration::from_millis(at), bytes);
        assert_eq!(wait(0, 100), Duration::ZERO);
        assert_eq!(wait(0, 30), Duration::from_millis(30));
        assert_eq!(wait(10, 30), Duration::from_millis(50));
        assert_eq!(wait(5000, 101), Duration::from_millis(1));
    }
}
