//! Neighbours that are not rsvpd, played message by message.

use std::{net::IpAddr, time::Duration};

use intserv::{Bytes, Flowspec, Rate, Service, Tspec};
use rsvp_engine::{Accept, Arrival, Disposition, Event, Settings};
use rsvp_wire::{
    Ack, Adspec, Body, Conditions, Descriptor, ErrorSpec, Fault, Gap, Hop, Kind, Message,
    MessageId, Object, Sender, Session, Style,
};

use crate::{call::*, net::*};

/// Node 1 is under test. The others run no RSVP, and the tests speak for them.
fn between_strangers() -> Net {
    let mut net = plain_row(3);
    net.silence(0);
    net.silence(2);
    net
}

fn hop(link: usize, node: usize) -> Hop {
    Hop {
        address: address(link, node),
        interface: link as u32 + 1,
    }
}

fn sender(port: u16) -> Sender {
    Sender {
        address: address(0, 0),
        port,
    }
}

fn path(session: Session, port: u16, adspec: Option<Adspec>) -> Message {
    Message::from(Body::Path {
        session,
        hop: hop(0, 0),
        refresh: R,
        sender: sender(port),
        tspec: Tspec::new(RATE),
        adspec,
    })
}

fn resv(session: Session, style: Style, flowspec: Flowspec, ports: &[u16]) -> Message {
    Message::from(Body::Resv {
        session,
        hop: hop(1, 2),
        refresh: R,
        confirm: None,
        scope: None,
        style,
        descriptors: vec![Descriptor {
            flowspec: Some(flowspec),
            senders: ports.iter().map(|&port| sender(port)).collect(),
        }],
    })
}

fn capable(message: Message) -> Message {
    Message {
        capable: true,
        ..message
    }
}

fn arrival(link: usize, source: IpAddr, destination: IpAddr) -> Arrival {
    Arrival {
        interface: link as u32 + 1,
        source,
        destination,
        ttl: 64,
        udp: false,
    }
}

fn give(net: &mut Net, node: usize, arrival: Arrival, message: &Message) -> Disposition {
    let payload = message.encode().unwrap();
    let disposition = net.nodes[node].handle_datagram(net.now, arrival, &payload);
    net.run(Duration::from_millis(10));
    disposition
}

fn from_upstream(net: &mut Net, message: &Message) -> Disposition {
    give(
        net,
        1,
        arrival(0, address(0, 0), net.home(net.last())),
        message,
    )
}

fn from_downstream(net: &mut Net, message: &Message) {
    give(net, 1, arrival(1, address(1, 2), address(1, 1)), message);
}

/// Takes what was sent of one kind.
fn sent(net: &mut Net, kind: Kind) -> Vec<Message> {
    let taken = net.log.extract_if(.., |entry| entry.2.body.kind() == kind);
    taken.map(|entry| entry.2).collect()
}

fn ports(net: &Net) -> Vec<u16> {
    let flows = net.nodes[1]
        .host
        .installed
        .values()
        .flat_map(|one| &one.flows);
    flows.filter_map(|flow| flow.from.port).collect()
}

#[test]
fn an_se_resv_adds_its_senders_and_each_has_its_own_timer() {
    let mut net = between_strangers();
    let session = net.session();
    let refresh = |net: &mut Net, named: u16| {
        for port in [1, 2] {
            from_upstream(net, &path(session, port, None));
        }
        from_downstream(net, &resv(session, Style::Shared, spec(9), &[named]));
    };
    refresh(&mut net, 1);
    for _ in 0..5 {
        net.run(R);
        refresh(&mut net, 2);
        assert_eq!(ports(&net), [1, 2]);
    }
    net.run(R / 2);
    assert_eq!(ports(&net), [2]);

    refresh(&mut net, 1);
    let tear = Body::ResvTear {
        session,
        hop: hop(1, 2),
        style: Style::Shared,
        senders: vec![sender(2)],
    };
    from_downstream(&mut net, &tear.into());
    assert_eq!(ports(&net), [1]);
}

