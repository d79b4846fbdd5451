//! What the user engine can promise: the test of earliest deadline first.
//! `docs/delay.md` derives it.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use intserv::{Bytes, Delay, ErrorTerms, Rate, Service, mean_rate, pool_size};
use qos_core::{Capacity, Grant, Load, Model, Plan, PlanError, Refusal, Schedule};
use qos_sched::{Deadlines, Discipline, Policy, ThreeQueue};

use crate::engine::{LinkError, LinkModel, regulation};

/// What the link's bucket makes up for. A thread wakes less punctually than a kernel timer.
const LINK_BUCKET: Duration = Duration::from_millis(5);
/// What the default D term leaves for sessions in a hurry to go first.
const USUAL_OFFSET: Duration = Duration::from_millis(2);

/// The link, as the scheduler takes it.
pub fn scheduler_link(link: &LinkModel) -> qos_sched::Link {
    scheduler_link_at(link, link.bandwidth)
}

/// The same at a rate from its floor to its ceiling. Probes take their part past the scheduler.
pub fn scheduler_link_at(link: &LinkModel, rate: Rate) -> qos_sched::Link {
    qos_sched::Link {
        bandwidth: rate.saturating_sub(link.probing),
        frame: link.frame(),
        burst: link.burst_at(LINK_BUCKET, rate),
        control: link.control(),
    }
}

pub fn discipline(link: &LinkModel) -> Result<Box<dyn Discipline>, LinkError> {
    // Its buffers have to last at the highest rate.
    let scheduled = scheduler_link_at(link, link.ceiling);
    let Some(policy) = &link.policy else {
        let best_effort = link.share_at(link.shares.best_effort.max, link.ceiling);
        let queues = ThreeQueue::new(&scheduled, blocking(link), best_effort);
        let target = link.codel_target().unwrap_or_default();
        return Ok(Box::new(queues.with_least_target(target)));
    };
    if link.ceiling > link.bandwidth && !matches!(policy, Policy::Fifo(_) | Policy::Priq(_)) {
        return Err(LinkError::FixedOnly(policy.name()));
    }
    // A discipline's classes may add up to the whole bandwidth.
    let scheduled = qos_sched::Link {
        bandwidth: link.ceiling,
        ..scheduled
    };
    let seed = RandomState::new().hash_one(());
    policy
        .build(&scheduled, seed)
        .map_err(LinkError::Discipline)
}

/// What a packet may wait for, besides packets that are due before it: the link's bucket, a unit
/// that has just left, the control classes' burst, and the frame that an urgent one may follow.
fn blocking(link: &LinkModel) -> Duration {
    let time = |bytes: Bytes| scheduler_link(link).bandwidth.time_for(bytes);
    let control = time((2 * link.frame()).into()) + time(link.probe_burst());
    time(link.burst(LINK_BUCKET))
        + time(link.unit(link.bandwidth).into())
        + control
        + time(link.frame().into())
        + ThreeQueue::ROUNDING
}

/// What sessions have due within a time t from their offset: `burst` + `rate`·t, with framing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Due {
    burst: Bytes,
    rate: Rate,
}

pub struct UserModel {
    link: LinkModel,
    capacity: Capacity,
    blocking: Duration,
    terms: ErrorTerms,
    /// The sum over the guaranteed sessions of each offset.
    due: BTreeMap<Duration, Due>,
}

impl UserModel {
    pub fn new(link: &LinkModel) -> Result<Self, LinkError> {
        let blocking = blocking(link);
        link.check_delay(blocking)?;
        let mut capacity = link.capacity();
        if let Some(policy) = &link.policy {
            discipline(link)?;
            let admission = policy.admission(link.bandwidth);
            capacity.shares.guaranteed.max = Rate::ZERO;
            capacity.shares.controlled_load.max = admission.map_or(Rate::ZERO, |(_, rate)| rate);
        }
        Ok(Self {
            capacity,
            link: link.clone(),
            blocking,
            terms: ErrorTerms {
                // The next hop has a packet only when it has all of it.
                c: link.mtu.into(),
                d: link.delay.unwrap_or(blocking + USUAL_OFFSET),
            },
            due: BTreeMap::new(),
        })
    }

    /// The loosest deadlines that give `load` this bound.
    fn deadlines(&self, load: &Load, bound: Duration) -> Option<Deadlines> {
        let budget = bound.checked_sub(self.blocking)?;
        // Service at R does where it can, since it keeps the output smooth.
        let (burst, offset) = match budget.checked_sub(load.fluid_delay()) {
            Some(offset) => (Bytes::ZERO, offset),
            None => (load.flowspec.tspec().burst, budget),
        };
        Some(Deadlines {
            burst,
            offset,
            latency: offset + self.blocking,
        })
    }

    fn due(&self, deadlines: Deadlines, link_rate: Rate, min_packet: u32) -> Due {
        let packets = deadlines.burst.get() / u64::from(min_packet);
        let framing = Bytes::new(packets * u64::from(self.capacity.framing));
        Due {
            burst: deadlines.burst.saturating_add(framing),
            rate: link_rate,
        }
    }

