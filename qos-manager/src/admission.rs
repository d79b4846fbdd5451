//! Admission control: what a reservation costs, and whether a link can still afford it.
//! No I/O and no clock.

mod model;

use std::{collections::BTreeMap, time::Duration};

use intserv::{Bytes, Flowspec, Rate, Service, delay_bound, duration, pool_size};
pub use model::LinkModel;
use qos_proto::{Refusal, micros, v1::refusal::Cause};

use crate::config::EngineKind;

/// What a buffer holds besides the datagram: the link's header and our own.
pub const BUFFER_HEADERS: u32 = 64;

/// A flowspec fitted to a link, and what it takes of that link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub flowspec: Flowspec,
    /// Link bandwidth, with the framing of the smallest packets.
    pub link_rate: Rate,
    pub buffers: u64,
    pub pool: Bytes,
    /// Zero for controlled load.
    pub delay_bound: Duration,
}

/// What the reservations on one link hold.
#[derive(Debug, Clone)]
pub struct Ledger {
    pub model: LinkModel,
    /// Link bandwidth, in Q1 and in Q2.
    held: [Rate; 2],
    memory: Bytes,
    /// The link time of one turn for each guaranteed session.
    round: Duration,
    /// How many guaranteed sessions can wait how long for their next turn.
    patience: BTreeMap<Duration, usize>,
}

fn refusal(cause: Cause, asked: u64, free: u64, message: String) -> Refusal {
    Refusal {
        cause,
        asked,
        free,
        message,
    }
}

impl Ledger {
    pub fn new(model: LinkModel) -> Self {
        Self {
            model,
            held: [Rate::ZERO; 2],
            memory: Bytes::ZERO,
            round: Duration::ZERO,
            patience: BTreeMap::new(),
        }
    }

    /// What the valid flowspec `asked` would take.
    pub fn quote(&self, asked: Flowspec) -> Grant {
        let tspec = asked.tspec().clamp_to_link(self.model.mtu);
        // The kernel's queue counts bytes; the user engine spends a buffer on the smallest packet.
        let size = match self.model.engine {
            EngineKind::Kernel => tspec.max_packet,
            EngineKind::User => tspec.min_packet,
        };
        let buffers = pool_size(&tspec, self.model.terms, size);
        let (bare, framed) = self.model.framed(tspec.min_packet);
        Grant {
            flowspec: asked.with_tspec(tspec),
            link_rate: Rate::from_bps((asked.rate().bps() * framed).div_ceil(bare)),
            buffers,
            pool: Bytes::new(buffers * u64::from(tspec.max_packet + BUFFER_HEADERS)),
            delay_bound: match asked.service() {
                Service::Guaranteed => delay_bound(&tspec, asked.rate(), self.model.terms),
                Service::ControlledLoad => Duration::ZERO,
            },
        }
    }

    /// Books `grant`, in place of `old`. A refusal changes nothing.
    pub fn admit(&mut self, grant: &Grant, old: Option<&Grant>) -> Result<(), Refusal> {
        old.inspect(|old| self.release(old));
        let verdict = self.check(grant);
        if let Some(booked) = verdict.as_ref().map_or(old, |()| Some(grant)) {
            self.book(booked);
        }
        verdict
    }

    pub fn held(&self, service: Service) -> Rate {
        self.held[service as usize]
    }

    pub fn memory_used(&self) -> Bytes {
        self.memory
    }

    /// The link bandwidth that reservations of `service` can still take.
    pub fn free(&self, service: Service) -> Rate {
        let (this, other) = (service as usize, 1 - service as usize);
        let shares = self.model.shares;
        let left = (self.model.usable())
            .saturating_sub(self.model.control)
            .saturating_sub(shares[2].0)
            .saturating_sub(self.held[other].max(shares[other].0));
        left.min(shares[this].1).saturating_sub(self.held[this])
    }

    fn check(&self, grant: &Grant) -> Result<(), Refusal> {
        self.check_service(grant.flowspec.service())?;
        self.check_bandwidth(grant)?;
        self.check_memory(grant)?;
        self.model.check_bucket(&grant.flowspec)?;
        self.check_delay(grant)
    }

    fn check_service(&self, service: Service) -> Result<(), Refusal> {
        let Some(policy) = self
            .model
            .policy
            .as_ref()
            .filter(|_| self.model.queue_of(service).is_none())
        else {
            return Ok(());
        };
        let mend = match (self.model.queue_of(Service::ControlledLoad), policy.name()) {
            (Some(_), _) => "ask for controlled load",
            (None, "cbq") => "mark a class for admission, and ask for controlled load",
            (None, _) => "put the traffic in a class with a filter",
        };
        let message = format!(
            "{} runs {}, which cannot honour {service} service: {mend}",
            self.model.name,
            policy.name()
        );
        Err(Refusal::new(Cause::Unsupported, message))
    }

    fn check_bandwidth(&self, grant: &Grant) -> Result<(), Refusal> {
        let (asked, service) = (grant.flowspec.rate(), grant.flowspec.service());
        if grant.link_rate <= self.free(service) {
            return Ok(());
        }
        let (bare, framed) = self.model.framed(grant.flowspec.tspec().min_packet);
        let free = self.free(service).scale(bare, framed);
        let message = format!(
            "not enough bandwidth on {}: asked for {asked}, and {free} is free for {service} service",
            self.model.name
        );
        Err(refusal(Cause::Bandwidth, asked.bps(), free.bps(), message))
    }

    fn check_memory(&self, grant: &Grant) -> Result<(), Refusal> {
        let free = self.model.memory.saturating_sub(self.memory);
        if grant.pool <= free {
            return Ok(());
        }
        let message = format!(
            "not enough buffer memory on {}: asked for {}, and {free} is free; lower the burst, \
             raise the smallest packet, or raise `memory` in the manager's config",
            self.model.name, grant.pool
        );
        Err(refusal(
            Cause::Memory,
            grant.pool.get(),
            free.get(),
            message,
        ))
    }

    fn check_delay(&self, grant: &Grant) -> Result<(), Refusal> {
        let Some(turn) = self.model.turn(&grant.flowspec) else {
            return Ok(());
        };
        let others = self.patience.keys().next().copied();
        let limit = others.map_or(turn.patience, |least| least.min(turn.patience));
        let round = self.round + turn.length;
        if round <= limit {
            return Ok(());
        }
        let message = format!(
            "a delay bound on {} would break: a round of its guaranteed flows would take {}, and \
             the fastest can wait {}; use controlled load, or raise `delay` in the manager's config",
            self.model.name,
            duration::show(round),
            duration::show(limit)
        );
        Err(refusal(Cause::Delay, micros(round), micros(limit), message))
    }

    fn book(&mut self, grant: &Grant) {
        let held = &mut self.held[grant.flowspec.service() as usize];
        *held = held.saturating_add(grant.link_rate);
        self.memory = self.memory.saturating_add(grant.pool);
        if let Some(turn) = self.model.turn(&grant.flowspec) {
            self.round += turn.length;
            *self.patience.entry(turn.patience).or_default() += 1;
        }
    }

    pub fn release(&mut self, grant: &Grant) {
        let held = &mut self.held[grant.flowspec.service() as usize];
        *held = held.saturating_sub(grant.link_rate);
        self.memory = self.memory.saturating_sub(grant.pool);
        if let Some(turn) = self.model.turn(&grant.flowspec) {
            self.round = self.round.saturating_sub(turn.length);
            if let Some(count @ 2..) = self.patience.remove(&turn.patience) {
                self.patience.insert(turn.patience, count - 1);
            }
        }
    }
}

#[cfg(test)]
mod tests;
