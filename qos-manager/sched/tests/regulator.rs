//! Limits and background service, in virtual time.

use std::time::Duration;

use intserv::{Bytes, Flowspec, Rate, Time, Treatment, Tspec};
use qos_sched::{
    Discipline, Fifo, Header, Link, Pool, Pools, Regulation, Scheduler, SessionId, ThreeQueue,
};

const SIZE: u32 = 1000;
/// The link sends a packet in this time.
const TICK: Duration = Duration::from_micros(400);
const LINK: Link = Link {
    bandwidth: Rate::from_mbit(20),
    frame: SIZE,
    burst: Bytes::new(2 * SIZE as u64),
    control: Rate::ZERO,
};

struct Bench {
    scheduler: Scheduler,
    now: Time,
    /// The sessions that offer a packet at each tick, and whether it is TCP's.
    senders: Vec<(Option<SessionId>, bool)>,
}

fn regulation(treatment: Treatment, mbit: Option<u64>) -> Option<Regulation> {
    Some(Regulation {
        treatment,
        limit: mbit.map(Rate::from_mbit),
        burst: Bytes::new(3000),
        room: Bytes::new(30_000),
    })
}

impl Bench {
    fn new(discipline: Box<dyn Discipline>) -> Self {
        let pools = Pools::new(&*discipline, 1, 0);
        Self {
            scheduler: Scheduler::new(LINK, discipline, pools),
            now: Time::ZERO + Duration::from_secs(1),
            senders: Vec::new(),
        }
    }

    fn three_queues() -> Self {
        let latency = Duration::from_millis(10);
        Self::new(Box::new(ThreeQueue::new(&LINK, latency, LINK.bandwidth)))
    }

    fn add(&mut self, rate: u64, regulation: Option<Regulation>, tcp: bool) -> SessionId {
        let rate = Rate::from_mbit(rate);
        let flowspec = Flowspec::ControlledLoad(Tspec::new(rate));
        let pool = Some(Pool::new(64, 1));
        let (id, _) = (self.scheduler).set_session(self.now, None, &flowspec, rate, pool);
        self.scheduler.regulate(self.now, id, regulation);
        self.senders.push((Some(id), tcp));
        id
    }

    /// Runs for two seconds, and returns each sender's rate in tenths of a Mbit/s.
    fn run(&mut self) -> Vec<u64> {
        let mut sent = vec![0; self.senders.len()];
        for _ in 0..5000 {
            self.now += TICK;
            for (flow, &(session, tcp)) in (0..).zip(&self.senders) {
                let header = Header {
                    len: SIZE,
                    wire: SIZE,
                    flow,
                    session,
                    tcp,
                    ..Header::default()
                };
                self.scheduler.offer(self.now, header, &[0], |_| {});
            }
            while let Some(packet) = self.scheduler.poll(self.now, |_| {}) {
                let flow = packet.header.flow as usize;
                assert_eq!(packet.header.session, self.senders[flow].0);
                sent[flow] += 1;
                self.scheduler.recycle(packet);
            }
        }
        sent.into_iter()
            .map(|packets| (packets + 12) / 25)
            .collect()
    }
}

#[test]
fn a_limit_holds_in_any_discipline_and_through_a_change() {
    for mut bench in [Bench::three_queues(), Bench::new(Box::new(Fifo::new(100)))] {
        let id = bench.add(6, regulation(Treatment::BestEffort, Some(6)), true);
        assert_eq!(bench.run(), [60]);
        let lower = regulation(Treatment::BestEffort, Some(2));
        bench.scheduler.regulate(bench.now, id, lower);
        assert_eq!(bench.run(), [20]);
    }
}

#[test]
fn a_limit_gives_no_advantage_on_a_busy_link() {
    let mut bench = Bench::three_queues();
    bench.add(15, regulation(Treatment::BestEffort, Some(15)), false);
    bench.senders.extend([(None, false); 3]);
    assert_eq!(bench.run(), [50; 4]);
}

#[test]
fn a_ceiling_bounds_the_excess_and_leaves_the_promise() {
    for tcp in [false, true] {
        let mut bench = Bench::three_queues();
        bench.add(4, regulation(Treatment::ControlledLoad, Some(9)), tcp);
        assert_eq!(bench.run(), [90]);
        bench.senders.extend([(None, false); 40]);
        let rates = bench.run();
        assert!((40..=48).contains(&rates[0]), "{tcp}: {rates:?}");
    }
}

#[test]
fn background_fills_the_link_and_yields_all_but_its_part() {
    let mut bench = Bench::three_queues();
    bench.add(20, regulation(Treatment::Background, None), true);
    bench.add(20, regulation(Treatment::Background, None), true);
    assert_eq!(bench.run(), [100, 100]);
    bench.senders.push((None, true));
    assert_eq!(bench.run(), [4, 4, 192]);
}

#[test]
fn background_takes_nothing_from_a_reservation() {
    let mut bench = Bench::three_queues();
    bench.add(20, regulation(Treatment::Background, Some(5)), true);
    assert_eq!(bench.run(), [50]);
    bench.add(20, None, false);
    assert_eq!(bench.run(), [0, 200]);
}

#[test]
fn what_an_ended_session_held_is_still_sent() {
    let mut bench = Bench::three_queues();
    let id = bench.add(1, regulation(Treatment::Background, Some(1)), true);
    bench.run();
    let held = bench.scheduler.session(id).0.backlog;
    assert!(held > 20, "{held}");
    bench.scheduler.end_session(bench.now, id);
    let mut sent = 0;
    bench.scheduler.drain(bench.now, |_| sent += 1);
    assert_eq!(sent, held);
    assert_eq!(bench.scheduler.buffers_in_use(), 0);
}
