//! The kernel engine: a shaped HTB class for each session, set up by netlink.

mod charge;
mod control;
mod exempt;
mod filters;
mod keys;
mod level;
mod model;
mod rate;
mod readings;
mod session;
mod tree;
mod turn;

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use filters::Filters;
use intserv::{Rate, Treatment};
pub use model::KernelModel;
use qos_core::health::Reading;
use qos_netlink::{
    Link, Netlink,
    tc::{Qdisc, Stats, TcHandle, handle},
};
use qos_proto::v1::{Counters, Queue};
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
    fq_codel: bool,
    sessions: HashMap<Slot, Session>,
    /// Removed sessions that still hold packets.
    draining: HashMap<Slot, Draining>,
    /// What sessions had counted in a queue when they left it.
    retired: Totals,
    /// For a session that has changed its queue: the part of its class's counts that is retired.
    carried: HashMap<Slot, Stats>,
    /// Whether the last reading of all classes missed a session's.
    has_lost_class: bool,
}

struct Draining {
    parent: TcHandle,
    ticks_left: u8,
}

/// The counters of each queue.
#[derive(Debug, Clone, Copy, Default)]
struct Totals {
    control: Counters,
    guaranteed: Counters,
    controlled_load: Counters,
    best_effort: Counters,
}

impl Totals {
    fn of(&mut self, session: &Session) -> &mut Counters {
        match session.grant.load().treatment {
            Treatment::Guaranteed => &mut self.guaranteed,
            Treatment::ControlledLoad => &mut self.controlled_load,
            Treatment::BestEffort | Treatment::Background => &mut self.best_effort,
        }
    }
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

fn counters(stats: Stats) -> Counters {
    Counters {
        sent_packets: stats.packets,
        sent_bytes: stats.bytes,
        dropped_packets: stats.drops.into(),
        backlog_packets: stats.backlog_packets.into(),
        backlog_bytes: stats.backlog_bytes.into(),
        ..Counters::default()
    }
}

fn add_up(total: &mut Counters, part: Counters) {
    total.sent_packets += part.sent_packets;
    total.sent_bytes += part.sent_bytes;
    total.dropped_packets += part.dropped_packets;
    total.backlog_packets += part.backlog_packets;
    total.backlog_bytes += part.backlog_bytes;
}

impl Kernel {
    pub fn start(link: &Link, model: &LinkModel) -> Result<Self> {
        let mut engine = Self {
            netlink: Netlink::open()?,
            index: link.index,
            model: model.clone(),
            filters: Filters::new(link.index),
            fq_codel: false,
            sessions: HashMap::new(),
            draining: HashMap::new(),
            retired: Default::default(),
            carried: HashMap::new(),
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
            hidden_header: 0,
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

    fn stats(&mut self, class: TcHandle) -> Option<Stats> {
        self.netlink.class_stats(self.index, class).ok()
    }

    /// What the class of `slot` has counted since its session came to its present queue.
    fn since_last_move(&self, slot: Slot, stats: Stats) -> Stats {
        let before = self.carried.get(&slot).copied().unwrap_or_default();
        Stats {
            packets: stats.packets.saturating_sub(before.packets),
            bytes: stats.bytes.saturating_sub(before.bytes),
            drops: stats.drops.saturating_sub(before.drops),
            ..stats
        }
    }

    /// Leaves what a session has counted with its queue, whose totals must never fall.
    fn retire(&mut self, session: &Session) -> Stats {
        let stats = self.stats(tree::class(session.slot)).unwrap_or_default();
        let sent = Stats {
            backlog_packets: 0,
            backlog_bytes: 0,
            ..self.since_last_move(session.slot, stats)
        };
        add_up(self.retired.of(session), counters(sent));
        self.carried.insert(session.slot, stats);
        stats
    }

    fn delete_class(&mut self, slot: Slot) {
        self.carried.remove(&slot);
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
        if let Some(old) = old
            .as_ref()
            .filter(|old| treatment(old) != treatment(session))
        {
            self.retire(old);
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
        let Some(session) = self.sessions.remove(&slot) else {
            return;
        };
        let class = tree::class(slot);
        if let Err(error) = self.filters.set(&mut self.netlink, class, &[]) {
            tracing::debug!(%error, "cannot remove a filter");
        }
        let stats = self.retire(&session);
        let parent = session::parent(session.grant.load());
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
            ..counters(stats)
        })
    }

    fn read(&mut self, slot: Slot) -> Option<Reading> {
        self.read_class(slot)
    }

    fn read_all(&mut self) -> HashMap<Slot, Reading> {
        self.read_classes()
    }

    fn report(&mut self) -> Report {
        let mut totals = self.retired;
        for mut class in self.netlink.classes(self.index, HTB).unwrap_or_default() {
            // A class counts only the packets that its qdisc refuses, and fq_codel drops them later.
            if class.handle == BEST_EFFORT
                && let Ok(leaf) = self.netlink.qdisc_stats(self.index, BEST_EFFORT)
            {
                class.stats.drops = leaf.drops;
            }
            let total = match self.sessions.get(&Slot(class.handle.minor)) {
                Some(session) => totals.of(session),
                None if control::is_leaf(class.handle) => &mut totals.control,
                None if class.handle == BEST_EFFORT => &mut totals.best_effort,
                None => continue,
            };
            let stats = self.since_last_move(Slot(class.handle.minor), class.stats);
            add_up(total, counters(stats));
        }
        let queue = |name: &str, counters| Queue {
            name: name.into(),
            counters: Some(counters),
            ..Queue::default()
        };
        Report {
            queues: vec![
                queue("control", totals.control),
                queue("guaranteed", totals.guaranteed),
                queue("controlled-load", totals.controlled_load),
                queue("best-effort", totals.best_effort),
            ],
            intake_drops: None,
        }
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
