//! Priorities and elastic reservations on one link, whose bandwidth, memory and delay test can
//! each run out. Time passes only as ticks.

use std::{collections::BTreeMap, time::Duration};

use intserv::{
    Bytes, Delay, Demand, Direction, ErrorTerms, Flowspec, Handle, Rate, Service, Treatment,
};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use qos_core::*;

const LINK: &str = "eth0";
const ROOT: Owner = Owner {
    connection: 1,
    uid: 0,
    pid: 1,
    privileged: true,
};
const USER: Owner = Owner {
    connection: 2,
    uid: 1000,
    pid: 2,
    privileged: false,
};
const AMPLE_MEMORY: Bytes = Bytes::new(1 << 30);

/// One FIFO for the sessions that name a delay: all their bursts must pass within each bound.
struct Fifo {
    capacity: Capacity,
    booked: Vec<(Duration, Bytes)>,
}

fn hurry(load: &Load) -> Option<(Duration, Bytes)> {
    match load.delay {
        Delay::AtMost(bound) => Some((bound, load.flowspec.tspec().burst)),
        Delay::Any | Delay::Advertised => None,
    }
}

fn is_in_time(bandwidth: Rate, sessions: &[(Duration, Bytes)]) -> bool {
    let bursts = Bytes::new(sessions.iter().map(|(_, burst)| burst.get()).sum());
    let wait = bandwidth.time_for(bursts);
    sessions.iter().all(|(bound, _)| wait <= *bound)
}

impl Model for Fifo {
    fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    fn error_terms(&self) -> ErrorTerms {
        ErrorTerms::default()
    }

    fn queue_of(&self, service: Service) -> Result<String, Refusal> {
        Ok(service.to_string())
    }

    fn plan(&self, load: &Load) -> Result<Plan, PlanError> {
        let mut sessions = self.booked.clone();
        sessions.extend(hurry(load));
        if !is_in_time(self.capacity.bandwidth, &sessions) {
            return Err(PlanError::Delay);
        }
        Ok(Plan {
            buffers: load.flowspec.tspec().burst.get().div_ceil(1500),
            delay_bound: hurry(load).map_or(Duration::ZERO, |(bound, _)| bound),
            burst_rate: Rate::ZERO,
            schedule: Schedule::new(()),
        })
    }

    fn admits(&self, grant: &Grant) -> bool {
        self.plan(grant.load()).is_ok()
    }

    fn book(&mut self, grant: &Grant) {
        self.booked.extend(hurry(grant.load()));
    }

    fn release(&mut self, grant: &Grant) {
        if let Some(session) = hurry(grant.load()) {
            let place = self.booked.iter().position(|one| *one == session);
            self.booked.remove(place.expect("it was never booked"));
        }
    }
}

fn rigid(kbit: u64, priority: u8) -> Demand {
    Demand {
        priority,
        ..Flowspec::guaranteed(Rate::from_kbit(kbit)).into()
    }
}

fn elastic(kbit: u64, least_kbit: u64, priority: u8) -> Demand {
    Demand {
        min_rate: Some(Rate::from_kbit(least_kbit)),
        ..rigid(kbit, priority)
    }
}

fn within(millis: u64, demand: Demand) -> Demand {
    Demand {
        delay: Delay::AtMost(Duration::from_millis(millis)),
        ..demand
    }
}

fn request(demand: Demand) -> Request {
    Request {
        interface: None,
        direction: Direction::Out,
        flows: Vec::new(),
        senders: Senders::default(),
        demand,
        on_behalf_of: None,
        name: String::new(),
        key: 0,
    }
}

struct Bench {
    core: Manager,
    bandwidth: Rate,
    memory: Bytes,
    installed: BTreeMap<Slot, Grant>,
    /// Those of the last step.
    events: Vec<Event>,
}

impl Bench {
    fn new(mbit: u64, memory: Bytes) -> Self {
        let mut bench = Self {
            core: Manager::new(7),
            bandwidth: Rate::ZERO,
            memory,
            installed: BTreeMap::new(),
            events: Vec::new(),
        };
        bench.core.set_quota(Quota {
            reservations: 9,
            rate: Rate::from_mbit(9),
            memory: AMPLE_MEMORY,
            priority: 2,
        });
        bench.set_link(mbit, LinkChange::Started);
        bench
    }

