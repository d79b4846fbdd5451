//! Admission with each engine's real model.

use std::time::Duration;

use intserv::{
    Bytes, Delay, Demand, Endpoint, FlowPattern, Flowspec, Protocol, Rate, Service, Tspec,
    delay_bound,
};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use qos_core::{Grant, Ledger, Refusal, Selector, Session, Slot};

use crate::config::InterfaceConfig;

const ENGINES: [&str; 2] = ["kernel", "user"];

struct Link {
    ledger: Ledger,
    count: u16,
}

impl Link {
    fn new(engine: &str, settings: &str) -> Self {
        let text = format!("name = 'eth0'\nbandwidth = '20mbit'\nengine = '{engine}'\n{settings}");
        let config: InterfaceConfig = toml::from_str(&text).unwrap();
        Self {
            ledger: Ledger::new(config.assumed_model(intserv::Direction::Out).unwrap()),
            count: 0,
        }
    }

    fn next_selectors(&self) -> Vec<Selector> {
        let to = Endpoint::new(None, self.count + 1);
        vec![FlowPattern::new(Protocol::UDP, Endpoint::ANY, to).into()]
    }

    fn quote(&mut self, demand: Demand) -> Result<Grant, Refusal> {
        let selectors = self.next_selectors();
        self.ledger
            .quote(Slot(self.count), &demand, &selectors, None, None)
    }

    fn add(&mut self, demand: impl Into<Demand>) -> Result<Grant, Refusal> {
        let grant = self.quote(demand.into())?;
        self.ledger.book(Session {
            slot: Slot(self.count),
            grant: grant.clone(),
            selectors: self.next_selectors(),
            user: None,
        });
        self.count += 1;
        Ok(grant)
    }

