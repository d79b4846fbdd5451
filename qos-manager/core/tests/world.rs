//! The core under random requests, disconnections, reloads, and link and route changes. A mock
//! driver keeps what engines would hold and what each owner has been told.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use intserv::{
    Bytes, Endpoint, ErrorTerms, FlowPattern, Flowspec, Handle, Protocol, Rate, Service, Tspec,
};
use ipnet::IpNet;
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use qos_core::*;

const LINKS: [&str; 2] = ["eth0", "eth1"];
const QUOTA: Quota = Quota {
    reservations: 3,
    rate: Rate::from_mbit(4),
    memory: Bytes::new(1 << 20),
    priority: 1,
};

/// An engine whose bounds depend on the link's rate, as real ones do.
struct Wire(Capacity);

fn wire(name: &str, mbit: u64) -> Box<dyn Model> {
    let bandwidth = Rate::from_mbit(mbit);
    let share = Share {
        min: Rate::ZERO,
        max: bandwidth,
    };
    Box::new(Wire(Capacity {
        interface: name.into(),
        bandwidth,
        control: Rate::ZERO,
        shares: Shares {
            guaranteed: share,
            controlled_load: share,
            best_effort: share,
        },
        memory: Bytes::new(4 << 20),
        mtu: 1500,
        framing: 14,
    }))
}

impl Model for Wire {
    fn capacity(&self) -> &Capacity {
        &self.0
    }

    fn error_terms(&self) -> ErrorTerms {
        ErrorTerms::default()
    }

    fn queue_of(&self, service: Service) -> Result<String, Refusal> {
        Ok(service.to_string())
    }

    fn plan(&self, load: &Load) -> Result<Plan, PlanError> {
        Ok(Plan {
            buffers: load.flowspec.tspec().burst.get() / 200,
            delay_bound: match load.flowspec.service() {
                Service::Guaranteed => load.fluid_delay() + self.0.bandwidth.time_for(1500.into()),
                Service::ControlledLoad => Duration::ZERO,
            },
            burst_rate: Rate::ZERO,
            schedule: Schedule::new(()),
        })
    }

    fn admits(&self, _: &Grant) -> bool {
        true
    }

    fn book(&mut self, _: &Grant) {}

    fn release(&mut self, _: &Grant) {}
}

/// Connections 1 and 2 are root's, 3 and 4 one user's, and 5 another's.
fn client(connection: u64) -> Owner {
    let uid = [0, 0, 1000, 1000, 1001][connection as usize - 1];
    Owner {
        connection,
        uid,
        pid: 1,
        privileged: uid == 0,
    }
}

fn address(host: u8) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, host).into()
}

fn flow(host: u8, port: u16) -> FlowPattern {
    let to = Endpoint::new(Some(address(host)), port);
    FlowPattern::new(Protocol::UDP, Endpoint::ANY, to)
}

fn request(flows: Vec<FlowPattern>, flowspec: Flowspec) -> Request {
    Request {
        direction: intserv::Direction::Out,
        interface: None,
        flows,
        demand: flowspec.into(),
        senders: qos_core::Senders::default(),
        on_behalf_of: None,
        name: String::new(),
        key: 0,
    }
}

#[derive(Debug, Clone)]
enum Step {
    Add(u64, Request),
    Modify(u64, usize, Request),
    Delete(u64, usize),
    Disconnect(u64),
    Reload(Vec<Option<Request>>),
    /// A bandwidth, or none if it is down.
    Link(usize, Option<u64>),
    Restart(usize),
    Unmanage(usize),
    Route(u8, Option<usize>),
    LosePort(usize),
    Tick,
}

impl Step {
    fn make_all_equal_and_rigid(&mut self) {
        let requests = match self {
            Self::Add(_, request) | Self::Modify(_, _, request) => vec![request],
            Self::Reload(requests) => requests.iter_mut().flatten().collect(),
            _ => Vec::new(),
        };
        for request in requests {
            request.demand.priority = 0;
            request.demand.min_rate = None;
        }
    }
}

