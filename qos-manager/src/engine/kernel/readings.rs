//! What the kernel has counted, for the status and for the judge of health.

use std::collections::HashMap;

use intserv::Treatment;
use qos_core::health::{Oversize, Reading, Traffic};
use qos_netlink::tc::{Node, Stats, TcHandle};

use super::{
    Kernel, control, counting,
    model::Class,
    totals::QueueName,
    tree::{self, BEST_EFFORT, HTB},
};
use crate::engine::{Session, Slot};

/// Up to this many, a report reads every session. With more, that would take milliseconds.
const SESSIONS_OF_A_REPORT: usize = 256;

/// The packets of `session` that left as an equal of best effort. What a guaranteed session
/// borrows is part of its burst.
pub fn demoted(session: &Session, stats: Stats) -> Option<u64> {
    let is_controlled = session.grant.load().treatment == Treatment::ControlledLoad;
    is_controlled.then_some(stats.borrowed.into())
}

impl Kernel {
    /// The counters of one class, in datagram bytes.
    pub(super) fn stats(&mut self, class: TcHandle) -> Option<Stats> {
        let stats = self.netlink.class_stats(self.index, class).ok()?;
        Some(self.note(class, stats))
    }

    fn classes(&mut self) -> qos_netlink::Result<Vec<Node>> {
        let mut classes = self.netlink.classes(self.index, HTB)?;
        for class in &mut classes {
            class.stats = self.note(class.handle, class.stats);
        }
        Ok(classes)
    }

    pub(super) fn note(&mut self, class: TcHandle, mut stats: Stats) -> Stats {
        // A class counts only the packets that its qdisc refuses, and fq_codel drops them later.
        if class == BEST_EFFORT
            && let Ok(leaf) = self.netlink.qdisc_stats(self.index, BEST_EFFORT)
        {
            stats.drops = leaf.drops;
        }
        let queue = match self.sessions.get(&Slot(class.minor)) {
            Some(session) => Some(session.grant.load().treatment.into()),
            None if class == BEST_EFFORT => Some(QueueName::BestEffort),
            None if control::leaves().any(|leaf| leaf == class) => Some(QueueName::Control),
            None => None,
        };
        (self.totals).note(counting::sizing(&self.model), class, queue, stats)
    }

    /// Brings the totals up to date, but for the sessions of a link that has many.
    pub(super) fn read_queues(&mut self) {
        if self.sessions.len() <= SESSIONS_OF_A_REPORT {
            let _ = self.classes();
            return;
        }
        for class in control::leaves().chain([BEST_EFFORT]) {
            self.stats(class);
        }
    }

    /// Reads what [`Self::read_queues`] leaves out.
    pub(super) fn read_many_sessions(&mut self) {
        if self.sessions.len() > SESSIONS_OF_A_REPORT {
            let _ = self.classes();
        }
    }

    pub(super) fn read_class(&mut self, slot: Slot) -> Option<Reading> {
        let stats = self.stats(tree::class(slot))?;
        self.reading(slot, stats)
    }

    pub(super) fn read_classes(&mut self) -> HashMap<Slot, Reading> {
        let mut readings = HashMap::with_capacity(self.sessions.len());
        let Ok(classes) = self.classes() else {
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