    /// Adds `demand` until it is refused.
    fn fill(&mut self, demand: Demand) -> Vec<Grant> {
        std::iter::from_fn(|| self.add(demand).ok()).collect()
    }
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn within(count: u64) -> Delay {
    Delay::AtMost(millis(count))
}

/// G.711, 50 packets a second.
fn call(delay: Delay) -> Demand {
    let tspec = Tspec {
        rate: Rate::from_kbit(80),
        burst: Bytes::new(200),
        peak: None,
        min_packet: 200,
        max_packet: 200,
    };
    Demand {
        delay,
        ..Flowspec::new(Service::Guaranteed, tspec).into()
    }
}

fn by_rate(kbit: u64, delay: Delay) -> Demand {
    Demand {
        delay,
        burst_is_default: true,
        ..Flowspec::guaranteed(Rate::from_kbit(kbit)).into()
    }
}

#[test]
fn what_a_refusal_calls_free_can_be_had_and_no_more() {
    let mut link = Link::new("kernel", "");
    link.add(Flowspec::guaranteed(Rate::from_mbit(10))).unwrap();
    let mut ask = |bps| link.add(Flowspec::controlled_load(Rate::from_bps(bps)));
    let Err(Refusal::Bandwidth { free, .. }) = ask(10_000_000) else {
        panic!("no refusal for bandwidth");
    };
    // 94% of the link, in 64-byte datagrams with 14 bytes of header, less the 10 Mbit/s.
    assert_eq!(free.bps(), 5_425_641);
    assert!(ask(free.bps() + 1).is_err());
    assert!(ask(free.bps()).is_ok());
}

#[test]
fn shares_bound_each_service() {
    let shares = "guaranteed.max-share = 30\nguaranteed.min-share = 20\nbest-effort.min-share = 10";
    let ledger = Link::new("kernel", shares).ledger;
    assert_eq!(ledger.free(Service::Guaranteed), Rate::from_mbit(6));
    assert_eq!(
        ledger.free(Service::ControlledLoad),
        Rate::from_kbit(13_800)
    );
}

#[test]
fn a_pool_is_a_power_of_two_of_buffers_and_comes_from_the_budget() {
    let mut link = Link::new("kernel", "memory = '500kB'");
    let flowspec = Flowspec::controlled_load(Rate::from_mbit(1));
    let grant = link.add(flowspec).unwrap();
    assert_eq!((grant.buffers, grant.pool.get()), (256, 256 * 1564));
    let Err(Refusal::Memory { free, .. }) = link.add(flowspec) else {
        panic!("no refusal for memory");
    };
    assert_eq!(free.get(), 500_000 - 256 * 1564);
}

#[test]
fn a_routers_any_size_is_fitted_to_the_link() {
    let any = Tspec {
        min_packet: 0,
        max_packet: i32::MAX as u32,
        ..Tspec::new(Rate::from_kbit(48))
    };
    let grant = Link::new("kernel", "").add(Flowspec::ControlledLoad(any));
    let tspec = grant.unwrap().flowspec.tspec();
    assert_eq!((tspec.min_packet, tspec.max_packet), (64, 1500));
}

#[test]
fn two_hundred_calls_have_50_ms_and_one_alone_has_10() {
    for engine in ENGINES {
        let calls = Link::new(engine, "").fill(call(within(50)));
        assert!(calls.len() >= 200, "{engine}: {}", calls.len());
        assert!(calls.iter().all(|call| call.delay_bound <= millis(50)));
        let alone = Link::new(engine, "").add(call(within(10))).unwrap();
        assert!(alone.delay_bound <= millis(10));
        assert_eq!(alone.flowspec.rate(), Rate::from_kbit(80));
        Link::new(engine, "").add(by_rate(80, within(10))).unwrap();
    }
}

#[test]
fn with_no_condition_a_call_has_a_useful_bound_and_the_link_can_be_filled() {
    for engine in ENGINES {
        let calls = Link::new(engine, "").fill(call(Delay::Any));
        assert!(calls[0].delay_bound < millis(60), "{engine}");
        assert!(calls.len() >= 200, "{engine}: {}", calls.len());
        for kbit in [4, 64, 300, 1000, 5000, 15_400] {
            let mut link = Link::new(engine, "memory = '4GB'");
            link.fill(by_rate(kbit, Delay::Any));
            let refusal = link.add(by_rate(kbit, Delay::Any)).unwrap_err();
            assert!(
                matches!(refusal, Refusal::Bandwidth { .. }),
                "{engine}, {kbit}: {refusal}"
            );
        }
    }
}

prop_compose! {
    fn any_demand(delay: BoxedStrategy<Delay>)
        (root in 3..70u64, packets in 1..30u64, sizes in (40..1500u32, 0..1500u32), is_default: bool, delay in delay) -> Demand {
        let mut demand = by_rate(root * root, delay);
        if !is_default {
            let max_packet = (sizes.0 + sizes.1).min(1500);
            let tspec = Tspec {
                burst: Bytes::new(packets * u64::from(max_packet)),
                min_packet: sizes.0,
                max_packet,
                ..demand.flowspec.tspec()
            };
            demand.flowspec = demand.flowspec.with_tspec(tspec);
            demand.burst_is_default = false;
        }
        demand
    }
}

fn any_delay() -> BoxedStrategy<Delay> {
    prop_oneof![
        Just(Delay::Any),
        Just(Delay::Advertised),
        (1..200u64).prop_map(within)
    ]
    .boxed()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 100, max_shrink_iters: 20, ..Default::default() })]

    #[test]
    fn a_condition_is_met_or_the_refusal_names_a_delay_that_can_be_had(demands in vec(any_demand(any_delay()), 1..20)) {
        for engine in ENGINES {
            let mut link = Link::new(engine, "");
            let terms = link.ledger.model().error_terms();
            for demand in &demands {
                match (link.add(*demand), demand.delay) {
                    (Ok(grant), Delay::AtMost(condition)) => prop_assert!(grant.delay_bound <= condition),
                    (Ok(grant), Delay::Advertised) => {
                        let advertised = delay_bound(&grant.flowspec.tspec(), grant.flowspec.rate(), terms);
                        prop_assert!(grant.delay_bound <= advertised + Duration::from_micros(1));
                    }
                    (Err(Refusal::Delay { asked, lowest, .. }), _) => {
                        prop_assert!(lowest > asked);
                        let delay = Delay::AtMost(lowest);
                        prop_assert!(link.quote(Demand { delay, ..*demand }).is_ok(), "{engine}");
                    }
                    _ => {}
                }
            }
        }
    }

    #[test]
    fn requests_with_no_condition_starve_neither_each_other_nor_a_call(demands in vec(any_demand(Just(Delay::Any).boxed()), 1..40)) {
        for engine in ENGINES {
            let mut link = Link::new(engine, "");
            link.add(call(within(15))).unwrap();
            for demand in &demands {
                let is_roomy = link.ledger.free(Service::Guaranteed) > demand.flowspec.rate().scale(3, 2).saturating_add(Rate::from_mbit(2));
                let outcome = link.add(*demand);
                prop_assert!(outcome.is_ok() || !is_roomy, "{engine}: {outcome:?} after {}", link.count);
                if is_roomy {
                    let hurried = link.quote(call(within(15)));
                    prop_assert!(hurried.is_ok(), "{engine}: {hurried:?} after {}", link.count);
                }
            }
        }
    }

    #[test]
    fn all_that_was_booked_comes_back(demands in vec(any_demand(any_delay()), 1..20)) {
        for engine in ENGINES {
            let mut link = Link::new(engine, "");
            for demand in &demands {
                let _ = link.add(*demand);
            }
            for slot in 0..link.count {
                link.ledger.release(Slot(slot));
            }
            let fresh = Link::new(engine, "").fill(by_rate(500, within(20)));
            prop_assert_eq!(link.ledger.memory_used(), Bytes::ZERO);
            prop_assert_eq!(link.fill(by_rate(500, within(20))).len(), fresh.len());
        }
    }
}

#[test]
fn what_is_grantable_is_granted_and_a_little_more_is_not() {
    // In turn the bandwidth, the framing and the pools run out first.
    for settings in ["", "overhead = 40", "memory = '2MB'"] {
        for engine in ENGINES {
            let mut link = Link::new(engine, settings);
            for _ in 0..3 {
                let free = link.ledger.grantable(Service::Guaranteed, None);
                let case = format!("{engine} engine, {settings:?}, {free}");
                let mut is_granted = |rate| link.quote(Flowspec::guaranteed(rate).into()).is_ok();
                assert!(is_granted(free), "{case}");
                assert!(!is_granted(free.scale(101, 100)), "{case}");
                link.add(Flowspec::guaranteed(free.scale(1, 5))).unwrap();
            }
        }
    }
}
