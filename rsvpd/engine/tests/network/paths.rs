//! What the ends learn of the path, and the conditions that a sender puts on it.

use std::time::Duration;

use intserv::{Bytes, Rate};
use rsvp_engine::{Accept, Event, Settings};
use rsvp_wire::{Conditions, Fault, Gap, Kind};

use crate::{call::*, net::*};

const WHOLE: Conditions = Conditions {
    whole_path: true,
    delay: None,
    min_rate: None,
};

fn within(millis: u64) -> Conditions {
    Conditions {
        delay: Some(Duration::from_millis(millis)),
        ..Conditions::default()
    }
}

#[test]
fn both_ends_learn_the_hops_and_the_bound_of_a_whole_path() {
    let mut net = plain_row(4);
    net.connect();
    for end in [0, 3] {
        let (_, coverage) = net.granted(end);
        assert_eq!((coverage.hops, coverage.gap), (3, None));
        // (b + 3 C) / R + 3 D
        assert_eq!(coverage.delay_bound, Some(Duration::from_millis(130)));
    }
}

#[test]
fn a_router_without_rsvp_makes_the_path_partial_wherever_it_is() {
    for plain in 1..=3 {
        let mut net = plain_row(5);
        net.silence(plain);
        net.connect();
        let (_, sender) = net.granted(0);
        assert_eq!((sender.hops, sender.gap), (3, Some(Gap::NoRsvp)));
        let (_, receiver) = net.granted(4);
        assert!(receiver.hops == 3 && receiver.gap.is_some());
        assert_eq!([sender.delay_bound, receiver.delay_bound], [None; 2]);
    }
}

/// Two ways from node 1 to node 4: by node 2, and by node 3, which runs no RSVP.
fn diamond(refresh_reduction: bool) -> Net {
    let links: [&[usize]; 6] = [&[0, 1], &[1, 2], &[2, 4], &[1, 3], &[3, 4], &[4, 5]];
    let mut net = Net::new(&links, 0, |_| Settings {
        refresh_reduction,
        ..Settings::default()
    });
    net.silence(3);
    net
}

fn set_upper_way(net: &mut Net, is_up: bool) {
    net.topology.links[1].1 = is_up;
    net.reroute();
    net.run(SECOND);
}

#[test]
fn both_ends_are_told_when_a_route_change_makes_the_path_partial_or_whole() {
    for refresh_reduction in [true, false] {
        let mut net = diamond(refresh_reduction);
        net.connect();
        for is_whole in [false, true, false, true] {
            set_upper_way(&mut net, is_whole);
            for end in [0, 5] {
                let (_, coverage) = net.granted(end);
                assert_eq!(coverage.gap.is_none(), is_whole);
                assert_eq!(coverage.hops, if is_whole { 4 } else { 3 });
            }
        }
    }
}

#[test]
fn no_count_of_hops_is_wrong_while_the_path_changes() {
    let mut net = diamond(true);
    net.connect();
    for is_whole in [false, true, false, true] {
        net.told(0);
        set_upper_way(&mut net, is_whole);
        let hops = net.told(0).into_iter().filter_map(|event| match event {
            Event::Reserved { coverage, .. } => Some(coverage.hops),
            _ => None,
        });
        let mut hops: Vec<_> = hops.collect();
        hops.dedup();
        assert_eq!(hops, [if is_whole { 4 } else { 3 }]);
        net.run(10 * SECOND);
    }
}

#[test]
fn the_bound_takes_in_the_receivers_download_queue() {
    let mut net = plain_row(3);
    net.nodes[2].host.has_download = true;
    net.answer(Accept::default());
    net.call(0, within(37));
    for end in [0, 2] {
        let (flowspec, coverage) = net.granted(end);
        // (b + 3 C) / (37 ms − 3 D), over two hops
        assert_eq!((flowspec.rate(), coverage.hops), (Rate::from_mbit(4), 2));
        assert_eq!(coverage.delay_bound, Some(Duration::from_millis(37)));
    }
}

#[test]
fn a_sender_that_needs_the_whole_path_holds_nothing_while_it_is_partial() {
    for conditions in [WHOLE, within(200)] {
        let mut net = diamond(true);
        net.answer(Accept::default());
        net.call(0, conditions);
        net.granted(0);
        set_upper_way(&mut net, false);
        net.run(3 * SECOND);
        assert!(net.refusal(0).detail.contains("partial"));
        assert_eq!(net.holders(), []);
        set_upper_way(&mut net, true);
        assert_eq!(net.granted(0).1.gap, None);
    }
}

