//! The promises of the three queues, in virtual time, over random admitted sets.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    time::Duration,
};

use intserv::{
    Bytes, ErrorTerms, Flowspec, Policer, Rate, Rspec, Time, Tspec, delay_bound, pool_size,
};
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use qos_sched::{Control, Header, Link, Pool, Pools, Scheduler, SessionId, ThreeQueue};
use rand::{RngExt, SeedableRng, rngs::StdRng};

const FRAMING: u32 = 14;
const END: Time = Time::from_nanos(400_000_000);

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes each call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A link with the least D that its bucket allows, as the manager works that out.
fn link(mbit: u64) -> (Scheduler, Link, ErrorTerms) {
    let (bandwidth, frame) = (Rate::from_mbit(mbit), 1500 + FRAMING);
    let burst = bandwidth
        .bytes_in(Duration::from_millis(2))
        .max((2 * frame).into());
    let link = Link {
        bandwidth,
        frame,
        burst,
        control: bandwidth.scale(1, 100),
    };
    let d = bandwidth.time_for(burst) + link.time_for(4 * frame) + ThreeQueue::ROUNDING;
    let discipline = Box::new(ThreeQueue::new(&link, d, bandwidth));
    let pools = Pools::new(&*discipline, 0, 0);
    (
        Scheduler::new(link, discipline, pools),
        link,
        ErrorTerms {
            c: 1500u32.into(),
            d,
        },
    )
}

fn pool(flowspec: &Flowspec, terms: ErrorTerms) -> Option<Pool> {
    let tspec = flowspec.tspec();
    Some(Pool::new(
        pool_size(&tspec, terms, tspec.min_packet) as usize,
        0,
    ))
}

#[derive(Debug, Clone)]
struct Plan {
    weight: u64,
    guaranteed: bool,
    overruns: bool,
    packets: u64,
    sizes: (u32, u32),
    peak: Option<u64>,
    /// R over r, in tenths.
    boost: u64,
}

prop_compose! {
    fn plan()(weight in 1..1000u64, kind in 0..8, packets in 1..40u64, least in 40..1500u32, more in 0..1500u32,
              peak in option::of(10..60u64), boost in prop_oneof![Just(10), 10..30u64]) -> Plan {
        let sizes = (least, (least + more).min(1500));
        Plan { weight: weight * weight, guaranteed: kind > 1, overruns: kind % 7 == 0, packets, sizes, peak, boost }
    }
}

struct Source {
    header: Header,
    flowspec: Option<Flowspec>,
    policer: Policer,
    overruns: bool,
    next: Time,
    /// For each bucket that its output must keep to: its rate, its depth, and its level at a time.
    buckets: Vec<(Rate, Bytes, f64, Time)>,
}

