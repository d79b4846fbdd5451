//! The user engine: the manager holds the packets, in a pool for each session.

mod arrivals;
mod frame;
pub mod hook;
mod inlet;
mod intake;
mod model;
mod output;
mod path;
mod places;
mod ports;
mod pulse;
mod readings;

use std::{
    collections::HashMap,
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result, anyhow, ensure};
use hook::Hook;
use inlet::Inlet;
use intserv::Rate;
pub use model::UserModel;
use nix::sys::eventfd::{EfdFlags, EventFd};
use output::Output;
use path::{Feedback, Path, State};
use ports::Tap;
use qos_core::{
    BUFFER_HEADERS,
    health::{LinkReading, Reading},
};
use qos_netlink::{Link, Netlink};
use qos_proto::v1::{Counters, Queue};
use qos_sched::{
    Policy, Pool, Pools, Scheduler, Tally,
    policy::{Csfq, Filters, Role},
};
use qos_shape::sys::now;

use super::{Engine, LinkModel, Report, Session, Slot, Throughput, regulation};

/// What all sessions of a link share when a stall has filled their pools.
const SPARE_BUFFERS: usize = 2048;

pub struct User {
    link: Link,
    path: Arc<Path>,
    hook: Option<Hook>,
    thread: Option<JoinHandle<()>>,
    sessions: HashMap<Slot, Session>,
}

/// The scheduler, and the filters that choose its classes.
fn scheduler(model: &LinkModel) -> Result<(Scheduler, Filters)> {
    let discipline = model::discipline(model)?;
    let filters = model
        .policy
        .as_ref()
        .map_or(Ok(Filters::default()), Policy::filters)
        .map_err(|fault| anyhow!(fault))?;
    let [frame, unit] =
        [model.mtu, model.unit(model.bandwidth)].map(|size| (size + BUFFER_HEADERS) as usize);
    let pools = Pools::new(
        &*discipline,
        frame,
        if model.keeps_offload(model.bandwidth) {
            unit
        } else {
            0
        },
    )
    .with_spare(Pool::new(SPARE_BUFFERS, frame));
    let mut scheduler = Scheduler::new(model::scheduler_link(model), discipline, pools);
    scheduler.set_link(model::scheduler_link(model));
    Ok((scheduler, filters))
}

fn counters(tally: &Tally, more_drops: u64) -> Counters {
    let [median, tail, longest] =
        [0.5, 0.99, 1.0].map(|fraction| tally.delay(fraction).map(qos_proto::micros));
    Counters {
        sent_packets: tally.sent,
        sent_bytes: tally.sent_bytes,
        dropped_packets: tally.dropped + more_drops,
        backlog_packets: tally.backlog,
        backlog_bytes: tally.backlog_bytes,
        conformant_packets: Some(tally.sent - tally.demoted),
        demoted_packets: Some(tally.demoted),
        delay_p50_us: median,
        delay_p99_us: tail,
        delay_max_us: longest,
    }
}

impl User {
    /// If `link` is an IFB, `source` is the interface whose arrivals are sent to it.
    pub fn start(link: &Link, source: Option<&Link>, model: &LinkModel) -> Result<Self> {
        // An IFB calls itself Ethernet, whatever it carries.
        let carried = Link {
            ethernet: source.unwrap_or(link).ethernet,
            ..link.clone()
        };
        let inlet = Inlet::open(&carried, model.header, model.keeps_offload(model.bandwidth))?;
        if let Some(source) = source {
            inlet.intake.set_source(source.index);
        }
        let output = Output::open(link, carried.ethernet)?;
        let (scheduler, filters) = scheduler(model)?;
        let state = State {
            scheduler,
            filters,
            classifier: Default::default(),
            slots: HashMap::new(),
            feedback: HashMap::new(),
            model: model.clone(),
            refused: 0,
        };
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let path = Arc::new(Path::new(state, inlet, output, bell));
        let theirs = path.clone();
        let thread = Some(
            thread::Builder::new()
                .name(link.name.clone())
                .spawn(move || theirs.run())?,
        );
        let mut engine = Self {
            link: link.clone(),
            path,
            hook: None,
            thread,
            sessions: HashMap::new(),
        };
        engine.resolve_trust()?;
        let intake = &engine.path.inlet.intake;
        // The thread may not have run yet.
        intake.note_alive(now());
        engine.hook = Some(Hook::attach(link, intake.program.as_fd())?);
        Ok(engine)
    }