prop_compose! {
    fn any_request()(flows in vec((0..3u8, 1..12u16), 1..3), kbit in 1..5000u64, is_guaranteed: bool,
                     min_packet in prop_oneof![Just(64), Just(1000), 1..64u32],
                     pinned in option::weighted(0.2, 0..2usize), priority in 0..3u8,
                     least_percent in option::weighted(0.4, 1..100u64)) -> Request {
        let service = if is_guaranteed { Service::Guaranteed } else { Service::ControlledLoad };
        let tspec = Tspec { min_packet, ..Tspec::new(Rate::from_kbit(kbit)) };
        let mut flows: Vec<_> = flows.into_iter().map(|(host, port)| flow(host, port)).collect();
        flows.dedup();
        let mut request = request(flows, Flowspec::new(service, tspec));
        request.interface = pinned.map(|link| LINKS[link].into());
        request.demand.priority = priority;
        request.demand.min_rate = least_percent.map(|percent| Rate::from_kbit((kbit * percent).div_ceil(100)));
        request
    }
}

fn any_step() -> impl Strategy<Value = Step> {
    let connection = || 1..6u64;
    prop_oneof![
        8 => (connection(), any_request()).prop_map(|(who, request)| Step::Add(who, request)),
        3 => (connection(), 0..99usize, any_request()).prop_map(|(who, pick, new)| Step::Modify(who, pick, new)),
        1 => (connection(), 0..99usize).prop_map(|(who, pick)| Step::Delete(who, pick)),
        1 => connection().prop_map(Step::Disconnect),
        1 => vec(option::of(any_request()), 3).prop_map(Step::Reload),
        3 => (0..2usize, option::weighted(0.8, 2..20u64)).prop_map(|(link, mbit)| Step::Link(link, mbit)),
        1 => (0..2usize).prop_map(Step::Restart),
        1 => (0..2usize).prop_map(Step::Unmanage),
        2 => (0..3u8, option::weighted(0.8, 0..2usize)).prop_map(|(host, link)| Step::Route(host, link)),
        1 => (0..99usize).prop_map(Step::LosePort),
        2 => Just(Step::Tick),
    ]
}

/// All that an owner can know of a reservation in force.
#[derive(Debug, Clone, PartialEq)]
struct Promise {
    interface: String,
    flows: Vec<FlowPattern>,
    flowspec: Flowspec,
    delay_bound: Duration,
}

fn promise(reservation: &Reservation) -> Option<Promise> {
    let grant = reservation.grant_in_force()?;
    Some(Promise {
        interface: reservation.interface.clone(),
        flows: reservation.request.flows.clone(),
        flowspec: grant.flowspec,
        delay_bound: grant.delay_bound,
    })
}

struct World {
    core: Manager,
    /// The bandwidth of each link that is in service.
    links: BTreeMap<&'static str, u64>,
    routes: HashMap<IpAddr, String>,
    installed: BTreeMap<(String, Slot), Session>,
    /// What each client believes.
    told: BTreeMap<Handle, Option<Promise>>,
    /// The clients' events in this step.
    events: Vec<Handle>,
    installs_fail: bool,
}

impl World {
    fn new() -> Self {
        let mut world = Self {
            core: Manager::new(7),
            links: BTreeMap::new(),
            routes: (0..3)
                .map(|host| (address(host), LINKS[0].into()))
                .collect(),
            installed: BTreeMap::new(),
            told: BTreeMap::new(),
            events: Vec::new(),
            installs_fail: false,
        };
        world.core.set_quota(QUOTA);
        world.core.set_interfaces(LINKS.map(String::from).into());
        for link in 0..LINKS.len() {
            world.take(Step::Link(link, Some(20)));
        }
        world
    }

    fn all(&self) -> Vec<Reservation> {
        self.core.list(&Owner::CONFIG, Handle(0)).cloned().collect()
    }

    fn pick(&self, number: usize) -> Option<Reservation> {
        let all = self.all();
        all.get(number % all.len().max(1)).cloned()
    }

    fn route(&self, request: &Request) -> Option<String> {
        self.routes.get(&request.flows[0].to.address()?).cloned()
    }

    fn read_routes(&mut self, changed: &[IpNet]) {
        let destinations = self.core.take_destinations(changed).into_iter();
        let route = |destination| (destination, self.routes.get(&destination).cloned());
        self.core.handle_routes(destinations.map(route));
    }

    fn install(&mut self, placement: Placement) -> Result<Reservation, Error> {
        if self.installs_fail {
            return self
                .core
                .complete(placement, Err(Error::Install("no".into())));
        }
        let place = (placement.interface.clone(), placement.session.slot);
        self.installed.insert(place, placement.session.clone());
        self.core.complete(placement, Ok(()))
    }

