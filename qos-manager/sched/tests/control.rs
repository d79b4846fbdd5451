//! The control classes on a full link, in virtual time.

use std::time::Duration;

use intserv::{Bytes, Rate, Time};
use qos_sched::{Control, Fifo, Header, Link, Pools, Scheduler};

const FRAME: u32 = 1514;
const LINK: Link = Link {
    bandwidth: Rate::from_mbit(20),
    frame: FRAME,
    burst: Bytes::new(2 * FRAME as u64),
    control: Rate::from_kbit(200),
};
const TICK: Duration = Duration::from_micros(500);
const TICKS: u32 = 20_000;
const START: Time = Time::from_nanos(1_000_000_000);

struct Sent {
    kind: Control,
    wire: u32,
    time: Time,
    delay: Duration,
}

/// The control packets that leave while best effort fills the link. `arrivals` gives those of
/// each tick, with their sizes.
fn run(arrivals: impl Fn(u32) -> Vec<(Control, u32)>) -> Vec<Sent> {
    let discipline = Box::new(Fifo::new(100));
    let pools = Pools::new(&*discipline, FRAME as usize, 0);
    let mut scheduler = Scheduler::new(LINK, discipline, pools);
    let mut sent = Vec::new();
    for tick in 0..TICKS {
        let time = START + TICK * tick;
        let control = arrivals(tick).into_iter();
        let control = control.map(|(kind, wire)| (Some(kind), wire));
        for (control, wire) in control.chain([(None, FRAME); 4]) {
            let header = Header {
                len: wire,
                wire,
                control,
                ..Header::default()
            };
            scheduler.offer(time, header, &[], |_| {});
        }
        while let Some(packet) = scheduler.poll(time, |_| {}) {
            sent.extend(packet.header.control.map(|kind| Sent {
                kind,
                wire: packet.header.wire,
                time,
                delay: time - packet.arrived,
            }));
            scheduler.recycle(packet);
        }
    }
    sent
}

#[test]
fn a_flood_of_all_other_kinds_costs_a_kind_nothing() {
    const SPACING: u32 = 1000;
    for sparse in Control::ALL {
        for flood_size in [64, FRAME] {
            let sent = run(|tick| {
                let floods = Control::ALL.into_iter().filter(|&kind| kind != sparse);
                let floods = floods.map(|kind| (kind, flood_size));
                let own = (tick % SPACING == 0).then_some((sparse, 100));
                floods.chain(own).collect()
            });
            let delays = sent.iter().filter(|one| one.kind == sparse);
            let delays: Vec<_> = delays.map(|one| one.delay).collect();
            assert_eq!(delays.len() as u32, TICKS / SPACING, "{sparse:?}");
            // One packet of each other kind in its class may be ahead of it.
            let turn = LINK
                .control
                .scale(1, 2)
                .time_for((4 * flood_size + 100).into());
            let longest = delays.into_iter().max().unwrap();
            assert!(longest <= turn + 2 * TICK, "{sparse:?}: {longest:?}");
        }
    }
}

#[test]
fn each_class_has_half_the_rate_and_together_they_burst_two_frames() {
    for size in [64, 1000, FRAME] {
        let sent = run(|_| Control::ALL.map(|kind| (kind, size)).into());
        let mut total = 0;
        for one in &sent {
            total += u64::from(one.wire);
            let allowed = LINK.control.bytes_in(one.time - START).get() + 2 * u64::from(FRAME);
            assert!(total <= allowed, "{total} bytes by {:?}", one.time);
        }
        let is_rsvp = |one: &&Sent| matches!(one.kind, Control::Rsvp | Control::OtherRsvp);
        let rsvp: u64 = (sent.iter().filter(is_rsvp).map(|one| u64::from(one.wire))).sum();
        let half = LINK.control.bytes_in(TICK * TICKS).get() / 2;
        for bytes in [rsvp, total - rsvp] {
            assert!(bytes.abs_diff(half) <= half / 50, "{bytes} of {half}");
        }
    }
}
