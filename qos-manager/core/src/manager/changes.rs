//! Following the config, the links, the routes and the ports as they change.
//!
//! Each change only queues the reservations that it bears on. They are reviewed one by one as
//! the driver polls, so that several changes at once cost an owner one event.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
};

use intserv::{FlowPattern, Handle};
use ipnet::IpNet;

use super::{Action, Group, Link, Manager, Origin, Reason, reviews::Review};
use crate::{
    Ledger, Model, Owner, Quota, Refusal, Request, Reservation, Session, State, selector::overrules,
};

/// What has become of a managed interface.
pub enum LinkChange {
    /// It is in service, and until now its engine was not keeping its promises.
    Started(Box<dyn Model>),
    /// Its engine has other settings, and still holds each session until that is set or removed.
    Retuned(Box<dyn Model>),
    /// It takes no reservations, for this reason.
    OutOfService(String),
    /// It is managed no more.
    Removed,
}

impl Manager {
    /// Sets the limits for each ordinary user. What is in force stays.
    pub fn set_quota(&mut self, quota: Quota) {
        self.has_room_changed |= quota != self.quota;
        self.quota = quota;
    }

    /// Takes the names of all interfaces, managed or not.
    pub fn set_interfaces(&mut self, names: Vec<String>) {
        self.interfaces = names;
    }

    /// Admits the reservations of a link again. If they do not all fit, the elastic ones shrink,
    /// and then the lowest priorities are suspended, newest first.
    pub fn handle_link(&mut self, name: &str, change: LinkChange) {
        // A restart that has not been dealt with yet is still one.
        let has_restarted = self.refits.get(name) == Some(&Reason::LinkRestarted);
        let reason = match change {
            LinkChange::Retuned(_) if !has_restarted => Reason::LinkRetuned,
            _ => Reason::LinkRestarted,
        };
        match change {
            LinkChange::Started(model) | LinkChange::Retuned(model) => {
                let link = Link::InService(Ledger::new(model));
                self.links.insert(name.into(), link);
            }
            LinkChange::OutOfService(why) => {
                self.links.insert(name.into(), Link::OutOfService(why));
            }
            LinkChange::Removed => {
                self.links.remove(name);
            }
        }
        // Those that were on it go before any that wait, or they could lose their place.
        self.old_grants.remove(name);
        self.refits.insert(name.into(), reason);
        // One that names no interface and no destination depends on which are managed.
        self.reviews
            .push_all(self.reservations.values(), &Reason::RouteChanged);
    }

    /// The addresses whose routes [`Manager::handle_routes`] needs, once the routes to these
    /// prefixes have `changed`: those in the prefixes, and those that are new since the last call.
    pub fn take_destinations(&mut self, changed: &[IpNet]) -> BTreeSet<IpAddr> {
        let mut destinations = std::mem::take(&mut self.unrouted);
        for prefix in IpNet::aggregate(&changed.to_vec()) {
            destinations.extend(self.reservations.destinations_in(&prefix));
        }
        destinations
    }

    /// Takes the interface toward each of some destinations, or `None` if it has no route.
    pub fn handle_routes(&mut self, routes: impl IntoIterator<Item = (IpAddr, Option<String>)>) {
        let mut rerouted = Vec::new();
        for (destination, route) in routes {
            let toward = self.reservations.toward(destination);
            let stale = toward.filter(|one| one.route != route);
            let handles: Vec<Handle> = stale.map(|one| one.handle).collect();
            for &handle in &handles {
                self.reservations.update(handle, |one| {
                    one.route = route.clone();
                    // What it waits for is room on its old link.
                    one.is_stale |= one.awaits_room();
                });
            }
            rerouted.extend(handles);
        }
        let rerouted = rerouted.iter().filter_map(|one| self.reservations.get(one));
        self.reviews.push_all(rerouted, &Reason::RouteChanged);
    }

    /// Tries the suspended reservations again. Call it about once a second. Those that lack only
    /// room do not wait for it: they return as soon as there is some.
    pub fn handle_tick(&mut self) {
        let waiting = self.reservations.of_group(Group::OutOfForce);
        self.reviews.push_all(waiting, &Reason::Readmitted);
    }

    /// Takes from a reservation the flows whose source port has gone to another user.
    /// Follow it with [`Manager::handle_routes`].
    pub fn handle_lost_ports(&mut self, handle: Handle, lost: &[FlowPattern]) {
        let Some(reservation) = self.reservations.get(&handle) else {
            return;
        };
        let mut request = reservation.request.clone();
        request.flows.retain(|flow| !lost.contains(flow));
        if request == reservation.request {
            return;
        }
        if request.flows.is_empty() {
            self.end(handle, Reason::PortLost);
        } else {
            self.replace_request(handle, request, Reason::PortLost);
        }
    }

