//! The figures of RFC 2205. A router joins S1 on (a), S2 and S3 on (b), R1 on (c), R2 and R3 on (d).

use std::collections::{BTreeMap, BTreeSet};

use rsvp_engine::{Event, Settings};
use rsvp_wire::Style;

use crate::net::*;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const SESSION: (std::net::IpAddr, u16) = (GROUP, 1);

/// The router is node 0, S1 to S3 are 1 to 3, and R1 to R3 are 4 to 6. Node 7 is the previous
/// hop of S2 and S3.
fn figure_4() -> Net {
    let mut net = Net::new(
        &[&[0, 1], &[0, 7], &[0, 4], &[0, 5, 6], &[7, 2, 3]],
        0,
        |_| Settings::default(),
    );
    for node in 1..=3 {
        net.offer(node, GROUP, 1);
    }
    net
}

#[track_caller]
fn check(net: &mut Net, reserves: &[(usize, &[usize], u64)], sends: [&[(&[usize], u64)]; 2]) {
    net.run(R / 30);
    assert_eq!(
        net.reserved(0, 1),
        reserves
            .iter()
            .map(|&(link, nodes, units)| (link, nodes.to_vec(), units))
            .collect::<BTreeSet<_>>()
    );
    for (link, sends) in [A, B].into_iter().zip(sends) {
        assert_eq!(
            net.asked(0, link),
            sends
                .iter()
                .map(|&(nodes, units)| (nodes.to_vec(), units))
                .collect::<BTreeMap<_, _>>()
        );
    }
}

fn wildcards(net: &mut Net) {
    for (node, units) in [(4, 4), (5, 3), (6, 2)] {
        net.ask(node, SESSION, Style::Wildcard, &[(units, &[])]);
    }
}

#[test]
fn figure_5_wildcard_filter() {
    let mut net = figure_4();
    wildcards(&mut net);
    check(
        &mut net,
        &[(C, &[1, 2, 3], 4), (D, &[1, 2, 3], 3)],
        [&[(&[1], 4)], &[(&[2, 3], 4)]],
    );
    assert!((4..=6).all(|node| matches!(
        net.nodes[node].host.events.last(),
        Some(Event::Confirmed { .. })
    )));
}

#[test]
fn figure_6_fixed_filter_and_the_tears_of_section_3_1_6() {
    let mut net = figure_4();
    let r1 = net.ask(4, SESSION, Style::Fixed, &[(4, &[1]), (5, &[2])]);
    net.ask(5, SESSION, Style::Fixed, &[(3, &[1]), (1, &[3])]);
    let r3 = net.ask(6, SESSION, Style::Fixed, &[(1, &[1])]);
    let reserves = [(C, &[1][..], 4), (C, &[2], 5), (D, &[1], 3), (D, &[3], 1)];
    check(&mut net, &reserves, [&[(&[1], 4)], &[(&[2], 5), (&[3], 1)]]);
    net.log.clear();
    net.nodes[6].close(net.now, r3);
    check(&mut net, &reserves, [&[], &[]]);
    net.nodes[4].close(net.now, r1);
    check(&mut net, &reserves[2..], [&[(&[1], 3)], &[]]);
    assert!(net.reserved(2, 1).is_empty());
}

#[test]
fn figure_7_shared_explicit() {
    let mut net = figure_4();
    for (node, units, senders) in [(4, 1, &[1, 2][..]), (5, 3, &[1, 3]), (6, 2, &[2])] {
        net.ask(node, SESSION, Style::Shared, &[(units, senders)]);
    }
    check(
        &mut net,
        &[(C, &[1, 2], 1), (D, &[1, 2, 3], 3)],
        [&[(&[1], 3)], &[(&[2, 3], 3)]],
    );
}

#[test]
fn figure_8_wildcard_filter_with_partial_routing() {
    let mut net = figure_4();
    net.topology.pruned = [(2, C), (3, C)].into();
    net.reroute();
    wildcards(&mut net);
    check(
        &mut net,
        &[(C, &[1], 4), (D, &[1, 2, 3], 3)],
        [&[(&[1], 4)], &[(&[2, 3], 3)]],
    );
}

#[test]
fn figure_12_a_failed_request_does_not_block_a_smaller_one() {
    let mut net = figure_4();
    net.nodes[1].host.most = 3;
    net.ask(4, SESSION, Style::Wildcard, &[(4, &[])]);
    net.run(R / 30);
    assert!(net.reserved(1, 1).is_empty());
    assert!(
        net.nodes[4]
            .host
            .events
            .iter()
            .any(|event| matches!(event, Event::ResvError { guilty: true, .. }))
    );
    net.ask(5, SESSION, Style::Wildcard, &[(2, &[])]);
    for _ in 0..3 {
        check(
            &mut net,
            &[(C, &[1, 2, 3], 4), (D, &[1, 2, 3], 2)],
            [&[(&[1], 2)], &[(&[2, 3], 4)]],
        );
        assert_eq!(net.reserved(1, 1), [(A, vec![1], 2)].into());
        net.run(R * 7);
    }
    net.nodes[1].host.most = 4;
    net.run(R * 11);
    assert_eq!(net.reserved(1, 1), [(A, vec![1], 4)].into());
}
