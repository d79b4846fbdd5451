//! The one thread that owns the core and the engines. It feeds the core with what the kernel says,
//! and carries out what the core decides. Nothing that a client can make block happens here.

mod attachments;
mod audience;
pub mod autorate;
mod backlog;
mod below;
mod claim;
mod coverage;
mod enforcer;
mod exempt;
pub mod health;
mod ifb;
mod interface;
mod mailbox;
mod network;
mod pace;
mod receivers;
mod status;

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use attachments::Attachments;
pub use attachments::SharedPage;
use audience::Audience;
use enforcer::Enforcer;
use interface::Interface;
use intserv::{Direction, FlowPattern, Handle, Rate};
pub use mailbox::{Mailbox, Stopped, Urgency, spawn};
use qos_core::{
    Action, Error, Event, EventKind, Grant, Manager, Owner, Placement, Reason, Refusal, Request,
    Reservation, Session, Update,
};
use qos_netlink::{Changed, Link, Netlink};

use crate::{message, senders::handed_over};

/// The sessions that one job removes from the engines. The rest are removed between jobs.
const REMOVED_AT_ONCE: usize = 16;
/// How long that may keep a job waiting.
const BACKLOG_TURN: Duration = Duration::from_millis(4);
/// Of the reservations that end with one connection, so many are logged one by one.
const LOGGED_DEPARTURES: usize = 100;

pub struct Driver {
    core: Manager,
    netlink: Netlink,
    /// All the kernel's links, when last read.
    links: Vec<Link>,
    interfaces: BTreeMap<String, Interface>,
    attachments: HashMap<Handle, Attachments>,
    audience: Audience,
    health: health::Monitor,
    /// For each interface in service whose bandwidth moves.
    probing: HashMap<String, autorate::Probing>,
}

impl Driver {
    pub fn new(random: u64) -> qos_netlink::Result<Self> {
        Ok(Self {
            core: Manager::new(random),
            netlink: Netlink::open()?,
            links: Vec::new(),
            interfaces: BTreeMap::new(),
            attachments: HashMap::new(),
            audience: Audience::default(),
            health: health::Monitor::default(),
            probing: HashMap::new(),
        })
    }

    /// For questions. Each change goes through a method here, which also carries it out.
    pub fn core(&self) -> &Manager {
        &self.core
    }

    pub fn add(&mut self, owner: Owner, request: Request) -> Result<Reservation, Error> {
        self.follow(|core| core.take_back(&owner, &request));
        let route = self.route(request.destination());
        if request.interface.is_none() && request.destination().is_none() {
            let is_managed = |link: &Link| self.interfaces.contains_key(&link.name);
            let names_all = request.flows.is_empty() && request.senders.who.is_some();
            coverage::check_default_route(
                &mut self.netlink,
                &self.links,
                if names_all {
                    &[FlowPattern::ANY]
                } else {
                    &request.flows
                },
                is_managed,
            )?;
        }
        let placement = self.core.add(owner, request, route);
        let added = self.install(placement.map_err(|error| self.explain(error))?)?;
        // It may have taken a flow from an ordinary user.
        self.carry_out();
        let flowspec = added.request.demand.flowspec;
        tracing::info!(handle = %added.handle, uid = owner.uid, interface = added.interface, "added {flowspec}");
        Ok(added)
    }

    pub fn modify(
        &mut self,
        caller: &Owner,
        handle: Handle,
        update: Update,
    ) -> Result<Reservation, Error> {
        let first_flow = update.flows.as_ref().and_then(|flows| flows.first());
        let direction = self.core.get(caller, handle)?.request.direction;
        let outward = first_flow.map(|flow| direction.outward(flow));
        let route = self.route(outward.as_ref().and_then(qos_core::route_key));
        let placement = self.core.modify(caller, handle, update, route)?;
        let outcome = self.install(placement);
        self.carry_out();
        // With a lower priority it may have had to yield at once.
        outcome.and_then(|_| self.core.get(caller, handle).cloned())
    }

    pub fn delete(&mut self, caller: &Owner, handle: Handle) -> Result<(), Error> {
        self.core.delete(caller, handle)?;
        self.carry_out();
        Ok(())
    }

    pub fn handle_disconnect(&mut self, connection: u64) {
        self.audience.forget(connection);
        self.health.set_listener(connection, false);
        self.core.handle_disconnect(connection);
        self.carry_out();
    }

    pub fn handle_lost_ports(&mut self, handle: Handle, lost: &[FlowPattern]) {
        self.core.handle_lost_ports(handle, lost);
        // Its first flow, whose route it follows, may be another now.
        self.read_routes(&Changed::NOTHING);
        self.carry_out();
    }

    /// Tells the core what has become of some senders.
    pub fn follow(&mut self, tell: impl FnOnce(&mut Manager)) {
        tell(&mut self.core);
        self.carry_out();
    }

    /// Does all that the core has decided.
    fn carry_out(&mut self) {
        let mut removals = 0;
        let mut departures = 0;
        while let Some(action) = self.core.poll_action() {
            match action {
                // The core suspends a reservation whose install fails, and tells its owner.
                Action::Install(placement) => drop(self.install(*placement)),
                Action::Remove {
                    interface,
                    slot,
                    session,
                } => {
                    let Some(enforcer) = self.enforcer(&interface) else {
                        continue;
                    };
                    removals += 1;
                    match session.filter(|_| removals > REMOVED_AT_ONCE) {
                        Some(session) => enforcer.remove_later(session),
                        None => enforcer.remove(&[slot]),
                    }
                }
                Action::Notify(event) => {
                    let has_departed = event.reason == Reason::OwnerGone;
                    departures += usize::from(has_departed);
                    if !has_departed || departures <= LOGGED_DEPARTURES {
                        log(&event);
                    }
                    self.notify(&event);
                }
            }
        }
        if departures > LOGGED_DEPARTURES {
            let more = departures - LOGGED_DEPARTURES;
            tracing::info!("{more} more ended: their owner has gone");
        }
    }

