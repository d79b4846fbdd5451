//! What the kernel has counted, for the judge of health.

use std::collections::HashMap;

use intserv::Treatment;
use qos_core::health::{Oversize, Reading, Traffic};
use qos_netlink::tc::Stats;

use super::{
    Kernel,
    model::Class,
    tree::{self, HTB},
};
use crate::engine::{Session, Slot};

/// The packets of `session` that left as an equal of best effort. What a guaranteed session
/// borrows is part of its burst.
pub fn demoted(session: &Session, stats: Stats) -> Option<u64> {
    let is_controlled = session.grant.load().treatment == Treatment::ControlledLoad;
    is_controlled.then_some(stats.borrowed.into())
}

impl Kernel {
    pub(super) fn read_class(&mut self, slot: Slot) -> Option<Reading> {
        let stats = self.stats(tree::class(slot))?;
        self.reading(slot, stats)
    }

    pub(super) fn read_classes(&mut self) -> HashMap<Slot, Reading> {
        let mut readings = HashMap::with_capacity(self.sessions.len());
        let Ok(classes) = self.netlink.classes(self.index, HTB) else {
            return readings;
        };
        for class in classes {
            let slot = Slot(class.handle.minor);
            readings.extend(self.reading(slot, class.stats).map(|one| (slot, one)));
        }
        self.has_lost_class = readings.len() < self.sessions.len();
        readings
    }

    fn reading(&self, slot: Slot, stats: Stats) -> Option<Reading> {
        let session = self.sessions.get(&slot)?;
        let class: &Class = session.grant.schedule.get()?;
        let charge = class.charge();
        let flowspec = session.grant.flowspec;
        let tokens = match class {
            Class::Guaranteed { .. } => stats.ceil_tokens,
            Class::ControlledLoad(_) | Class::Unreserved(_) => stats.tokens,
        };
        let drops_oversize = charge.max_packet < self.model.unit(flowspec.rate());
        let tspec = flowspec.tspec();
        Some(Reading {
            sent: Traffic {
                packets: stats.packets,
                bytes: stats.bytes,
            },
            demoted: demoted(session, stats).unwrap_or(0),
            dropped: stats.drops.into(),
            shaped: match class {
                Class::Guaranteed { .. } => stats.overlimits.into(),
                Class::ControlledLoad(_) | Class::Unreserved(_) => 0,
            },
            backlog: Traffic {
                packets: stats.backlog_packets.into(),
                bytes: stats.backlog_bytes.into(),
            },
            tokens: Some(charge.rate.bytes_in(tokens)),
            held: session.held(),
            oversize: match drops_oversize {
                true => Oversize::Dropped,
                false => Oversize::Counted,
            },
            charges_headers: charge.rate > flowspec.rate()
                && session.grant.load().may_be_datagrams
                && 2 * tspec.min_packet < tspec.max_packet,
        })
    }
}
