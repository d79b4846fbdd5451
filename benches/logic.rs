//! The cost of the code that each packet passes, with no I/O.

use std::{hint::black_box, net::SocketAddr, time::Instant};

use intserv::{Flow, Flowspec, Policer, Protocol, Time, Tspec};
use nix::time::{ClockId, clock_gettime};
use qos_sched::{
    Discipline, Header, Link, Policy, Pool, Pools, Scheduler, SessionId, ThreeQueue,
    classify::Classifier,
};
use qos_shape::{Page, Shaping, Sizes, sys};

use crate::{figures::*, harness::*};

const STEPS: u32 = 200_000;
const SIZE: u32 = 200;
const LINK: Link = Link {
    bandwidth: Rate::from_mbit(10_000),
    frame: SIZE,
    burst: Bytes::new(1 << 16),
    control: Rate::ZERO,
};
/// The time that a packet takes on that link.
const SLOT: Duration = Duration::from_nanos(160);

/// It does `STEPS` of something, and returns the nanoseconds of each.
type Work = Box<dyn FnMut() -> f64>;

/// `step` is given a time that goes on by `gap`, and the number of the step.
fn timed(gap: Duration, mut step: impl FnMut(Time, usize) + 'static) -> Work {
    let (mut now, mut count) = (Time::from_nanos(1 << 40), 0);
    Box::new(move || {
        let start = Instant::now();
        for _ in 0..STEPS {
            (now, count) = (now + gap, count + 1);
            step(black_box(now), count);
        }
        start.elapsed().as_nanos() as f64 / f64::from(STEPS)
    })
}

/// Each contender is its name, the contender to compare it with, and its work.
fn compare(mut contenders: Vec<(&str, usize, Work)>) {
    let samples = interleave(21, &mut contenders, |one| [one.2()]).concat();
    heading("| ns | Ratio | To");
    for ((name, baseline, _), sample) in contenders.iter().zip(&samples) {
        row(&[
            name,
            sample,
            &sample.over(&samples[*baseline]),
            &contenders[*baseline].0,
        ]);
    }
}

fn scheduler_of(discipline: Box<dyn Discipline>, size: usize) -> Scheduler {
    let pools = Pools::new(&*discipline, size, 0);
    Scheduler::new(LINK, discipline, pools)
}

/// Packets come in turn for the classes from `first` on, and one leaves for each that comes
/// once 100 wait.
fn discipline(policy: &str, first: usize) -> Work {
    let policy: Policy = toml::from_str(policy).unwrap();
    let (classes, mut scheduler) = (
        policy.classes().len() - first,
        scheduler_of(policy.build(&LINK, 1).unwrap(), 0),
    );
    let mut waiting = 0;
    timed(SLOT * 11 / 10, move |now, count| {
        let header = Header {
            len: SIZE,
            wire: SIZE,
            class: (first + count % classes) as u16,
            flow: count as u32 % 64,
            ..Header::default()
        };
        waiting += 1;
        scheduler.offer(now, header, &[], |_| waiting -= 1);
        if let Some(packet) = (waiting > 100)
            .then(|| scheduler.poll(now, |_| {}))
            .flatten()
        {
            waiting -= 1;
            scheduler.recycle(packet);
        }
    })
}

fn cbq(leaves: usize) -> Work {
    let leaf = |at| {
        format!(
            ", {{ name = 'c{at}', parent = 'root', share = {}, borrow = true }}",
            80.0 / leaves as f64
        )
    };
    discipline(
        &format!(
            "cbq.class = [{{ name = 'root', share = 100, default = true }}{}]",
            (0..leaves).map(leaf).collect::<String>()
        ),
        1,
    )
}

