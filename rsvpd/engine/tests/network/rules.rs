//! Errors, timers, refresh reduction, integrity and limits, on a row of three nodes.

use std::time::Duration;

use intserv::{Protocol, Rate};
use rsvp_engine::{Event, Key, Limits, Settings};
use rsvp_wire::{
    Algorithm, Body, Descriptor, ErrorSpec, Fault, Hop, Kind, Message, Sender, Session, Style,
};

use crate::net::*;

fn row(settings: impl Fn(usize) -> Settings) -> Net {
    Net::new(&[&[0, 1], &[1, 2]], 0, settings)
}

fn reserve(net: &mut Net, port: u16, units: u64) {
    net.offer(0, net.home(2), port);
    net.ask(2, (net.home(2), port), Style::Fixed, &[(units, &[0])]);
    net.run(R / 6);
}

fn count(net: &Net, kind: Kind) -> usize {
    net.log
        .iter()
        .filter(|entry| entry.2.body.kind() == kind)
        .count()
}

fn errors(net: &mut Net) -> Vec<ErrorSpec> {
    net.run(R / 100);
    let error = |(.., message): (_, _, Message)| match message.body {
        Body::PathErr { error, .. } | Body::ResvErr { error, .. } => Some(error),
        _ => None,
    };
    net.log
        .drain(..)
        .filter(|entry| entry.0 == 1)
        .filter_map(error)
        .collect()
}

fn session(port: u16) -> Session {
    Session {
        protocol: Protocol::UDP,
        address: address(1, 2),
        port,
    }
}

#[test]
fn each_conflict_has_its_code() {
    let mut net = row(|_| Settings::default());
    reserve(&mut net, 1, 1);
    let (sender, hop) = (net.sender(0), |link| Hop {
        address: address(link, 200),
        interface: 0,
    });
    let resv = |port, style, sender, flowspec| {
        let descriptors = vec![Descriptor {
            flowspec: Some(flowspec),
            senders: vec![sender],
        }];
        (
            1,
            Body::Resv {
                session: session(port),
                hop: hop(1),
                refresh: R,
                confirm: None,
                scope: None,
                style,
                descriptors,
            },
        )
    };
    let path = |port| {
        (
            0,
            Body::Path {
                session: session(port),
                hop: hop(0),
                refresh: R,
                sender: Sender { port: 0, ..sender },
                tspec: spec(1).tspec(),
                adspec: None,
            },
        )
    };
    for ((link, body), fault) in [
        (resv(2, Style::Fixed, sender, spec(1)), Fault::NO_PATH),
        (
            resv(1, Style::Fixed, net.sender(1), spec(1)),
            Fault::NO_SENDER,
        ),
        (
            resv(1, Style::Shared, sender, spec(1)),
            Fault::new(5, 0b01010),
        ),
        (path(0), Fault::DESTINATION_PORTS),
        (path(1), Fault::SENDER_PORTS),
        (
            resv(
                1,
                Style::Fixed,
                sender,
                intserv::Flowspec::guaranteed(Rate::from_kbit(8)),
            ),
            Fault::SERVICE_CONFLICT,
        ),
    ] {
        net.inject(1, link, &Message::from(body).encode().unwrap());
        assert_eq!(errors(&mut net)[0].fault, fault);
        assert_eq!(net.reserved(1, 1), [(1, vec![0], 1)].into());
    }
}

#[test]
fn a_refused_increase_leaves_the_reservation_in_place_and_is_tried_again() {
    let mut net = row(|_| Settings::default());
    net.nodes[1].host.most = 2;
    reserve(&mut net, 1, 2);
    net.ask(2, (net.home(2), 1), Style::Fixed, &[(3, &[0])]);
    let error = errors(&mut net).remove(0);
    assert_eq!(
        (error.fault, error.in_place, error.node),
        (Fault::BANDWIDTH, true, address(1, 1))
    );
    assert_eq!(
        [0, 1].map(|node| net.reserved(node, 1).first().unwrap().2),
        [2, 2]
    );
    net.nodes[1].host.most = 3;
    net.run(R * 12);
    assert_eq!(
        [0, 1].map(|node| net.reserved(node, 1).first().unwrap().2),
        [3, 3]
    );
    assert!(
        net.nodes[2].host.events.iter().any(
            |event| matches!(event, Event::Confirmed { flowspec, .. } if units(*flowspec) == 3)
        )
    );
}

#[test]
fn refreshes_are_jittered_and_state_lives_for_five_and_a_quarter_periods() {
    let mut net = row(|_| Settings {
        refresh_reduction: false,
        ..Settings::default()
    });
    reserve(&mut net, 1, 1);
    let mut times = Vec::new();
    while times.len() < 200 {
        net.log.clear();
        net.run(R / 100);
        times.extend(
            net.log
                .iter()
                .filter(|entry| entry.0 == 0 && entry.2.body.kind() == Kind::Path)
                .map(|_| net.now),
        );
    }
    let gaps: Vec<_> = times
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).div_duration_f64(R))
        .collect();
    assert!(
        gaps.iter().all(|gap| (0.49..=1.51).contains(gap))
            && gaps.iter().any(|&gap| gap < 0.6)
            && gaps.iter().any(|&gap| gap > 1.4)
    );
    net.nodes[0] = net.boot(0, Settings::default());
    net.run(R.mul_f64(5.23));
    assert_eq!(net.reserved(1, 1).len(), 1);
    net.run(R.mul_f64(0.03));
    assert_eq!(
        (net.reserved(1, 1).len(), net.nodes[2].counters().sessions),
        (0, 0)
    );
}

