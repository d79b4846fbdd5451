//! RSVP that a router does not handle passes as it would with no rsvpd.

use rsvp_wire::{Body, Descriptor, Message, Style};

use super::{
    ask,
    peer::{Peer, path},
    rsvpd,
};
use crate::harness::*;

const TOS: u8 = 0x28;

/// Asserts that the next packet at the receiver is `payload`, as a plain router would leave it.
#[track_caller]
fn assert_passes(bed: &Bed, [upstream, downstream]: &[Peer; 2], payload: &[u8]) {
    upstream.send_alert(bed.destination().v4, TOS, payload);
    let packet = downstream.receive_packet();
    assert_eq!((packet[1], packet[8], &packet[24..]), (TOS, 63, payload));
}

#[test]
fn a_path_toward_an_unlisted_interface_and_messages_with_no_state_or_meaning_pass() {
    let bed = Bed::new(1, 0);
    let peers = [&bed.sender, &bed.receiver].map(Peer::on);
    let message = path(bed.source().v4, bed.destination().v4, 5004);
    let Body::Path {
        session,
        sender,
        tspec,
        ..
    } = message.body
    else {
        unreachable!()
    };
    let confirmation = Message::from(Body::ResvConf {
        session,
        node: sender.address,
        receiver: session.address,
        style: Style::Fixed,
        descriptors: vec![Descriptor {
            flowspec: Some(intserv::Flowspec::ControlledLoad(tspec)),
            senders: vec![sender],
        }],
    });
    let unknown_type = [0x10, 66, 0, 0, 64, 0, 0, 8];
    let daemon = rsvpd(&bed.routers[0], "");
    assert_passes(&bed, &peers, &confirmation.encode().unwrap());
    assert_passes(&bed, &peers, &unknown_type);

    bed.routers[0].file("rsvpd.toml", "interfaces = ['eth0']");
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for("reloaded").unwrap();
    assert_passes(&bed, &peers, &message.encode().unwrap());
    assert_passes(&bed, &peers, &unknown_type);
    assert!(bed.routers[0].status()["rsvp"]["sessions"][0].is_null());
}

#[test]
fn what_comes_by_an_unlisted_interface_goes_through_the_firewall() {
    let bed = Bed::new(1, 0);
    let router = &bed.routers[0];
    let peers = [&bed.sender, &bed.receiver].map(Peer::on);
    let _daemon = rsvpd(router, "interfaces = ['eth1']");
    let path_to = |port| {
        path(bed.source().v4, bed.destination().v4, port)
            .encode()
            .unwrap()
    };
    router.shell(
        "nft 'add table inet wall; add chain inet wall through { type filter hook forward priority 0; }; \
         add rule inet wall through meta l4proto 46 counter drop'",
    );
    peers[0].send_alert(bed.destination().v4, TOS, &path_to(1));
    wait_until("the drop", || {
        router
            .shell("nft list table inet wall")
            .contains("packets 1 ")
    });
    router.shell("nft delete table inet wall");
    assert_passes(&bed, &peers, &path_to(2));
}

#[test]
fn listed_interfaces_carry_both_families_and_an_unlisted_way_out_is_a_hop_without_rsvp() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let _ends = [&bed.sender, &bed.receiver].map(|host| rsvpd(host, "interfaces = ['eth0']"));
    let daemon = rsvpd(&bed.routers[0], "interfaces = ['eth0', 'eth1']");
    let [ipv4, _receiver] = ask(&bed, 5004, "--rate 1M");
    let ipv6 = bed.sender.reserve(&format!(
        "--rsvp --proto udp --to {} --rate 1M",
        bed.to6(5004)
    ));
    assert_eq!(bed.routers[0].reservations().len(), 2);
    bed.routers[0].file("rsvpd.toml", "interfaces = ['eth0']");
    daemon.signal(Signal::SIGHUP);
    for sender in [ipv4, ipv6] {
        sender.wait_for("runs no RSVP").unwrap();
    }
}
