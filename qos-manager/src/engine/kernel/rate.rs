//! The kernel engine at a rate above its floor, and the class of the probes that find that rate.
//!
//! Sessions keep the classes that they were given for the floor. Only what stands for the whole
//! link changes: its token bucket filter, the classes that lend, and best effort.

use anyhow::Result;
use intserv::Rate;
use qos_core::health::Traffic;
use qos_netlink::tc::{HtbClass, Qdisc, TcHandle};

use super::{
    Kernel, counting,
    tree::{self, BACKGROUND, BEST_EFFORT, FOREGROUND, LATE_TIMER},
};
use crate::engine::{LinkModel, Slot, Throughput};

pub const PROBES: Slot = Slot(15);

/// The class of probes with its parent, if there are any. It borrows nothing.
pub fn probe_class(model: &LinkModel) -> Option<(TcHandle, TcHandle, HtbClass)> {
    let settings = HtbClass {
        burst: model.probe_frame(),
        ceil_burst: model.probe_frame(),
        priority: 0,
        // A probe is too small to be counted larger, and its bucket holds just one.
        overhead: model.framing as u16,
        ..tree::borrower(model, model.probing, model.probing)
    };
    (model.probing > Rate::ZERO).then_some((FOREGROUND, tree::class(PROBES), settings))
}

impl Kernel {
    pub(super) fn run_at(&mut self, rate: Rate) -> Result<()> {
        self.set_root(rate)?;
        self.set_lenders(
            rate,
            self.model.share_at(self.model.shares.best_effort.max, rate),
        )?;
        if !self.fq_codel {
            let fifo = tree::short_fifo_at(&self.model, rate);
            (self.netlink).change_qdisc(self.index, BEST_EFFORT, &fifo)?;
        }
        Ok(())
    }

    /// A class within its own rate asks no lender, so no promise depends on them. But they are
    /// charged for it, and below what is booked they would run up a debt that outlasts the pause.
    pub(super) fn lend_nothing(&mut self) -> Result<()> {
        let model = &self.model;
        let best_effort = model.shares.best_effort.min;
        let own = model.capacity().control.saturating_add(best_effort);
        let sessions = self
            .sessions
            .values()
            .map(|session| session.grant.link_rate);
        let booked = sessions.fold(own, Rate::saturating_add);
        let floor = model.bandwidth;
        self.set_root(floor)?;
        self.set_lenders(booked.min(floor), best_effort)
    }

    fn set_root(&mut self, rate: Rate) -> Result<()> {
        let model = &self.model;
        let deeper = (model.burst_at(LATE_TIMER, rate)).saturating_sub(tree::link_burst(model));
        let mut root = tree::root(model);
        if let Qdisc::Tbf(filter) = &mut root {
            filter.rate = model.share_at(filter.rate, rate);
            filter.burst = filter.burst.saturating_add(deeper);
            filter.limit = filter.burst;
        }
        Ok((self.netlink).change_qdisc(self.index, tree::root_parent(model), &root)?)
    }

    fn set_lenders(&mut self, rate: Rate, best_effort: Rate) -> Result<()> {
        let model = &self.model;
        let burst = model.burst_at(LATE_TIMER, rate);
        for (parent, class, mut settings) in tree::fixed_classes(model) {
            settings.ceil_burst = burst;
            if class == BEST_EFFORT {
                settings.ceil = counting::counted_rate(model, best_effort);
            } else {
                settings.ceil = model.share_at(settings.ceil, rate);
                settings.rate = model.share_at(settings.rate, rate);
            }
            if ![BEST_EFFORT, BACKGROUND].contains(&class) {
                settings.burst = burst;
            }
            (self.netlink).set_class(self.index, parent, class, &settings)?;
        }
        Ok(())
    }

    pub(super) fn read_root(&mut self) -> Option<Throughput> {
        let parent = tree::root_parent(&self.model);
        let stats = self.netlink.qdisc_stats(self.index, parent).ok()?;
        let stats = self.note(tree::ROOT, stats);
        Some(Throughput {
            sent: Traffic {
                packets: stats.packets,
                bytes: stats.bytes,
            },
            dropped: stats.drops.into(),
            backlog: Traffic {
                packets: stats.backlog_packets.into(),
                bytes: stats.backlog_bytes.into(),
            },
        })
    }
}