    fn set_link(&mut self, mbit: u64, change: fn(Box<dyn Model>) -> LinkChange) {
        self.bandwidth = Rate::from_mbit(mbit);
        let share = Share {
            min: Rate::ZERO,
            max: self.bandwidth,
        };
        let capacity = Capacity {
            interface: LINK.into(),
            bandwidth: self.bandwidth,
            control: Rate::ZERO,
            shares: Shares {
                guaranteed: share,
                controlled_load: share,
                best_effort: share,
            },
            memory: self.memory,
            mtu: 1500,
            framing: 0,
        };
        let booked = Vec::new();
        let model = Box::new(Fifo { capacity, booked });
        self.core.handle_link(LINK, change(model));
        self.drain();
    }

    fn bounce(&mut self) {
        let down = LinkChange::OutOfService("down".into());
        self.core.handle_link(LINK, down);
        self.drain();
        self.tick();
        self.set_link(self.bandwidth.bps() / 1_000_000, LinkChange::Started);
    }

    fn install(&mut self, placement: Placement) -> Handle {
        let session = &placement.session;
        self.installed.insert(session.slot, session.grant.clone());
        self.core.complete(placement, Ok(())).unwrap().handle
    }

    fn drain(&mut self) {
        self.events.clear();
        while let Some(action) = self.core.poll_action() {
            match action {
                Action::Install(placement) => drop(self.install(*placement)),
                Action::Remove { slot, .. } => drop(self.installed.remove(&slot)),
                Action::Notify(event) => self.events.push(*event),
            }
        }
    }

    fn place(&mut self, placement: Result<Placement, Error>) -> Result<Handle, Error> {
        let outcome = placement.map(|placement| self.install(placement));
        self.drain();
        outcome
    }

    fn add_for(&mut self, owner: Owner, demand: Demand) -> Result<Handle, Error> {
        let placement = self.core.add(owner, request(demand), None);
        self.place(placement)
    }

    fn add(&mut self, demand: Demand) -> Handle {
        self.add_for(ROOT, demand).unwrap()
    }

    fn modify(&mut self, handle: Handle, demand: Demand) -> Result<Handle, Error> {
        let update = Update {
            demand: Some(demand),
            flows: None,
        };
        let placement = self.core.modify(&ROOT, handle, update, None);
        self.place(placement)
    }

    fn delete(&mut self, handle: Handle) {
        self.core.delete(&ROOT, handle).unwrap();
        self.drain();
    }

    fn tick(&mut self) {
        self.core.handle_tick();
        self.drain();
    }

    fn all(&self) -> Vec<Reservation> {
        self.core.list(&ROOT, Handle(0)).cloned().collect()
    }

    /// What the engine gives a reservation, in kbit/s.
    fn rate_of(&self, reservation: &Reservation) -> u64 {
        let grant = self.installed.get(&reservation.slot);
        grant.map_or(0, |grant| grant.flowspec.rate().bps() / 1000)
    }

    /// The same for all, oldest first.
    fn rates(&self) -> Vec<u64> {
        self.all().iter().map(|one| self.rate_of(one)).collect()
    }

    fn check_that_all_fits(&self) {
        let grants = || self.installed.values();
        assert!(self.rates().iter().sum::<u64>() * 1000 <= self.bandwidth.bps());
        assert!(grants().map(|grant| grant.pool.get()).sum::<u64>() <= self.memory.get());
        let hurried: Vec<_> = grants().filter_map(|grant| hurry(grant.load())).collect();
        assert!(is_in_time(self.bandwidth, &hurried));
    }
}

#[test]
fn an_urgent_request_shrinks_before_it_suspends_and_all_return() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    let video = bench.add(elastic(6000, 2000, 2));
    bench.add(rigid(4000, 1));

    let first = bench.add(rigid(3000, 9));
    assert_eq!(bench.rates(), [3000, 4000, 3000]);
    let [event] = &bench.events[..] else {
        panic!("{:?}", bench.events);
    };
    assert_eq!(event.reservation.handle, video);
    assert_eq!(event.kind, EventKind::Changed);
    assert_eq!(event.reason, Reason::Yielded { priority: 9 });

    // The elastic one has only 1000 left to give, and gets what the rigid one leaves over.
    let second = bench.add(rigid(2000, 9));
    assert_eq!(bench.rates(), [5000, 0, 3000, 2000]);
    bench.delete(second);
    bench.delete(first);
    assert_eq!(bench.rates(), [6000, 4000]);
}

