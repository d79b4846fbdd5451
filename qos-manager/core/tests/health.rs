//! The judge of health, against a shaped queue on a noisy machine, in virtual time.

use std::time::Duration;

use intserv::{Bytes, Flowspec, Rate, Time};
use proptest::{
    prelude::Rng,
    test_runner::{RngAlgorithm, TestRng},
};
use qos_core::health::{
    Breach, Excess, Health, LinkFaults, LinkReading, LinkWatch, Oversize, Promise, Reading,
    Traffic, Watch,
};

const RATE: Rate = Rate::from_mbit(4);
/// In bytes a millisecond: [`RATE`], and a link of 20 Mbit/s.
const R: u64 = 500;
const LINK: u64 = 2500;
const BURST: u64 = 100 * R;
const PACKET: u64 = 1000;
const SEEDS: u8 = 16;

fn promise() -> Promise {
    Promise {
        is_reserved: true,
        flowspec: Flowspec::guaranteed(RATE),
        delay_bound: Duration::from_millis(133),
    }
}

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

/// One session, a millisecond at a time.
struct World {
    random: TestRng,
    watch: Watch,
    now: u64,
    next_reading: u64,
    stalled_until: u64,
    /// What the link carries in a millisecond.
    link: u64,
    /// The packets at which the sender's socket blocks. `None` is a sender that nothing holds.
    socket: Option<u64>,
    /// What the sender wants to send and has not.
    unsent: u64,
    tokens: u64,
    link_tokens: u64,
    reading: Reading,
    changes: Vec<(u64, Health)>,
}

impl World {
    /// Even seeds are like the kernel engine, and odd ones like the user engine.
    fn new(seed: u8) -> Self {
        let mut random = TestRng::from_seed(RngAlgorithm::XorShift, &[seed + 1; 16]);
        Self {
            next_reading: random.next_u64() % 1000 + 1,
            random,
            watch: Watch::new(Time::ZERO),
            now: 0,
            stalled_until: 0,
            link: LINK,
            socket: seed.is_multiple_of(2).then_some(40),
            unsent: 0,
            tokens: BURST,
            link_tokens: 0,
            reading: Reading::default(),
            changes: Vec::new(),
        }
    }

    /// `offer` gives the bytes that the sender wants to send in each millisecond.
    fn run(&mut self, seconds: u64, offer: impl Fn(u64) -> u64) -> Vec<(u64, Health)> {
        let start = self.now;
        while self.now < start + 1000 * seconds {
            self.now += 1;
            self.unsent += offer(self.now);
            self.tokens = BURST.min(self.tokens + R);
            if self.now < self.stalled_until {
                continue;
            }
            // One timer in a hundred is 10 to 50 ms late.
            if self.random.next_u64().is_multiple_of(100) {
                self.stalled_until = self.now + 10 + self.random.next_u64() % 41;
            }
            self.move_packets();
            self.look(start);
        }
        self.unsent = 0;
        std::mem::take(&mut self.changes)
    }

    fn move_packets(&mut self) {
        const POOL: u64 = 781;
        let mut waiting = self.reading.backlog.packets;
        while self.unsent >= PACKET && self.socket.is_none_or(|most| waiting < most) {
            self.unsent -= PACKET;
            match waiting {
                POOL => self.reading.dropped += 1,
                _ => waiting += 1,
            }
        }
        self.link_tokens = (self.link_tokens + self.link).min(4 * PACKET);
        let leaving = waiting.min(self.tokens.min(self.link_tokens) / PACKET);
        self.tokens -= leaving * PACKET;
        self.link_tokens -= leaving * PACKET;
        self.reading.sent = packets(self.reading.sent.packets + leaving, PACKET);
        self.reading.backlog = packets(waiting - leaving, PACKET);
        if leaving > 0 && self.socket.is_some() {
            self.reading.tokens = Some(Bytes::new(self.tokens));
        }
    }

    fn look(&mut self, start: u64) {
        if self.now >= self.next_reading {
            self.next_reading += 1000;
            let faults = LinkFaults::default();
            let change = (self.watch).observe(at(self.now), &promise(), self.reading, &faults);
            self.changes
                .extend(change.map(|health| (self.now - start, health)));
        } else if self.random.next_u64().is_multiple_of(70) {
            self.watch.glance(self.reading.backlog.packets);
        }
    }
}

fn packets(packets: u64, size: u64) -> Traffic {
    Traffic {
        packets,
        bytes: packets * size,
    }
}

