//! A neighbour that is odd, old or hostile.

use std::net::UdpSocket;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rsvp_wire::{Body, Fault, Frame, Kind, Message, Object};

use super::{
    ask, assert_well_formed,
    peer::{Peer, path},
};
use crate::harness::*;

#[test]
fn a_flood_leaves_reservations_standing_and_memory_bounded() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let config = "refresh = '1s'\n[limits]\nstates = 3000\nneighbor-states = 1000";
    let start = |host: &Host| host.rsvpd(&format!("--config {}", host.file("rsvpd.toml", config)));
    let daemons = [&bed.sender, &bed.routers[0], &bed.receiver].map(start);
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let stranger = bed.lab.host("stranger").unwrap();
    let [own, router] = bed.lab.link(&stranger, &bed.routers[0]).unwrap();
    let (peer, mut rng) = (Peer::on(&stranger), StdRng::seed_from_u64(1));
    let mut flood = || {
        for round in 0..30_000 {
            let from = if round % 2 == 0 {
                own.v4
            } else {
                [10, 9, rng.random(), rng.random()].into()
            };
            let mut bytes = path(from, router.v4, rng.random()).encode().unwrap();
            for _ in 0..round % 3 {
                let at = rng.random_range(0..bytes.len());
                bytes[at] = rng.random();
            }
            bytes[2..4].fill(0);
            peer.send_bytes(router.v4, &bytes);
            if round % 10 == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        resident(&daemons[1])
    };
    let (first, second) = (flood(), flood());
    assert!(second < first + (4 << 20), "{first} then {second}");
    let sessions = bed.routers[0].status()["rsvp"]["sessions"]
        .as_array()
        .unwrap()
        .len();
    assert!((1000..=3000).contains(&sessions), "{sessions}");
    assert_eq!(
        (
            sender.stdout().lines().count(),
            bed.routers[0].reservations().len()
        ),
        (1, 1)
    );
}

#[test]
fn rsvp_te_gets_an_unknown_object_error_and_policy_data_is_passed_on() {
    let bed = Bed::new(1, 0);
    let (_rsvpd, mut capture) = (
        bed.routers[0].rsvpd(""),
        Capture::start(&bed.sender, "eth0"),
    );
    let ([upstream, downstream], router) = (
        [&bed.sender, &bed.receiver].map(Peer::on),
        bed.hops[0][1].v4,
    );
    let object = |class| Object {
        class,
        ctype: 1,
        body: vec![0, 8, 0, 0],
    };
    let with = |classes: &[u8]| Message {
        opaque: classes.iter().map(|&class| object(class)).collect(),
        ..path(bed.source().v4, bed.destination().v4, 5004)
    };
    // LABEL_REQUEST.
    upstream.send(router, &with(&[19]));
    let Body::PathErr { error, .. } = upstream.expect(Kind::PathErr) else {
        unreachable!()
    };
    assert_eq!(error.fault, Fault::new(13, 19 << 8 | 1));
    assert_well_formed(&mut capture);
    upstream.send(router, &with(&[14, 150, 250]));
    assert_eq!(downstream.receive().opaque, [object(14), object(250)]);
}

#[test]
fn a_host_without_raw_sockets_is_answered_in_udp_where_that_is_allowed() {
    let bed = Bed::new(0, 0);
    let _rsvpd = bed.receiver.rsvpd(&format!(
        "--config {}",
        bed.receiver.file("rsvpd.toml", "udp-interfaces = ['eth0']")
    ));
    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    let socket = bed.sender.run(|| UdpSocket::bind("0.0.0.0:1699")).unwrap();
    socket.set_read_timeout(Some(qos_lab::PATIENCE)).unwrap();
    socket
        .send_to(
            &path(bed.source().v4, bed.destination().v4, 5004)
                .encode()
                .unwrap(),
            bed.to(1698),
        )
        .unwrap();
    let mut answer = [0; 1500];
    let len = socket.recv(&mut answer).unwrap();
    assert_eq!(Frame::unpack(&answer[..len]).unwrap()[0].kind, Kind::Resv);
}
