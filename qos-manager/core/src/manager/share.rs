//! Sharing a link out again, when it has changed or has room.
//!
//! This decides on the ledgers alone, and notes each [`Rebooking`]. The engines and the owners
//! follow once all is decided, so that nobody hears of a step on the way.

use std::{cmp::Reverse, ops::RangeInclusive};

use intserv::{Handle, Rate};

use super::{Action, Group, Link, Manager, Origin, Placement, Reason};
use crate::{
    Error, Grant, Refusal, Reservation, State,
    room::{self, Claim, Displaced, Room, Victims},
};

/// A reservation's booking has changed, and its engine and its owner do not know yet.
pub(super) struct Rebooking {
    pub link: String,
    reason: Reason,
    /// Why the ledger has nothing for it, if so.
    refusal: Option<Refusal>,
}

/// Whom a claim may displace, of those with a lower priority.
#[derive(Clone, Copy)]
pub(super) enum Payers<'a> {
    Any,
    /// Only these, in the order in which they pay. Many claims share one search for them.
    Listed(&'a [Payer]),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Payer {
    priority: u8,
    handle: Reverse<Handle>,
}

impl Manager {
    /// What `claim` can have on `link`, which takes nothing from an equal or a higher priority.
    pub(super) fn find_room(
        &mut self,
        link: &str,
        claim: &Claim,
        payers: Payers,
    ) -> Result<Room, Error> {
        let Some(Link::InService(ledger)) = self.links.get_mut(link) else {
            return Err(self.why_not_in_service(link));
        };
        let priority = claim.reservation.priority();
        let table = &self.reservations;
        let lower = |victims| -> Box<dyn Iterator<Item = &Reservation>> {
            match payers {
                Payers::Any => {
                    let groups = (0..priority).map(match victims {
                        Victims::All => Group::Reserved,
                        Victims::Elastic => Group::Elastic,
                    });
                    Box::new(groups.flat_map(|group| table.newest_first(group)))
                }
                Payers::Listed(listed) => {
                    let below = listed.iter().take_while(|one| one.priority < priority);
                    Box::new(below.filter_map(|one| table.get(&one.handle.0)))
                }
            }
        };
        Ok(room::find(ledger, claim, lower)?)
    }

    /// Books what `displaced` are left with by a reservation of this `priority`.
    pub(super) fn displace(&mut self, link: &str, displaced: Vec<Displaced>, priority: u8) {
        for one in displaced {
            self.keep_old_grant(link, one.handle, one.slot);
            let Some(Link::InService(ledger)) = self.links.get_mut(link) else {
                return;
            };
            let refusal = one.session.is_none().then(|| Refusal::Preempted {
                interface: link.into(),
                priority,
            });
            match one.session {
                Some(session) => ledger.book(session),
                None => ledger.release(one.slot),
            }
            self.note_rebooking(one.handle, link, Reason::Yielded { priority }, refusal);
            self.displacer = self.displacer.max(Some(priority));
        }
    }

    /// Puts on the new ledger of `link` the reservations that had a place there.
    pub(super) fn refit(&mut self, link: &str, reason: &Reason) {
        let had_place = |one: &&Reservation| {
            let lost_with_link = matches!(one.refusal(), Some(Refusal::OutOfService(_)));
            (one.state == State::InForce || lost_with_link && one.grant.is_some())
                && one.interface == link
                && self.locate(one).is_ok_and(|place| place == link)
        };
        let held: Vec<&Reservation> = self.reservations.values().filter(had_place).collect();
        let handles: Vec<Handle> = held.iter().map(|one| one.handle).collect();
        let Some(Link::InService(ledger)) = self.links.get_mut(link) else {
            return;
        };
        let mut left_out = room::refit(ledger, held);
        for handle in handles {
            self.note_rebooking(handle, link, reason.clone(), left_out.remove(&handle));
        }
    }

    /// Gives back what was taken, in the opposite order: first the suspended return, at their
    /// least rates, and then the shrunken grow.
    ///
    /// Only priorities below `ceiling` pay for it. So no request disturbs its equals, not even by
    /// leaving room over that lets a third reservation move.
    pub(super) fn give_back(&mut self, ceiling: u8) {
        let waiting = self.wanting_by_rank(Reservation::awaits_room);
        let highest = waiting.first().map_or(0, Reservation::priority);
        let payers = self.payers_below(highest.min(ceiling));
        for reservation in waiting {
            self.resume(&reservation, &payers);
        }
        for reservation in self.wanting_by_rank(|one| one.request.demand.min_rate.is_some()) {
            self.grow(&reservation, &payers);
        }
        self.restore_old_grants();
        // Those who were displaced just now have had their chance to stay.
        self.has_room_changed = false;
        self.displacer = None;
    }

    /// The reservations that may hold room and have a priority below `ceiling`, the lowest first.
    fn payers_below(&self, ceiling: u8) -> Vec<Payer> {
        if ceiling == 0 {
            return Vec::new();
        }
        let may_hold_room = |one: &&Reservation| {
            one.state == State::InForce || self.rebookings.contains_key(&one.handle)
        };
        let groups = (0..ceiling).map(Group::Reserved);
        let lower = groups.flat_map(|group| self.reservations.of_group(group));
        let payer = |one: &Reservation| Payer {
            priority: one.priority(),
            handle: Reverse(one.handle),
        };
        let mut payers: Vec<_> = lower.filter(may_hold_room).map(payer).collect();
        payers.sort();
        payers
    }

