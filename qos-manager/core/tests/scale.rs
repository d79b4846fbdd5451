//! Each operation takes exactly as much work among 2,000 reservations as among 200.
//!
//! Work is what the core asks of others: calls of the engine's model, actions, and look-ups of routes.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use intserv::{
    Bytes, Direction, Endpoint, ErrorTerms, FlowPattern, Flowspec, Handle, Protocol, Rate, Service,
};
use ipnet::IpNet;
use qos_core::*;

const ROOT: Owner = Owner {
    connection: 1,
    uid: 0,
    pid: 1,
    privileged: true,
};
const KBIT: u64 = 10;

/// An engine that counts its calls.
struct Counting {
    capacity: Capacity,
    calls: Arc<AtomicUsize>,
}

impl Model for Counting {
    fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    fn error_terms(&self) -> ErrorTerms {
        ErrorTerms::default()
    }

    fn queue_of(&self, service: Service) -> Result<String, Refusal> {
        Ok(service.to_string())
    }

    fn plan(&self, _: &Load) -> Result<Plan, PlanError> {
        self.calls.fetch_add(1, Relaxed);
        Ok(Plan {
            buffers: 0,
            delay_bound: Duration::ZERO,
            burst_rate: Rate::ZERO,
            schedule: Schedule::new(()),
        })
    }

    fn book(&mut self, _: &Grant) {
        self.calls.fetch_add(1, Relaxed);
    }

    fn release(&mut self, _: &Grant) {
        self.calls.fetch_add(1, Relaxed);
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Work {
    model_calls: usize,
    look_ups: usize,
    installs: usize,
    removals: usize,
    events: usize,
}

fn address(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + number).into()
}

fn request(number: u32) -> Request {
    let to = Endpoint::new(Some(address(number)), 5004);
    Request {
        interface: None,
        direction: Direction::Out,
        flows: vec![FlowPattern::new(Protocol::UDP, Endpoint::ANY, to)],
        senders: Senders::default(),
        demand: Flowspec::controlled_load(Rate::from_kbit(KBIT)).into(),
        on_behalf_of: None,
        name: number.to_string(),
        key: 0,
    }
}

/// Two links, each of which `size` reservations fill exactly.
struct Host {
    core: Manager,
    size: u32,
    calls: Arc<AtomicUsize>,
    work: Work,
}

impl Host {
    fn new(size: u32) -> Self {
        let mut core = Manager::new(0);
        let calls = Arc::<AtomicUsize>::default();
        let bandwidth = Rate::from_kbit(KBIT * u64::from(size));
        let share = Share {
            min: Rate::ZERO,
            max: bandwidth,
        };
        for name in ["eth0", "eth1"] {
            let capacity = Capacity {
                interface: name.into(),
                bandwidth,
                control: Rate::ZERO,
                shares: Shares {
                    guaranteed: share,
                    controlled_load: share,
                    best_effort: share,
                },
                memory: Bytes::ZERO,
                mtu: 1500,
                framing: 0,
            };
            let calls = calls.clone();
            core.handle_link(
                name,
                LinkChange::Started(Box::new(Counting { capacity, calls })),
            );
        }
        let work = Work::default();
        let mut host = Self {
            core,
            size,
            calls,
            work,
        };
        host.drain();
        host
    }

    fn fill(&mut self, make: fn(u32) -> Request) {
        for number in 0..self.size {
            self.add(make(number));
        }
    }

    fn add(&mut self, request: Request) {
        let placement = self.core.add(ROOT, request, Some("eth0".into())).unwrap();
        self.install(placement);
        self.drain();
    }

    fn install(&mut self, placement: Placement) {
        self.work.installs += 1;
        self.core.complete(placement, Ok(())).unwrap();
    }