#[test]
fn the_lowest_and_newest_go_first_and_no_more_than_is_needed() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    for demand in [
        rigid(3000, 1),
        rigid(3000, 1),
        rigid(1000, 0),
        rigid(3000, 2),
    ] {
        bench.add(demand);
    }
    bench.add(rigid(3000, 3));
    assert_eq!(bench.rates(), [3000, 0, 1000, 3000, 3000]);
    assert_eq!(bench.events.len(), 1);
    assert!(bench.events[0].reason.is_preemption());
}

#[test]
fn a_request_that_cannot_fit_disturbs_nobody_and_learns_the_most_it_could_have() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    bench.add(elastic(4000, 1000, 0));
    bench.add(elastic(6000, 1000, 5));
    let refusal = Refusal::Bandwidth {
        interface: LINK.into(),
        service: Service::Guaranteed,
        asked: Rate::from_mbit(5),
        free: Rate::from_mbit(4),
    };
    assert_eq!(bench.add_for(ROOT, rigid(5000, 5)), Err(refusal.into()));
    assert!(bench.events.is_empty());
    assert_eq!(bench.rates(), [4000, 6000]);
}

#[test]
fn a_request_that_the_engine_refuses_disturbs_nobody() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    bench.add(rigid(10_000, 0));
    let placement = bench.core.add(ROOT, request(rigid(5000, 5)), None);
    let failure = Err(Error::Install("no".into()));
    assert!(bench.core.complete(placement.unwrap(), failure).is_err());
    bench.drain();
    assert!(bench.events.is_empty());
    let ledger = bench.core.ledger(LINK).unwrap();
    assert_eq!(ledger.held(Service::Guaranteed), Rate::from_mbit(10));
}

#[test]
fn an_elastic_request_starts_with_what_there_is_and_grows() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    let other = bench.add(rigid(7000, 0));
    bench.add(elastic(8000, 2000, 0));
    assert_eq!(bench.rates(), [7000, 3000]);
    bench.modify(other, rigid(5000, 0)).unwrap();
    assert_eq!(bench.rates(), [5000, 5000]);
    bench.delete(other);
    assert_eq!(bench.rates(), [8000]);
}

#[test]
fn memory_is_room() {
    // 2400 kbit/s take 20 buffers, and there are 30.
    let mut bench = Bench::new(100, Bytes::new(30 * 1564));
    bench.add(elastic(2400, 600, 0));
    let urgent = bench.add(rigid(2400, 1));
    assert_eq!(bench.rates(), [1200, 2400]);
    bench.delete(urgent);
    assert_eq!(bench.rates(), [2400]);
}

#[test]
fn the_delay_test_is_room_and_only_those_in_the_way_give_it() {
    // The link sends 25 kB in 20 ms, which is the burst of 2000 kbit/s.
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    bench.add(within(20, rigid(1500, 1)));
    bench.add(rigid(1000, 0));
    bench.add(elastic(1000, 500, 0));
    let urgent = bench.add(within(20, rigid(1000, 2)));
    assert_eq!(bench.rates(), [0, 1000, 1000, 1000]);
    assert_eq!(bench.events.len(), 1);
    bench.delete(urgent);
    assert_eq!(bench.rates(), [1500, 1000, 1000]);
}

#[test]
fn a_shrunken_link_shrinks_the_elastic_and_then_suspends_the_lowest() {
    let mut bench = Bench::new(20, AMPLE_MEMORY);
    bench.add(rigid(4000, 0));
    bench.add(elastic(8000, 2000, 0));
    bench.add(rigid(3000, 7));
    for (mbit, expected) in [
        (12, [4000, 5000, 3000]),
        (8, [4000, 0, 3000]),
        (6, [0, 3000, 3000]),
        (4, [0, 0, 3000]),
        (20, [4000, 8000, 3000]),
    ] {
        bench.set_link(mbit, LinkChange::Retuned);
        assert_eq!(bench.rates(), expected, "{mbit} Mbit/s");
        assert!(bench.events.iter().all(|one| !one.reason.is_preemption()));
    }
}