#[test]
fn the_flag_on_a_tear_is_not_trusted_and_error_13_ends_the_numbering_of_tears_too() {
    for has_flag_on_paths in [false, true] {
        let mut net = between_strangers();
        let session = net.session();
        for port in [1, 2] {
            let mut message = path(session, port, None);
            message.capable = has_flag_on_paths;
            from_upstream(&mut net, &message);
        }
        from_downstream(&mut net, &resv(session, Style::Shared, spec(9), &[1, 2]));
        let tear = Body::PathTear {
            session,
            hop: hop(0, 0),
            sender: Some(sender(1)),
            tspec: None,
        };
        from_upstream(&mut net, &capable(tear.into()));
        if has_flag_on_paths {
            assert!(sent(&mut net, Kind::ResvTear)[0].id.is_some());
            net.log.clear();
            let error = Body::ResvErr {
                session,
                hop: hop(0, 0),
                error: ErrorSpec::new(address(0, 0), Fault::new(13, 0)),
                scope: None,
                style: Style::Shared,
                descriptor: Descriptor {
                    flowspec: None,
                    senders: vec![sender(2)],
                },
            };
            let direct = arrival(0, address(0, 0), address(0, 1));
            give(&mut net, 1, direct, &capable(error.into()));
        }
        let plain = [Kind::ResvTear, Kind::Resv].map(|kind| sent(&mut net, kind));
        assert!(
            plain
                .iter()
                .all(|all| !all.is_empty() && all.iter().all(|one| one.id.is_none()))
        );
        net.run(2 * R);
        assert!(net.log.iter().all(|entry| entry.2.id.is_none()));
        assert_eq!(sent(&mut net, Kind::ResvErr), []);
    }
}

#[test]
fn a_neighbour_that_never_acknowledges_gets_plain_refreshes_after_the_retry_limit() {
    let mut net = between_strangers();
    let session = net.session();
    for _ in 0..10 {
        from_upstream(&mut net, &path(session, 1, None));
        from_downstream(
            &mut net,
            &capable(resv(session, Style::Fixed, spec(9), &[1])),
        );
        net.run(R);
    }
    let numbered: Vec<_> = sent(&mut net, Kind::Path)
        .iter()
        .map(|one| one.id.is_some())
        .collect();
    assert_eq!(numbered[..4], [false, true, true, true]);
    assert!(numbered.len() > 10 && !numbered[4..].contains(&true));
}

#[test]
fn new_state_cancels_a_tear_that_is_still_being_repeated() {
    let mut net = between_strangers();
    let session = net.session();
    let path = capable(path(session, 1, None));
    let resv = capable(resv(session, Style::Fixed, spec(9), &[1]));
    let resv_tear = capable(Message::from(Body::ResvTear {
        session,
        hop: hop(1, 2),
        style: Style::Fixed,
        senders: vec![sender(1)],
    }));
    let path_tear = capable(Message::from(Body::PathTear {
        session,
        hop: hop(0, 0),
        sender: Some(sender(1)),
        tspec: None,
    }));
    from_upstream(&mut net, &path);
    from_downstream(&mut net, &resv);
    from_downstream(&mut net, &resv_tear);
    from_upstream(&mut net, &path_tear);
    net.run(SECOND);
    from_upstream(&mut net, &path);
    from_downstream(&mut net, &resv);
    net.run(R);
    assert_eq!(
        [Kind::PathTear, Kind::ResvTear].map(|kind| sent(&mut net, kind).len()),
        [2, 2]
    );
}

#[test]
fn a_summary_that_is_addressed_to_the_session_refreshes_the_path() {
    let mut net = between_strangers();
    let id = MessageId {
        epoch: 5,
        number: 1,
    };
    let mut message = capable(path(net.session(), 1, None));
    message.id = Some((id, false));
    from_upstream(&mut net, &message);
    let unknown = MessageId { number: 2, ..id };
    for _ in 0..10 {
        net.run(R);
        let summary = capable(Body::Srefresh(vec![id, unknown]).into());
        assert_eq!(from_upstream(&mut net, &summary), Disposition::Consumed);
        assert_eq!(sent(&mut net, Kind::Ack)[0].acks, [Ack::Unknown(unknown)]);
    }
    assert_eq!(net.nodes[1].counters().expired, 0);
}