    fn drain(&mut self) {
        while let Some(action) = self.core.poll_action() {
            match action {
                Action::Install(placement) => self.install(*placement),
                Action::Remove { .. } => self.work.removals += 1,
                Action::Notify(_) => self.work.events += 1,
            }
        }
    }

    fn route(&mut self, changed: &[IpNet], interface: &str) {
        let destinations = self.core.take_destinations(changed);
        self.work.look_ups += destinations.len();
        let route = |destination| (destination, Some(interface.into()));
        self.core.handle_routes(destinations.into_iter().map(route));
        self.drain();
    }

    fn reload(&mut self, requests: Vec<Request>) {
        self.core.set_standing(requests).unwrap();
        self.route(&[], "eth0");
        self.core.handle_tick();
        self.drain();
    }
}

/// The work of `operation`, which must not depend on the size of the host.
#[track_caller]
fn work_of(set_up: impl Fn(&mut Host), operation: impl Fn(&mut Host)) -> Work {
    let [few, many] = [200, 2000].map(|size| {
        let mut host = Host::new(size);
        set_up(&mut host);
        host.work = Work::default();
        host.calls.store(0, Relaxed);
        operation(&mut host);
        host.drain();
        host.work.model_calls = host.calls.load(Relaxed);
        host.work
    });
    assert_eq!(few, many);
    few
}

#[test]
fn a_delete_an_add_and_a_tick_touch_one_reservation() {
    let work = work_of(
        |host| host.fill(request),
        |host| {
            host.core.delete(&ROOT, Handle(8)).unwrap();
            host.drain();
            host.add(request(7));
            host.core.handle_tick();
        },
    );
    let expected = Work {
        model_calls: 3,
        look_ups: 0,
        installs: 1,
        removals: 1,
        events: 1,
    };
    assert_eq!(work, expected);
}

#[test]
fn a_route_is_looked_up_only_for_the_destinations_in_its_prefix() {
    for (prefixes, covered) in [
        ("192.0.2.0/24 ::/0", 0),
        ("10.0.0.9/32", 1),
        ("10.0.0.16/28 10.0.0.17/32 10.0.0.128/31", 18),
    ] {
        let prefixes: Vec<IpNet> = prefixes.split(' ').flat_map(str::parse).collect();
        let work = work_of(
            |host| host.fill(request),
            |host| host.route(&prefixes, "eth1"),
        );
        let expected = Work {
            model_calls: 3 * covered,
            look_ups: covered,
            installs: covered,
            removals: covered,
            events: covered,
        };
        assert_eq!(work, expected);
    }
}

#[test]
fn a_reload_touches_only_what_differs() {
    let all = |host: &Host| (0..host.size).map(request).collect::<Vec<_>>();
    let change_one = |host: &mut Host| {
        let mut requests = all(host);
        requests[5].flows = request(1 << 20).flows;
        host.reload(requests);
    };
    let work = work_of(|host| host.reload(all(host)), change_one);
    let expected = Work {
        model_calls: 2,
        look_ups: 1,
        installs: 1,
        removals: 0,
        events: 1,
    };
    assert_eq!(work, expected);
}

fn urgent(kbit: u64) -> Request {
    let mut urgent = request(1 << 20);
    urgent.demand = Flowspec::controlled_load(Rate::from_kbit(kbit)).into();
    urgent.demand.priority = 1;
    urgent
}

#[test]
fn a_higher_priority_on_a_full_link_looks_only_at_those_that_give_way() {
    let work = work_of(|host| host.fill(request), |host| host.add(urgent(5 * KBIT)));
    assert_eq!([work.installs, work.removals, work.events], [1, 5, 5]);

    let elastic = |number| {
        let mut elastic = request(number);
        elastic.demand.min_rate = Some(Rate::from_kbit(KBIT / 2));
        elastic
    };
    let work = work_of(|host| host.fill(elastic), |host| host.add(urgent(5 * KBIT)));
    assert_eq!([work.installs, work.removals, work.events], [11, 0, 10]);
}