#[test]
fn standing_reservations_preempt_are_preempted_and_need_no_order() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    bench.add(rigid(8000, 0));
    let named = |name: &str, demand| Request {
        name: name.into(),
        ..request(demand)
    };
    let standing = vec![
        named("video", elastic(9000, 1000, 1)),
        named("voice", rigid(3000, 1)),
    ];
    bench.core.set_standing(standing).unwrap();
    bench.drain();
    assert_eq!(bench.rates(), [0, 7000, 3000]);
    let urgent = bench.add(rigid(4000, 2));
    assert_eq!(bench.rates(), [0, 3000, 3000, 4000]);
    bench.delete(urgent);
    assert_eq!(bench.rates(), [0, 7000, 3000]);
}

#[test]
fn a_cap_holds_no_room_and_is_never_preempted() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    let limit = Some(Rate::from_mbit(6));
    let cap = bench.add(Demand::unreserved(Treatment::BestEffort, limit));
    bench.add(rigid(10_000, 0));
    bench.add(rigid(10_000, 1));
    assert!(bench.events.iter().all(|one| one.reservation.handle != cap));
}

#[test]
fn a_user_has_a_ceiling_on_priority_and_a_shrunken_rate_counts_in_full() {
    let mut bench = Bench::new(10, AMPLE_MEMORY);
    let too_high = Err(Refusal::PriorityQuota { asked: 3, most: 2 }.into());
    assert_eq!(bench.add_for(USER, rigid(100, 3)), too_high);
    let video = bench.add_for(USER, elastic(8000, 1000, 2)).unwrap();
    assert_eq!(bench.modify(video, elastic(8000, 1000, 3)), too_high);

    bench.add(rigid(7000, 3));
    let over = Refusal::RateQuota {
        asked: Rate::from_mbit(2),
        free: Rate::from_mbit(1),
    };
    assert_eq!(bench.add_for(USER, rigid(2000, 2)), Err(over.into()));
}

#[derive(Debug, Clone)]
enum Step {
    Add(Demand),
    Modify(usize, Demand),
    Delete(usize),
    Retune(u64),
    Bounce,
}

prop_compose! {
    fn any_demand()(kbit in 100..6000u64, priority in 0..4u8, least_percent in option::of(5..100u64),
                    delay in option::weighted(0.3, 20..200u64)) -> Demand {
        let demand = match least_percent {
            Some(percent) => elastic(kbit, kbit * percent / 100, priority),
            None => rigid(kbit, priority),
        };
        delay.map_or(demand, |millis| within(millis, demand))
    }
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => any_demand().prop_map(Step::Add),
        2 => (0..99usize, any_demand()).prop_map(|(pick, demand)| Step::Modify(pick, demand)),
        3 => (0..99usize).prop_map(Step::Delete),
        1 => (3..20u64).prop_map(Step::Retune),
        1 => Just(Step::Bounce),
    ]
}

fn any_memory() -> impl Strategy<Value = Bytes> {
    prop_oneof![Just(AMPLE_MEMORY), Just(Bytes::new(120_000))]
}

impl Bench {
    fn pick(&self, number: usize) -> Option<Handle> {
        let all = self.all();
        all.get(number % all.len().max(1)).map(|one| one.handle)
    }

    fn modified_by(&self, step: &Step) -> Option<Handle> {
        match *step {
            Step::Modify(number, _) => self.pick(number),
            _ => None,
        }
    }

    /// Returns whether the step was taken, and not refused.
    fn take(&mut self, step: &Step) -> bool {
        self.events.clear();
        match *step {
            Step::Add(demand) => return self.add_for(ROOT, demand).is_ok(),
            Step::Modify(number, demand) => {
                let handle = self.pick(number);
                return handle.is_some_and(|handle| self.modify(handle, demand).is_ok());
            }
            Step::Delete(number) => self
                .pick(number)
                .into_iter()
                .for_each(|one| self.delete(one)),
            Step::Retune(mbit) => self.set_link(mbit, LinkChange::Retuned),
            Step::Bounce => self.bounce(),
        }
        true
    }