    fn add(&mut self, connection: u64, request: Request) -> Result<Reservation, Error> {
        let route = self.route(&request);
        let placement = self.core.add(client(connection), request, route)?;
        let added = self.install(placement)?;
        self.told.insert(added.handle, promise(&added));
        Ok(added)
    }

    fn has_moved(one: &Reservation, before: &[Reservation]) -> bool {
        let was_elsewhere =
            |old: &Reservation| old.handle == one.handle && old.interface != one.interface;
        before.iter().any(was_elsewhere)
    }

    fn lose_engine(&mut self, link: usize) {
        self.installed.retain(|(name, _), _| name != LINKS[link]);
    }

    fn take(&mut self, step: Step) {
        self.events.clear();
        match step {
            Step::Add(connection, request) => drop(self.add(connection, request)),
            Step::Modify(connection, number, new) => {
                let route = self.route(&new);
                let update = Update {
                    demand: Some(new.demand),
                    flows: Some(new.flows),
                };
                let handle = self.pick(number).map_or(Handle(0), |one| one.handle);
                if let Ok(placement) = self.core.modify(&client(connection), handle, update, route)
                {
                    drop(self.install(placement));
                }
            }
            Step::Delete(connection, number) => {
                let handle = self.pick(number).map_or(Handle(0), |one| one.handle);
                drop(self.core.delete(&client(connection), handle));
            }
            Step::Disconnect(connection) => self.core.handle_disconnect(connection),
            Step::Reload(requests) => {
                let named = requests
                    .into_iter()
                    .enumerate()
                    .filter_map(|(number, request)| {
                        let name = number.to_string();
                        Some(Request { name, ..request? })
                    });
                self.core.set_standing(named.collect()).unwrap();
                self.read_routes(&[]);
            }
            Step::Link(link, Some(mbit)) => {
                let name = LINKS[link];
                let change = match self.links.insert(name, mbit) {
                    Some(_) => LinkChange::Retuned(wire(name, mbit)),
                    None => LinkChange::Started(wire(name, mbit)),
                };
                self.core.handle_link(name, change);
            }
            Step::Link(link, None) => {
                self.links.remove(LINKS[link]);
                self.core
                    .handle_link(LINKS[link], LinkChange::OutOfService("down".into()));
            }
            Step::Restart(link) => {
                let name = LINKS[link];
                self.lose_engine(link);
                let mbit = *self.links.entry(name).or_insert(20);
                self.core
                    .handle_link(name, LinkChange::Started(wire(name, mbit)));
            }
            Step::Unmanage(link) => {
                self.lose_engine(link);
                self.links.remove(LINKS[link]);
                self.core.handle_link(LINKS[link], LinkChange::Removed);
            }
            Step::Route(host, link) => {
                self.routes.remove(&address(host));
                self.routes
                    .extend(link.map(|link| (address(host), LINKS[link].into())));
                self.read_routes(&[address(host).into()]);
            }
            Step::LosePort(number) => {
                if let Some(one) = self.pick(number).filter(|one| !one.owner.privileged) {
                    self.core
                        .handle_lost_ports(one.handle, &one.request.flows[..1]);
                    self.read_routes(&[]);
                }
            }
            Step::Tick => self.core.handle_tick(),
        }
        while let Some(action) = self.core.poll_action() {
            match action {
                Action::Install(placement) => drop(self.install(*placement)),
                Action::Remove {
                    interface, slot, ..
                } => drop(self.installed.remove(&(interface, slot))),
                Action::Notify(event) => self.hear(&event),
            }
        }
    }

    fn hear(&mut self, event: &Event) {
        let reservation = &event.reservation;
        if reservation.owner == Owner::CONFIG {
            return;
        }
        self.events.push(reservation.handle);
        let before = self
            .told
            .remove(&reservation.handle)
            .expect("an event for a stranger");
        match event.kind {
            EventKind::Ended => return,
            EventKind::Resumed => assert!(before.is_none()),
            EventKind::Changed | EventKind::Suspended => assert!(before.is_some()),
        }
        let now = promise(reservation);
        assert_eq!(now.is_none(), event.kind == EventKind::Suspended);
        self.told.insert(reservation.handle, now);
    }

