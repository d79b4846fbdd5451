//! Putting a reservation on a link, in two steps: admission, and then, once the driver has
//! installed it, the booking.

use intserv::Direction;

use super::{Action, EventKind, Link, Manager, Origin, Placement, Reason};
use crate::{Error, Ledger, Quota, Refusal, Reservation, State};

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
            origin,
        } = placement;
        if let Err(error) = installed {
            if matches!(origin, Origin::Review(_)) {
                self.suspend(reservation, error.clone());
            }
            return Err(error);
        }

        let has_moved = interface != reservation.interface;
        if has_moved {
            self.uninstall(&reservation);
        }
        let old_grant = reservation.grant.replace(session.grant.clone());
        let grant_differs = old_grant.is_none_or(|old| old.differs_from(&session.grant));
        let old_state = std::mem::replace(&mut reservation.state, State::InForce);
        self.review_overruled(&interface, &session);
        if let Ok(ledger) = self.ledger_mut(&interface) {
            ledger.book(session);
        }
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
            (Origin::Review(Reason::LinkRetuned), _) if !(has_moved || grant_differs) => {}
            (Origin::Review(reason), _) => self.notify(&reservation, EventKind::Changed, reason),
        }
        self.reservations
            .insert(reservation.handle, reservation.clone());
        Ok(reservation)
    }

    /// Finds the link for `reservation`, as it is now requested, and what it would get there.
    pub(super) fn admit(
        &mut self,
        reservation: Reservation,
        origin: Origin,
    ) -> Result<Placement, Error> {
        let interface = self.locate(&reservation)?;
        let quota = self.quota_left(&reservation);
        let ledger = self.ledger_mut(&interface)?;
        let demand = &reservation.request.demand;
        let selectors = reservation.selectors();
        let user = reservation.user();
        let grant = ledger.quote(reservation.slot, demand, &selectors, user, quota?)?;
        Ok(Placement {
            interface,
            session: reservation.session_with(grant),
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
        self.uninstall(&reservation);
        let was_suspended = matches!(reservation.state, State::Suspended(_));
        reservation.state = State::Suspended(error.clone());
        if !was_suspended {
            self.notify(&reservation, EventKind::Suspended, Reason::Failed(error));
        }
        self.reservations.insert(reservation.handle, reservation);
    }

    /// Frees what a reservation holds on its link.
    pub(super) fn uninstall(&mut self, reservation: &Reservation) {
        if reservation.state != State::InForce {
            return;
        }
        if let Some(Link::InService(ledger)) = self.links.get_mut(&reservation.interface) {
            ledger.release(reservation.slot);
        }
        self.actions.push_back(Action::Remove {
            interface: reservation.interface.clone(),
            slot: reservation.slot,
        });
    }

    fn ledger_mut(&mut self, name: &str) -> Result<&mut Ledger, Error> {
        let interface = Direction::interface_of(name);
        match self.links.get_mut(name) {
            Some(Link::InService(ledger)) => Ok(ledger),
            Some(Link::OutOfService(why)) => Err(Refusal::OutOfService(why.clone()).into()),
            None if self.interfaces.iter().all(|known| known != interface) => {
                Err(Error::unknown_interface(interface, &self.interfaces))
            }
            None => Err(Error::from(match Direction::of_link(name) {
                Direction::Out => Refusal::Unmanaged(interface.into()),
                Direction::In => Refusal::UnmanagedDownload(interface.into()),
            })),
        }
    }

    /// What its owner's other reservations leave of the quota. `None` is no limit.
    fn quota_left(&self, reservation: &Reservation) -> Result<Option<Quota>, Refusal> {
        let Some(uid) = reservation.owner.user() else {
            return Ok(None);
        };
        // One that is suspended counts with its last grant, since it comes back by itself.
        let others = self
            .of_user(uid)
            .filter(|held| held.handle != reservation.handle);
        let grants = others.filter_map(|held| held.grant.as_ref());
        self.quota.less(grants).map(Some)
    }
}