    fn csfq(&self) -> Option<Csfq> {
        match &self.path.lock().model.policy {
            Some(Policy::Csfq(csfq)) => Some(Csfq {
                role: csfq.role,
                trust: csfq.trust.clone(),
                ..Csfq::default()
            }),
            _ => None,
        }
    }

    /// Tells the intake which interfaces' CSFQ labels count. They may come and go.
    fn resolve_trust(&self) -> Result<()> {
        let mut indexes = Vec::new();
        for name in self.csfq().unwrap_or_default().trust {
            indexes.extend(Netlink::open()?.link(&name)?.map(|link| link.index));
        }
        self.path.inlet.intake.set_trusted(&indexes);
        Ok(())
    }

    fn ring_bell(&self) {
        // It fails only if the bell has been rung a great many times already.
        let _ = self.path.bell.write(1);
    }

    /// The packets that a full ring has cost, which the kernel counts on the TAP.
    fn ring_drops(&self) -> u64 {
        let drops = |tap: &Tap| Some(Netlink::open().ok()?.link(&tap.name).ok()??.send_drops);
        self.path
            .inlet
            .taps()
            .iter()
            .map(Arc::as_ref)
            .filter_map(drops)
            .sum()
    }
}

impl Engine for User {
    fn set(&mut self, session: &Session) -> Result<()> {
        // A core router admits a reservation, and then knows its packets by their labels alone.
        let load = session.grant.load();
        let is_core = self.csfq().is_some_and(|csfq| csfq.role == Role::Core);
        if is_core && load.treatment.is_reserved() {
            self.remove(session.slot);
            return Ok(());
        }
        let (
            Session {
                slot,
                grant,
                flows,
                page,
                ..
            },
            intake,
        ) = (session, &self.path.inlet.intake);
        let old = self.sessions.get(slot);
        let before = old.map_or(&[][..], |old| &old.flows);
        let new = || flows.iter().filter(|flow| !before.contains(flow));
        let places = match load.treatment.is_reserved() {
            true => places::needed(&grant.flowspec, grant.buffers),
            false => places::for_unreserved(grant.buffers),
        };
        let entered = new()
            .try_for_each(|flow| intake.set_flow(flow, Some(*slot)))
            .context("the table of flows is full")
            .and_then(|()| self.path.inlet.book(*slot, places));
        if entered.is_err() {
            new().for_each(|flow| drop(intake.set_flow(flow, None)));
            return entered;
        }
        let size = (grant.flowspec.tspec().max_packet + BUFFER_HEADERS) as usize;
        let resized = old
            .is_none_or(|old| (old.grant.buffers, old.grant.pool) != (grant.buffers, grant.pool));
        let pool = resized.then(|| Pool::new(grant.buffers as usize, size));

        let mut guard = self.path.lock();
        let state = &mut *guard;
        let (id, old_pool) = state.scheduler.set_session_with(
            now(),
            state.slots.get(slot).copied(),
            &grant.flowspec,
            grant.link_rate,
            pool,
            grant.schedule.get().copied(),
        );
        let regulation = regulation::of(&state.model, load);
        state.scheduler.regulate(now(), id, regulation);
        state.slots.insert(*slot, id);
        if let Some(page) = page {
            state
                .feedback
                .entry(id)
                .or_insert_with(|| Feedback(page.clone(), false));
        }
        before.iter().for_each(|flow| state.classifier.remove(flow));
        flows
            .iter()
            .for_each(|flow| state.classifier.insert(flow, id));
        intake.set_shapes(state.classifier.shapes());
        drop(guard);

        drop(old_pool);
        before
            .iter()
            .filter(|flow| !flows.contains(flow))
            .for_each(|flow| drop(intake.set_flow(flow, None)));
        self.sessions.insert(*slot, session.clone());
        self.ring_bell();
        Ok(())
    }

    fn remove(&mut self, slot: Slot) {
        let (Some(session), intake) = (self.sessions.remove(&slot), &self.path.inlet.intake) else {
            return;
        };
        session
            .flows
            .iter()
            .for_each(|flow| drop(intake.set_flow(flow, None)));
        self.path.inlet.release(slot);
        let mut state = self.path.lock();
        session
            .flows
            .iter()
            .for_each(|flow| state.classifier.remove(flow));
        intake.set_shapes(state.classifier.shapes());
        let pool = state.slots.remove(&slot).map(|id| {
            state
                .feedback
                .remove(&id)
                .inspect(|feedback| feedback.0.set_crowded(false));
            state.scheduler.end_session(now(), id)
        });
        drop(state);
        drop(pool);
        self.ring_bell();
    }

