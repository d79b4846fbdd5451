//! The receiver proxy.

use intserv::Rate;
use rsvp_engine::{Accept, ClientId, Event, Limits, ProxyScope, Settings, Wish};
use rsvp_wire::{Conditions, Fault, Gap, Kind, Style};

use crate::{call::*, net::*};

pub fn proxy(net: &mut Net, node: usize, prefix: &str) -> ClientId {
    let scope = ProxyScope {
        prefixes: vec![prefix.parse().unwrap()],
        protocol: None,
        port: None,
    };
    let id = net.nodes[node].open_proxy(scope, |_, _| {});
    let wish = Wish::Accept(Style::Fixed, Accept::default());
    net.nodes[node].wish(net.now, id, Some(wish));
    id
}

#[test]
fn a_proxy_reserves_its_own_link_too_and_the_sender_learns_where_it_ends() {
    for (node, gap) in [(2, None), (1, Some(Gap::BeyondProxy))] {
        for is_listed in [true, false] {
            let mut net = plain_row(4);
            net.silence(3);
            net.nodes[node]
                .host
                .unlisted
                .extend((!is_listed).then_some(node as u32 + 1));
            let id = proxy(&mut net, node, "10.0.2.0/24");
            net.call(0, Conditions::default());
            net.run(10 * R);
            let (_, coverage) = net.granted(0);
            assert_eq!(
                (coverage.gap, coverage.proxy),
                (gap, Some(address(node, node)))
            );
            assert_eq!(net.holders(), Vec::from_iter(0..=node));
            assert_eq!(net.granted(node).1.hops, coverage.hops);
            net.nodes[node].close(net.now, id);
            net.run(MOMENT);
            assert_eq!(net.holders(), []);
        }
    }
}

#[test]
fn a_proxy_leaves_other_destinations_alone() {
    let mut net = plain_row(3);
    proxy(&mut net, 1, "10.0.7.0/24");
    net.call(0, Conditions::default());
    assert_eq!(net.holders(), []);
}

#[test]
fn a_real_receiver_takes_over_with_no_gap_and_the_proxy_stands_in_again() {
    let mut net = plain_row(3);
    proxy(&mut net, 1, "10.0.0.0/8");
    net.call(0, Conditions::default());
    let handles = |net: &Net| Vec::from_iter(net.nodes[1].host.installed.keys().copied());
    let before = handles(&net);
    net.told(0);
    let id = net.ask(2, (net.home(2), PORT), Style::Fixed, &[(50, &[0])]);
    net.run(MOMENT);
    let events = net.told(0);
    assert!(matches!(events[..], [Event::Reserved { coverage, .. }] if coverage.proxy.is_none()));
    assert_eq!(handles(&net), before);
    assert_eq!(net.reserved(1, PORT), [(1, vec![0], 50)].into());
    net.nodes[2].close(net.now, id);
    net.run(MOMENT);
    assert!(net.granted(0).1.proxy.is_some());

    net.ask(2, (net.home(2), PORT), Style::Wildcard, &[(60, &[])]);
    net.run(MOMENT);
    assert_eq!(net.reserved(0, PORT), [(0, vec![0], 60)].into());
}

#[test]
fn a_receiver_whose_rsvp_starts_late_takes_over_within_a_second() {
    let mut net = plain_row(3);
    proxy(&mut net, 1, "10.0.0.0/8");
    net.silence(2);
    net.call(0, Conditions::default());
    for _ in 0..3 {
        net.run(7 * R);
        assert!(net.granted(0).1.proxy.is_some());
        net.nodes[2] = net.boot(2, Settings::default());
        net.answer(Accept::default());
        net.run(SECOND);
        assert_eq!(net.granted(0).1.proxy, None);
        net.silence(2);
    }
}

#[test]
fn a_receivers_refusal_reaches_the_sender_and_the_proxy_stands_back_while_it_lasts() {
    let mut net = plain_row(3);
    proxy(&mut net, 1, "10.0.0.0/8");
    let strict = net.answer(Accept {
        delay: Some(SECOND / 1000),
        ..Accept::default()
    });
    net.call(0, Conditions::default());
    let error = net.refusal(0);
    assert_eq!((error.node, error.fault), (net.home(2), Fault::DELAY));
    for _ in 0..10 {
        assert_eq!(net.holders(), []);
        net.run(R);
    }
    net.nodes[2].close(net.now, strict);
    net.run(3 * R);
    assert!(net.granted(0).1.proxy.is_some());
}

#[test]
fn the_sender_hears_of_a_failure_at_the_proxy_or_before_it_and_the_proxy_tries_again() {
    for full in [1, 2] {
        let mut net = plain_row(4);
        net.silence(3);
        net.nodes[full].host.most = 1;
        // As a router would that tells only the receiver.
        net.drops = |from, message| {
            let rsvp_wire::Body::PathErr { error, .. } = &message.body else {
                return false;
            };
            message.body.kind() == Kind::PathErr && error.node == address(1, from)
        };
        proxy(&mut net, 2, "10.0.2.3/32");
        net.call(0, Conditions::default());
        let error = net.refusal(0);
        assert_eq!((error.node, error.fault), (address(2, 2), Fault::BANDWIDTH));
        net.nodes[full].host.most = u64::MAX;
        net.run(2 * R);
        assert_eq!(net.granted(0).1.gap, None);
    }
}

#[test]
fn a_proxy_holds_a_sender_to_its_neighbours_limit() {
    let mut net = row(3, |_| Settings {
        limits: Limits {
            neighbor_bandwidth: Rate::from_kbit(1500),
            ..Limits::default()
        },
        ..Settings::default()
    });
    proxy(&mut net, 1, "10.0.0.0/8");
    let first = net.offer(0, net.home(2), 1);
    net.run(MOMENT);
    net.call(0, Conditions::default());
    assert_eq!(net.refusal(0).fault, Fault::POLICY);
    net.nodes[0].close(net.now, first);
    net.run(2 * R);
    assert_eq!(net.granted(0).0.rate(), RATE);
}