fn states(changes: &[(u64, Health)]) -> Vec<&'static str> {
    let name = |(_, health): &(u64, Health)| match health {
        Health::Kept => "kept",
        Health::Idle => "idle",
        Health::Overrun(_) => "overrun",
        Health::Broken(_) => "broken",
    };
    changes.iter().map(name).collect()
}

#[test]
fn conformant_senders_stay_kept_on_a_noisy_machine() {
    let senders: [fn(u64) -> u64; 4] = [
        |_| R * 98 / 100,
        |_| R / 50,
        // Whole bursts, in step with the readings.
        |now| if now % 1000 == 0 { BURST } else { 0 },
        |now| if now % 200 == 0 { BURST } else { 0 },
    ];
    for seed in 0..SEEDS {
        for (number, sender) in senders.iter().enumerate() {
            let mut world = World::new(seed);
            assert_eq!(world.run(5, |_| 0), []);
            let changes = world.run(60, sender);
            assert_eq!(states(&changes), ["kept"], "seed {seed}, sender {number}");
            assert_eq!(states(&world.run(6, |_| 0)), ["idle"]);
        }
    }
}

#[test]
fn twice_the_rate_is_overrun_within_four_seconds_and_for_as_long_as_it_lasts() {
    for seed in 0..SEEDS {
        let mut world = World::new(seed);
        world.run(3, |_| R / 2);
        let changes = world.run(60, |_| 2 * R);
        assert_eq!(states(&changes), ["overrun"], "seed {seed}");
        assert!(changes[0].0 < 4000, "seed {seed}: {changes:?}");
        assert!(changes[0].1.explain(false).contains("raise --rate"));
        let when_shrunk = changes[0].1.explain(true);
        assert!(when_shrunk.contains("--min-rate") && !when_shrunk.contains("--rate"));
        assert_eq!(states(&world.run(10, |_| R / 2)), ["kept"], "seed {seed}");
    }
}

#[test]
fn a_transfer_that_fills_its_reservation_is_never_broken() {
    for seed in 0..SEEDS {
        for window in [2, 10, 40, 400] {
            let mut world = World::new(seed);
            world.socket = Some(window);
            let seen = states(&world.run(60, |_| LINK));
            let is_steady = seen.len() <= 2 && !seen.contains(&"broken");
            assert!(is_steady, "seed {seed}, window {window}: {seen:?}");
        }
    }
}

#[test]
fn a_slow_link_is_broken_and_its_senders_are_not_blamed() {
    for seed in 0..SEEDS {
        for link in [0, R / 2] {
            let mut world = World::new(seed);
            world.run(3, |_| R * 8 / 10);
            world.link = link;
            let changes = world.run(30, |_| R * 8 / 10);
            assert_eq!(states(&changes), ["broken"], "seed {seed}, link {link}");
            assert!(changes[0].0 < 6500, "seed {seed}: {changes:?}");
            assert!(changes[0].1.explain(false).contains("--bandwidth"));
            world.link = LINK;
            assert_eq!(states(&world.run(15, |_| R / 10)), ["kept"], "seed {seed}");
        }
    }
}

/// The health after `seconds` alike, each of which adds `step` to the totals.
fn after(seconds: u64, promise: Promise, step: Reading, faults: LinkFaults) -> Health {
    let mut watch = Watch::new(Time::ZERO);
    for second in 1..=seconds {
        let reading = Reading {
            sent: Traffic {
                packets: step.sent.packets * second,
                bytes: step.sent.bytes * second,
            },
            demoted: step.demoted * second,
            dropped: step.dropped * second,
            held: step.held * second as u32,
            ..step
        };
        watch.observe(at(1000 * second), &promise, reading, &faults);
    }
    watch.health()
}

fn sending(count: u64, size: u64) -> Reading {
    Reading {
        sent: packets(count, size),
        ..Reading::default()
    }
}

