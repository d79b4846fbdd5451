//! The kernel engine: a shaped HTB class for each session, set up by netlink.

mod charge;
mod control;
mod counting;
mod exempt;
mod filters;
mod keys;
mod level;
mod model;
mod rate;
mod readings;
mod session;
mod totals;
mod tree;
mod turn;

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use filters::Filters;
use intserv::Rate;
pub use model::KernelModel;
use qos_core::health::Reading;
use qos_netlink::{
    Link, Netlink,
    tc::{Qdisc, Sizing, TcHandle, handle},
};
use qos_proto::v1::Counters;
use totals::Totals;
use tree::{BEST_EFFORT, HTB, LINK, ROOT};

use super::{Engine, LinkModel, Report, Session, Slot, Throughput};
use crate::wireless;

/// How many ticks a removed session's packets have to leave.
const DRAIN_TICKS: u8 = 2;

pub struct Kernel {
    netlink: Netlink,
    index: u32,
    model: LinkModel,
    filters: Filters,
    totals: Totals,
    fq_codel: bool,
    sessions: HashMap<Slot, Session>,
    /// Removed sessions that still hold packets.
    draining: HashMap<Slot, Draining>,
    /// Whether the last reading of all classes missed a session's.
    has_lost_class: bool,
}

struct Draining {
    parent: TcHandle,
    ticks_left: u8,
}

/// Whether an interface's root qdisc with this handle is the kernel engine's.
pub fn is_root(handle: TcHandle) -> bool {
    [ROOT, exempt::ROOT].contains(&handle)
}

/// Removes what a killed manager left on `link`, and fails if somebody else has a qdisc there.
pub fn clear(link: &Link, replace: bool) -> Result<()> {
    let mut netlink = Netlink::open()?;
    let mut qdiscs = netlink.qdiscs(link.index)?;
    qdiscs.retain(|qdisc| qdisc.handle.major != 0 && qdisc.parent != TcHandle::INGRESS);
    qdiscs.sort_by_key(|qdisc| qdisc.parent != TcHandle::ROOT);
    let Some(top) = qdiscs.first() else {
        return Ok(());
    };
    if !(replace || is_root(top.handle) && ["tbf", "htb"].contains(&top.kind.as_str())) {
        let name = &link.name;
        bail!(
            "{name} has somebody else's qdisc ({} {:x}:): remove it with `tc qdisc del dev {name} \
             root`, or allow that with --replace-qdisc (`replace-qdisc = true` in the config)",
            top.kind,
            top.handle.major
        );
    }
    let removed = netlink.delete_qdisc(link.index, top.parent, top.handle);
    removed.with_context(|| format!("cannot remove the {} qdisc of {}", top.kind, link.name))
}

impl Kernel {
    pub fn start(link: &Link, model: &LinkModel) -> Result<Self> {
        let mut engine = Self {
            netlink: Netlink::open()?,
            index: link.index,
            model: model.clone(),
            filters: Filters::new(link.index),
            totals: Totals::default(),
            fq_codel: false,
            sessions: HashMap::new(),
            draining: HashMap::new(),
            has_lost_class: false,
        };
        engine.install().with_context(|| {
            format!(
                "cannot set up the qdiscs of {}; the kernel needs sch_tbf, sch_htb and cls_u32",
                link.name
            )
        })?;
        if wireless::resets_priority(link) {
            let mut followed = engine.filters.follow_marks(&mut engine.netlink);
            if model.has_exempt {
                followed = followed.and(exempt::follow_marks(&mut engine.netlink, link.index));
            }
            followed.context("on Wi-Fi the kernel engine needs cls_fw: or use the user engine")?;
        }
        Ok(engine)
    }

    fn install(&mut self) -> Result<()> {
        let index = self.index;
        let htb = Qdisc::Htb {
            default: BEST_EFFORT.minor,
            sizing: Sizing::default(),
        };
        if self.model.has_exempt {
            exempt::install(&mut self.netlink, index, &self.model)?;
        }
        let parent = tree::root_parent(&self.model);
        (self.netlink).add_qdisc(index, parent, ROOT, &tree::root(&self.model))?;
        (self.netlink).add_qdisc(index, handle(ROOT.major, 1), HTB, &htb)?;
        self.set_fixed_classes()?;
        control::add_queues(&mut self.netlink, index)?;
        let best_effort = tree::leaf_handle(BEST_EFFORT);
        let fair = (self.model.codel_target()).map_or(Qdisc::FqCodel, Qdisc::FqCodelWithTarget);
        self.fq_codel = (self.netlink)
            .add_qdisc(index, BEST_EFFORT, best_effort, &fair)
            .is_ok();
        if !self.fq_codel {
            let fifo = tree::short_fifo(&self.model);
            self.netlink
                .add_qdisc(index, BEST_EFFORT, best_effort, &fifo)?;
        }

        Ok(self.filters.install(&mut self.netlink)?)
    }

    fn set_fixed_classes(&mut self) -> Result<()> {
        let fixed = tree::fixed_classes(&self.model).into_iter();
        let fixed = fixed.chain(rate::probe_class(&self.model));
        for (parent, class, settings) in fixed.chain(control::classes(&self.model)) {
            self.netlink
                .set_class(self.index, parent, class, &settings)?;
        }
        Ok(())
    }