#[test]
fn an_unknown_bandwidth_or_latency_stays_unknown_and_gives_no_bound() {
    let mut net = plain_row(3);
    net.silence(0);
    net.answer(Accept::default());
    let adspec = Adspec {
        bandwidth: Rate::ZERO,
        latency: u32::MAX,
        ..Adspec::offering(&[Service::Guaranteed])
    };
    let session = net.session();
    from_upstream(&mut net, &path(session, 1, Some(adspec)));
    let view = net.nodes[2].session(session).unwrap();
    let adspec = view.paths[0].adspec.as_ref().unwrap();
    assert_eq!((adspec.bandwidth, adspec.latency), (Rate::ZERO, u32::MAX));
    let coverage = view.resvs[0].coverage.unwrap();
    assert_eq!((coverage.gap, coverage.delay_bound), (None, None));
}

#[test]
fn a_resv_with_rate_zero_is_accepted_and_reserves_nothing() {
    let mut net = between_strangers();
    let session = net.session();
    let nothing = Flowspec::ControlledLoad(Tspec {
        rate: Rate::ZERO,
        burst: Bytes::ZERO,
        peak: Some(Rate::ZERO),
        min_packet: i32::MAX as u32,
        max_packet: 0,
    });
    from_upstream(&mut net, &path(session, 1, None));
    for (flowspec, installed) in [(nothing, 0), (spec(9), 1), (nothing, 0)] {
        from_downstream(&mut net, &resv(session, Style::Fixed, flowspec, &[1]));
        assert_eq!(ports(&net).len(), installed);
        assert_eq!(
            net.nodes[1].session(session).unwrap().resvs[0].problem,
            None
        );
    }
    assert_eq!(sent(&mut net, Kind::ResvErr), []);
}

#[test]
fn too_much_policy_data_is_answered_with_an_error() {
    let mut net = between_strangers();
    let session = net.session();
    let with = |size, message| Message {
        opaque: vec![Object {
            class: 14,
            ctype: 1,
            body: vec![0; size],
        }],
        ..message
    };
    from_upstream(&mut net, &with(1024, path(session, 1, None)));
    from_upstream(&mut net, &with(1020, path(session, 2, None)));
    from_downstream(
        &mut net,
        &with(1024, resv(session, Style::Fixed, spec(9), &[2])),
    );
    assert_eq!(sent(&mut net, Kind::Path).len(), 1);
    for kind in [Kind::PathErr, Kind::ResvErr] {
        let (Body::PathErr { error, .. } | Body::ResvErr { error, .. }) =
            &sent(&mut net, kind)[0].body
        else {
            unreachable!()
        };
        assert!(
            error.fault == Fault::POLICY && error.detail.contains("1024"),
            "{error}"
        );
    }
}

#[test]
fn a_sender_does_not_vouch_for_hops_that_send_no_report() {
    for (nodes, gap) in [(2, None), (3, Some(Gap::Unreported))] {
        let mut net = plain_row(nodes);
        net.silence(1);
        net.call(0, Conditions::default());
        let mut message = resv(
            net.session(),
            Style::Fixed,
            Flowspec::guaranteed(RATE),
            &[4000],
        );
        if let Body::Resv { hop: next, .. } = &mut message.body {
            *next = hop(0, 1);
        }
        give(
            &mut net,
            0,
            arrival(0, address(0, 1), address(0, 0)),
            &message,
        );
        let (_, coverage) = net.granted(0);
        assert_eq!((coverage.hops, coverage.gap), (1, gap));
        assert_eq!(coverage.delay_bound.is_some(), gap.is_none());
    }
}

#[test]
fn a_multicast_path_that_a_routers_kernel_also_forwarded_does_not_displace_the_routers_own() {
    let mut net = row(3, |_| Settings::default());
    net.offer(0, GROUP, PORT);
    net.ask(2, (GROUP, PORT), Style::Fixed, &[(1, &[0])]);
    net.run(MOMENT);
    net.told(2);
    let original = sent(&mut net, Kind::Path).remove(0);
    let forwarded = Arrival {
        ttl: original.ttl - 1,
        ..arrival(1, address(0, 0), GROUP)
    };
    give(&mut net, 2, forwarded, &original);
    assert_eq!(net.holders(), [0, 1]);
    assert_eq!(net.told(2), Vec::<Event>::new());
}
