//! Admission control: what a reservation costs, and whether a link can still afford it.

mod claims;
mod grantable;
mod model;

use std::{collections::HashMap, time::Duration};

use claims::Claims;
use intserv::{Bytes, Delay, Demand, Flowspec, Protocol, Rate, Service, Tspec};
pub use model::{Capacity, Load, Model, Plan, PlanError, Schedule, Share, Shares};

use crate::{Quota, Refusal, Selector, Session, Slot};

/// What a buffer holds besides the datagram: the link's header and our own.
pub const BUFFER_HEADERS: u32 = 64;

/// The search for the lowest delay gives up above this.
const LONGEST_DELAY: Duration = Duration::from_secs(3600);
/// The lowest delay is rounded up to this many digits, so that it can be typed as it is shown.
const DELAY_DIGITS: u32 = 3;

/// A flowspec fitted to a link, and what it takes of that link.
#[derive(Debug, Clone)]
pub struct Grant {
    /// As installed.
    pub flowspec: Flowspec,
    /// Link bandwidth, with the framing of the smallest packets.
    pub link_rate: Rate,
    /// What a quota counts: the rate that takes as much of the link with the default Tspec.
    pub cost: Rate,
    /// The buffers in its pool.
    pub buffers: u64,
    /// Their size.
    pub pool: Bytes,
    /// Zero for controlled load.
    pub delay_bound: Duration,
    /// How the engine serves it.
    pub schedule: Schedule,
    load: Load,
}

impl Grant {
    /// What it was planned for.
    pub fn load(&self) -> &Load {
        &self.load
    }

    /// Its token rate, r.
    pub(crate) fn rate(&self) -> Rate {
        self.flowspec.tspec().rate
    }

    /// Whether its owner could tell it from `other`.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        self.flowspec != other.flowspec
            || self.delay_bound != other.delay_bound
            || self.pool != other.pool
    }
}

/// What the reservations on one link hold.
pub struct Ledger {
    model: Box<dyn Model>,
    sessions: HashMap<Slot, Box<Session>>,
    claims: Claims,
    guaranteed: Rate,
    controlled_load: Rate,
    memory: Bytes,
}

impl Ledger {
    /// A link with nothing booked.
    pub fn new(model: Box<dyn Model>) -> Self {
        Self {
            model,
            sessions: HashMap::new(),
            claims: Claims::default(),
            guaranteed: Rate::ZERO,
            controlled_load: Rate::ZERO,
            memory: Bytes::ZERO,
        }
    }

    /// The engine's view of the link.
    pub fn model(&self) -> &dyn Model {
        &*self.model
    }

    /// The link bandwidth that reservations of `service` hold.
    pub fn held(&self, service: Service) -> Rate {
        match service {
            Service::Guaranteed => self.guaranteed,
            Service::ControlledLoad => self.controlled_load,
        }
    }

    /// The link bandwidth that reservations of `service` can still take.
    pub fn free(&self, service: Service) -> Rate {
        let other = match service {
            Service::Guaranteed => Service::ControlledLoad,
            Service::ControlledLoad => Service::Guaranteed,
        };
        let capacity = self.model.capacity();
        let shares = capacity.shares;
        let left = (capacity.bandwidth)
            .saturating_sub(capacity.control)
            .saturating_sub(shares.best_effort.min)
            .saturating_sub(self.held(other).max(shares.of(other).min));
        let allowed = left.min(shares.of(service).max);
        allowed.saturating_sub(self.held(service))
    }

    /// What the pools take.
    pub fn memory_used(&self) -> Bytes {
        self.memory
    }

    pub(crate) fn is_booked(&self, slot: Slot) -> bool {
        self.sessions.contains_key(&slot)
    }

    /// What is booked in `slot`.
    pub(crate) fn session(&self, slot: Slot) -> Option<&Session> {
        self.sessions.get(&slot).map(Box::as_ref)
    }

    /// What the valid `demand` would get, in place of what `slot` has, within what is left of
    /// its owner's quota. `user` is that owner, if an ordinary user. It books nothing.
    pub fn quote(
        &mut self,
        slot: Slot,
        demand: &Demand,
        selectors: &[Selector],
        user: Option<u32>,
        quota: Option<Quota>,
    ) -> Result<Grant, Refusal> {
        let verdict = self.probe(slot, demand, selectors, user, quota);
        verdict.map_err(|refusal| match refusal {
            Refusal::BoundsWouldBreak { .. }
            | Refusal::CostQuota { .. }
            | Refusal::MemoryQuota { .. } => {
                let load = self.load(demand, selectors);
                let search = |ledger: &Self| ledger.name_lowest_delay(demand, &load, quota);
                self.without(slot, search).unwrap_or(refusal)
            }
            other => other,
        })
    }

