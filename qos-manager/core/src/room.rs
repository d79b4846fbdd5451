//! Finding room on one link, at the cost of lower priorities if need be.
//!
//! Bandwidth, memory and the engine's delay test are all room, and only the ledger knows what a
//! session takes of each. So this tries bookings out on the ledger, and undoes them afterwards.

use std::{cmp::Reverse, collections::BTreeMap, ops::RangeInclusive};

use intserv::{Handle, Rate};

use crate::{Grant, Ledger, Quota, Refusal, Reservation, Selector, Session, Slot};

/// A rate between the least and the full one is a multiple of this, so that it reads well.
pub const STEP: Rate = Rate::from_kbit(1);
/// How many victims a claim tries at first, and how many times as many after each failure.
const FIRST_VICTIMS: usize = 2;
const VICTIMS_GROWTH: usize = 16;

/// A reservation that wants room.
pub struct Claim<'a> {
    pub reservation: &'a Reservation,
    /// The token rates that will do. It gets the highest that it can.
    pub rates: RangeInclusive<Rate>,
    /// What is left of its owner's quota.
    pub quota: Option<Quota>,
    /// Whether others may be suspended for it, and not only shrunk.
    pub may_suspend: bool,
}

/// What a claim can have, and who pays for it.
#[derive(Debug)]
pub struct Room {
    pub session: Session,
    pub displaced: Vec<Displaced>,
}

/// A reservation that gives up room.
#[derive(Debug)]
pub struct Displaced {
    pub handle: Handle,
    pub slot: Slot,
    /// What it keeps. `None` suspends it.
    pub session: Option<Session>,
}

/// Which of the lower priorities are asked for.
#[derive(Clone, Copy)]
pub enum Victims {
    All,
    /// The rigid ones may be left out.
    Elastic,
}

/// Works out how to meet `claim`, and leaves the ledger as it was.
///
/// `lower` gives the reservations that may be displaced: the lowest priority first, and within
/// one the newest. It is called only if there is no room. A refusal tells what could be had with
/// all of them out of the way.
pub fn find<'a, Lower: Iterator<Item = &'a Reservation>>(
    ledger: &mut Ledger,
    claim: &Claim,
    lower: impl Fn(Victims) -> Lower,
) -> Result<Room, Refusal> {
    let claimant = Tenant::new(claim.reservation, claim.quota);
    let wanted = *claim.rates.end();
    match claimant.probe(ledger, wanted) {
        Ok(grant) => {
            return Ok(Room {
                session: claimant.session(grant),
                displaced: Vec::new(),
            });
        }
        Err(refusal) if refusal.is_lack_of_room() => {}
        Err(refusal) => return Err(claimant.explain(ledger, wanted, refusal)),
    }
    let holds_room = |ledger: &Ledger, one: &Reservation| {
        one.slot != claimant.slot() && ledger.is_booked(one.slot)
    };
    // Most claims are met by the first few, and the rest then need not be looked at.
    let mut few = FIRST_VICTIMS;
    let victims = loop {
        let mut first: Vec<_> = (lower(Victims::All).filter(|one| holds_room(ledger, one)))
            .take(few + 1)
            .collect();
        if first.len() <= few {
            break tenants(first);
        }
        let elastic = lower(Victims::Elastic).filter(|one| holds_room(ledger, one));
        let shrinkable = elastic.filter(|one| can_shrink(ledger, one));
        let shrinkable: Vec<_> = shrinkable.take(few + 1).collect();
        // Nobody is suspended while another could still shrink.
        if shrinkable.len() > few || !claim.may_suspend {
            first.clear();
        }
        let suspendable = first.len();
        first.extend(shrinkable);
        let some = tenants(first);
        if let Ok(room) = Trial::new(ledger).displace(&claimant, wanted, &some, suspendable) {
            return Ok(room);
        }
        few *= VICTIMS_GROWTH;
    };
    let rate = Trial::new(ledger).best_rate(&claimant, claim, &victims)?;
    Trial::new(ledger).displace(&claimant, rate, &victims, victims.len())
}

fn can_shrink(ledger: &Ledger, reservation: &Reservation) -> bool {
    let least = *reservation.request.demand.rates().start();
    let booked = ledger.session(reservation.slot);
    booked.is_some_and(|session| session.grant.rate() > least)
}