    fn rates_by_handle(&self) -> BTreeMap<Handle, u64> {
        let all = self.all();
        all.iter()
            .map(|one| (one.handle, self.rate_of(one)))
            .collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 300, ..Default::default() })]

    #[test]
    fn no_equal_or_higher_priority_is_ever_disturbed(memory in any_memory(), steps in vec(any_step(), 1..50)) {
        let mut bench = Bench::new(12, memory);
        for step in steps {
            let before = bench.rates_by_handle();
            let modified = bench.modified_by(&step);
            let was_taken = bench.take(&step);
            bench.check_that_all_fits();
            let after = bench.rates_by_handle();
            if !was_taken || matches!(step, Step::Bounce) {
                prop_assert_eq!(&before, &after);
                prop_assert!(was_taken || bench.events.is_empty());
            }
            if matches!(step, Step::Retune(_)) {
                continue;
            }
            let all = bench.all();
            let had = |one: &Reservation| before.get(&one.handle).copied().unwrap_or(0);
            let winners = all.iter().filter(|one| after[&one.handle] > had(one) || Some(one.handle) == modified);
            let highest = winners.map(|one| one.request.demand.priority).max();
            for loser in all.iter().filter(|one| after[&one.handle] < had(one) && Some(one.handle) != modified) {
                let priority = loser.request.demand.priority;
                prop_assert!(Some(priority) < highest);
                if let Step::Add(demand) = step {
                    prop_assert!(priority < demand.priority);
                }
            }
        }
    }

    #[test]
    fn nothing_flaps_and_each_new_rate_is_told_once(memory in any_memory(), steps in vec(any_step(), 1..50)) {
        let mut bench = Bench::new(12, memory);
        for step in steps.iter().filter(|step| !matches!(step, Step::Bounce)) {
            let before = bench.rates_by_handle();
            let modified = bench.modified_by(step);
            bench.take(step);
            let after = bench.rates_by_handle();
            for (handle, old) in &before {
                let events = bench.events.iter().filter(|one| one.reservation.handle == *handle);
                let told: Vec<u64> = events
                    .map(|event| event.reservation.grant_in_force().map_or(0, |grant| grant.flowspec.rate().bps() / 1000))
                    .collect();
                match after.get(handle) {
                    // It hears of its change, and may then lose room with its old priority.
                    Some(new) if Some(*handle) == modified => prop_assert_eq!(told.last().unwrap_or(old), new),
                    Some(new) if new != old => prop_assert_eq!(told, [*new]),
                    Some(_) => prop_assert!(told.is_empty()),
                    None => {}
                }
            }
            // Neither time, nor a link that is set up again as it was, changes anybody's rate.
            for _ in 0..3 {
                bench.tick();
                prop_assert!(bench.events.is_empty());
            }
            bench.set_link(bench.bandwidth.bps() / 1_000_000, LinkChange::Retuned);
            prop_assert_eq!(bench.rates_by_handle(), after);
            prop_assert!(bench.events.is_empty());
        }
    }

    #[test]
    fn all_who_were_whole_are_whole_again_once_the_urgent_have_gone(
        memory in any_memory(), first in vec(any_demand(), 1..10), urgent in vec(any_demand(), 1..5),
    ) {
        let mut bench = Bench::new(12, memory);
        for demand in first {
            // Each is asked for in full and preempts nobody, and only then becomes what it is.
            let plain = Demand { priority: 0, min_rate: None, ..demand };
            if let Ok(handle) = bench.add_for(ROOT, plain) {
                bench.modify(handle, demand).unwrap();
            }
        }
        let whole = bench.rates();
        let urgent = urgent.into_iter().map(|demand| Demand { priority: demand.priority + 2, ..demand });
        let handles: Vec<Handle> = urgent.filter_map(|demand| bench.add_for(ROOT, demand).ok()).collect();
        for handle in handles {
            bench.delete(handle);
        }
        prop_assert_eq!(bench.rates(), whole);
    }
}