/// Sessions that take all that admission hands out, a flood, and control traffic above its rate.
fn sources(
    plans: &[Plan],
    scheduler: &mut Scheduler,
    link: &Link,
    terms: ErrorTerms,
) -> Vec<Source> {
    let total: u64 = plans.iter().map(|plan| plan.weight).sum();
    let source = |header, tspec: &Tspec, flowspec, overruns| Source {
        header,
        flowspec,
        policer: Policer::new(tspec),
        overruns,
        next: Time::ZERO,
        buckets: Vec::new(),
    };
    let other = |control, rate| {
        source(
            Header {
                control,
                ..Header::default()
            },
            &Tspec::new(rate),
            None,
            true,
        )
    };
    let mut all = vec![
        other(None, link.bandwidth),
        other(Some(Control::Rsvp), link.bandwidth.scale(1, 50)),
    ];
    for plan in plans {
        let (min_packet, max_packet) = plan.sizes;
        let link_rate = link.bandwidth.scale(94, 100).scale(plan.weight, total);
        let reserved = link_rate.scale(min_packet.into(), (min_packet + FRAMING).into());
        let rate = if plan.guaranteed {
            reserved.scale(10, plan.boost)
        } else {
            reserved
        };
        let (burst, peak) = (
            Bytes::new(plan.packets * u64::from(max_packet)),
            plan.peak.map(|tenths| rate.scale(tenths, 10)),
        );
        let tspec = Tspec {
            rate,
            burst,
            peak,
            min_packet,
            max_packet,
        };
        let flowspec = match plan.guaranteed {
            true => Flowspec::Guaranteed(
                tspec,
                Rspec {
                    rate: reserved,
                    slack: Duration::ZERO,
                },
            ),
            false => Flowspec::ControlledLoad(tspec),
        };
        if flowspec.validate().is_ok() {
            let session = Some(
                scheduler
                    .set_session(
                        Time::ZERO,
                        None,
                        &flowspec,
                        link_rate,
                        pool(&flowspec, terms),
                    )
                    .0,
            );
            let sent = if plan.overruns {
                Tspec {
                    rate: reserved.scale(3, 1),
                    peak: None,
                    ..tspec
                }
            } else {
                tspec
            };
            let mut source = source(
                Header {
                    session,
                    tcp: plan.weight % 2 == 0,
                    ..Header::default()
                },
                &sent,
                Some(flowspec),
                plan.overruns,
            );
            let buckets = ThreeQueue::output_buckets(&flowspec, terms.d)
                .into_iter()
                .flatten()
                .filter(|_| plan.guaranteed);
            source.buckets = buckets
                .map(|(rate, depth)| (rate, depth, 0.0, Time::ZERO))
                .collect();
            all.push(source);
        }
    }
    all
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 300, ..Default::default() })]

    /// Each source sends as early as its Tspec allows, and all start at once with full buckets.
    #[test]
    fn each_bound_holds_output_conforms_and_each_buffer_returns(mbit in prop_oneof![Just(2), Just(20), Just(200)], plans in vec(plan(), 1..30), seed: u64) {
        let ((mut scheduler, link, terms), mut rng) = (link(mbit), StdRng::seed_from_u64(seed));
        let mut sources = sources(&plans, &mut scheduler, &link, terms);
        let (mut now, mut link_free, mut order) = (Time::ZERO, Time::ZERO, vec![0; sources.len()]);
        let (mut number, allocations) = (0, ALLOCATIONS.get());
        loop {
            for (at, source) in sources.iter_mut().enumerate() {
                while source.next <= now && now < END {
                    let tspec = source.flowspec.map_or(Tspec::new(link.bandwidth), |flowspec| flowspec.tspec());
                    let len = match source.header.len {
                        0 => [tspec.min_packet / 2, tspec.min_packet, tspec.max_packet, tspec.max_packet][rng.random_range(0..4)],
                        chosen => chosen,
                    };
                    (source.next, source.header.len) = (source.policer.earliest(now, len), len);
                    if source.next <= now {
                        source.policer.charge(now, len);
                        number += 1;
                        let header = Header { wire: len + FRAMING, note: number << 8 | at as u64, ..source.header };
                        let mut lost = false;
                        scheduler.offer(now, header, &[], |dropped| lost |= dropped.note == header.note);
                        prop_assert!(!lost || source.overruns || source.buckets.is_empty(), "a guaranteed packet was dropped");
                        source.header.len = 0;
                    }
                }
            }
            while let Some(packet) = scheduler.poll(now, |_| {}) {
                let (header, at) = (packet.header, packet.header.note as u8 as usize);
                let source = &mut sources[at];
                link_free = link_free.max(now) + link.time_for(header.wire);
                if let Some(flowspec @ Flowspec::Guaranteed(..)) = source.flowspec.filter(|_| !source.overruns) {
                    let bound = delay_bound(&flowspec.tspec(), flowspec.rate(), terms);
                    prop_assert!(link_free - packet.arrived <= bound, "{:?} above {bound:?} for {flowspec:?}", link_free - packet.arrived);
                }
                for (rate, depth, level, last) in &mut source.buckets {
                    *level = (*level - (now - *last).as_secs_f64() * rate.bps() as f64 / 8.0).max(0.0) + f64::from(header.len);
                    *last = now;
                    prop_assert!(*level <= depth.get() as f64 + 0.01);
                }
                prop_assert!(source.overruns || header.tcp || !header.demoted);
                prop_assert!(!header.tcp || std::mem::replace(&mut order[at], header.note) < header.note);
                scheduler.recycle(packet);
            }
            let arrivals = sources.iter().map(|source| source.next).filter(|&next| next < END);
            let Some(next) = arrivals.chain(scheduler.next_wake(now)).min() else { break };
            now = next.max(now + Duration::from_nanos(1));
        }
        prop_assert_eq!(ALLOCATIONS.get(), allocations);
        prop_assert_eq!(scheduler.buffers_in_use(), 0);
    }

    #[test]
    fn sessions_change_and_end_under_load_and_no_packet_or_buffer_is_lost(steps in vec((0..4usize, 0..6u8, 100..8000u64), 1..200)) {
        let (mut scheduler, _, terms) = link(20);
        let (mut ids, mut now, mut offered, mut gone) = ([None::<SessionId>; 4], Time::ZERO, 0, 0);
        for (at, action, kbit) in steps {
            let flowspec = if action == 0 { Flowspec::guaranteed } else { Flowspec::controlled_load }(Rate::from_kbit(kbit));
            match action {
                0 | 1 => ids[at] = Some(scheduler.set_session(now, ids[at], &flowspec, flowspec.rate(), pool(&flowspec, terms)).0),
                2 => drop(ids[at].take().map(|id| scheduler.end_session(now, id))),
                _ => {}
            }
            for _ in 0..kbit % 50 {
                offered += 1;
                scheduler.offer(now, Header { len: 1000, wire: 1014, session: ids[at], tcp: kbit % 2 == 0, ..Header::default() }, &[], |_| gone += 1);
            }
            now += Duration::from_micros(kbit);
            while let Some(packet) = scheduler.poll(now, |_| gone += 1) {
                gone += 1;
                scheduler.recycle(packet);
            }
            prop_assert_eq!(scheduler.buffers_in_use() + gone, offered);
        }
        scheduler.drain(now, |_| {});
        let counted: u64 = scheduler.tallies().iter().map(|tally| tally.sent + tally.dropped).sum();
        prop_assert_eq!((scheduler.buffers_in_use(), counted), (0, offered as u64));
    }
}