/// Each victim once, in the order in which they give way.
fn tenants(mut victims: Vec<&Reservation>) -> Vec<Tenant<'_>> {
    victims.sort_by_key(|victim| Reverse(victim.rank()));
    victims.dedup_by_key(|victim| victim.handle);
    // What they have now has passed their quota, and they will get no more than that.
    let tenant = |victim| Tenant::new(victim, None);
    victims.into_iter().map(tenant).collect()
}

/// Books on a new ledger the reservations that were on its link, and returns those that no longer
/// fit. The link is served like a claim that outranks all: elastic ones shrink before any is
/// left out.
pub fn refit(ledger: &mut Ledger, mut held: Vec<&Reservation>) -> BTreeMap<Handle, Refusal> {
    held.sort_by_key(|one| one.rank());
    let mut booked = Vec::new();
    let mut left_out = BTreeMap::new();
    for reservation in held {
        let tenant = Tenant::new(reservation, None);
        let least = tenant.least();
        // An engine's test may pass a rate and yet fail a lower one.
        let verdict = tenant.probe(ledger, least).or_else(|refusal| {
            let as_before = tenant.probe(ledger, reservation.rate());
            as_before.map_err(|_| tenant.explain(ledger, least, refusal))
        });
        match verdict {
            Ok(grant) => {
                ledger.book(tenant.session(grant));
                booked.push(tenant);
            }
            Err(refusal) => {
                left_out.insert(reservation.handle, refusal);
            }
        }
    }
    for tenant in booked {
        if let Some(grant) = tenant.regrown(ledger, tenant.reservation.rate()) {
            ledger.book(tenant.session(grant));
        }
    }
    left_out
}

/// Whether `sessions`, which were booked before, would all fit in place of what their slots hold.
pub fn fit_as_they_were(ledger: &mut Ledger, sessions: &[Session]) -> bool {
    let mut trial = Trial::new(ledger);
    for session in sessions {
        trial.set(session.slot, None);
    }
    for session in sessions {
        if !trial.ledger.readmits(session) {
            return false;
        }
        trial.set(session.slot, Some(session.clone()));
    }
    true
}

/// A reservation, with all that the ledger needs to test it at any rate.
struct Tenant<'a> {
    reservation: &'a Reservation,
    selectors: Vec<Selector>,
    quota: Option<Quota>,
}

impl<'a> Tenant<'a> {
    fn new(reservation: &'a Reservation, quota: Option<Quota>) -> Self {
        Self {
            reservation,
            selectors: reservation.selectors(),
            quota,
        }
    }

    fn slot(&self) -> Slot {
        self.reservation.slot
    }

    fn least(&self) -> Rate {
        *self.reservation.request.demand.rates().start()
    }

    fn booked_rate(&self, ledger: &Ledger) -> Option<Rate> {
        Some(ledger.session(self.slot())?.grant.rate())
    }

    fn session(&self, grant: Grant) -> Session {
        self.reservation.session_with(grant)
    }

    fn probe(&self, ledger: &mut Ledger, rate: Rate) -> Result<Grant, Refusal> {
        let demand = self.reservation.request.demand.shrunk_to(rate);
        let user = self.reservation.user();
        ledger.probe(self.slot(), &demand, &self.selectors, user, self.quota)
    }

    /// The refusal of a probe, with all that the ledger can say to mend it.
    fn explain(&self, ledger: &mut Ledger, rate: Rate, refusal: Refusal) -> Refusal {
        let demand = self.reservation.request.demand.shrunk_to(rate);
        let user = self.reservation.user();
        let verdict = ledger.quote(self.slot(), &demand, &self.selectors, user, self.quota);
        verdict.err().unwrap_or(refusal)
    }

    /// The grant for the highest of `rates` that fits, or why the lowest does not.
    fn highest(&self, ledger: &mut Ledger, rates: RangeInclusive<Rate>) -> Result<Grant, Refusal> {
        let (least, most) = rates.into_inner();
        let whole = self.probe(ledger, most);
        if whole.is_ok() || least >= most {
            return whole;
        }
        let mut best = self.probe(ledger, least)?;
        let mut fits = least.bps() / STEP.bps();
        let mut fails = most.bps().div_ceil(STEP.bps());
        while fails - fits > 1 {
            let middle = fits.midpoint(fails);
            match self.probe(ledger, Rate::from_bps(middle * STEP.bps())) {
                Ok(grant) => {
                    best = grant;
                    fits = middle;
                }
                Err(_) => fails = middle,
            }
        }
        Ok(best)
    }