    /// Those of a kind that may have less than they ask for, with the best right to room first.
    fn wanting_by_rank(&self, is_of_kind: fn(&Reservation) -> bool) -> Vec<Reservation> {
        let handles = self.wanting.iter().chain(self.rebookings.keys());
        let all = handles.filter_map(|handle| self.reservations.get(handle));
        let mut wanting: Vec<_> = all.filter(|one| is_of_kind(one)).cloned().collect();
        wanting.sort_by_key(Reservation::rank);
        wanting.dedup_by_key(|one| one.handle);
        wanting
    }

    fn resume(&mut self, reservation: &Reservation, payers: &[Payer]) {
        let Ok(link) = self.locate(reservation) else {
            return;
        };
        if self.booked_rate(&link, reservation).is_some() {
            return;
        }
        let least = *reservation.request.demand.rates().start();
        let Err(error) = self.claim(&link, reservation, least..=least, payers) else {
            return;
        };
        // The cause that its owner was given stays, for as long as it is true.
        let was_preempted_here = matches!(reservation.refusal(), Some(Refusal::Preempted { interface, .. }) if *interface == link);
        let lacks_room = matches!(&error, Error::Refused(refusal) if refusal.is_lack_of_room());
        let is_in_service = self.ledger(&link).is_some();
        if is_in_service && !(was_preempted_here && lacks_room) {
            self.suspend(reservation.clone(), error);
        }
    }

    fn grow(&mut self, reservation: &Reservation, payers: &[Payer]) {
        let Ok(link) = self.locate(reservation) else {
            return;
        };
        let full = *reservation.request.demand.rates().end();
        let booked = self.booked_rate(&link, reservation);
        if let Some(rate) = booked.filter(|rate| *rate < full) {
            let more = rate.saturating_add(room::STEP).min(full);
            // One that is in force was offered all room before the lower priorities were, so what
            // those have is rightly theirs.
            let payers = if reservation.awaits_room() {
                payers
            } else {
                &[]
            };
            // A refusal is no news.
            let _ = self.claim(&link, reservation, more..=full, payers);
        }
    }

    /// Books for `reservation` the highest of `rates` that it can have.
    fn claim(
        &mut self,
        link: &str,
        reservation: &Reservation,
        rates: RangeInclusive<Rate>,
        payers: &[Payer],
    ) -> Result<(), Error> {
        let claim = Claim {
            reservation,
            rates,
            quota: self.quota_left(reservation)?,
            // One that only grows may have been shrunk to spare those that it could suspend.
            may_suspend: self.booked_rate(link, reservation).is_none(),
        };
        let room = self.find_room(link, &claim, Payers::Listed(payers))?;
        self.displace(link, room.displaced, reservation.priority());
        self.book(link, room.session);
        self.note_rebooking(reservation.handle, link, Reason::Regained, None);
        Ok(())
    }

    fn booked_rate(&self, link: &str, reservation: &Reservation) -> Option<Rate> {
        Some(self.ledger(link)?.session(reservation.slot)?.grant.rate())
    }

    pub(super) fn note_rebooking(
        &mut self,
        handle: Handle,
        link: &str,
        reason: Reason,
        refusal: Option<Refusal>,
    ) {
        // The first cause is the one to tell, unless that was a gain.
        let earlier = self.rebookings.remove(&handle).map(|one| one.reason);
        let earlier = earlier.filter(|reason| *reason != Reason::Regained);
        let rebooking = Rebooking {
            link: link.into(),
            reason: earlier.unwrap_or(reason),
            refusal,
        };
        self.rebookings.insert(handle, rebooking);
    }

    /// Frees what was booked for a reservation and is not yet in force.
    pub(super) fn cancel_rebooking(&mut self, reservation: &Reservation) {
        if let Some(rebooking) = self.rebookings.remove(&reservation.handle) {
            self.release(&rebooking.link, reservation.slot);
        }
    }

    /// The reservations that have been rebooked, with the first to settle last.
    pub(super) fn settling_order(&self) -> Vec<Handle> {
        let key = |(handle, rebooking): (&Handle, &Rebooking)| {
            let reservation = self.reservations.get(handle)?;
            let booked = self.booked_rate(&rebooking.link, reservation);
            let gains = booked > reservation.grant_in_force().map(Grant::rate);
            // Root's may overrule a user's, whose owner should not be given a promise only to lose
            // it. Apart from that, what frees room goes before what takes it.
            Some((reservation.user().is_some(), gains, *handle))
        };
        let mut keys: Vec<_> = self.rebookings.iter().filter_map(key).collect();
        keys.sort();
        keys.into_iter().rev().map(|(.., handle)| handle).collect()
    }

    /// Brings a reservation's engine and owner in line with its booking.
    pub(super) fn settle(&mut self, handle: Handle) {
        let Some(rebooking) = self.rebookings.get(&handle) else {
            return;
        };
        let Some(reservation) = self.reservations.get(&handle).cloned() else {
            return;
        };
        if let Some(refusal) = rebooking.refusal.clone() {
            return self.suspend(reservation, refusal.into());
        }
        let ledger = self.ledger(&rebooking.link);
        let Some(session) = ledger.and_then(|ledger| ledger.session(reservation.slot)) else {
            return self.cancel_rebooking(&reservation);
        };
        let reason = match &rebooking.reason {
            Reason::Yielded { .. } if session.grant.rate() > reservation.rate() => Reason::Regained,
            reason => reason.clone(),
        };
        let placement = Placement {
            interface: rebooking.link.clone(),
            session: session.clone(),
            reservation,
            displaced: Vec::new(),
            origin: Origin::Rebooking(reason),
        };
        self.actions.push_back(Action::Install(Box::new(placement)));
    }
}
