//! Putting a reservation on a link, in two steps: admission, and then, once the driver has
//! installed it, the booking.

use intserv::Direction;

use super::{Action, EventKind, Link, Manager, Origin, Placement, Reason, share::Payers};
use crate::{Error, Quota, Refusal, Reservation, Session, Slot, State, room::Claim};

impl Manager {
    /// Takes the outcome of installing a placement, and returns the reservation as it now is.
    /// The engine must be as it was if the install failed.
    pub fn complete(
        &mut self,
        placement: Placement,
        installed: Result<(), Error>,
    ) -> Result<Reservation, Error> {
        let Placement {
            interface,
            session,
            mut reservation,
            displaced,
            origin,
        } = placement;
        if let Err(error) = installed {
            if matches!(origin, Origin::Review(_) | Origin::Rebooking(_)) {
                self.suspend(reservation, error.clone());
            }
            return Err(error);
        }

        let handle = reservation.handle;
        self.cancel_rebooking(&reservation);
        let has_moved = interface != reservation.interface;
        if has_moved {
            self.uninstall(&reservation);
        }
        let rate = session.grant.rate();
        let full = *reservation.request.demand.rates().end();
        reservation.shrunk_to = (rate < full).then_some(rate);
        if rate < full {
            self.wanting.insert(handle);
        } else {
            self.wanting.remove(&handle);
        }
        // A change may leave room, or lower a priority. A new request can do neither.
        self.has_room_changed |= matches!(origin, Origin::Modify { .. } | Origin::Review(_));
        let old_grant = reservation.grant.replace(session.grant.clone());
        let grant_differs = old_grant.is_none_or(|old| old.differs_from(&session.grant));
        let old_state = std::mem::replace(&mut reservation.state, State::InForce);
        self.review_overruled(&interface, &session);
        self.displace(&interface, displaced, reservation.priority());
        self.book(&interface, session);
        reservation.interface = interface;

        match (origin, old_state) {
            (Origin::Add, _) => {
                self.record(reservation.clone());
                return Ok(reservation);
            }
            (_, State::New) => {}
            (_, State::Suspended(_)) => {
                self.notify(&reservation, EventKind::Resumed, Reason::Readmitted);
            }
            (Origin::Modify { pid }, _) => {
                self.notify(&reservation, EventKind::Changed, Reason::Modified { pid });
            }
            (Origin::Rebooking(reason), _) if reason.may_change_nothing() && !grant_differs => {}
            (Origin::Review(reason) | Origin::Rebooking(reason), _) => {
                self.notify(&reservation, EventKind::Changed, reason);
            }
        }
        self.reservations.insert(reservation.clone());
        Ok(reservation)
    }

    /// Finds the link for `reservation`, as it is now requested, and what it would get there.
    pub(super) fn admit(
        &mut self,
        reservation: Reservation,
        origin: Origin,
    ) -> Result<Placement, Error> {
        let interface = self.locate(&reservation)?;
        let Some(ledger) = self.ledger(&interface) else {
            return Err(self.why_not_in_service(&interface));
        };
        let (least, full) = reservation.request.demand.rates().into_inner();
        let most = match (&origin, &reservation.state) {
            // The config's ask for the rest once all are in, so that their order does not matter.
            (Origin::Review(_), State::New) => least,
            // Other flows or senders are no cause to take room from anybody.
            _ if ledger.is_booked(reservation.slot) => reservation.rate(),
            _ => full,
        };
        let claim = Claim {
            reservation: &reservation,
            rates: least..=most,
            quota: self.quota_left(&reservation)?,
            may_suspend: true,
        };
        let room = self.find_room(&interface, &claim, Payers::Any)?;
        Ok(Placement {
            interface,
            session: room.session,
            displaced: room.displaced,
            reservation,
            origin,
        })
    }

