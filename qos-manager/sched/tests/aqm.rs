//! TCP's queue inside a reservation, in virtual time.

use std::{collections::VecDeque, time::Duration};

use intserv::{Bytes, Flowspec, Rate, Rspec, Time, Tspec};
use qos_sched::{Header, Link, Pool, Pools, Scheduler, ThreeQueue};

const SIZE: u32 = 1500;
const RATE: Rate = Rate::from_mbit(4);
const TICK: Duration = Duration::from_micros(500);
const LENGTH: Duration = Duration::from_secs(30);
const LINK: Link = Link {
    bandwidth: Rate::from_mbit(20),
    frame: SIZE,
    burst: Bytes::new(2 * SIZE as u64),
    control: Rate::ZERO,
};

fn services() -> [Flowspec; 2] {
    let tspec = Tspec::new(RATE);
    let rspec = Rspec {
        rate: RATE,
        slack: Duration::ZERO,
    };
    [
        Flowspec::Guaranteed(tspec, rspec),
        Flowspec::ControlledLoad(tspec),
    ]
}

/// A scheduler with one session, and the header of its packets. Best effort gets next to nothing,
/// so controlled-load excess has to wait too.
fn session(flowspec: &Flowspec) -> (Scheduler, Header) {
    let discipline = ThreeQueue::new(&LINK, Duration::from_millis(10), Rate::from_kbit(1));
    let pools = Pools::new(&discipline, 0, 0);
    let mut scheduler = Scheduler::new(LINK, Box::new(discipline), pools);
    let pool = Some(Pool::new(1024, 0));
    let (id, _) = scheduler.set_session(Time::ZERO, None, flowspec, RATE, pool);
    let header = Header {
        len: SIZE,
        wire: SIZE,
        session: Some(id),
        tcp: true,
        ..Header::default()
    };
    (scheduler, header)
}

fn ticks() -> impl Iterator<Item = Time> {
    (0..LENGTH.div_duration_f64(TICK) as u32).map(|tick| Time::ZERO + TICK * tick)
}

#[derive(Debug, Default)]
struct Outcome {
    sent: u64,
    marked: u64,
    dropped: u64,
    longest_wait: Duration,
}

/// One connection that adds a packet to its window in each round trip, and halves it on a signal.
fn reno(flowspec: &Flowspec, markable: bool) -> Outcome {
    const PATH: Duration = Duration::from_millis(20);
    let (mut scheduler, header) = session(flowspec);
    let mut outcome = Outcome::default();
    let mut window = 10.0;
    let mut in_flight = 0.0;
    let mut recovering_until = Time::ZERO;
    // When the sender learns of each packet, and whether it was dropped or marked.
    let mut reports = VecDeque::<(Time, bool)>::new();
    for now in ticks() {
        while let Some((_, congested)) = reports.pop_front_if(|(time, _)| *time <= now) {
            in_flight -= 1.0;
            if !congested {
                window += 1.0 / window;
            } else if now > recovering_until {
                window = f64::max(window / 2.0, 2.0);
                recovering_until = now + 4 * PATH;
            }
        }
        let mut dropped = 0;
        while in_flight < window {
            in_flight += 1.0;
            scheduler.offer(now, Header { markable, ..header }, &[], |_| dropped += 1);
        }
        while let Some(packet) = scheduler.poll(now, |_| dropped += 1) {
            outcome.sent += 1;
            outcome.marked += u64::from(packet.header.marked);
            outcome.longest_wait = outcome.longest_wait.max(now - packet.arrived);
            reports.push_back((now + PATH, packet.header.marked));
            scheduler.recycle(packet);
        }
        outcome.dropped += dropped;
        reports.extend((0..dropped).map(|_| (now + PATH, true)));
    }
    outcome
}

#[test]
fn tcp_gets_its_rate_with_a_short_queue_and_with_ecn_loses_nothing() {
    for flowspec in services() {
        for markable in [false, true] {
            let outcome = reno(&flowspec, markable);
            let most = RATE.bytes_in(LENGTH).get() / u64::from(SIZE);
            assert!(outcome.sent >= most * 99 / 100, "{outcome:?}");
            assert!(
                outcome.longest_wait < Duration::from_millis(60),
                "{outcome:?}"
            );
            assert_eq!(outcome.dropped == 0, markable, "{outcome:?}");
            assert_eq!(outcome.marked > 0, markable, "{outcome:?}");
        }
    }
}

/// The link stands still for most of each second, so the packets wait far beyond any target.
#[test]
fn conformant_tcp_is_never_dropped_or_marked_however_long_it_waits() {
    for flowspec in services() {
        for markable in [false, true] {
            let (mut scheduler, header) = session(&flowspec);
            let mut policer = intserv::Policer::new(&flowspec.tspec());
            for now in ticks().take(6000) {
                while policer.police(now, SIZE) {
                    scheduler.offer(now, Header { markable, ..header }, &[], |_| {});
                }
                let is_stalled = now.as_nanos() % 1_000_000_000 < 600_000_000;
                while let Some(packet) =
                    (!is_stalled).then(|| scheduler.poll(now, |_| {})).flatten()
                {
                    assert!(!packet.header.marked);
                    scheduler.recycle(packet);
                }
            }
            let tally = scheduler.session(header.session.unwrap()).0;
            assert!(tally.delay(1.0) > Some(Duration::from_millis(500)));
            assert_eq!(tally.dropped, 0);
        }
    }
}

#[test]
fn guaranteed_datagrams_above_the_tspec_still_have_the_whole_pool() {
    let [guaranteed, _] = services();
    let (mut scheduler, header) = session(&guaranteed);
    for now in ticks().take(1000) {
        let datagram = Header {
            tcp: false,
            ..header
        };
        scheduler.offer(now, datagram, &[], |_| panic!("dropped at {now:?}"));
        while let Some(packet) = scheduler.poll(now, |_| panic!("dropped at {now:?}")) {
            scheduler.recycle(packet);
        }
    }
    assert!(scheduler.session(header.session.unwrap()).0.backlog > 700);
}
