//! Following the senders that reservations name, as those come and go.

use intserv::Handle;

use super::{EventKind, Group, Manager, Reason};
use crate::{Found, Owner, Request, Senders};

impl Manager {
    /// Takes what the senders of a reservation now stand for, unless they are no longer `old`.
    pub fn handle_found(&mut self, handle: Handle, old: &Senders, found: Found) {
        let reservation = self.reservations.get(&handle);
        if let Some(reservation) = reservation.filter(|one| one.request.senders == *old) {
            let mut request = reservation.request.clone();
            request.senders.found = found;
            self.replace_request(handle, request, Reason::SendersChanged);
        }
    }

    /// Takes which of its senders' packets are known to pass a reservation by.
    pub fn handle_uncovered(&mut self, handle: Handle, uncovered: Option<String>) {
        self.reservations
            .update(handle, |one| one.uncovered = uncovered);
    }

    /// Ends a reservation whose senders will not come back.
    pub fn handle_senders_gone(&mut self, handle: Handle) {
        self.end(handle, Reason::SendersGone);
    }

    /// Ends what was handed over to a cgroup that `owner` is now asking for again, as it does
    /// when it has lost its connection and not its life.
    pub fn take_back(&mut self, owner: &Owner, request: &Request) {
        if !request.senders.hand_over {
            return;
        }
        let same = self.reservations.of_group(Group::HandedOver).find(|one| {
            (one.owner.uid, one.owner.pid) == (owner.uid, owner.pid)
                && one.request.senders.who == request.senders.who
                && one.request.interface == request.interface
                && one.request.direction == request.direction
                && one.request.flows == request.flows
        });
        if let Some(handle) = same.map(|one| one.handle) {
            self.end(handle, Reason::Deleted { pid: owner.pid });
        }
    }

    /// Lets a reservation whose connection has ended follow its cgroup, if it asked for that.
    pub(super) fn hand_over(&mut self, handle: Handle) -> bool {
        let reservation = self.reservations.get(&handle);
        let Some(reservation) = reservation.filter(|one| one.request.senders.hand_over) else {
            return false;
        };
        let mut reservation = reservation.clone();
        reservation.is_handed_over = true;
        self.reservations.insert(reservation.clone());
        self.notify(&reservation, EventKind::Changed, Reason::HandedOver);
        true
    }
}