    /// Makes `wanted`, which are valid and have different names, the standing reservations.
    /// Follow it with [`Manager::handle_routes`]. It fails if some find no slot.
    pub fn set_standing(&mut self, wanted: Vec<Request>) -> Result<(), Refusal> {
        let standing = self.reservations.of_connection(Owner::CONFIG.connection);
        let mut old: HashMap<&str, &Reservation> = standing
            .map(|one| (one.request.name.as_str(), one))
            .collect();
        let mut shrinking = Vec::new();
        let mut growing = Vec::new();
        let mut new = Vec::new();
        for request in wanted {
            let rate = |request: &Request| request.demand.reserved_rate();
            match old.remove(request.name.as_str()) {
                None => new.push(request),
                Some(old) if old.request == request => {}
                Some(old) if rate(&request) > rate(&old.request) => {
                    growing.push((old.handle, request));
                }
                Some(old) => shrinking.push((old.handle, request)),
            }
        }
        // What frees room goes before what needs it.
        let gone: BTreeSet<Handle> = old.into_values().map(|one| one.handle).collect();
        for handle in gone {
            self.end(handle, Reason::RemovedFromConfig);
        }
        for (handle, request) in shrinking.into_iter().chain(growing) {
            self.replace_request(handle, request, Reason::ConfigChanged);
        }
        new.sort_by_key(|request| Reverse(request.demand.priority));
        let mut handles = Vec::new();
        for request in new {
            self.unrouted.extend(request.destination());
            let reservation = self.draft(Owner::CONFIG, request)?;
            handles.push(reservation.handle);
            self.reviews.push(reservation.handle, Reason::ConfigChanged);
            self.record(reservation);
        }
        // Each starts at its least rate.
        for handle in handles {
            self.reviews.push(handle, Reason::Grown);
        }
        Ok(())
    }

    /// Has the ordinary users' reservations reviewed that `winner` leaves no packet of some flow.
    pub(super) fn review_overruled(&mut self, interface: &str, winner: &Session) {
        if winner.user.is_some() || winner.selectors.is_empty() {
            return;
        }
        let ledger = self.ledger(interface);
        let selectors = winner.selectors.iter();
        let ordinary = selectors.flat_map(|one| self.reservations.of_users_near(&one.flow));
        let losers = ordinary.filter(|one| {
            ledger.is_some_and(|ledger| ledger.is_booked(one.slot))
                && overrules(&winner.selectors, &one.selectors())
        });
        let losers: BTreeMap<Handle, Request> = losers
            .map(|one| (one.handle, one.request.clone()))
            .collect();
        for (handle, request) in losers {
            self.replace_request(handle, request, Reason::Readmitted);
        }
    }

    pub(super) fn replace_request(&mut self, handle: Handle, request: Request, reason: Reason) {
        self.reservations.update(handle, |reservation| {
            if request.destination() != reservation.request.destination() {
                self.unrouted.extend(request.destination());
            }
            reservation.set_request(request);
            reservation.is_stale = true;
            self.reviews.push(handle, reason);
        });
    }

    /// Moves, suspends or resumes a reservation, unless it is where it belongs.
    pub(super) fn review(&mut self, review: Review) {
        let Some(reservation) = self.reservations.get(&review.handle) else {
            return;
        };
        let asks_for_more = review.reason == Reason::Grown && reservation.shrunk_to.is_some();
        if self.is_in_place(reservation) && !asks_for_more {
            return;
        }
        // If this one went first, its owner would be given a promise only to lose it.
        if let Some(place) = self.reviews.find_overruler(reservation, &self.reservations) {
            return self.reviews.bring_forward(place, review);
        }
        let mut reservation = reservation.clone();
        reservation.is_stale = false;
        reservation.shrunk_to.take_if(|_| asks_for_more);
        match self.admit(reservation.clone(), Origin::Review(review.reason)) {
            Ok(placement) => self.actions.push_back(Action::Install(Box::new(placement))),
            Err(error) => self.suspend(reservation, error),
        }
    }

    /// Whether it is where it belongs, or will be dealt with when its link is shared out.
    fn is_in_place(&self, reservation: &Reservation) -> bool {
        let Ok(link) = self.locate(reservation) else {
            return false;
        };
        if reservation.is_stale {
            return false;
        }
        if let Some(rebooking) = self.rebookings.get(&reservation.handle) {
            return rebooking.link == link;
        }
        // Through an outage, those that had no place must not be taken for those that had one.
        let is_down = matches!(self.links.get(&link), Some(Link::OutOfService(_)));
        if is_down
            && matches!(
                reservation.refusal(),
                Some(Refusal::Overruled(_) | Refusal::Conflict(_) | Refusal::Overlap(_))
            )
        {
            return true;
        }
        if reservation.awaits_room() {
            return self.links.contains_key(&link);
        }
        let ledger = self.ledger(&link);
        reservation.state == State::InForce
            && reservation.interface == link
            && ledger.is_some_and(|ledger| ledger.is_booked(reservation.slot))
    }
}
