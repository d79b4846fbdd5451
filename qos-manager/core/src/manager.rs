//! The table of reservations, and clients' requests to change it.

mod action;
mod changes;
mod following;
mod grantable;
mod index;
mod place;
mod restore;
mod reviews;
mod share;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::IpAddr,
};

use action::Origin;
pub use action::{Action, Event, EventKind, Placement, Reason};
pub use changes::LinkChange;
use intserv::{Demand, FlowPattern, Handle};
use restore::OldGrants;
use reviews::Reviews;
use share::Rebooking;
use table::{Group, Table};

use crate::{Error, Ledger, Owner, Quota, Refusal, Request, Reservation, State, slots::Slots};

/// One direction of a managed interface.
enum Link {
    InService(Ledger),
    /// With the driver's reason.
    OutOfService(String),
}

/// A client's change to a reservation. What is `None` stays.
#[derive(Debug, Clone, Default)]
pub struct Update {
    /// What it asks of the link.
    pub demand: Option<Demand>,
    /// The packets that it covers.
    pub flows: Option<Vec<FlowPattern>>,
}

/// All reservations, and the links that they are on.
///
/// After each call that changes it, drain [`Manager::poll_action`].
pub struct Manager {
    /// By [`intserv::Direction::link_name`].
    links: BTreeMap<String, Link>,
    /// The names of all interfaces, managed or not.
    interfaces: Vec<String>,
    quota: Quota,
    reservations: Table,
    /// The destinations that reservations have been given with no route.
    unrouted: BTreeSet<IpAddr>,
    slots: Slots,
    last_handle: u64,
    /// The links that have a new ledger with nothing booked, and why.
    refits: BTreeMap<String, Reason>,
    reviews: Reviews,
    /// The reservations that are shrunk, or suspended for lack of room.
    wanting: BTreeSet<Handle>,
    /// Whether those could get more than when they last tried.
    has_room_changed: bool,
    /// The highest priority that has displaced others since then, and may have left room over.
    displacer: Option<u8>,
    old_grants: OldGrants,
    rebookings: BTreeMap<Handle, Rebooking>,
    /// The order in which those are carried out, from the end.
    settling: Vec<Handle>,
    actions: VecDeque<Action>,
}

impl Manager {
    /// A manager of no link. `random` should differ from one run to the next.
    pub fn new(random: u64) -> Self {
        Self {
            links: BTreeMap::new(),
            interfaces: Vec::new(),
            quota: Quota::default(),
            reservations: Table::default(),
            unrouted: BTreeSet::new(),
            slots: Slots::new(random),
            last_handle: 0,
            refits: BTreeMap::new(),
            reviews: Reviews::default(),
            wanting: BTreeSet::new(),
            has_room_changed: false,
            displacer: None,
            old_grants: OldGrants::new(),
            rebookings: BTreeMap::new(),
            settling: Vec::new(),
            actions: VecDeque::new(),
        }
    }

    /// What to do next. `None` means that the engines hold what the ledgers say.
    pub fn poll_action(&mut self) -> Option<Action> {
        while self.actions.is_empty() {
            if let Some((link, reason)) = self.refits.pop_first() {
                self.refit(&link, &reason);
                // Root's that return may overrule a user's that is about to be reviewed.
                if self.refits.is_empty() {
                    self.give_back(u8::MAX);
                }
            } else if let Some(review) = self.reviews.pop() {
                self.review(review);
            } else if self.has_room_changed {
                self.give_back(u8::MAX);
            } else if let Some(priority) = self.displacer {
                self.give_back(priority);
            } else if let Some(handle) = self.settling.pop() {
                self.settle(handle);
            } else {
                self.settling = self.settling_order();
                self.settling.last()?;
            }
        }
        self.actions.pop_front()
    }

    /// Admits a new reservation. `route` is the interface toward [`Request::destination`].
    pub fn add(
        &mut self,
        owner: Owner,
        mut request: Request,
        route: Option<String>,
    ) -> Result<Placement, Error> {
        request.validate()?;
        if !owner.privileged {
            self.quota.check_priority(request.demand.priority)?;
        }
        let mut reservation = self.draft(owner, request)?;
        reservation.route = route;
        self.admit(reservation, Origin::Add)
    }

    /// Admits a change. `route` is the interface toward the first of its new flows, if it has any.
    pub fn modify(
        &mut self,
        caller: &Owner,
        handle: Handle,
        update: Update,
        route: Option<String>,
    ) -> Result<Placement, Error> {
        let mut changed = self.changeable(caller, handle)?.clone();
        if let Some(demand) = update.demand {
            // The owner's ceiling holds whoever asks, since it is the owner who asks again after
            // a restart.
            if !changed.owner.privileged && demand.priority > changed.priority() {
                self.quota.check_priority(demand.priority)?;
            }
            let request = changed.request.clone();
            changed.set_request(Request { demand, ..request });
        }
        if let Some(flows) = update.flows {
            changed.request.flows = flows;
            changed.route = route;
        }
        changed.request.validate()?;
        self.admit(changed, Origin::Modify { pid: caller.pid })
    }