#[test]
fn each_excess_is_named_after_three_seconds() {
    let check = |flowspec, step: Reading, expected| {
        let promise = Promise {
            flowspec,
            ..promise()
        };
        let faults = LinkFaults::default();
        assert_eq!(after(2, promise, step, faults), Health::Kept);
        assert_eq!(after(3, promise, step, faults), Health::Overrun(expected));
    };
    let guaranteed = Flowspec::guaranteed(RATE);
    let controlled = Flowspec::controlled_load(RATE);
    let allowed = RATE;
    let max_packet = 1500;

    let offered = Rate::from_mbit(8);
    let mut step = sending(1000, 1000);
    check(controlled, step, Excess::Rate { offered, allowed });
    step = sending(200, 1000);
    step.demoted = 50;
    check(controlled, step, Excess::Burst);
    step.oversize = Oversize::Demoted;
    check(guaranteed, step, Excess::LargeDemoted { max_packet });
    step = sending(0, 0);
    step.dropped = 5;
    step.oversize = Oversize::Dropped;
    check(guaranteed, step, Excess::LargeDropped { max_packet });
    step = sending(500, 1000);
    step.held = Duration::from_millis(900);
    check(guaranteed, step, Excess::Held { allowed });

    let size = 40;
    let min_packet = 64;
    step = sending(10_000, size);
    check(controlled, step, Excess::SmallPackets { size, min_packet });
    let size = 250;
    step = sending(2000, size);
    step.backlog = packets(20, size);
    step.tokens = Some(Bytes::ZERO);
    check(guaranteed, step, Excess::Saturated { allowed });
    step.charges_headers = true;
    check(guaranteed, step, Excess::SmallSegments { allowed, size });
}

#[test]
fn a_fault_of_the_link_breaks_what_it_touches() {
    let fault = |set: fn(&mut LinkFaults)| {
        let mut faults = LinkFaults::default();
        set(&mut faults);
        faults
    };
    const LONG: Duration = Duration::from_millis(300);
    let queued = Breach::QueuedBelow { wait: LONG };
    let stalled = Breach::Stalled { longest: LONG };
    // The seconds that each takes, and whether a reservation with no traffic is broken too.
    for (faults, breach, seconds, breaks_idle) in [
        (fault(|f| f.was_removed = true), Breach::Removed, 1, true),
        (fault(|f| f.has_lapsed = true), Breach::Lapsed, 1, false),
        (fault(|f| f.is_bypassed = true), Breach::Bypassed, 3, true),
        (
            fault(|f| f.drops_below = true),
            Breach::DroppedBelow,
            3,
            false,
        ),
        (fault(|f| f.wait_below = LONG), queued, 3, false),
        (fault(|f| f.stall = LONG), stalled, 3, false),
    ] {
        let broken = Health::Broken(breach);
        let busy = sending(100, PACKET);
        assert_ne!(after(seconds - 1, promise(), busy, faults), broken);
        assert_eq!(after(seconds, promise(), busy, faults), broken);
        let idle = after(seconds, promise(), Reading::default(), faults);
        assert_eq!(idle, if breaks_idle { broken } else { Health::Idle });
    }
    let late = fault(|f| f.stall = Duration::from_millis(60));
    assert_eq!(
        after(9, promise(), sending(100, PACKET), late),
        Health::Kept
    );

    let mut lossy = sending(10, PACKET);
    lossy.dropped = 2;
    let health = after(3, promise(), lossy, LinkFaults::default());
    assert_eq!(health, Health::Broken(Breach::Lost));
}

#[test]
fn a_driver_that_counts_late_is_no_bypass() {
    let bypassed_seconds = |transmitted: fn(u64) -> u64| {
        let mut watch = LinkWatch::default();
        let is_bypassed = |second: &u64| {
            let reading = LinkReading {
                transmitted: packets(transmitted(*second), PACKET + 14),
                scheduled: Some(packets(1000 * second, PACKET)),
                ..LinkReading::default()
            };
            let faults = watch.observe(at(1000 * second), Rate::from_mbit(20), reading);
            faults.is_bypassed
        };
        (0..=20).filter(is_bypassed).count()
    };
    assert_eq!(bypassed_seconds(|second| 1000 * second), 0);
    assert_eq!(bypassed_seconds(|second| 2000 * (second / 2)), 0);
    assert_eq!(bypassed_seconds(|second| 1200 * second), 20);
}

#[test]
fn a_link_below_its_floor_breaks_even_an_idle_reservation_but_not_for_a_moment() {
    let wait = Duration::from_millis(80);
    let changes = |promise: Promise, short: std::ops::Range<u64>| {
        let mut watch = Watch::new(Time::ZERO);
        let change = |second| {
            let faults = LinkFaults {
                shortfall: short.contains(&second).then_some(wait),
                ..LinkFaults::default()
            };
            let health = watch.observe(at(1000 * second), &promise, Reading::default(), &faults);
            Some((second, health?))
        };
        (1..20).filter_map(change).collect::<Vec<_>>()
    };
    let broken = Health::Broken(Breach::BelowFloor { wait });
    assert_eq!(changes(promise(), 5..10), [(7, broken), (12, Health::Idle)]);
    assert_eq!(changes(promise(), 5..7), []);
    let limit = Promise {
        is_reserved: false,
        ..promise()
    };
    assert_eq!(changes(limit, 5..10), []);
}