    /// Whether an engine still has sessions that the core has taken from it.
    fn has_backlog(&mut self) -> bool {
        let mut enforcers = self.interfaces.values_mut().filter_map(Interface::enforcer);
        enforcers.any(|enforcer| enforcer.has_backlog())
    }

    /// Removes some of those.
    fn work_off_backlog(&mut self) {
        let deadline = Instant::now() + BACKLOG_TURN;
        for enforcer in self.interfaces.values_mut().filter_map(Interface::enforcer) {
            enforcer.work_off_backlog(deadline);
        }
    }

    fn install(&mut self, placement: Placement) -> Result<Reservation, Error> {
        let handle = placement.handle();
        let installed = self.set_session(handle, &placement.interface, &placement.session);
        self.core.complete(placement, installed)
    }

    /// Gives a session to its engine, and its flowspec to the senders that share its page.
    fn set_session(
        &mut self,
        handle: Handle,
        interface: &str,
        session: &Session,
    ) -> Result<(), Error> {
        let name = Direction::interface_of(interface);
        let direction = Direction::of_link(interface);
        let selectors = &session.selectors;
        if let Some(link) = self.links.iter().find(|link| link.name == name) {
            coverage::check(&mut self.netlink, &self.links, link, direction, selectors)?;
        }
        let page = self.attachments.get(&handle).and_then(Attachments::mapping);
        let held = self.core.get(&Owner::CONFIG, handle).ok();
        let old = held.and_then(Reservation::grant_in_force);
        let higher = old
            .filter(|old| old.flowspec.rate() > session.grant.flowspec.rate())
            .cloned();
        self.tell_what_is_elsewhere(handle, interface);
        let service = session.grant.flowspec.service();
        let ledger = self.core.ledger(interface);
        let free = ledger.map_or(Rate::ZERO, |ledger| ledger.free(service));
        let no_engine = || Error::Install(format!("{interface} has no engine"));
        let enforcer = self.enforcer(interface).ok_or_else(no_engine)?;
        coverage::check_exempt(name, direction, enforcer.exempt(), selectors)?;
        let tell_senders = |grant: &Grant| {
            if let Some(page) = &page {
                page.reconfigure(qos_shape::sys::now(), &grant.flowspec, grant.buffers);
            }
        };
        // Senders slow down before their pool shrinks, and speed up after it has grown.
        if higher.is_some() {
            tell_senders(&session.grant);
        }
        let outcome = enforcer.set(session, page.clone(), free);
        match (&outcome, &higher) {
            (Ok(()), None) => tell_senders(&session.grant),
            (Err(_), Some(old)) => tell_senders(old),
            _ => {}
        }
        outcome
    }

    /// Gives an error a better mend, where the links show one.
    fn explain(&self, error: Error) -> Error {
        let Error::Refused(Refusal::Unmanaged(name)) = &error else {
            return error;
        };
        if self
            .links
            .iter()
            .any(|link| link.loopback && link.name == *name)
        {
            let mend = "the flow's destination is this host: for what arrives from elsewhere, add --incoming";
            return Refusal::Uncovered(format!("{error}; but {mend}")).into();
        }
        let is_managed = |link: &Link| self.interfaces.contains_key(&link.name);
        coverage::suggest_port(&self.links, name, is_managed).map_or(error, Error::from)
    }

    fn enforcer(&mut self, interface: &str) -> Option<&mut Enforcer> {
        self.interfaces.get_mut(interface)?.enforcer()
    }

    fn notify(&mut self, event: &Event) {
        let handle = event.reservation.handle;
        if event.kind == EventKind::Ended
            && let Some(attachments) = self.attachments.remove(&handle)
        {
            attachments.end();
        }
        match event.kind {
            _ if !event.reservation.is_handed_over => {}
            EventKind::Ended => handed_over::forget(handle),
            _ => {
                self.drop_page(handle);
                handed_over::save(&event.reservation);
            }
        }
        if matches!(event.kind, EventKind::Suspended | EventKind::Ended) {
            self.health.forget(handle);
        }
        let listeners = self.audience.of(&event.reservation);
        if listeners.is_empty() {
            return;
        }
        let mut told = message::event(event);
        if let Some(described) = &mut told.reservation {
            self.health.describe(&event.reservation, described);
        }
        for connection in listeners {
            self.audience.send(connection, told.clone());
        }
    }
}

fn log(event: &Event) {
    let handle = event.reservation.handle;
    let name = &event.reservation.request.name;
    let reason = &event.reason;
    match event.kind {
        EventKind::Suspended => tracing::warn!(%handle, name, "suspended: {reason}"),
        EventKind::Changed | EventKind::Resumed => tracing::info!(%handle, "{reason}"),
        EventKind::Ended => tracing::info!(%handle, "ended: {reason}"),
    }
    if let Some(why) = &event.reservation.request.senders.found.waiting {
        tracing::info!(%handle, name, "waiting: {why}");
    }
}