    fn check_ledgers(&self) {
        for name in LINKS {
            let on_link = self.installed.iter().filter(|((link, _), _)| link == name);
            let sessions: Vec<&Session> = on_link.map(|(_, session)| session).collect();
            let Some(ledger) = self.core.ledger(name) else {
                assert!(sessions.is_empty() && !self.links.contains_key(name));
                continue;
            };
            let mut total = 0;
            for service in [Service::Guaranteed, Service::ControlledLoad] {
                let grants = sessions.iter().map(|session| &session.grant);
                let of_service = grants.filter(|grant| grant.flowspec.service() == service);
                let sum: u64 = of_service.map(|grant| grant.link_rate.bps()).sum();
                assert_eq!(ledger.held(service).bps(), sum);
                total += sum;
            }
            assert!(total <= self.links[name] * 1_000_000);
            let pools: u64 = sessions
                .iter()
                .map(|session| session.grant.pool.get())
                .sum();
            assert_eq!(ledger.memory_used().get(), pools);
            assert!(pools <= ledger.model().capacity().memory.get());
            let mut claims: Vec<_> = sessions.iter().flat_map(|one| &one.selectors).collect();
            claims.sort();
            assert!(claims.windows(2).all(|pair| pair[0] != pair[1]));
            // No user is promised a flow that root has.
            for claim in claims.iter().filter(|one| one.sender != Sender::Anybody) {
                assert!(!claims.contains(&&claim.flow.into()));
            }
        }
    }

    /// What is in force is installed where its packets go, and is what its owner believes.
    fn check_promises(&self) {
        let all = self.all();
        let in_force: Vec<_> = all
            .iter()
            .filter_map(|one| Some((one, promise(one)?)))
            .collect();
        assert_eq!(in_force.len(), self.installed.len());
        for (one, promise) in in_force {
            let session = &self.installed[&(promise.interface.clone(), one.slot)];
            let flows: Vec<_> = session.selectors.iter().map(|one| one.flow).collect();
            assert_eq!(flows, promise.flows);
            let rate = session.grant.flowspec.rate();
            assert!(one.request.demand.rates().contains(&rate));
            let shrunk = one.request.demand.shrunk_to(rate);
            assert_eq!(session.grant.flowspec, shrunk.flowspec);
            assert_eq!(session.user, one.owner.user());
            let egress = one.request.interface.clone().or(self.route(&one.request));
            assert_eq!(egress, Some(promise.interface));
        }
        let of_clients = all.iter().filter(|one| one.owner != Owner::CONFIG);
        let truth: BTreeMap<_, _> = of_clients.map(|one| (one.handle, promise(one))).collect();
        assert_eq!(truth, self.told);
    }

    fn check_nobody_is_told_twice(&self) {
        let mut events = self.events.clone();
        events.sort();
        assert!(events.windows(2).all(|pair| pair[0] != pair[1]));
    }