    /// As [`Ledger::quote`], but a refusal does not name the lowest delay, which takes a search.
    pub(crate) fn probe(
        &mut self,
        slot: Slot,
        demand: &Demand,
        selectors: &[Selector],
        user: Option<u32>,
        quota: Option<Quota>,
    ) -> Result<Grant, Refusal> {
        if let Some(quota) = quota {
            quota.check_rate(demand.reserved_rate())?;
        }
        for selector in selectors {
            self.claims.check(slot, user, selector)?;
        }
        let load = self.load(demand, selectors);
        // Planning again for a change of flows alone could move a bound that was promised.
        if let Some(same) = self.session(slot).filter(|old| old.grant.load == load) {
            return Ok(same.grant.clone());
        }
        self.without(slot, |ledger| ledger.test(&load, quota))
    }

    /// Whether `grant` is what it would plan for: `demand` in full, with these selectors.
    pub(crate) fn is_for(&self, grant: &Grant, demand: &Demand, selectors: &[Selector]) -> bool {
        grant.load == self.load(demand, selectors)
    }

    /// Whether a session that was booked here before, and is not now, would fit as it was.
    pub(crate) fn readmits(&self, session: &Session) -> bool {
        let is_free = |selector| {
            self.claims
                .check(session.slot, session.user, selector)
                .is_ok()
        };
        session.selectors.iter().all(is_free)
            && self.check_bandwidth(&session.grant.load).is_ok()
            && self.check_memory(&session.grant).is_ok()
            && self.model.admits(&session.grant)
    }

    /// The answer to `ask` if `slot` held nothing.
    fn without<T>(&mut self, slot: Slot, ask: impl FnOnce(&Self) -> T) -> T {
        let old = self.session(slot).map(|old| old.grant.clone());
        if let Some(old) = &old {
            self.subtract(old);
        }
        let answer = ask(self);
        if let Some(old) = &old {
            self.add(old);
        }
        answer
    }

    /// Books a session whose grant was the last to be quoted, in place of the one in its slot.
    pub fn book(&mut self, session: Session) {
        self.release(session.slot);
        self.add(&session.grant);
        for selector in &session.selectors {
            self.claims.insert(session.slot, session.user, selector);
        }
        self.sessions.insert(session.slot, Box::new(session));
    }

    /// Frees what `slot` holds, if anything.
    pub fn release(&mut self, slot: Slot) {
        self.take(slot);
    }

    /// The same, and returns that.
    pub(crate) fn take(&mut self, slot: Slot) -> Option<Box<Session>> {
        let session = self.sessions.remove(&slot)?;
        self.subtract(&session.grant);
        for selector in &session.selectors {
            self.claims.remove(session.user, selector);
        }
        Some(session)
    }

    fn load(&self, demand: &Demand, selectors: &[Selector]) -> Load {
        let capacity = self.model.capacity();
        let flowspec = demand.fitted(capacity.mtu);
        let protocols = || selectors.iter().map(|one| one.flow.protocol.single());
        Load {
            flowspec,
            treatment: demand.treatment,
            limit: demand.limit,
            reshaping: demand.reshaping,
            link_rate: capacity.link_rate(demand.reserved_rate(), flowspec.tspec().min_packet),
            delay: demand.delay,
            may_be_tcp: selectors.is_empty()
                || protocols().any(|one| one.is_none_or(|p| p == Protocol::TCP)),
            may_be_datagrams: selectors.is_empty()
                || protocols().any(|one| one != Some(Protocol::TCP)),
        }
    }

    fn test(&self, load: &Load, quota: Option<Quota>) -> Result<Grant, Refusal> {
        if let Some(service) = load.treatment.service() {
            self.model.queue_of(service)?;
        }
        if let Some(quota) = quota {
            quota.check_cost(self.cost(load, load.link_rate))?;
        }
        self.check_bandwidth(load)?;
        let plan = self.model.plan(load).map_err(|error| match error {
            PlanError::Delay => Refusal::BoundsWouldBreak {
                interface: self.model.capacity().interface.clone(),
            },
            PlanError::Refused(refusal) => refusal,
        })?;
        let grant = self.grant(load, plan);
        if let Some(quota) = quota {
            quota.check_grant(&grant)?;
        }
        self.check_memory(&grant)?;
        Ok(grant)
    }

