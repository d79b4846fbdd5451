//! Putting displaced reservations back exactly as they were.
//!
//! An engine plans each session around those that are there. Planned again in another order, the
//! same sessions may no longer all fit. So we keep their old plans, as a last resort.

use std::collections::BTreeMap;

use intserv::Handle;

use super::{Link, Manager, Reason};
use crate::{Grant, Session, Slot, State, room};

/// For each link: the grants that reservations had in full, before they were displaced.
pub(super) type OldGrants = BTreeMap<String, BTreeMap<Handle, Grant>>;

impl Manager {
    /// Keeps the grant of a reservation that is about to be displaced.
    pub(super) fn keep_old_grant(&mut self, link: &str, handle: Handle, slot: Slot) {
        let booked = self.ledger(link).and_then(|ledger| ledger.session(slot));
        let Some(grant) = booked.map(|session| session.grant.clone()) else {
            return;
        };
        let grants = self.old_grants.entry(link.into()).or_default();
        grants.entry(handle).or_insert(grant);
    }

    /// On each link where some are still short, books all the old grants if they fit together.
    pub(super) fn restore_old_grants(&mut self) {
        for (link, grants) in std::mem::take(&mut self.old_grants) {
            let as_session =
                |(handle, grant)| Some((handle, self.old_session(&link, handle, grant)?));
            let (handles, sessions): (Vec<_>, Vec<_>) =
                grants.into_iter().filter_map(as_session).unzip();
            let Some(Link::InService(ledger)) = self.links.get_mut(&link) else {
                continue;
            };
            let is_whole = |old: &Session| {
                let booked = ledger.session(old.slot);
                booked.is_some_and(|new| new.grant.rate() == old.grant.rate())
            };
            if sessions.iter().all(is_whole) {
                continue;
            }
            let do_fit = room::fit_as_they_were(ledger, &sessions);
            for (handle, session) in handles.into_iter().zip(sessions) {
                if do_fit {
                    self.book(&link, session);
                    self.note_rebooking(handle, &link, Reason::Regained, None);
                } else {
                    let grants = self.old_grants.entry(link.clone()).or_default();
                    grants.insert(handle, session.grant);
                }
            }
        }
    }

    /// The session for an old grant, if that is still all that the reservation wants, and may have.
    fn old_session(&self, link: &str, handle: Handle, grant: Grant) -> Option<Session> {
        let reservation = self.reservations.get(&handle)?;
        let session = reservation.session_with(grant);
        let demand = &reservation.request.demand;
        let quota = self.quota_left(reservation).ok()?;
        let is_valid = (reservation.state == State::InForce || reservation.awaits_room())
            && self.locate(reservation).is_ok_and(|place| place == link)
            && self
                .ledger(link)?
                .is_for(&session.grant, demand, &session.selectors)
            && quota.is_none_or(|quota| quota.check_grant(&session.grant).is_ok());
        is_valid.then_some(session)
    }
}