    fn check_quotas(&self) {
        for uid in [1000, 1001] {
            let held = self
                .installed
                .values()
                .filter(|session| session.user == Some(uid));
            let grants: Vec<_> = held.map(|session| &session.grant).collect();
            let link_rate: u64 = grants.iter().map(|grant| grant.link_rate.bps()).sum();
            let memory: u64 = grants.iter().map(|grant| grant.pool.get()).sum();
            assert!(grants.len() <= QUOTA.reservations && memory <= QUOTA.memory.get());
            // The quota's rate in 64-byte datagrams, and a few bits of rounding.
            assert!(link_rate <= QUOTA.rate.scale(64 + 14, 64).bps() + 10);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 800, ..Default::default() })]

    #[test]
    fn ledgers_match_the_engines_and_owners_know_the_truth(has_priorities: bool, steps in vec((any_step(), prop::bool::weighted(0.05)), 1..80)) {
        let mut world = World::new();
        for (mut step, installs_fail) in steps {
            if !has_priorities {
                step.make_all_equal_and_rigid();
            }
            let before = world.all();
            // Only a change to a link, or to the reservation itself, may take a promise away.
            let disturbs_others = matches!(step, Step::Link(..) | Step::Restart(_) | Step::Unmanage(_) | Step::Route(..) | Step::Disconnect(_));
            // A failed install suspends one that was to grow, but never harms anybody for a new one.
            let disturbs_others = disturbs_others || installs_fail && !matches!(step, Step::Add(..));
            let touches_one = matches!(step, Step::Modify(..) | Step::Delete(..) | Step::LosePort(_));
            let is_modify = matches!(step, Step::Modify(..));
            world.installs_fail = installs_fail;
            world.take(step);
            world.check_ledgers();
            world.check_promises();
            world.check_quotas();
            // What has been moved or modified may next have to yield: to a higher priority, or to
            // one of root's that returns to the room that it has left.
            if !(has_priorities || is_modify) {
                world.check_nobody_is_told_twice();
            }
            let kept = |one: &&Reservation| world.told.get(&one.handle) == Some(&promise(one));
            let of_clients = before.iter().filter(|one| one.owner != Owner::CONFIG && one.state == State::InForce);
            // And a user's flow gives way to root's.
            let roots = || world.installed.values().filter(|one| one.user.is_none()).flat_map(|one| &one.selectors);
            let gave_way = |one: &&Reservation| !one.owner.privileged && roots().any(|root| one.request.flows.contains(&root.flow));
            // And so does a lower priority, to one that has gained.
            let after = world.all();
            let taken = |all: &[Reservation], handle| {
                let one = all.iter().find(|one| one.handle == handle)?;
                one.grant_in_force().map(|grant| (grant.link_rate, grant.pool))
            };
            let has_gained = |one: &Reservation| match (taken(&before, one.handle), taken(&after, one.handle)) {
                (Some((old_rate, old_pool)), Some((rate, pool))) => rate > old_rate || pool > old_pool,
                (old, new) => old.is_none() && new.is_some(),
            };
            let winners = after.iter().filter(|one| has_gained(one) || World::has_moved(one, &before));
            let highest = winners.map(|one| one.request.demand.priority).max();
            let is_outranked = |one: &Reservation| Some(one.request.demand.priority) < highest;
            let disturbed = of_clients.filter(|one| !(kept(one) || gave_way(one) || has_gained(one) || is_outranked(one))).count();
            prop_assert!(disturbs_others || disturbed <= usize::from(touches_one));
        }
        for connection in 1..6 {
            world.take(Step::Disconnect(connection));
        }
        world.take(Step::Reload(Vec::new()));
        world.check_ledgers();
        prop_assert!(world.all().is_empty() && world.installed.is_empty());
    }
}

fn guaranteed(port: u16, kbit: u64) -> Request {
    request(
        vec![flow(0, port)],
        Flowspec::guaranteed(Rate::from_kbit(kbit)),
    )
}

#[test]
fn a_shrunken_link_suspends_the_newest_and_resumes_it_when_there_is_room() {
    let mut world = World::new();
    let old = world.add(1, guaranteed(1, 6000)).unwrap().handle;
    let new = world.add(2, guaranteed(2, 6000)).unwrap().handle;
    world.take(Step::Link(0, Some(10)));
    assert!(world.told[&old].is_some() && world.told[&new].is_none());
    world.take(Step::Tick);
    assert!(world.events.is_empty());
    world.take(Step::Disconnect(1));
    assert!(world.told[&new].is_some());
}

#[test]
fn a_quota_counts_what_small_packets_take_of_the_link() {
    let mut world = World::new();
    let tspec = Tspec {
        min_packet: 1,
        ..Tspec::new(Rate::from_kbit(1250))
    };
    let tiny = request(vec![flow(0, 1)], Flowspec::new(Service::Guaranteed, tspec));
    let expected = Refusal::CostQuota {
        cost: Rate::from_bps(15_384_615),
        free: QUOTA.rate,
    };
    assert_eq!(world.add(3, tiny).unwrap_err(), expected.into());
    world.add(3, guaranteed(1, 4000)).unwrap();
}

#[test]
fn a_user_sees_and_changes_only_their_own() {
    let mut world = World::new();
    let handle = world.add(3, guaranteed(1, 100)).unwrap().handle;
    let sees = |connection| world.core.list(&client(connection), Handle(0)).count();
    assert_eq!([sees(1), sees(4), sees(5)], [1, 1, 0]);
    assert_eq!(
        world.core.delete(&client(5), handle),
        Err(Error::NotFound(handle))
    );
    assert_eq!(world.core.delete(&client(4), handle), Ok(()));
}