    /// The best grant up to `most`, if it is booked for less.
    fn regrown(&self, ledger: &mut Ledger, most: Rate) -> Option<Grant> {
        let booked = self.booked_rate(ledger).filter(|rate| *rate < most)?;
        self.highest(ledger, booked..=most).ok()
    }
}

/// Changes to a ledger, which are undone when this is dropped.
struct Trial<'a> {
    ledger: &'a mut Ledger,
    /// What each slot that has been changed held at first.
    before: BTreeMap<Slot, Option<Session>>,
}

impl<'a> Trial<'a> {
    fn new(ledger: &'a mut Ledger) -> Self {
        Self {
            ledger,
            before: BTreeMap::new(),
        }
    }

    /// Books `session` in `slot`, or frees that, and returns what it held.
    fn set(&mut self, slot: Slot, session: Option<Session>) -> Option<Session> {
        let old = self.ledger.session(slot).cloned();
        self.before.entry(slot).or_insert_with(|| old.clone());
        match session {
            Some(session) => self.ledger.book(session),
            None => self.ledger.release(slot),
        }
        old
    }

    /// Takes a victim down to its least rate, and says whether that changed anything.
    fn shrink(&mut self, victim: &Tenant) -> bool {
        if !can_shrink(self.ledger, victim.reservation) {
            return false;
        }
        let Ok(grant) = victim.probe(self.ledger, victim.least()) else {
            return false;
        };
        self.set(victim.slot(), Some(victim.session(grant)));
        true
    }

    /// The highest rate that the claimant can have if the victims give all that they can.
    fn best_rate(
        mut self,
        claimant: &Tenant,
        claim: &Claim,
        victims: &[Tenant],
    ) -> Result<Rate, Refusal> {
        for victim in victims {
            if claim.may_suspend {
                self.set(victim.slot(), None);
            } else {
                self.shrink(victim);
            }
        }
        match claimant.highest(self.ledger, claim.rates.clone()) {
            Ok(grant) => Ok(grant.rate()),
            Err(refusal) => Err(claimant.explain(self.ledger, *claim.rates.start(), refusal)),
        }
    }

    /// Takes from `victims`, in their order, no more than the claimant needs for `rate`.
    /// Only the first `suspendable` may lose all.
    fn displace(
        mut self,
        claimant: &Tenant,
        rate: Rate,
        victims: &[Tenant],
        suspendable: usize,
    ) -> Result<Room, Refusal> {
        let mut verdict = claimant.probe(self.ledger, rate);
        for victim in victims {
            if verdict.is_err() && self.shrink(victim) {
                verdict = claimant.probe(self.ledger, rate);
            }
        }
        let mut suspended = Vec::new();
        for victim in &victims[..suspendable] {
            if verdict.is_err() {
                suspended.extend(self.set(victim.slot(), None));
                verdict = claimant.probe(self.ledger, rate);
            }
        }
        let mut grant = verdict?;

        // The last to go may have left more than was needed, and some of the others may have held
        // room of another kind. The best of them get it back first.
        for session in suspended.into_iter().rev() {
            let slot = session.slot;
            self.set(slot, Some(session));
            match claimant.probe(self.ledger, rate) {
                Ok(beside_it) => grant = beside_it,
                Err(_) => drop(self.set(slot, None)),
            }
        }
        let session = claimant.session(grant);
        self.set(session.slot, Some(session.clone()));
        let mut displaced = Vec::new();
        for victim in victims.iter().rev() {
            let slot = victim.slot();
            let Some(Some(had)) = self.before.get(&slot) else {
                continue;
            };
            if let Some(grant) = victim.regrown(self.ledger, had.grant.rate()) {
                self.set(slot, Some(victim.session(grant)));
            }
            // One that was spared is listed too. It may have been planned anew.
            displaced.push(Displaced {
                handle: victim.reservation.handle,
                slot,
                session: self.ledger.session(slot).cloned(),
            });
        }
        Ok(Room { session, displaced })
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        // All go first, so that no two sessions ever claim the same flow.
        for &slot in self.before.keys() {
            self.ledger.release(slot);
        }
        for session in std::mem::take(&mut self.before).into_values().flatten() {
            self.ledger.book(session);
        }
    }
}