    /// The queues are built anew. What waited in the old ones is sent at once, so none is lost.
    fn retune(&mut self, model: &LinkModel) -> Result<()> {
        self.path
            .inlet
            .best_effort
            .allow_gso_packets(model.keeps_offload(model.bandwidth))?;
        let (new, filters) = scheduler(model)?;
        let mut guard = self.path.lock();
        let state = &mut *guard;
        let mut old = std::mem::replace(&mut state.scheduler, new);
        old.drain(now(), |packet| {
            state.refused += self.path.output.send([packet])
        });
        state
            .feedback
            .drain()
            .for_each(|(_, feedback)| feedback.0.set_crowded(false));
        (state.classifier, state.model) = (Default::default(), model.clone());
        state.slots.clear();
        state.filters = filters;
        // So that each gets a new pool when it is set again.
        self.sessions
            .values_mut()
            .for_each(|session| session.grant.buffers = 0);
        Ok(())
    }

    fn set_rate(&mut self, rate: Rate) -> Result<()> {
        let mut state = self.path.lock();
        let link = model::scheduler_link_at(&state.model, rate);
        state.scheduler.set_link(link);
        drop(state);
        // It may be asleep until a time that was worked out for a lower rate.
        self.ring_bell();
        Ok(())
    }

    fn hold_back(&mut self) -> Result<()> {
        let mut state = self.path.lock();
        let link = model::scheduler_link(&state.model);
        let best_effort = state.model.shares.best_effort.min;
        state.scheduler.set_link(link);
        state.scheduler.hold_back(best_effort);
        Ok(())
    }

    fn throughput(&mut self) -> Option<Throughput> {
        let mut total = Throughput::default();
        for tally in self.path.lock().scheduler.tallies() {
            total.sent.packets += tally.sent;
            total.sent.bytes += tally.sent_bytes;
            total.dropped += tally.dropped;
            total.backlog.packets += tally.backlog;
            total.backlog.bytes += tally.backlog_bytes;
        }
        Some(total)
    }

    /// Probes pass the engine by, so that its thread's lateness is not taken for the link's.
    fn probe_tag(&self) -> u32 {
        intake::OWN.tag()
    }

    fn exempt_tag(&self) -> u32 {
        intake::EXEMPT.tag()
    }

    fn handle_tick(&mut self) -> Result<()> {
        self.path.inlet.shrink();
        self.resolve_trust()?;
        ensure!(
            self.thread
                .as_ref()
                .is_some_and(|thread| !thread.is_finished()),
            "its TAPs were removed"
        );
        self.hook.as_mut().map_or(Ok(()), Hook::check)
    }

    fn counters(&mut self, slot: Slot) -> Option<Counters> {
        let state = self.path.lock();
        let tally = state.scheduler.session(*state.slots.get(&slot)?).0.clone();
        drop(state);
        Some(counters(&tally, self.path.inlet.intake.drops(slot)))
    }

    fn read(&mut self, slot: Slot) -> Option<Reading> {
        self.read_slots(&[slot]).remove(&slot)
    }

    fn read_all(&mut self) -> HashMap<Slot, Reading> {
        let slots: Vec<Slot> = self.sessions.keys().copied().collect();
        self.read_slots(&slots)
    }

    fn read_link(&mut self) -> LinkReading {
        self.read_path()
    }

    fn report(&mut self) -> Report {
        let intake_drops = self.path.inlet.intake.all_drops() + self.ring_drops();
        let state = self.path.lock();
        let names = state
            .scheduler
            .discipline()
            .queues()
            .into_iter()
            .chain(["control".into()]);
        let queue = |(name, tally)| Queue {
            name,
            counters: Some(counters(tally, 0)),
            ..Queue::default()
        };
        let mut queues: Vec<_> = names.zip(state.scheduler.tallies()).map(queue).collect();
        for (at, queue) in queues.iter_mut().enumerate().rev().skip(1) {
            queue.relaxed.extend(
                state
                    .scheduler
                    .discipline()
                    .relaxed(at)
                    .into_iter()
                    .map(|(bound, count)| (bound.into(), count)),
            );
        }
        queues.rotate_right(1);
        Report {
            queues,
            intake_drops: Some(intake_drops + state.refused),
        }
    }
}

impl Drop for User {
    fn drop(&mut self) {
        self.hook = None;
        self.path.stop.store(true, Relaxed);
        self.ring_bell();
        if self
            .thread
            .take()
            .is_some_and(|thread| thread.join().is_err())
        {
            tracing::error!(interface = self.link.name, "the engine's thread had failed");
        } else {
            self.path.flush();
        }
    }
}
