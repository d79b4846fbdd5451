//! What other implementations send, live. The engine's own tests have what takes minutes.

use std::net::SocketAddr;

use intserv::{Service, Tspec};
use rsvp_wire::{Adspec, Body, GuaranteedTerms, Kind};

use super::{
    captures::{link, read},
    counted,
    peer::{Peer, path},
    talk,
};
use crate::harness::*;

#[test]
#[ignore = "needs the captures in ../shared/captures"]
fn an_se_resv_that_names_only_a_new_sender_leaves_the_first_protected() {
    let packets = read("kom-se-adds-sender");
    let (_lab, host, receiver) = link(&packets[0].1.body);
    let peer = Peer::on(&receiver);
    let _daemons = [host.manager(Engine::Kernel, "eth0", LINK), host.rsvpd("")];
    let mut senders = Vec::new();
    for pair in packets.chunks(3).take(2) {
        let Body::Path {
            session, sender, ..
        } = pair[0].1.body
        else {
            unreachable!()
        };
        let flow = format!(
            "--proto udp --to {} --from {}",
            session.endpoint(),
            sender.endpoint()
        );
        let process = host
            .qos(&format!("reserve --rsvp {flow} --rate 500k"))
            .start();
        while !matches!(peer.expect(Kind::Path), Body::Path { sender: own, .. } if own == sender) {}
        peer.send_packet(&pair[1].0);
        process.wait_for("reserved").unwrap();
        senders.push((
            process,
            sender,
            SocketAddr::new(session.address, session.port),
        ));
    }
    let mut sent = 0;
    for (_, sender, to) in &senders {
        let socket = host.udp(&sender.endpoint().to_string());
        let _sink = Sink::bind(&receiver, *to).unwrap();
        let voice = Stream::voice().lasting(Duration::from_millis(100));
        sent += voice.send(&socket, *to).unwrap();
    }
    wait_until("both to be counted", || counted(&host, "eth0") == sent);
}

#[test]
#[ignore = "needs the captures in ../shared/captures"]
fn the_flag_on_an_echoed_tear_brings_no_message_numbers() {
    let packets = read("kom-echoed-flag");
    let Body::Path { session, .. } = packets[0].1.body else {
        unreachable!()
    };
    let (_lab, upstream, host) = link(&packets[0].1.body);
    let (peer, _rsvpd) = (Peer::on(&upstream), host.rsvpd(""));
    let _receiver = host.accept(&format!("--proto udp --port {} --style se", session.port));
    for (packet, message) in &packets {
        if matches!(message.body.kind(), Kind::Path | Kind::PathTear) {
            peer.send_packet(packet);
        }
    }
    let mut answers = std::iter::repeat_with(|| peer.receive());
    let tear = answers.find(|one| one.body.kind() == Kind::ResvTear);
    let resv = answers.find(|one| one.body.kind() == Kind::Resv);
    assert_eq!([tear.unwrap().id, resv.unwrap().id], [None, None]);
}

fn a_burst_that_hops_before_have_bunched_is_reshaped_without_loss(engine: Engine) {
    const PACKETS: u64 = 75;
    let bed = Bed::new(1, 0);
    let router = &bed.routers[0];
    let _daemons = [
        router.manager(engine, "eth1", LINK),
        router.rsvpd(""),
        bed.receiver.rsvpd(""),
    ];
    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    let mut message = path(bed.source().v4, bed.destination().v4, 5004);
    if let Body::Path { tspec, adspec, .. } = &mut message.body {
        *tspec = Tspec {
            burst: Bytes::new(3000),
            min_packet: 1000,
            max_packet: 1000,
            ..Tspec::new(Rate::from_kbit(800))
        };
        // b + Csum + Dsum·r is 3 + 22 + 50 packets.
        *adspec = Some(Adspec {
            terms: GuaranteedTerms([22_000, 500_000, 22_000, 500_000]),
            ..Adspec::offering(&[Service::Guaranteed])
        });
    }
    let peer = Peer::on(&bed.sender);
    peer.send_alert(bed.destination().v4, 0, &message.encode().unwrap());
    peer.expect(Kind::Resv);
    let before = talk(&bed.sender, 4001, &bed.receiver, bed.to(5004));
    assert!(before > 0 && counted(router, "eth1") == 0);
    let (socket, _sink) = (
        bed.sender.udp("0.0.0.0:4000"),
        bed.receiver.udp("0.0.0.0:5004"),
    );
    for _ in 0..PACKETS {
        socket.send_to(&[0; 972], bed.to(5004)).unwrap();
    }
    let status = router.wait_for_status("the burst to leave", |status| {
        let count = |name| {
            status["reservations"][0]["counters"][name]
                .as_u64()
                .unwrap()
        };
        count("sent_packets") + count("dropped_packets") == PACKETS
    });
    let held = &status["reservations"][0];
    assert!(
        held["counters"]["dropped_packets"] == 0 && held["burst_bytes"] == 3000,
        "{held}"
    );
}

on_both_engines!(a_burst_that_hops_before_have_bunched_is_reshaped_without_loss);
