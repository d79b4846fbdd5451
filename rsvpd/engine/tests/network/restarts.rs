//! Nodes that restart or stop.

use std::time::Duration;

use rsvp_engine::{Accept, Event, Key, Settings};
use rsvp_wire::{Ack, Algorithm, Conditions, Gap, Kind, Style};

use crate::{call::*, net::*};

fn restart(net: &mut Net, node: usize, settings: Settings) {
    net.nodes[node] = net.boot(node, settings);
    if node == 0 {
        net.call(0, Conditions::default());
    } else if node == net.last() {
        net.answer(Accept::default());
    }
}

#[test]
fn a_flow_is_back_within_two_seconds_of_any_nodes_restart() {
    let key = Key {
        id: 1,
        interface: "any".into(),
        algorithm: Algorithm::Sha256,
        secret: vec![1],
        lifetime: Duration::ZERO..Duration::MAX,
        send_from: Duration::ZERO,
    };
    for (refresh_reduction, keys) in [(true, vec![]), (false, vec![]), (true, vec![key])] {
        let set_up = if keys.is_empty() { MOMENT } else { 5 * SECOND };
        let settings = Settings {
            refresh_reduction,
            keys,
            ..Settings::default()
        };
        for node in 0..4 {
            for age in [0, 290, 650, 100_000].map(Duration::from_millis) {
                let mut net = row(4, |_| settings.clone());
                net.connect();
                net.run(set_up + age);
                assert_eq!(net.holders(), [0, 1, 2]);
                restart(&mut net, node, settings.clone());
                net.run(2 * SECOND - MOMENT);
                let case = format!("node {node} after {age:?} with {settings:?}");
                assert_eq!(net.holders(), [0, 1, 2], "{case}");
                net.run(R);
                let events = net.told(0);
                assert!(
                    matches!(events[..], [Event::Reserved { .. }]),
                    "{case}: {events:?}"
                );
                assert_eq!(net.granted(3).1.gap, None, "{case}");
            }
        }
    }
}

#[test]
fn a_neighbour_that_knows_no_hello_is_spared_them_and_still_converges() {
    let settings = |node| Settings {
        hello: Settings::default().hello.filter(|_| node != 1),
        ..Settings::default()
    };
    let mut net = row(3, settings);
    net.connect();
    net.run(R);
    net.log.clear();
    net.run(10 * R);
    let hellos = net
        .log
        .iter()
        .filter(|entry| entry.2.body.kind() == Kind::Hello);
    assert_eq!(hellos.count(), 20);
    assert_eq!(net.granted(0).1.gap, None);
    restart(&mut net, 1, settings(1));
    net.run(R * 3 / 2 + SECOND);
    assert_eq!(net.holders(), [0, 1]);
}

#[test]
fn the_sender_is_told_while_a_router_is_down() {
    let mut net = plain_row(4);
    net.connect();
    net.run(SECOND);
    net.silence(2);
    net.run(4 * SECOND);
    let (_, coverage) = net.granted(0);
    assert_eq!(
        (coverage.hops, coverage.gap, coverage.delay_bound),
        (2, Some(Gap::Silent), None)
    );
    restart(&mut net, 2, Settings::default());
    net.run(SECOND);
    assert_eq!(net.granted(0).1.gap, None);
}

#[test]
fn the_sender_is_told_if_a_restarted_router_cannot_reserve_again() {
    let mut net = plain_row(3);
    net.connect();
    net.run(SECOND);
    restart(&mut net, 1, Settings::default());
    net.nodes[1].host.most = 1;
    net.run(5 * SECOND);
    assert_eq!(net.granted(0).1.gap, Some(Gap::Silent));
    net.nodes[1].host.most = u64::MAX;
    net.run(12 * R);
    assert_eq!(net.granted(0).1.gap, None);
}

#[test]
fn state_is_restored_within_the_neighbours_message_limit() {
    const SESSIONS: u16 = 3000;
    let mut net = plain_row(3);
    for port in 1..=SESSIONS {
        net.offer(0, net.home(2), port);
        net.ask(2, (net.home(2), port), Style::Fixed, &[(1, &[0])]);
        net.run(Duration::from_millis(2));
    }
    net.run(SECOND);
    net.nodes[1] = net.boot(1, Settings::default());
    net.run(SECOND);
    assert!((900..=1500).contains(&net.nodes[1].host.installed.len()));
    net.run(SECOND * 3 / 2);
    assert_eq!(net.nodes[1].host.installed.len(), SESSIONS.into());
    for node in &net.nodes {
        assert_eq!(node.counters().dropped, 0, "{:?}", node.last_error());
    }
}

#[test]
fn what_was_acknowledged_is_not_denied_when_a_restarted_node_uses_its_numbers_again() {
    let mut net = plain_row(3);
    for ports in [[1, 2, 3], [3, 1, 2]] {
        net.nodes[0] = net.boot(0, Settings::default());
        for port in ports {
            net.offer(0, net.home(2), port);
            net.ask(2, (net.home(2), port), Style::Fixed, &[(1, &[0])]);
            net.run(SECOND);
        }
    }
    net.run(10 * R);
    let mut acks = net.log.iter().flat_map(|entry| &entry.2.acks);
    assert!(!acks.any(|ack| matches!(ack, Ack::Unknown(_))));
}

#[test]
fn a_neighbour_that_is_slow_to_acknowledge_is_not_overrun() {
    let mut net = plain_row(2);
    for port in 1..=500 {
        net.offer(0, net.home(1), port);
        net.ask(1, (net.home(1), port), Style::Fixed, &[(1, &[0])]);
        net.run(Duration::from_millis(2));
    }
    net.run(SECOND);
    net.nodes[1] = net.boot(1, Settings::default());
    net.drops = |from, message| from == 1 && message.body.kind() == Kind::Ack;
    while net.nodes[1].counters().sessions == 0 {
        net.run(MOMENT / 10);
    }
    net.run(4 * MOMENT);
    assert_eq!(net.nodes[1].counters().sessions, 64);
    net.drops = |_, _| false;
    net.run(SECOND);
    assert_eq!(net.nodes[1].counters().sessions, 500);
}
