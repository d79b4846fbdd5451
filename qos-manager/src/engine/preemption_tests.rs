//! Preemption with each engine's real model, whose plans depend on the order of the requests.

use std::{collections::BTreeMap, time::Duration};

use intserv::{Delay, Demand, Direction, Flowspec, Handle, Rate, Service, Tspec};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use qos_core::{Action, Event, LinkChange, Manager, Owner, Request, Senders};

use crate::config::InterfaceConfig;

const ROOT: Owner = Owner {
    connection: 1,
    uid: 0,
    pid: 1,
    privileged: true,
};

struct Link(Manager);

impl Link {
    fn new(engine: &str) -> Self {
        let text = format!("name = 'eth0'\nbandwidth = '20mbit'\nengine = '{engine}'");
        let config: InterfaceConfig = toml::from_str(&text).unwrap();
        let mut core = Manager::new(0);
        let model = config.assumed_model(Direction::Out).unwrap();
        core.handle_link("eth0", LinkChange::Started(model));
        let mut link = Self(core);
        link.drain();
        link
    }

    fn drain(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        while let Some(action) = self.0.poll_action() {
            match action {
                Action::Install(placement) => drop(self.0.complete(*placement, Ok(()))),
                Action::Remove { .. } => {}
                Action::Notify(event) => events.push(*event),
            }
        }
        events
    }

    /// Its handle, and what others are told.
    fn add(&mut self, demand: Demand) -> Option<(Handle, Vec<Event>)> {
        let request = Request {
            interface: None,
            direction: Direction::Out,
            flows: Vec::new(),
            senders: Senders::default(),
            demand,
            on_behalf_of: None,
            name: String::new(),
            key: 0,
        };
        let placement = self.0.add(ROOT, request, None).ok()?;
        let handle = self.0.complete(placement, Ok(())).unwrap().handle;
        Some((handle, self.drain()))
    }

    fn rates(&self) -> BTreeMap<Handle, Option<Rate>> {
        let all = self.0.list(&ROOT, Handle(0));
        all.map(|one| {
            (
                one.handle,
                one.grant_in_force().map(|grant| grant.flowspec.rate()),
            )
        })
        .collect()
    }
}

prop_compose! {
    fn any_demand()(kbit in 64..5000u64, priority in 0..3u8, least_percent in option::of(10..100u64),
                    is_guaranteed in prop::bool::weighted(0.8), millis in option::of(15..200u64)) -> Demand {
        let rate = Rate::from_kbit(kbit);
        let service = if is_guaranteed { Service::Guaranteed } else { Service::ControlledLoad };
        let delay = millis.filter(|_| is_guaranteed).map(Duration::from_millis);
        Demand {
            priority,
            min_rate: least_percent.map(|percent| rate.scale(percent, 100)),
            delay: delay.map_or(Delay::Any, Delay::AtMost),
            burst_is_default: true,
            ..Flowspec::new(service, Tspec::new(rate)).into()
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

    #[test]
    fn only_lower_priorities_are_disturbed_and_all_return(
        engine in prop_oneof![Just("kernel"), Just("user")],
        first in vec(any_demand(), 1..8),
        urgent in any_demand(),
    ) {
        let mut link = Link::new(engine);
        let mut first = first;
        // In this order nobody is preempted before the urgent one comes.
        first.sort_by_key(|demand| std::cmp::Reverse(demand.priority));
        for demand in first {
            if let Some((handle, events)) = link.add(demand) {
                prop_assert!(events.is_empty());
                if link.rates()[&handle] != Some(demand.flowspec.rate()) {
                    link.0.delete(&ROOT, handle).unwrap();
                    link.drain();
                }
            }
        }
        let whole = link.rates();
        let urgent = Demand { priority: urgent.priority + 1, ..urgent };
        let Some((handle, events)) = link.add(urgent) else {
            prop_assert_eq!(link.rates(), whole);
            return Ok(());
        };
        for event in events {
            let demand = event.reservation.request.demand;
            prop_assert!(demand.priority < urgent.priority);
            if let (Some(grant), Delay::AtMost(asked)) = (event.reservation.grant_in_force(), demand.delay) {
                prop_assert!(grant.delay_bound <= asked);
            }
        }
        link.0.delete(&ROOT, handle).unwrap();
        link.drain();
        prop_assert_eq!(link.rates(), whole);
    }
}
