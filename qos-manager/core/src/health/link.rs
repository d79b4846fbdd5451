//! The signs of trouble that bear on every session of a link.

use std::time::Duration;

use intserv::{Bytes, Rate, Time};

use super::{
    arrivals::{ArrivalFaults, ArrivalWatch, Arrivals},
    overload::OverloadWatch,
};

/// What a driver may count besides a datagram: headers, padding, or a tunnel's trailer.
pub(super) const FRAMING: u64 = 64;
/// What may leave unseen in each interval, such as the frames of a driver's own protocols.
pub(super) const STRAY_BYTES: u64 = 2000;
/// A queue below ours is taken for one of our own bursts unless it holds this much link time.
const OWN_BURST: Duration = Duration::from_millis(10);
/// Fewer drops below ours than one in this many packets are the link's own errors.
const RARE_DROP: u64 = 1000;

/// Some packets, and their size.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// How many.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

impl Traffic {
    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(earlier.packets),
            bytes: self.bytes.saturating_sub(earlier.bytes),
        }
    }
}

/// What an engine and the kernel say of a link. A total may start again from zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkReading {
    /// All that the interface has sent.
    pub transmitted: Traffic,
    /// All that the engine has sent, if packets have a way around it.
    pub scheduled: Option<Traffic>,
    /// The most that the interface should send, if its counter can be held against that.
    pub limit: Option<Rate>,
    /// The packets that were dropped after the engine.
    pub dropped_below: u64,
    /// What waits after the engine now.
    pub backlog_below: Bytes,
    /// The engine's longest stall since the last reading.
    pub stall: Duration,
    /// Whether a stall since then let packets pass it by.
    pub has_lapsed: bool,
    /// The delay that probes meet while the link is below its floor.
    pub shortfall: Option<Duration>,
    /// For a download: what has come in.
    pub arrivals: Option<Arrivals>,
}

/// What was wrong with a link in one interval.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkFaults {
    /// Somebody took the engine away.
    pub was_removed: bool,
    /// The engine stalled, and let packets pass.
    pub has_lapsed: bool,
    /// More left the interface than the engine sent.
    pub is_bypassed: bool,
    /// The interface sent at this rate, which is above its bandwidth.
    pub overload: Option<Rate>,
    /// Packets were dropped after the engine.
    pub drops_below: bool,
    /// How long packets wait after the engine.
    pub wait_below: Duration,
    /// The engine's longest stall.
    pub stall: Duration,
    /// The link was below its floor, and packets waited this long beyond this host.
    pub shortfall: Option<Duration>,
    /// For a download: what was wrong with what came in.
    pub arrivals: ArrivalFaults,
}

impl LinkFaults {
    /// Whether it has one that a later interval will not show again.
    pub fn has_incident(&self) -> bool {
        self.was_removed || self.has_lapsed
    }
}

/// Follows one link.
#[derive(Debug, Clone, Default)]
pub struct LinkWatch {
    last: Option<(Time, LinkReading)>,
    /// What the engine has sent and the interface may yet count. Some drivers count late.
    credit: u64,
    was_removed: bool,
    arrivals: ArrivalWatch,
    overload: OverloadWatch,
}

impl LinkWatch {
    /// Somebody has taken the engine away, and it is being set up again.
    pub fn note_removed(&mut self) {
        *self = Self {
            was_removed: true,
            ..Self::default()
        };
    }

    /// Takes a reading, about a second after the last.
    pub fn observe(&mut self, now: Time, bandwidth: Rate, reading: LinkReading) -> LinkFaults {
        let mut faults = LinkFaults {
            was_removed: std::mem::take(&mut self.was_removed),
            has_lapsed: reading.has_lapsed,
            stall: reading.stall,
            shortfall: reading.shortfall,
            ..LinkFaults::default()
        };
        match reading.limit {
            Some(limit) => faults.overload = self.overload.observe(now, reading.transmitted, limit),
            None => self.overload = OverloadWatch::default(),
        }
        let Some((then, last)) = self.last.replace((now, reading)) else {
            return faults;
        };
        let transmitted = reading.transmitted.since(last.transmitted);
        let dropped = reading.dropped_below.saturating_sub(last.dropped_below);
        faults.drops_below = dropped > transmitted.packets / RARE_DROP;
        if reading.backlog_below > bandwidth.bytes_in(OWN_BURST) {
            // Little's law. What a link that stands still will take is not known.
            let intervals = reading.backlog_below.get() as f64 / transmitted.bytes.max(1) as f64;
            faults.wait_below = (now - then).mul_f64(intervals.min(60.0));
        }
        let totals = reading.scheduled.zip(last.scheduled);
        let scheduled = totals.map(|(total, before)| total.since(before));
        if let Some((after, before)) = reading.arrivals.zip(last.arrivals) {
            let resent = scheduled.unwrap_or_default();
            faults.arrivals = self.arrivals.observe(now - then, &before, &after, resent);
        }
        if let Some(scheduled) = scheduled {
            // Each segment of a GSO packet has a header too.
            let framing = scheduled.packets * FRAMING + scheduled.bytes / 50;
            let expected = scheduled.bytes + framing + STRAY_BYTES;
            let allowed = expected + self.credit + last.backlog_below.get();
            faults.is_bypassed = transmitted.bytes > allowed;
            self.credit = allowed.saturating_sub(transmitted.bytes).min(expected);
        }
        faults
    }
}
