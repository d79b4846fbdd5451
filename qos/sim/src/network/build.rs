//! From a scenario to a network that is ready to run.

use std::time::Duration;

use intserv::{Bytes, ErrorTerms, Rate, Service, Time, pool_size};
use qos_sched::{Link, Policy, Pool, Pools, Scheduler, SessionId, ThreeQueue, policy::Role};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Hop, Network};
use crate::{
    Fault, Record, Scenario,
    scenario::{Kind, LinkConfig, SourceConfig},
    source::Flow,
};

fn record(scenario: &Scenario, name: String) -> Record {
    Record::new(
        name,
        Time::ZERO + scenario.warm_up.0..Time::ZERO + scenario.duration.0,
        scenario.interval(),
    )
}

/// Those of the three queues, where no timer is ever late.
fn terms(link: &Link) -> ErrorTerms {
    ErrorTerms {
        c: link.frame.into(),
        d: link.time_for(2 * link.frame) + ThreeQueue::ROUNDING,
    }
}

fn hop(scenario: &Scenario, config: &LinkConfig, seed: u64) -> Result<Hop, String> {
    let frame = scenario
        .sources
        .iter()
        .map(SourceConfig::size)
        .max()
        .unwrap_or(0)
        .max(1500);
    let link = Link {
        bandwidth: config.bandwidth,
        frame,
        burst: Bytes::ZERO,
        control: Rate::ZERO,
    };
    let discipline = match &config.discipline {
        Some(policy) => policy.build(&link, seed)?,
        None => Box::new(ThreeQueue::new(&link, terms(&link).d, link.bandwidth)),
    };
    let (pools, names) = (Pools::new(&*discipline, 0, 0), discipline.queues());
    let mut records: Vec<_> = names
        .into_iter()
        .map(|name| record(scenario, name))
        .collect();
    if let Some(Policy::Jobs(jobs)) = &config.discipline {
        for (record, class) in records.iter_mut().zip(&jobs.class) {
            record.bound = class.max_delay;
        }
    }
    Ok(Hop {
        scheduler: Scheduler::new(link, discipline, pools),
        trusts: matches!(&config.discipline, Some(Policy::Csfq(csfq)) if csfq.role == Role::Core || !csfq.trust.is_empty()),
        reserved: Rate::ZERO,
        free: Time::ZERO,
        wake: None,
        records,
    })
}

/// Finds a source's class on a link, and reserves for it there.
fn step(
    source: &SourceConfig,
    config: &LinkConfig,
    hop: &mut Hop,
) -> Result<(u16, Option<SessionId>), String> {
    let classes = config
        .discipline
        .as_ref()
        .map(Policy::classes)
        .unwrap_or_default();
    let named = classes
        .iter()
        .position(|class| Some(class.0) == source.class.as_deref());
    let class = named
        .or(classes.iter().position(|class| class.1))
        .unwrap_or(0) as u16;
    let Some(flowspec) = source.flowspec() else {
        return Ok((class, None));
    };
    let most = config
        .discipline
        .as_ref()
        .map_or(Some(config.bandwidth), |policy| {
            Some(
                policy
                    .admission(config.bandwidth)
                    .filter(|_| flowspec.service() == Service::ControlledLoad)?
                    .1,
            )
        });
    hop.reserved = hop.reserved.saturating_add(flowspec.rate());
    if most.is_none_or(|most| hop.reserved > most) {
        return Err(format!(
            "link {:?} cannot reserve {flowspec} for it",
            config.name
        ));
    }
    let tspec = flowspec.tspec();
    let pool = Pool::new(
        pool_size(&tspec, terms(hop.scheduler.link()), tspec.min_packet) as usize,
        0,
    );
    Ok((
        class,
        Some(
            hop.scheduler
                .set_session(Time::ZERO, None, &flowspec, flowspec.rate(), Some(pool))
                .0,
        ),
    ))
}

impl<'a> Network<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Result<Self, Fault> {
        scenario.check()?;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(scenario.seed);
        let build = |(index, link): (usize, &LinkConfig)| {
            hop(scenario, link, rng.random())
                .map_err(|fault| Fault::of("link", index, &link.name, fault).at("discipline"))
        };
        let mut hops = scenario
            .links
            .iter()
            .enumerate()
            .map(build)
            .collect::<Result<Vec<_>, _>>()?;
        let (mut paths, mut flows) = (Vec::new(), Vec::new());
        for (index, source) in scenario.sources.iter().enumerate() {
            let fail = |fault: String| Fault::of("source", index, &source.name, fault);
            let links = scenario.path(source).map_err(fail)?;
            if let Some(class) = source.class.as_ref().filter(|class| {
                !links
                    .iter()
                    .any(|&at| hops[at].records.iter().any(|one| one.name == **class))
            }) {
                return Err(
                    fail(format!("no link on its path has the class {class:?}")).at("class")
                );
            }
            let place = |&at: &usize| {
                step(source, &scenario.links[at], &mut hops[at])
                    .map(|(class, session)| (at, class, session))
            };
            paths.push(
                links
                    .iter()
                    .map(place)
                    .collect::<Result<_, _>>()
                    .map_err(|fault| fail(fault).at("reserve"))?,
            );
            // Flows start at random within their period, or they would move in step for ever.
            let gap = source
                .rate
                .map_or(Duration::ZERO, |rate| rate.time_for(source.size().into()));
            let period = source.pause.map_or(
                if source.kind == Kind::Tcp {
                    Duration::from_millis(100)
                } else {
                    gap
                },
                |pause| pause.0,
            );
            for _ in 0..source.count.unwrap_or(1) {
                flows.push((
                    index,
                    Flow::new(Time::ZERO + source.start.0 + period.mul_f64(rng.random())),
                    None,
                ));
            }
        }
        let records = scenario
            .sources
            .iter()
            .map(|source| record(scenario, source.name.clone()))
            .collect();
        let (events, queued) = Default::default();
        Ok(Self {
            scenario,
            now: Time::ZERO,
            events,
            scheduled: 0,
            hops,
            paths,
            flows,
            queued,
            records,
            rng,
        })
    }
}

impl Scenario {
    /// Checks all that can be checked without running it.
    pub fn validate(&self) -> Result<(), Fault> {
        Network::new(self).map(drop)
    }
}
