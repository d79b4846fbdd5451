//! What users and neighbours are charged when requests and senders are merged.

use intserv::{Bytes, Flowspec, Protocol, Rate, Service, Tspec};
use rsvp_engine::{Accept, ClientId, Event, Interest, Limits, Offer, Settings, Usage, Wish};
use rsvp_wire::{Descriptor, Sender, Style};

use crate::net::*;

const PORT: u16 = 1;

/// A row of three nodes, on each of which a user may hold ten units.
fn row(limits: Limits) -> Net {
    let settings = |_| Settings {
        limits,
        ..Settings::default()
    };
    let mut net = Net::new(&[&[0, 1], &[1, 2]], 0, settings);
    for node in &mut net.nodes {
        node.set_quota(Usage {
            rate: spec(10).rate(),
            memory: Bytes::new(32 << 20),
        });
    }
    net
}

fn open(net: &mut Net, node: usize, to: std::net::IpAddr, user: u32) -> ClientId {
    let interest = Interest {
        protocol: Protocol::UDP,
        address: Some(to),
        port: PORT,
        interface: None,
    };
    let id = net.nodes[node].open(interest, |_, _| {});
    net.nodes[node].limit(id, user);
    id
}

/// Makes `user` a sender from the first node to the last, from a port of that number.
fn send(net: &mut Net, user: u16, tspec: Tspec) -> ClientId {
    let id = open(net, 0, net.home(2), user.into());
    let offer = Offer {
        sender: Sender {
            address: net.home(0),
            port: user,
        },
        tspec,
        services: vec![Service::Guaranteed],
        ttl: 64,
        priority: 0,
        conditions: Default::default(),
    };
    net.nodes[0].offer(net.now, id, &offer).unwrap();
    net.run(R / 6);
    id
}

/// Has the last node ask for one reservation for all senders.
fn share(net: &mut Net, flowspec: Flowspec) {
    let id = net.ask(2, (net.home(2), PORT), Style::Wildcard, &[]);
    let descriptor = Descriptor {
        flowspec: Some(flowspec),
        senders: Vec::new(),
    };
    let wish = Wish::Exactly(Style::Wildcard, vec![descriptor], false);
    net.nodes[2].wish(net.now, id, Some(wish));
    net.run(R / 6);
}

fn guaranteed(units: u64) -> Flowspec {
    Flowspec::new(Service::Guaranteed, spec(units).tspec())
}

/// The source ports of what the first node has installed.
fn installed(net: &Net) -> Vec<u16> {
    let flows = net.nodes[0]
        .host
        .installed
        .values()
        .flat_map(|one| &one.flows);
    flows.filter_map(|flow| flow.from.port).collect()
}

#[test]
fn a_user_does_not_block_a_shared_reservation_that_is_above_the_quota() {
    let mut net = row(Limits::default());
    net.offer(0, net.home(2), PORT);
    send(&mut net, 7, spec(1).tspec());
    share(&mut net, guaranteed(50));
    assert_eq!(installed(&net), [4000, 7]);
}

#[test]
fn a_shared_reservation_goes_when_its_remaining_senders_cannot_pay() {
    let mut net = row(Limits::default());
    let first = send(&mut net, 7, spec(8).tspec());
    send(&mut net, 8, spec(8).tspec());
    share(&mut net, guaranteed(16));
    assert_eq!(installed(&net), [7, 8]);
    net.nodes[0].close(net.now, first);
    net.run(2 * R);
    assert_eq!(installed(&net), [0; 0]);
}

#[test]
fn a_client_pays_for_both_of_its_roles() {
    let mut net = row(Limits::default());
    let id = send(&mut net, 7, spec(8).tspec());
    net.nodes[0].wish(net.now, id, None);
    let other = open(&mut net, 0, GROUP, 7);
    let check = |units| net.nodes[0].check_offer(other, 1, spec(units).tspec());
    assert!(check(2).is_ok() && check(3).is_err());
}

#[test]
fn a_neighbour_pays_for_small_packets_that_come_from_the_path() {
    for (min_packet, expected) in [(64, &[7][..]), (1, &[])] {
        let mut net = row(Limits {
            neighbor_bandwidth: spec(4).rate(),
            ..Limits::default()
        });
        net.nodes[0].set_quota(Usage {
            rate: Rate::MAX,
            memory: Bytes::new(u64::MAX),
        });
        let tspec = Tspec {
            min_packet,
            ..spec(1).tspec()
        };
        send(&mut net, 7, tspec);
        share(&mut net, guaranteed(4));
        assert_eq!(installed(&net), expected);
    }
}

#[test]
fn a_user_may_not_slow_a_multicast_sender_for_the_whole_group() {
    for (service, is_refused) in [
        (Service::Guaranteed, true),
        (Service::ControlledLoad, false),
    ] {
        let mut net = row(Limits::default());
        net.offer(0, GROUP, PORT);
        let id = open(&mut net, 2, GROUP, 7);
        let accept = Accept {
            service: Some(service),
            delay: None,
            tspec: Some(spec(1).tspec()),
        };
        net.nodes[2].wish(net.now, id, Some(Wish::Accept(Style::Fixed, accept)));
        net.run(R / 6);
        let is_refusal = |event: &Event| matches!(event, Event::ResvError { .. });
        assert_eq!(net.nodes[2].host.events.iter().any(is_refusal), is_refused);
        assert_eq!(installed(&net).is_empty(), is_refused);
    }
}