#[test]
fn a_timer_that_is_late_by_less_than_the_links_bucket_costs_no_throughput() {
    let (mut scheduler, ..) = link(20);
    let (mut now, mut sent) = (Time::ZERO, 0);
    while now < Time::from_nanos(10_000_000_000) {
        while scheduler.buffers_in_use() < 8 {
            scheduler.offer(
                now,
                Header {
                    len: 1000,
                    wire: 1000,
                    ..Header::default()
                },
                &[],
                |_| panic!("dropped"),
            );
        }
        while let Some(packet) = scheduler.poll(now, |_| panic!("dropped")) {
            sent += 1;
            scheduler.recycle(packet);
        }
        now = scheduler.next_wake(now).unwrap() + Duration::from_micros(sent % 19 * 100);
    }
    assert!((24_990..=25_010).contains(&sent), "{sent}");
}

#[test]
fn spare_buffers_hold_what_a_stall_explains_and_no_more() {
    let (_, link, terms) = link(20);
    let discipline = Box::new(ThreeQueue::new(&link, terms.d, link.bandwidth));
    let pools = Pools::new(&*discipline, 0, 0).with_spare(Pool::new(100, 0));
    let mut scheduler = Scheduler::new(link, discipline, pools);
    // 3,000 bytes of burst, and 10,000 in a quarter of a second.
    let tspec = Tspec {
        burst: Bytes::new(3000),
        ..Tspec::new(Rate::from_kbit(320))
    };
    let flowspec = Flowspec::new(intserv::Service::Guaranteed, tspec);
    let own = Some(Pool::new(4, 0));
    let (id, _) = scheduler.set_session(Time::ZERO, None, &flowspec, tspec.rate, own);
    let header = Header {
        len: 1000,
        wire: 1014,
        session: Some(id),
        ..Header::default()
    };
    let mut dropped = 0;
    for _ in 0..20 {
        scheduler.offer(Time::ZERO, header, &[], |_| dropped += 1);
    }
    assert_eq!((scheduler.buffers_in_use(), dropped), (13, 7));
    scheduler.drain(Time::ZERO, |_| {});
    assert_eq!(scheduler.buffers_in_use(), 0);
}

/// The first few hundred wait in the shared warm buffers, and the rest in the session's own.
#[test]
fn a_session_holds_just_its_pool_whichever_buffers_its_packets_are_in() {
    const POOL: u32 = 1000;
    let (_, link, terms) = link(20);
    let discipline = Box::new(ThreeQueue::new(&link, terms.d, link.bandwidth));
    let pools = Pools::new(&*discipline, 4, 0);
    let mut scheduler = Scheduler::new(link, discipline, pools);
    let rate = Rate::from_mbit(1);
    let own = Some(Pool::new(POOL as usize, 4));
    let (id, _) = scheduler.set_session(Time::ZERO, None, &Flowspec::guaranteed(rate), rate, own);
    let header = Header {
        len: 100,
        wire: 114,
        session: Some(id),
        ..Header::default()
    };
    for minute in 0..2 {
        let now = Time::ZERO + Duration::from_secs(60 * minute);
        for number in 0..2 * POOL {
            scheduler.offer(now, header, &number.to_be_bytes(), |_| {});
        }
        assert_eq!(scheduler.session(id).1.in_use(), POOL as usize);
        let mut sent = Vec::new();
        scheduler.drain(now, |packet| sent.push(packet.bytes().to_vec()));
        assert!(sent.into_iter().eq((0..POOL).map(u32::to_be_bytes)));
        assert_eq!(scheduler.buffers_in_use(), 0);
    }
}