    fn apply(&mut self, session: &Session, exists: bool) -> Result<()> {
        let (index, class) = (self.index, tree::class(session.slot));
        let planned = session.grant.schedule.get();
        let planned = planned.context("the session was planned for another engine")?;
        let queue = session::queue(&self.model, session, planned);
        let load = session.grant.load();
        let settings = session::class(&self.model, load, planned);
        (self.netlink).set_class(index, session::parent(load), class, &settings)?;
        if exists {
            self.netlink.change_qdisc(index, class, &queue)?;
        } else {
            (self.netlink).add_qdisc(index, class, tree::leaf_handle(class), &queue)?;
        }
        self.filters.set(&mut self.netlink, class, &session.flows)
    }

    fn delete_class(&mut self, slot: Slot) {
        self.totals.forget(tree::class(slot));
        if let Err(error) = self.netlink.delete_class(self.index, tree::class(slot)) {
            tracing::debug!(%error, "cannot remove a class");
        }
    }
}

impl Engine for Kernel {
    fn set(&mut self, session: &Session) -> Result<()> {
        let slot = session.slot;
        let old = self.sessions.get(&slot).cloned();
        let parent = |session: &Session| session::parent(session.grant.load());
        let draining = self.draining.remove(&slot).map(|one| one.parent);
        let old_parent = old.as_ref().map(parent).or(draining);
        let stays = old_parent == Some(parent(session));
        let treatment = |session: &Session| session.grant.load().treatment;
        if old_parent.is_some() && old.as_ref().map(treatment) != Some(treatment(session)) {
            // What it has sent so far stays with the queue that it leaves.
            self.stats(tree::class(slot));
        }
        if old_parent.is_some() && !stays {
            // A class cannot move, so a change to or from background costs what is in its queue.
            self.filters
                .set(&mut self.netlink, tree::class(slot), &[])?;
            self.delete_class(slot);
        }
        if let Err(error) = self.apply(session, stays) {
            if !stays || old.is_none() {
                self.delete_class(slot);
            }
            if let Some(old) = old {
                self.apply(&old, stays)?;
            }
            return Err(error);
        }
        self.sessions.insert(slot, session.clone());
        Ok(())
    }

    fn remove(&mut self, slot: Slot) {
        let Some(session) = self.sessions.get(&slot) else {
            return;
        };
        let parent = session::parent(session.grant.load());
        let class = tree::class(slot);
        if let Err(error) = self.filters.set(&mut self.netlink, class, &[]) {
            tracing::debug!(%error, "cannot remove a filter");
        }
        let stats = self.stats(class).unwrap_or_default();
        self.sessions.remove(&slot);
        let demoted = tree::draining_class(&self.model);
        if stats.backlog_packets > 0
            && self
                .netlink
                .set_class(self.index, parent, class, &demoted)
                .is_ok()
        {
            let ticks_left = DRAIN_TICKS;
            self.draining.insert(slot, Draining { parent, ticks_left });
        } else {
            self.delete_class(slot);
        }
    }

    fn retune(&mut self, model: &LinkModel) -> Result<()> {
        self.model = model.clone();
        (self.netlink).change_qdisc(self.index, tree::root_parent(model), &tree::root(model))?;
        if !self.fq_codel {
            (self.netlink).change_qdisc(self.index, BEST_EFFORT, &tree::short_fifo(model))?;
        }
        self.set_fixed_classes()
    }

    fn set_rate(&mut self, rate: Rate) -> Result<()> {
        self.run_at(rate)
    }

    fn hold_back(&mut self) -> Result<()> {
        self.lend_nothing()
    }

    fn throughput(&mut self) -> Option<Throughput> {
        self.read_root()
    }

    fn probe_tag(&self) -> u32 {
        rate::PROBES.tag()
    }

    fn exempt_tag(&self) -> u32 {
        exempt::EXEMPT.into()
    }

    fn handle_tick(&mut self) -> Result<()> {
        for (slot, mut draining) in std::mem::take(&mut self.draining) {
            let backlog = self
                .stats(tree::class(slot))
                .map_or(0, |s| s.backlog_packets);
            if draining.ticks_left > 0 && backlog > 0 {
                draining.ticks_left -= 1;
                self.draining.insert(slot, draining);
            } else {
                self.delete_class(slot);
            }
        }
        self.stats(LINK).context("its qdisc was removed")?;
        ensure!(!self.has_lost_class, "one of its classes was removed");
        let has_filters = self.filters.are_in_place(&mut self.netlink);
        ensure!(has_filters, "its filters were removed");
        Ok(())
    }

    fn is_in_qdisc(&self) -> bool {
        true
    }

    fn counters(&mut self, slot: Slot) -> Option<Counters> {
        let stats = self.stats(tree::class(slot))?;
        let session = self.sessions.get(&slot);
        Some(Counters {
            demoted_packets: session.and_then(|session| readings::demoted(session, stats)),
            ..totals::counters(stats)
        })
    }

    fn read(&mut self, slot: Slot) -> Option<Reading> {
        self.read_class(slot)
    }

    fn read_all(&mut self) -> HashMap<Slot, Reading> {
        self.read_classes()
    }

    fn report(&mut self) -> Report {
        self.read_queues();
        Report {
            queues: self.totals.queues(),
            intake_drops: None,
        }
    }

    fn refresh_totals(&mut self) {
        self.read_many_sessions();
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        let root = if self.model.has_exempt {
            exempt::ROOT
        } else {
            ROOT
        };
        // It fails when the interface has gone, or the root is no longer ours.
        let _ = self.netlink.delete_qdisc(self.index, TcHandle::ROOT, root);
    }
}