#[test]
fn summaries_replace_refreshes_only_between_nodes_that_both_can() {
    for capable in [true, false] {
        let mut net = row(|node| Settings {
            refresh_reduction: capable || node != 1,
            ..Settings::default()
        });
        reserve(&mut net, 1, 1);
        net.run(R * 3);
        assert!(capable || net.log.iter().all(|entry| entry.2.id.is_none()));
        net.log.clear();
        net.run(R * 20);
        assert_eq!(
            [Kind::Srefresh, Kind::Path, Kind::Resv].map(|kind| count(&net, kind) > 0),
            [capable, !capable, !capable]
        );
        assert_eq!(
            net.nodes
                .iter()
                .map(|node| node.counters().expired)
                .sum::<u64>(),
            0
        );
    }
}

#[test]
fn a_lost_trigger_or_tear_is_repeated_within_a_second() {
    let mut net = row(|_| Settings::default());
    reserve(&mut net, 1, 1);
    let id = net.ask(2, (net.home(2), 1), Style::Fixed, &[(2, &[0])]);
    for expected in [2, 1] {
        net.loss = 1.0;
        net.run(Duration::from_millis(100));
        net.loss = 0.0;
        net.run(Duration::from_millis(600));
        assert_eq!(net.reserved(0, 1).first().unwrap().2, expected);
        net.nodes[2].close(net.now, id);
    }
    net.loss = 1.0;
    net.nodes[0].close(net.now, rsvp_engine::ClientId(1));
    net.run(Duration::from_millis(100));
    net.loss = 0.0;
    net.run(Duration::from_millis(600));
    assert_eq!(net.nodes[2].counters().sessions, 0);
}

#[test]
fn a_neighbour_that_rejects_message_ids_gets_none() {
    let mut net = row(|_| Settings::default());
    reserve(&mut net, 1, 1);
    net.log.clear();
    let (error, hop) = (
        ErrorSpec::new(address(0, 0), Fault::new(13, 23 << 8 | 1)),
        Hop {
            address: address(0, 0),
            interface: 1,
        },
    );
    let descriptor = Descriptor {
        flowspec: None,
        senders: Vec::new(),
    };
    let body = Body::ResvErr {
        session: session(1),
        hop,
        error,
        scope: None,
        style: Style::Fixed,
        descriptor,
    };
    net.inject(
        1,
        0,
        &Message {
            capable: true,
            ..body.into()
        }
        .encode()
        .unwrap(),
    );
    net.run(R * 3);
    let again: Vec<_> = net
        .log
        .iter()
        .filter(|entry| entry.0 == 1 && entry.2.body.kind() == Kind::Resv)
        .collect();
    assert!(
        again.len() > 2
            && again.iter().all(|entry| entry.2.id.is_none())
            && count(&net, Kind::ResvErr) == 0
    );
}

#[test]
fn keys_roll_over_and_nothing_unsigned_or_replayed_counts_even_after_a_restart() {
    let key = |id, from: u32, send: u32, until: u32| Key {
        id,
        interface: "any".into(),
        algorithm: Algorithm::Sha256,
        secret: vec![id as u8],
        lifetime: R * from..R * until,
        send_from: R * send,
    };
    let settings = |_| Settings {
        keys: vec![key(1, 0, 0, 12), key(2, 8, 10, 20)],
        ..Settings::default()
    };
    let mut net = row(settings);
    reserve(&mut net, 1, 1);
    // Past the end of the last key too.
    net.run(R * 40);
    assert_eq!(
        (net.reserved(0, 1).len(), net.nodes[1].counters().expired),
        (1, 0)
    );
    reserve(&mut net, 2, 1);
    net.nodes[0].close(net.now, rsvp_engine::ClientId(2));
    net.run(R);
    let (_, signed, message) = net
        .log
        .iter()
        .rfind(|entry| entry.0 == 0 && entry.2.body.kind() == Kind::Path)
        .unwrap()
        .clone();
    assert!(matches!(message.body, Body::Path { session, .. } if session.port == 2));
    for (payload, why) in [
        (&signed.payload, "replay"),
        (&message.encode().unwrap(), "not signed"),
        (&signed.payload, "handshake"),
        (&signed.payload, "replay"),
    ] {
        if why == "handshake" {
            net.nodes[1] = net.boot(1, settings(1));
        }
        net.inject(1, 0, payload);
        assert!(
            net.nodes[1].last_error().unwrap().contains(why)
                && net.nodes[1].session(session(2)).is_none(),
            "{why}"
        );
        net.run(R / 100);
    }
}

#[test]
fn a_neighbour_is_held_to_its_limits() {
    let default = Limits::default();
    for limits in [
        Limits {
            neighbor_states: 2,
            ..default
        },
        Limits {
            states: 4,
            ..default
        },
        Limits {
            neighbor_bandwidth: Rate::from_kbit(16),
            ..default
        },
    ] {
        let mut net = row(|node| Settings {
            limits: if node == 1 { limits } else { default },
            ..Settings::default()
        });
        (1..=3).for_each(|port| reserve(&mut net, port, 1));
        net.run(R * 10);
        assert_eq!(
            (net.nodes[1].host.installed.len(), errors(&mut net)[0].fault),
            (2, Fault::POLICY),
            "{limits:?}"
        );
    }
    let mut net = row(|_| Settings {
        limits: Limits {
            neighbor_messages: 10,
            ..default
        },
        ..Settings::default()
    });
    for port in 1..=100 {
        net.offer(0, net.home(2), port);
    }
    net.run(R / 100);
    assert_eq!(net.nodes[1].counters().sessions, 10);
}