#[test]
fn a_senders_delay_sets_the_rate_or_is_refused_with_the_lowest_possible() {
    let mut net = plain_row(4);
    net.answer(Accept::default());
    let id = net.call(0, within(37));
    let (flowspec, coverage) = net.granted(0);
    // (b + 3 C) / (37 ms − 3 D)
    assert_eq!(flowspec.rate(), Rate::from_mbit(4));
    assert_eq!(coverage.delay_bound, Some(Duration::from_millis(37)));
    net.nodes[0].close(net.now, id);
    net.call(0, within(10));
    let error = net.refusal(0);
    assert_eq!(error.fault, Fault::DELAY);
    assert!(
        error.detail.contains("lowest possible is 18.4 ms"),
        "{error}"
    );
    assert_eq!(net.holders(), []);
}

#[test]
fn a_sender_refuses_a_receivers_own_flowspec_that_misses_its_delay() {
    let mut net = plain_row(3);
    net.ask(
        2,
        (net.home(2), PORT),
        rsvp_wire::Style::Fixed,
        &[(125, &[0])],
    );
    net.call(0, within(37));
    let events = net.told(0);
    assert!(
        matches!(&events[..], [Event::PathError { error, .. }] if error.fault == Fault::DELAY),
        "{events:?}"
    );
}

#[test]
fn a_receivers_reason_reaches_the_sender_even_if_the_first_error_is_lost() {
    let mut net = plain_row(3);
    net.answer(Accept {
        delay: Some(Duration::from_millis(1)),
        ..Accept::default()
    });
    net.drops = |_, message| message.body.kind() == Kind::PathErr;
    net.call(0, Conditions::default());
    net.run(10 * SECOND);
    assert_eq!(net.told(0), []);
    net.drops = |_, _| false;
    net.run(2 * R);
    let error = net.refusal(0);
    assert_eq!((error.node, error.fault), (net.home(2), Fault::DELAY));
    assert!(
        error.detail.contains("asked for a delay of 1 ms"),
        "{error}"
    );
}

#[test]
fn a_receiver_that_declines_beside_one_that_accepts_is_nothing_to_the_sender() {
    let mut net = plain_row(3);
    net.answer(Accept {
        delay: Some(Duration::from_millis(1)),
        ..Accept::default()
    });
    net.connect();
    net.run(3 * R);
    assert!(matches!(net.told(0)[..], [Event::Reserved { .. }]));
}

#[test]
fn a_hop_has_room_for_what_the_one_before_has_bunched() {
    let mut net = plain_row(3);
    net.connect();
    let reshaping = |node: usize| {
        net.nodes[node]
            .host
            .installed
            .values()
            .next()
            .unwrap()
            .reshaping
    };
    // C + D·r
    assert_eq!([0, 1].map(reshaping), [0, 1250].map(Bytes::new));
}

#[test]
fn a_receiver_reserves_its_last_hop_where_downloads_are_scheduled() {
    let mut net = plain_row(3);
    net.nodes[2].host.has_download = true;
    net.nodes[2].host.most = 1;
    net.answer(Accept::default());
    let id = net.call(0, Conditions::default());
    assert_eq!(
        [0, 2].map(|end| net.refusal(end).fault),
        [Fault::BANDWIDTH; 2]
    );
    assert_eq!(net.holders(), []);

    net.nodes[2].host.most = u64::MAX;
    net.run(2 * R);
    net.granted(2);
    let request = net.nodes[2].host.installed.values().next().unwrap();
    assert!(request.is_incoming && request.interface == 2);
    assert_eq!(request.flows, [net.session().flow(net.sender(0))]);
    net.nodes[0].close(net.now, id);
    net.run(MOMENT);
    assert_eq!(net.holders(), []);
}

#[test]
fn a_router_steps_aside_when_the_route_leaves_by_an_unlisted_interface() {
    let mut net = plain_row(3);
    net.connect();
    net.run(SECOND);
    net.nodes[1].host.unlisted.insert(2);
    net.reroute();
    net.run(2 * SECOND);
    assert_eq!(net.nodes[1].counters().sessions, 0);
    assert_eq!(net.granted(0).1.gap, Some(Gap::NoRsvp));
    net.run(20 * R);
    assert_eq!((net.holders(), net.told(0)), (vec![0], vec![]));
}