    /// Whether the link can send, within any time, all that is due within it. What is due jumps
    /// at each offset and grows more slowly than the link between them, so those are the times
    /// to check.
    fn is_schedulable(&self, offset: Duration, added: Due) -> bool {
        let link = self
            .capacity
            .bandwidth
            .saturating_sub(self.capacity.control);
        let booked = |(offset, due): (&Duration, &Due)| (*offset, *due);
        let earlier = self.due.range(..offset).map(booked);
        let later = self.due.range(offset..).map(booked);
        let mut total = Due::default();
        let mut last = Duration::ZERO;
        for (time, due) in earlier.chain([(offset, added)]).chain(later) {
            total.burst = (total.burst)
                .saturating_add(total.rate.bytes_in(time - last))
                .saturating_add(due.burst);
            total.rate = total.rate.saturating_add(due.rate);
            last = time;
            if total.burst > link.bytes_in(time) {
                return false;
            }
        }
        true
    }

    fn plan_within(&self, load: &Load, bound: Duration) -> Option<Plan> {
        let tspec = load.flowspec.tspec();
        let deadlines = self.deadlines(load, bound)?;
        let due = self.due(deadlines, load.link_rate, tspec.min_packet);
        if !self.is_schedulable(deadlines.offset, due) {
            return None;
        }
        let terms = ErrorTerms {
            c: self.terms.c.saturating_add(load.reshaping),
            d: deadlines.latency,
        };
        Some(Plan {
            // A buffer is spent on the smallest packet too.
            buffers: pool_size(&tspec, terms, tspec.min_packet),
            delay_bound: bound,
            burst_rate: mean_rate(due.burst, deadlines.offset),
            schedule: Schedule::new(deadlines),
        })
    }

    /// Where a guaranteed session is booked, and as what.
    fn entry(&self, grant: &Grant) -> Option<(Duration, Due)> {
        let deadlines = *grant.schedule.get::<Deadlines>()?;
        let min_packet = grant.flowspec.tspec().min_packet;
        Some((
            deadlines.offset,
            self.due(deadlines, grant.link_rate, min_packet),
        ))
    }
}

impl Model for UserModel {
    fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    fn error_terms(&self) -> ErrorTerms {
        self.terms
    }

    fn queue_of(&self, service: Service) -> Result<String, Refusal> {
        let Some(policy) = &self.link.policy else {
            return Ok(service.to_string());
        };
        let mend = match (policy.admission(self.capacity.bandwidth), service) {
            (Some((class, _)), Service::ControlledLoad) => return Ok(class.into()),
            (Some(_), Service::Guaranteed) => "ask for controlled load",
            (None, _) if matches!(policy, Policy::Cbq(_)) => {
                "mark a class for admission, and ask for controlled load"
            }
            (None, _) => "put the traffic in a class with a filter",
        };
        Err(Refusal::Service {
            interface: self.capacity.interface.clone(),
            discipline: policy.name(),
            service,
            mend,
        })
    }

    fn plan(&self, load: &Load) -> Result<Plan, PlanError> {
        if !load.treatment.is_reserved() {
            return Ok(regulation::plan_unreserved(
                &self.link,
                load,
                Schedule::new(()),
            ));
        }
        let tspec = load.flowspec.tspec();
        if load.flowspec.service() == Service::ControlledLoad {
            return Ok(Plan {
                buffers: pool_size(&tspec, self.terms, tspec.min_packet),
                delay_bound: Duration::ZERO,
                burst_rate: Rate::ZERO,
                schedule: Schedule::new(()),
            });
        }
        let mut bounds = load.bounds_to_try(self.terms.d);
        let plan = match load.delay {
            Delay::Advertised => {
                self.plan_within(load, load.fluid_delay().saturating_add(self.terms.d))
            }
            Delay::Any | Delay::AtMost(_) => bounds.find_map(|bound| self.plan_within(load, bound)),
        };
        plan.ok_or(PlanError::Delay)
    }

    fn admits(&self, grant: &Grant) -> bool {
        let entry = self.entry(grant);
        entry.is_none_or(|(offset, due)| self.is_schedulable(offset, due))
    }

    fn book(&mut self, grant: &Grant) {
        let Some((offset, due)) = self.entry(grant) else {
            return;
        };
        let total = self.due.entry(offset).or_default();
        total.burst = total.burst.saturating_add(due.burst);
        total.rate = total.rate.saturating_add(due.rate);
    }

    fn release(&mut self, grant: &Grant) {
        let Some((offset, due)) = self.entry(grant) else {
            return;
        };
        let total = self.due.entry(offset).or_default();
        total.burst = total.burst.saturating_sub(due.burst);
        total.rate = total.rate.saturating_sub(due.rate);
        if *total == Due::default() {
            self.due.remove(&offset);
        }
    }
}

#[cfg(test)]
mod tests;