    /// The name of the link that `reservation` belongs on. It may not be managed.
    pub(super) fn locate(&self, reservation: &Reservation) -> Result<String, Error> {
        let request = &reservation.request;
        let direction = request.direction;
        let routed = request.destination().and(reservation.route.as_ref());
        if let Some(interface) = request.interface.as_ref().or(routed) {
            return Ok(direction.link_name(interface));
        }
        // A prefix may have routes to its parts, and none to the whole.
        let first = request.flows.first().map(|flow| direction.outward(flow));
        if let Some(destination) = first.and_then(|flow| flow.to.address()) {
            return Err(Error::NoRoute(destination));
        }
        let links = self.links.keys();
        let mut interfaces: Vec<String> = links
            .filter(|link| Direction::of_link(link) == direction)
            .map(|link| Direction::interface_of(link).into())
            .collect();
        if interfaces.len() > 1 {
            return Err(Error::AmbiguousInterface(interfaces));
        }
        // With no downloads managed, the refusal names an interface that could have them.
        let interface = interfaces.pop().or(self.links.keys().next().cloned());
        Ok(direction.link_name(&interface.ok_or(Refusal::NoInterface)?))
    }

    /// Takes a reservation out of force, and tells its owner unless it was out already.
    pub(super) fn suspend(&mut self, mut reservation: Reservation, error: Error) {
        let was_booked = |link: &Link| matches!(link, Link::InService(ledger) if ledger.is_booked(reservation.slot));
        self.has_room_changed |= self.links.values().any(was_booked);
        self.cancel_rebooking(&reservation);
        self.uninstall(&reservation);
        let was_suspended = matches!(reservation.state, State::Suspended(_));
        reservation.state = State::Suspended(error.clone());
        if reservation.awaits_room() {
            self.wanting.insert(reservation.handle);
        } else {
            self.wanting.remove(&reservation.handle);
        }
        if !was_suspended {
            self.notify(&reservation, EventKind::Suspended, Reason::Failed(error));
        }
        self.reservations.insert(reservation);
    }

    /// Frees what a reservation holds on its link.
    pub(super) fn uninstall(&mut self, reservation: &Reservation) {
        if reservation.state != State::InForce {
            return;
        }
        let session = self.release(&reservation.interface, reservation.slot);
        self.actions.push_back(Action::Remove {
            interface: reservation.interface.clone(),
            slot: reservation.slot,
            session,
        });
    }

    pub(super) fn book(&mut self, link: &str, session: Session) {
        if let Some(Link::InService(ledger)) = self.links.get_mut(link) {
            ledger.book(session);
        }
    }

    pub(super) fn release(&mut self, link: &str, slot: Slot) -> Option<Box<Session>> {
        match self.links.get_mut(link)? {
            Link::InService(ledger) => ledger.take(slot),
            Link::OutOfService(_) => None,
        }
    }

    /// The error for a link that has no ledger.
    pub(super) fn why_not_in_service(&self, name: &str) -> Error {
        let interface = Direction::interface_of(name);
        match self.links.get(name) {
            Some(Link::OutOfService(why)) => Refusal::OutOfService(why.clone()).into(),
            _ if self.interfaces.iter().all(|known| known != interface) => {
                Error::unknown_interface(interface, &self.interfaces)
            }
            _ => Error::from(match Direction::of_link(name) {
                Direction::Out => Refusal::Unmanaged(interface.into()),
                Direction::In => Refusal::UnmanagedDownload(interface.into()),
            }),
        }
    }

    /// What its owner's other reservations leave of the quota. `None` is no limit.
    pub(super) fn quota_left(&self, reservation: &Reservation) -> Result<Option<Quota>, Refusal> {
        let Some(uid) = reservation.owner.user() else {
            return Ok(None);
        };
        let all = self.reservations.usage(uid);
        let held = self.reservations.get(&reservation.handle);
        let others = held.map_or(all, |held| all.without(held));
        self.quota.less(others).map(Some)
    }
}
