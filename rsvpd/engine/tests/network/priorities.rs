//! Priority over the path, and what follows when traffic control takes bandwidth away.

use intserv::{Flowspec, Rate};
use rsvp_engine::{Accept, Event, Limits, Settings, Shortfall};
use rsvp_wire::{Conditions, Fault, Kind, Style};

use crate::{call::*, net::*};

fn ceiling(neighbor_priority: u8) -> Settings {
    Settings {
        limits: Limits {
            neighbor_priority,
            ..Limits::default()
        },
        ..Settings::default()
    }
}

fn priority_at(net: &Net, node: usize) -> u8 {
    net.nodes[node]
        .host
        .installed
        .values()
        .next()
        .unwrap()
        .priority
}

/// Has traffic control at `node` leave its reservation this much, or with `None` all.
fn leave(net: &mut Net, node: usize, left: Option<Rate>) {
    let shortfall = left.map(|rate| Shortfall {
        in_force: (rate > Rate::ZERO).then(|| Flowspec::guaranteed(rate)),
        detail: "a higher priority needs the room".into(),
    });
    let handle = *net.nodes[node].host.installed.keys().next().unwrap();
    net.nodes[node].reservations_changed(net.now, &[(handle, shortfall)].into());
    net.run(MOMENT);
}

#[test]
fn each_router_honours_a_priority_up_to_its_ceiling_which_is_zero_by_default() {
    let mut net = row(5, |node| match node {
        2 => ceiling(4),
        3 => ceiling(200),
        _ => Settings::default(),
    });
    net.answer(Accept::default());
    net.call(9, Conditions::default());
    assert_eq!(
        [0, 1, 2, 3].map(|node| priority_at(&net, node)),
        [9, 0, 4, 9]
    );
}

#[test]
fn a_small_urgent_request_gives_a_large_one_no_free_ride() {
    let mut net = Net::new(&[&[0, 1], &[1, 2, 3]], 0, |_| ceiling(255));
    net.offer(0, GROUP, PORT);
    let urgent = net.ask(2, (GROUP, PORT), Style::Fixed, &[(1, &[0])]);
    net.nodes[2].set_priority(urgent, 7);
    net.run(MOMENT);
    assert_eq!([0, 1].map(|node| priority_at(&net, node)), [7, 7]);
    net.ask(3, (GROUP, PORT), Style::Fixed, &[(5, &[0])]);
    net.run(MOMENT);
    assert_eq!([0, 1].map(|node| priority_at(&net, node)), [0, 0]);
}

#[test]
fn both_ends_are_told_of_a_reduction_on_any_hop_and_of_its_end() {
    let least = Rate::from_kbit(400);
    for node in 0..3 {
        let mut net = plain_row(4);
        net.answer(Accept::default());
        let conditions = Conditions {
            min_rate: Some(least),
            ..Conditions::default()
        };
        net.call(0, conditions);
        let mut requests = net.nodes.iter().flat_map(|one| one.host.installed.values());
        assert!(requests.all(|request| request.min_rate == Some(least)));
        net.told(3);
        leave(&mut net, node, Some(least));
        net.run(10 * R);
        let (flowspec, coverage) = net.granted(0);
        assert_eq!(
            (flowspec.rate(), coverage.is_reduced, coverage.delay_bound),
            (least, true, None)
        );
        for event in net.told(3) {
            let Event::ResvError {
                flowspec, error, ..
            } = event
            else {
                panic!("{event:?}")
            };
            assert_eq!(
                (flowspec.rate(), error.fault),
                (least, Fault::PARTIAL_PREEMPT)
            );
        }
        assert!(
            net.log
                .iter()
                .all(|entry| entry.2.body.kind() != Kind::ResvTear)
        );
        leave(&mut net, node, None);
        for end in [0, 3] {
            let (flowspec, coverage) = net.granted(end);
            assert_eq!((flowspec.rate(), coverage.is_reduced), (RATE, false));
        }
    }
}

#[test]
fn both_ends_are_told_of_a_preemption_on_any_hop_and_it_returns_at_once() {
    for node in 0..3 {
        for outage in [MOMENT, 10 * R] {
            let mut net = plain_row(4);
            net.connect();
            leave(&mut net, node, Some(Rate::ZERO));
            assert!(matches!(
                net.nodes[0].host.events.last(),
                Some(Event::Unreserved { .. })
            ));
            net.run(outage);
            assert_eq!(
                [0, 3].map(|end| net.refusal(end).fault),
                [Fault::POLICY_PREEMPT; 2]
            );
            assert_eq!(net.holders(), Vec::from_iter(node..3));
            leave(&mut net, node, None);
            assert_eq!([0, 3].map(|end| net.granted(end).0.rate()), [RATE; 2]);
            assert_eq!(net.holders(), [0, 1, 2]);
        }
    }
}