    /// Ends a reservation.
    pub fn delete(&mut self, caller: &Owner, handle: Handle) -> Result<(), Error> {
        self.changeable(caller, handle)?;
        self.end(handle, Reason::Deleted { pid: caller.pid });
        Ok(())
    }

    /// Ends what a connection held, or hands it over to its cgroup.
    pub fn handle_disconnect(&mut self, connection: u64) {
        let held = self.reservations.of_connection(connection);
        let handles: Vec<Handle> = held.map(|one| one.handle).collect();
        for handle in handles {
            if !self.hand_over(handle) {
                self.end(handle, Reason::OwnerGone);
            }
        }
    }

    /// A reservation that `caller` may see: root any, and others their own.
    pub fn get(&self, caller: &Owner, handle: Handle) -> Result<&Reservation, Error> {
        let found = self.reservations.get(&handle);
        let visible = found.filter(|found| found.owner.is_visible_to(caller));
        visible.ok_or(Error::NotFound(handle))
    }

    /// The reservations that `caller` may see, from `first` on, oldest first.
    pub fn list(
        &self,
        caller: &Owner,
        first: Handle,
    ) -> Box<dyn Iterator<Item = &Reservation> + '_> {
        match caller.user() {
            None => Box::new(self.reservations.starting_at(first)),
            Some(uid) => Box::new(self.reservations.of_user(uid, first)),
        }
    }

    /// The reservations of all ordinary users.
    pub fn of_ordinary_users(&self) -> impl Iterator<Item = &Reservation> {
        self.reservations.of_ordinary_users()
    }

    /// The reservations that name their senders.
    pub fn followed(&self) -> impl Iterator<Item = &Reservation> {
        self.reservations.of_group(Group::Followed)
    }

    /// The reservation whose packets have this tag, if `caller` may see it.
    pub fn with_tag(&self, caller: &Owner, tag: u32) -> Option<&Reservation> {
        let found = self.reservations.with_tag(tag);
        found.filter(|found| found.owner.is_visible_to(caller))
    }

    /// The reservations that a connection holds.
    pub fn of_connection(&self, connection: u64) -> impl Iterator<Item = &Reservation> {
        self.reservations.of_connection(connection)
    }

    /// What is booked on an interface, if it is in service.
    pub fn ledger(&self, interface: &str) -> Option<&Ledger> {
        match self.links.get(interface)? {
            Link::InService(ledger) => Some(ledger),
            Link::OutOfService(_) => None,
        }
    }

    fn changeable(&self, caller: &Owner, handle: Handle) -> Result<&Reservation, Error> {
        let found = self.get(caller, handle)?;
        if found.owner == Owner::CONFIG {
            return Err(Error::Standing(handle));
        }
        Ok(found)
    }

    /// A reservation with the next handle and a free slot. [`Manager::record`] takes both.
    fn draft(&self, owner: Owner, request: Request) -> Result<Reservation, Refusal> {
        let full = Refusal::Full(self.reservations.len());
        Ok(Reservation {
            handle: Handle(self.last_handle + 1),
            slot: self.slots.find(owner.user()).ok_or(full)?,
            owner,
            interface: (request.interface.as_deref())
                .map(|name| request.direction.link_name(name))
                .unwrap_or_default(),
            request,
            route: None,
            is_stale: false,
            grant: None,
            shrunk_to: None,
            state: State::New,
            is_handed_over: false,
            uncovered: None,
        })
    }

    fn record(&mut self, reservation: Reservation) {
        self.last_handle = reservation.handle.0;
        self.slots.take(reservation.slot, reservation.owner.user());
        self.reservations.insert(reservation);
    }

    fn end(&mut self, handle: Handle, reason: Reason) {
        let Some(reservation) = self.reservations.remove(handle) else {
            return;
        };
        self.cancel_rebooking(&reservation);
        self.uninstall(&reservation);
        self.wanting.remove(&handle);
        // Even one that was suspended has held some of a user's quota.
        self.has_room_changed |=
            reservation.state == State::InForce || !reservation.owner.privileged;
        self.slots.free(reservation.slot);
        self.notify(&reservation, EventKind::Ended, reason);
    }

    fn notify(&mut self, reservation: &Reservation, kind: EventKind, reason: Reason) {
        let event = Event {
            kind,
            reservation: reservation.clone(),
            reason,
        };
        self.actions.push_back(Action::Notify(Box::new(event)));
    }
}