/// Parses, classifies, copies in, polices, schedules and frees. Packets go round `active` of the
/// guaranteed sessions. With `bursts` they come 24 at a time, so that about half have to be shaped.
fn three_queues(sessions: usize, active: usize, bursts: bool) -> Work {
    let mut scheduler = scheduler_of(
        Box::new(ThreeQueue::new(&LINK, ThreeQueue::ROUNDING, LINK.bandwidth)),
        SIZE as usize,
    );
    let (mut classifier, gap) = (Classifier::<SessionId>::default(), 10 * SLOT);
    let address =
        |at: usize| SocketAddr::from(([10, 1, 0, (at >> 15) as u8], 1 + at as u16 % (1 << 15)));
    for at in 0..sessions {
        let rate = LINK
            .bandwidth
            .scale(if bursts { 12 } else { 20 }, 100 * active as u64);
        let flowspec = Flowspec::Guaranteed(
            Tspec {
                rate,
                burst: (2 * SIZE).into(),
                peak: None,
                min_packet: SIZE,
                max_packet: SIZE,
            },
            intserv::Rspec {
                rate,
                slack: Duration::ZERO,
            },
        );
        let (id, _) = scheduler.set_session(
            Time::ZERO,
            None,
            &flowspec,
            rate,
            Some(Pool::new(if bursts { 64 } else { 4 }, SIZE as usize)),
        );
        classifier.insert(
            &Flow {
                protocol: Protocol::UDP,
                from: Default::default(),
                to: address(at).into(),
            },
            id,
        );
    }
    let mut bytes = [0; SIZE as usize];
    bytes[..20].copy_from_slice(&[
        0x45, 0, 0, SIZE as u8, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 1, 0, 0,
    ]);
    let mut arrivals = [(Header::default(), bytes); Scheduler::LOOKAHEAD];
    timed(gap, move |now, count| {
        // As the user engine does with a busy TAP, it classifies a few packets before it offers any.
        let turn = (count - 1) % arrivals.len();
        if turn == 0 {
            for (count, (header, bytes)) in (count..).zip(&mut arrivals) {
                // A prime stride, so that the processor cannot guess the next session.
                let at = (if bursts { count / 24 } else { count }) % active * 7919 % sessions;
                bytes[19] = (at >> 15) as u8;
                bytes[22..24].copy_from_slice(&address(at).port().to_be_bytes());
                let parsed = classifier.parse(bytes).unwrap();
                let session = classifier.find(&parsed.key).unwrap();
                scheduler.prefetch(session);
                *header = Header {
                    len: SIZE,
                    wire: SIZE,
                    session: Some(session),
                    ..Header::default()
                };
            }
        }
        let (header, bytes) = &arrivals[turn];
        scheduler.offer(now, *header, bytes, |_| {
            panic!("a conformant packet was dropped")
        });
        while let Some(packet) = scheduler.poll(now, |_| {}) {
            scheduler.recycle(packet);
        }
    })
}

pub fn scheduler() {
    let jobs = "jobs.class = [{ name = 'a', max-delay = '8ms', max-loss = 0.01 }, { name = 'b', min-rate = '3500M', delay-ratio = 2, loss-ratio = 2 },
        { name = 'c', delay-ratio = 2, loss-ratio = 2 }, { name = 'd', default = true }]";
    compare(vec![
        ("FIFO", 0, discipline("fifo = {}", 0)),
        (
            "priq, 2 classes",
            0,
            discipline(
                "priq.class = [{ name = 'a', default = true, qlimit = 200 }, { name = 'b', priority = 1 }]",
                0,
            ),
        ),
        ("JoBS, 4 classes", 0, discipline(jobs, 0)),
        (
            "JoBS, `sample = 8`",
            0,
            discipline(&format!("{jobs}\njobs.sample = 8"), 0),
        ),
        ("CSFQ edge", 0, discipline("csfq = {}", 0)),
        ("CBQ, 10 classes", 0, cbq(10)),
        ("CBQ, 1,000 classes", 5, cbq(1000)),
    ]);
    compare(vec![
        ("10 sessions", 0, three_queues(10, 10, false)),
        (
            "100,000 sessions, 10 sending",
            0,
            three_queues(100_000, 10, false),
        ),
        (
            "100,000 sessions, all sending",
            0,
            three_queues(100_000, 100_000, false),
        ),
    ]);
}

/// The processor time of a sender that waits 100 microseconds for its tokens.
fn block_and_wake() -> f64 {
    let time = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    let start = time();
    (0..200).for_each(|_| assert!(sys::sleep(Duration::from_micros(100), true)));
    (time() - start).as_nanos() as f64 / 200.0
}

/// Table II of the host paper.
pub fn components() {
    let flowspec = Flowspec::guaranteed(LINK.bandwidth);
    let (mut policer, page) = (Policer::new(&flowspec.tspec()), Page::default());
    page.configure(&flowspec, 64);
    let sizes = Sizes {
        headers: 28,
        segment: 0,
    };
    compare(vec![
        (
            "a clock read",
            0,
            timed(SLOT, |_, _| assert!(sys::now() > Time::ZERO)),
        ),
        (
            "policing in the engine",
            0,
            timed(SLOT, move |now, _| {
                assert!(black_box(&mut policer).police(now, black_box(SIZE)))
            }),
        ),
        (
            "policing in the sender",
            0,
            timed(SLOT, move |now, _| {
                assert!(
                    page.claim(now, sizes, Shaping::Session, black_box(100))
                        .is_ok()
                )
            }),
        ),
        (
            "taking, queueing and freeing a buffer",
            0,
            discipline("fifo = {}", 0),
        ),
        (
            "a conformant packet in the scheduler",
            0,
            three_queues(10, 10, false),
        ),
        (
            "the same where half wait for a timer",
            0,
            three_queues(10, 10, true),
        ),
        ("blocking and waking a thread", 0, Box::new(block_and_wake)),
    ]);
}
