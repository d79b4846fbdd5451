//! The signs that a download's promise cannot be kept.
//!
//! What arrives has crossed the bottleneck already. We keep the queue there short only by slowing
//! the senders, and so only while they heed our drops.

use std::time::Duration;

use intserv::{Bytes, Rate, mean_rate};

use super::link::{FRAMING, STRAY_BYTES, Traffic};

/// Arrivals up to this many per cent of the rate are what TCP loses in finding it.
const USUAL_PERCENT: u64 = 104;

/// The totals of what has come in by an interface. They may start again from zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Arrivals {
    /// As its driver counts.
    pub received: Traffic,
    /// What reached our rules.
    pub seen: Traffic,
    /// The part of that which went to the engine.
    pub redirected: Traffic,
    /// What the link adds to each datagram.
    pub framing: u32,
    /// The rate that the engine sends at.
    pub rate: Rate,
}

/// What one interval showed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ArrivalFaults {
    /// The rate that came in, if that is above the engine's.
    pub flood: Option<Rate>,
    /// Much of what came in never reached our rules.
    pub is_diverted: bool,
}

#[derive(Debug, Clone, Default)]
pub struct ArrivalWatch {
    /// What our rules have seen and the driver may yet count. Some drivers count late.
    credit: u64,
}

impl ArrivalWatch {
    /// `resent` is what has come in a second time, as all does that the user engine sends.
    pub fn observe(
        &mut self,
        length: Duration,
        before: &Arrivals,
        after: &Arrivals,
        resent: Traffic,
    ) -> ArrivalFaults {
        if after.seen.packets < before.seen.packets {
            return ArrivalFaults::default();
        }
        let received = after.received.since(before.received);
        let seen = after.seen.since(before.seen).since(resent);
        // A tenth is for the headers that GRO merges away, and the moment between two readings.
        let expected = seen.bytes + seen.bytes / 10 + received.packets * FRAMING + STRAY_BYTES;
        let allowed = expected + self.credit;
        self.credit = allowed.saturating_sub(received.bytes).min(expected);

        let offered = after.redirected.since(before.redirected).since(resent);
        let framed = offered.bytes + offered.packets * u64::from(after.framing);
        let arriving = mean_rate(Bytes::new(framed), length);
        let usual = after.rate.max(before.rate).scale(USUAL_PERCENT, 100);
        ArrivalFaults {
            flood: (arriving > usual).then_some(arriving),
            is_diverted: received.bytes > allowed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The faults of a second in which this many datagrams of 1,000 bytes come to 8 Mbit/s.
    fn faults(received: u64, redirected: u64, resent: u64) -> ArrivalFaults {
        let traffic = |packets| Traffic {
            packets,
            bytes: 1000 * packets,
        };
        let before = Arrivals {
            rate: Rate::from_mbit(8),
            ..Arrivals::default()
        };
        let after = Arrivals {
            received: traffic(received),
            seen: traffic(redirected),
            redirected: traffic(redirected),
            ..before
        };
        ArrivalWatch::default().observe(Duration::from_secs(1), &before, &after, traffic(resent))
    }

    #[test]
    fn only_arrivals_well_above_the_rate_are_a_flood() {
        assert_eq!(faults(1030, 1030, 0), ArrivalFaults::default());
        assert_eq!(faults(1030, 2030, 1000), ArrivalFaults::default());
        let flood = Some(Rate::from_kbit(8800));
        assert_eq!(faults(1100, 1100, 0).flood, flood);
        assert_eq!(faults(1100, 2100, 1000).flood, flood);
    }

    #[test]
    fn what_never_reaches_the_rules_is_noticed() {
        assert!(faults(1000, 500, 0).is_diverted);
        assert!(faults(1000, 1000, 500).is_diverted);
    }
}
