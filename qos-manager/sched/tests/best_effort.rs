//! Best-effort TCP's queue, in virtual time.

use std::{collections::VecDeque, time::Duration};

use intserv::{Bytes, Rate, Time};
use qos_sched::{Header, Link, Pools, Scheduler, ThreeQueue};

const SIZE: u32 = 1500;
const TICK: Duration = Duration::from_micros(200);
const WARM_UP: Duration = Duration::from_secs(10);
const LENGTH: Duration = Duration::from_secs(30);
const LINK: Link = Link {
    bandwidth: Rate::from_mbit(5),
    frame: SIZE,
    burst: Bytes::new(SIZE as u64),
    control: Rate::ZERO,
};

fn scheduler() -> Scheduler {
    let discipline = ThreeQueue::new(&LINK, Duration::from_millis(10), LINK.bandwidth);
    let pools = Pools::new(&discipline, 0, 0);
    Scheduler::new(LINK, Box::new(discipline), pools)
}

fn ticks() -> impl Iterator<Item = Time> {
    let count = (WARM_UP + LENGTH).div_duration_f64(TICK) as u32;
    (0..count).map(|tick| Time::ZERO + TICK * tick)
}

/// Its window grows by a packet in each round trip, and is cut as CUBIC's is, to no less than two.
#[derive(Clone)]
struct Connection {
    window: f64,
    in_flight: f64,
    next_number: u64,
    /// One cut answers all signals on packets before this one.
    recovery_end: u64,
}

impl Connection {
    fn handle_report(&mut self, number: u64, is_congested: bool) {
        self.in_flight -= 1.0;
        if !is_congested {
            self.window += 1.0 / self.window;
        } else if number >= self.recovery_end {
            self.window = f64::max(0.7 * self.window, 2.0);
            self.recovery_end = self.next_number;
        }
    }
}

#[derive(Debug, Default)]
struct Outcome {
    /// The part of the link that was used.
    utilisation: f64,
    mean_wait: Duration,
    dropped: u32,
}

/// Connections whose round trip is `path`, apart from the queue.
fn bulk(flows: usize, path: Duration, markable: bool) -> Outcome {
    let mut scheduler = scheduler();
    let connection = Connection {
        window: 10.0,
        in_flight: 0.0,
        next_number: 0,
        recovery_end: 0,
    };
    let mut connections = vec![connection; flows];
    // When the sender learns of each packet. A dropped one is reported as marked.
    let mut reports = VecDeque::<(Time, Header)>::new();
    let mut drops = Vec::new();
    let mut waits = Vec::new();
    let mut dropped = 0;
    for now in ticks() {
        while let Some((_, header)) = reports.pop_front_if(|(time, _)| *time <= now) {
            connections[header.flow as usize].handle_report(header.note, header.marked);
        }
        for (flow, connection) in (0..).zip(&mut connections) {
            while connection.in_flight + 1.0 <= connection.window {
                let header = Header {
                    len: SIZE,
                    wire: SIZE,
                    flow,
                    tcp: true,
                    markable,
                    note: connection.next_number,
                    ..Header::default()
                };
                connection.in_flight += 1.0;
                connection.next_number += 1;
                scheduler.offer(now, header, &[], |header| drops.push(*header));
            }
        }
        while let Some(packet) = scheduler.poll(now, |header| drops.push(*header)) {
            if now >= Time::ZERO + WARM_UP {
                waits.push(now - packet.arrived);
            }
            reports.push_back((now + path, packet.header));
            scheduler.recycle(packet);
        }
        for mut header in drops.drain(..) {
            dropped += 1;
            header.marked = true;
            reports.push_back((now + path, header));
        }
    }
    let sent = waits.len() as u32;
    Outcome {
        utilisation: LINK.time_for(sent * SIZE).div_duration_f64(LENGTH),
        mean_wait: waits.iter().sum::<Duration>() / sent,
        dropped,
    }
}

/// That is TCP's least window. Plain CoDel leaves three or four.
#[test]
fn connections_with_small_windows_queue_at_most_two_packets_each() {
    for flows in [4, 16] {
        for markable in [false, true] {
            let outcome = bulk(flows, TICK, markable);
            let least = LINK.time_for(2 * SIZE) * flows as u32;
            assert!(outcome.mean_wait <= least, "{outcome:?}");
            assert!(outcome.utilisation > 0.99, "{outcome:?}");
            assert_eq!(outcome.dropped == 0, markable, "{outcome:?}");
        }
    }
}

#[test]
fn one_connection_on_a_long_path_keeps_most_of_the_link() {
    for millis in [20, 50, 100, 200] {
        let outcome = bulk(1, Duration::from_millis(millis), false);
        assert!(outcome.utilisation > 0.85, "{outcome:?}");
        assert!(outcome.mean_wait < Duration::from_millis(10), "{outcome:?}");
    }
}

/// They are within their fair share, but each waits a long round for its turn.
#[test]
fn small_packets_in_pairs_lose_nothing_beside_many_floods() {
    const FLOODS: u32 = 32;
    let mut scheduler = scheduler();
    let header = |flow, len| Header {
        len,
        wire: len,
        flow,
        ..Header::default()
    };
    let only_floods = |header: &Header| assert!(header.flow < FLOODS);
    for (tick, now) in (0..).zip(ticks()) {
        if tick % 10 == 0 {
            scheduler.offer(now, header(tick / 10 % FLOODS, SIZE), &[], only_floods);
        }
        if tick % 200 < 2 {
            scheduler.offer(now, header(FLOODS, 100), &[], only_floods);
        }
        while let Some(packet) = scheduler.poll(now, only_floods) {
            scheduler.recycle(packet);
        }
    }
    assert!(scheduler.tallies()[2].dropped > 0);
}
