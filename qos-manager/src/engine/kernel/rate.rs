//! The kernel engine at a rate above its floor, and the class of the probes that find that rate.
//!
//! Sessions keep the classes that they were given for the floor. Only what stands for the whole
//! link changes: its token bucket filter, the classes that lend, and best effort.

use anyhow::Result;
use intserv::Rate;
use qos_netlink::tc::{HtbClass, Qdisc, TcHandle};

use super::{
    Kernel,
    tree::{self, BACKGROUND, BEST_EFFORT, FOREGROUND, LATE_TIMER},
};
use crate::engine::{LinkModel, Slot};

pub const PROBES: Slot = Slot(15);

/// The class of probes with its parent, if there are any. It borrows nothing.
pub fn probe_class(model: &LinkModel) -> Option<(TcHandle, TcHandle, HtbClass)> {
    let settings = HtbClass {
        burst: model.probe_frame(),
        ceil_burst: model.probe_frame(),
        priority: 0,
        ..tree::borrower(model, model.probing, model.probing)
    };
    (model.probing > Rate::ZERO).then_some((FOREGROUND, tree::class(PROBES), settings))
}

impl Kernel {
    pub(super) fn run_at(&mut self, rate: Rate) -> Result<()> {
        let model = &self.model;
        let burst = model.burst_at(LATE_TIMER, rate);
        let deeper = burst.saturating_sub(tree::link_burst(model));

        let mut root = tree::root(model);
        if let Qdisc::Tbf(filter) = &mut root {
            filter.rate = model.share_at(filter.rate, rate);
            filter.burst = filter.burst.saturating_add(deeper);
            filter.limit = filter.burst;
        }
        (self.netlink).change_qdisc(self.index, tree::root_parent(model), &root)?;

        for (parent, class, mut settings) in tree::fixed_classes(model) {
            settings.ceil = model.share_at(settings.ceil, rate);
            settings.ceil_burst = burst;
            if class != BEST_EFFORT {
                settings.rate = model.share_at(settings.rate, rate);
            }
            if ![BEST_EFFORT, BACKGROUND].contains(&class) {
                settings.burst = burst;
            }
            (self.netlink).set_class(self.index, parent, class, &settings)?;
        }
        if !self.fq_codel {
            let fifo = tree::short_fifo_at(model, rate);
            (self.netlink).change_qdisc(self.index, BEST_EFFORT, &fifo)?;
        }
        Ok(())
    }
}
