//! The adversary against the real admission test and the real scheduler, in virtual time.

use intserv::{Demand, Flowspec, Time, Tspec};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use qos_core::{Ledger, Session, Slot};
use qos_sched::{Control, Header, Pool, Pools, Scheduler};
use qos_sim::{Adversary, Pattern};

use super::*;
use crate::config::InterfaceConfig;

#[derive(Debug, Clone)]
struct Sender {
    demand: Demand,
    pattern: Pattern,
    /// It sends four times its rate and its burst, and is promised nothing.
    cheats: bool,
}

/// What a conformant session was promised, and its highest delay up to the end of the wire.
#[derive(Debug)]
struct Outcome {
    bound: Duration,
    delay: Duration,
}

/// Admits those of `senders` that fit, and has them attack for three rounds, beside floods of best
/// effort and of both control classes. The wire is no faster than the link.
fn attack(mbit: u64, senders: &[Sender]) -> Vec<Outcome> {
    let link = InterfaceConfig::new("eth0", Rate::from_mbit(mbit)).link_model(
        intserv::Direction::Out,
        Rate::from_mbit(mbit).into(),
        1500,
        14,
    );
    let mut ledger = Ledger::new(Box::new(UserModel::new(&link).unwrap()));
    let discipline = discipline(&link).unwrap();
    let pools = Pools::new(&*discipline, 0, 0);
    let mut scheduler = Scheduler::new(scheduler_link(&link), discipline, pools);

    let mut sources = Vec::new();
    let mut headers = Vec::new();
    let mut outcomes = Vec::new();
    for control in [None, Some(Control::Rsvp), Some(Control::Reply)] {
        let rate = link
            .bandwidth
            .scale(if control.is_some() { 5 } else { 110 }, 100);
        let burst = link.burst(2 * LINK_BUCKET);
        sources.push((
            Tspec {
                burst,
                ..Tspec::new(rate)
            },
            Pattern::Largest,
        ));
        headers.push(Header {
            control,
            ..Header::default()
        });
        outcomes.push(None);
    }
    for (sender, slot) in senders.iter().zip(Slot::ALL.map(Slot)) {
        let Ok(grant) = ledger.quote(slot, &sender.demand, &[], None, None) else {
            continue;
        };
        let pool = Pool::new(grant.buffers as usize, 0);
        let deadlines = grant.schedule.get().copied();
        let (id, _) = scheduler.set_session_with(
            Time::ZERO,
            None,
            &grant.flowspec,
            grant.link_rate,
            Some(pool),
            deadlines,
        );
        let mut tspec = grant.flowspec.tspec();
        if sender.cheats {
            tspec.rate = tspec.rate.scale(4, 1);
            tspec.burst = Bytes::new(4 * tspec.burst.get());
            tspec.peak = None;
        }
        sources.push((tspec, sender.pattern));
        headers.push(Header {
            session: Some(id),
            ..Header::default()
        });
        outcomes.push((!sender.cheats).then_some(Outcome {
            bound: grant.delay_bound,
            delay: Duration::ZERO,
        }));
        ledger.book(Session {
            slot,
            grant,
            selectors: Vec::new(),
            user: None,
        });
    }

    let mut adversary = Adversary::new(&sources, Duration::from_millis(100));
    let end = Time::ZERO + 3 * adversary.round();
    let mut now = Time::ZERO;
    let mut wire_free = Time::ZERO;
    loop {
        let volley = (now < end).then(|| adversary.poll(now)).flatten();
        if let Some(volley) = volley {
            adversary.charge(volley, now);
            let header = Header {
                len: volley.size,
                wire: volley.size + link.framing,
                note: volley.session as u64,
                ..headers[volley.session]
            };
            for _ in 0..volley.count {
                let dropped =
                    |header: &Header| assert!(outcomes[header.note as usize].is_none(), "a loss");
                scheduler.offer(now, header, &[], dropped);
            }
        }
        while let Some(packet) = scheduler.poll(now, |header| {
            assert!(outcomes[header.note as usize].is_none())
        }) {
            wire_free = wire_free.max(now) + link.bandwidth.time_for(packet.header.wire.into());
            if let Some(outcome) = &mut outcomes[packet.header.note as usize] {
                outcome.delay = outcome.delay.max(wire_free - packet.arrived);
            }
            scheduler.recycle(packet);
        }
        if volley.is_some() {
            continue;
        }
        let arrival = adversary.next_wake(now).filter(|&wake| wake < end);
        let Some(next) = arrival.into_iter().chain(scheduler.next_wake(now)).min() else {
            return outcomes.into_iter().flatten().collect();
        };
        now = next.max(now + Duration::from_nanos(1));
    }
}

fn sender(tspec: Tspec, delay: Delay, pattern: Pattern) -> Sender {
    Sender {
        demand: Demand {
            delay,
            ..Flowspec::new(Service::Guaranteed, tspec).into()
        },
        pattern,
        cheats: false,
    }
}

fn within(millis: u64) -> Delay {
    Delay::AtMost(Duration::from_millis(millis))
}

#[test]
fn a_full_link_comes_within_70_per_cent_of_its_bound() {
    let call = |packets: u32| Tspec {
        rate: Rate::from_kbit(80),
        burst: (200 * packets).into(),
        peak: None,
        min_packet: 200,
        max_packet: 200,
    };
    let video = Tspec::new(Rate::from_kbit(500));
    for (tspec, delay) in [
        (call(1), within(20)),
        (call(3), within(50)),
        (video, within(40)),
        (video, Delay::Any),
    ] {
        let outcomes = attack(20, &vec![sender(tspec, delay, Pattern::Rotating); 220]);
        assert!(outcomes.len() < 220 && outcomes.iter().all(|one| one.delay <= one.bound));
        let worst = outcomes.iter().max_by_key(|one| one.delay).unwrap();
        println!("{} sessions: {worst:?}", outcomes.len());
        assert!(worst.delay >= worst.bound * 7 / 10, "{worst:?}");
    }
}

prop_compose! {
    fn any_sender()(root in 14..60u64, packets in 1..8u32, least in 40..1500u32, more in 0..1500u32, has_peak: bool,
                    delay in prop_oneof![Just(Delay::Any), Just(Delay::Advertised), (8..80u64).prop_map(within), (8..30u64).prop_map(within)],
                    pattern in prop_oneof![Just(Pattern::Smooth), Just(Pattern::Rotating), Just(Pattern::Smallest)],
                    cheats in prop::bool::weighted(0.15)) -> Sender {
        let rate = Rate::from_kbit(root * root);
        let max_packet = (least + more).min(1500);
        let tspec = Tspec {
            rate,
            burst: (packets * max_packet).into(),
            peak: has_peak.then(|| rate.scale(3, 1)),
            min_packet: least,
            max_packet,
        };
        Sender { cheats, ..sender(tspec, delay, pattern) }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 60, max_shrink_iters: 50, ..Default::default() })]

    #[test]
    fn no_conformant_packet_is_late_or_lost(mbit in prop_oneof![Just(5), Just(20)], senders in vec(any_sender(), 1..40)) {
        for outcome in attack(mbit, &senders) {
            prop_assert!(outcome.delay <= outcome.bound, "{outcome:?}");
        }
    }
}