    /// The rate that takes as much of the link, with the default Tspec, as `load` does at `taken`.
    fn cost(&self, load: &Load, taken: Rate) -> Rate {
        if !load.treatment.is_reserved() {
            return Rate::ZERO;
        }
        let capacity = self.model.capacity();
        let equal = capacity.datagram_rate(taken, Tspec::DEFAULT_MIN_PACKET);
        equal.max(load.flowspec.rate())
    }

    fn grant(&self, load: &Load, plan: Plan) -> Grant {
        let buffer = load.flowspec.tspec().max_packet + BUFFER_HEADERS;
        Grant {
            flowspec: load.flowspec,
            link_rate: load.link_rate,
            cost: self.cost(load, load.link_rate.max(plan.burst_rate)),
            buffers: plan.buffers,
            pool: Bytes::new(plan.buffers.saturating_mul(buffer.into())),
            delay_bound: plan.delay_bound,
            schedule: plan.schedule,
            load: *load,
        }
    }

    fn check_bandwidth(&self, load: &Load) -> Result<(), Refusal> {
        let service = load.flowspec.service();
        let free = self.free(service);
        if load.link_rate <= free {
            return Ok(());
        }
        let capacity = self.model.capacity();
        Err(Refusal::Bandwidth {
            interface: capacity.interface.clone(),
            service,
            asked: load.flowspec.rate(),
            free: capacity.datagram_rate(free, load.flowspec.tspec().min_packet),
        })
    }

    fn check_memory(&self, grant: &Grant) -> Result<(), Refusal> {
        let capacity = self.model.capacity();
        let free = capacity.memory.saturating_sub(self.memory);
        if grant.pool <= free {
            return Ok(());
        }
        Err(Refusal::Memory {
            interface: capacity.interface.clone(),
            asked: grant.pool,
            free,
        })
    }

    /// The refusal for a request that a higher delay would get admitted, if it is one.
    fn name_lowest_delay(
        &self,
        demand: &Demand,
        load: &Load,
        quota: Option<Quota>,
    ) -> Option<Refusal> {
        let Delay::AtMost(asked) = demand.delay else {
            return None;
        };
        let lowest = self.lowest_delay(demand, load, quota, asked)?;
        let is_for_quota =
            quota.is_some() && self.lowest_delay(demand, load, None, asked) != Some(lowest);
        Some(Refusal::Delay {
            interface: self.model.capacity().interface.clone(),
            asked,
            lowest,
            is_for_quota,
        })
    }

    /// The lowest delay above `refused` with which the same request would pass the engine's test
    /// and the quota.
    fn lowest_delay(
        &self,
        demand: &Demand,
        load: &Load,
        quota: Option<Quota>,
        refused: Duration,
    ) -> Option<Duration> {
        let passes = |bound| {
            let delay = Delay::AtMost(bound);
            let flowspec = Demand { delay, ..*demand }.fitted(self.model.capacity().mtu);
            let load = Load {
                flowspec,
                delay,
                ..*load
            };
            let grant = self.model.plan(&load).map(|plan| self.grant(&load, plan));
            grant.is_ok_and(|grant| quota.is_none_or(|quota| quota.check_grant(&grant).is_ok()))
        };
        let mut low = refused;
        let mut high = loop {
            let higher = round_up(low.saturating_add(low / 2));
            if higher > LONGEST_DELAY {
                return None;
            }
            if passes(higher) {
                break higher;
            }
            low = higher;
        };
        loop {
            let middle = round_up(low + (high - low) / 2);
            if middle >= high || middle <= low {
                return Some(high);
            }
            if passes(middle) {
                high = middle;
            } else {
                low = middle;
            }
        }
    }

    fn held_mut(&mut self, service: Service) -> &mut Rate {
        match service {
            Service::Guaranteed => &mut self.guaranteed,
            Service::ControlledLoad => &mut self.controlled_load,
        }
    }

    fn add(&mut self, grant: &Grant) {
        let held = self.held_mut(grant.flowspec.service());
        *held = held.saturating_add(grant.link_rate);
        self.memory = self.memory.saturating_add(grant.pool);
        self.model.book(grant);
    }

    fn subtract(&mut self, grant: &Grant) {
        let held = self.held_mut(grant.flowspec.service());
        *held = held.saturating_sub(grant.link_rate);
        self.memory = self.memory.saturating_sub(grant.pool);
        self.model.release(grant);
    }
}

/// Rounds up to whole microseconds, with [`DELAY_DIGITS`] significant digits.
fn round_up(delay: Duration) -> Duration {
    let micros = u64::try_from(delay.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX);
    let digits = micros.checked_ilog10().unwrap_or(0) + 1;
    let step = 10u64.pow(digits.saturating_sub(DELAY_DIGITS));
    Duration::from_micros(micros.div_ceil(step).saturating_mul(step))
}
