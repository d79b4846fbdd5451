//! Other implementations' messages, from the reference captures beside the checkout.

use std::{fs::File, net::IpAddr};

use intserv::Service;
use pcap_file::pcap::PcapReader;
use rsvp_wire::{Body, Kind, Message, Style};

use super::peer::{Peer, decode};
use crate::harness::*;

const FILES: [&str; 6] = [
    "router-ff-cl",
    "kom-ff-cl",
    "kom-ff-gs",
    "kom-resverr-admission",
    "kom-rr-ff-cl",
    "kom-wf-cl",
];

type Packet = (Vec<u8>, Message);

/// The RSVP packets of a capture.
pub fn read(name: &str) -> Vec<Packet> {
    let file = File::open(shared("captures").join(format!("{name}.pcap"))).unwrap();
    let mut reader = PcapReader::new(file).unwrap();
    let mut packets = Vec::new();
    while let Some(frame) = reader.next_packet() {
        let frame = frame.unwrap().data().to_vec();
        if frame[12..14] == [8, 0] && frame[23] == 46 {
            packets.push((frame[14..].to_vec(), decode(&frame[14..])));
        }
    }
    assert!(packets.len() >= 3, "{name}");
    packets
}

fn captures() -> [(&'static str, Vec<Packet>); 6] {
    FILES.map(|name| (name, read(name)))
}

/// The link of a capture: its upstream node, which has the sender's address too, and its receiver.
pub fn link(path: &Body) -> (Lab, Host, Host) {
    let &Body::Path {
        session,
        hop,
        sender,
        ..
    } = path
    else {
        panic!("{path:?}")
    };
    let lab = Lab::new().unwrap();
    let [upstream, receiver] = ["upstream", "receiver"].map(|name| lab.host(name).unwrap());
    lab.link(&upstream, &receiver).unwrap();
    let add =
        |host: &Host, address: IpAddr| host.shell(&format!("ip address add {address}/24 dev eth0"));
    add(&upstream, hop.address);
    add(&upstream, sender.address);
    add(&receiver, session.address);
    receiver.shell(&format!("ip route add default via {}", hop.address));
    (lab, upstream, receiver)
}

#[test]
#[ignore = "needs the captures in ../shared/captures"]
fn the_upstream_side_of_each_capture_is_answered_by_a_receiver() {
    for (name, packets) in captures() {
        let Body::Path {
            session,
            hop,
            sender,
            tspec,
            ..
        } = packets[0].1.body
        else {
            panic!("{name}")
        };
        let (_lab, upstream, host) = link(&packets[0].1.body);
        let (peer, _rsvpd) = (Peer::on(&upstream), host.rsvpd(""));
        let style = if name.contains("wf") { "wf" } else { "ff" };
        let receiver = host.accept(&format!(
            "--proto udp --port {} --style {style}",
            session.port
        ));
        peer.send_packet(&packets[0].0);
        let Body::Resv {
            hop: ours,
            confirm,
            descriptors,
            ..
        } = peer.expect(Kind::Resv)
        else {
            unreachable!()
        };
        assert_eq!(
            (ours.address, ours.interface, confirm),
            (session.address, hop.interface, Some(session.address)),
            "{name}"
        );
        assert_eq!(
            descriptors[0].senders.first(),
            Some(&sender).filter(|_| style == "ff"),
            "{name}"
        );
        let flowspec = descriptors[0].flowspec.unwrap();
        assert_eq!(
            (flowspec.validate(), flowspec.rate()),
            (Ok(()), tspec.rate),
            "{name}"
        );
        for (packet, message) in &packets[1..] {
            let said = match &message.body {
                Body::ResvConf { descriptors, .. }
                    if descriptors[0].flowspec.unwrap().rate() >= tspec.rate =>
                {
                    "confirmed"
                }
                Body::ResvErr { .. } => "refused",
                Body::PathTear { sender: gone, .. } if *gone == Some(sender) => "has gone",
                _ => continue,
            };
            peer.send_packet(packet);
            if said != "confirmed" || !receiver.stdout().contains(said) {
                receiver.wait_for(said).expect(name);
            }
        }
        assert_eq!(host.status()["rsvp"]["last_error"], Value::Null, "{name}");
    }
}

#[test]
#[ignore = "needs the captures in ../shared/captures"]
fn the_receivers_side_of_each_capture_is_answered_by_a_sender() {
    for (name, packets) in captures() {
        let Body::Path {
            session,
            sender,
            tspec,
            ..
        } = packets[0].1.body
        else {
            panic!("{name}")
        };
        let (_lab, host, receiver) = link(&packets[0].1.body);
        let (peer, _manager, _rsvpd) = (
            Peer::on(&receiver),
            host.manager(Engine::Kernel, "eth0", LINK),
            host.rsvpd(""),
        );
        // Under `qos run`, a sender outlasts a refusal.
        let socket = format!("UDP:{},bind={}", session.endpoint(), sender.endpoint());
        let run = host.qos(&format!(
            "run --rsvp --rate {}bit -- socat",
            tspec.rate.bps()
        ));
        let _sender = run.word("-u").word("EXEC:sleep 600").word(socket).start();
        peer.expect(Kind::Path);
        for (packet, message) in &packets {
            match &message.body {
                Body::Resv {
                    confirm,
                    descriptors,
                    style,
                    ..
                } => {
                    peer.send_packet(packet);
                    let flowspec = descriptors[0].flowspec.unwrap();
                    if flowspec.rate() == Rate::ZERO {
                        host.wait_for_reservations(0);
                        let request = &host.status()["rsvp"]["sessions"][0]["requests"][0];
                        assert!(
                            request.is_object() && request["problem"].is_null(),
                            "{request}"
                        );
                        continue;
                    }
                    if flowspec.service() == Service::Guaranteed && flowspec.rate() > LINK {
                        let Body::ResvErr { error, .. } = peer.expect(Kind::ResvErr) else {
                            unreachable!()
                        };
                        assert!(error.fault.is_refusal(), "{name}: {error}");
                        continue;
                    }
                    if confirm.is_some() {
                        let Body::ResvConf {
                            style: confirmed, ..
                        } = peer.expect(Kind::ResvConf)
                        else {
                            unreachable!()
                        };
                        assert_eq!(
                            (confirmed, confirmed == Style::Wildcard),
                            (*style, name.contains("wf"))
                        );
                    }
                    assert_eq!(
                        host.wait_for_reservations(1)[0]["service"],
                        flowspec.service().to_string(),
                        "{name}"
                    );
                }
                Body::ResvTear { .. } => {
                    peer.send_packet(packet);
                    host.wait_for_reservations(0);
                }
                // It names the Resv before it. A second copy, with a number that is unknown, must
                // get the only NACK.
                Body::Srefresh(ids) => {
                    peer.send_packet(packet);
                    let unknown = rsvp_wire::MessageId {
                        number: 77,
                        ..ids[0]
                    };
                    peer.send(
                        IpAddr::from(<[u8; 4]>::try_from(&packet[16..20]).unwrap()),
                        &Body::Srefresh(vec![unknown]).into(),
                    );
                    let acks = std::iter::repeat_with(|| peer.receive().acks)
                        .find(|acks| !acks.is_empty());
                    assert_eq!(acks.unwrap(), [rsvp_wire::Ack::Unknown(unknown)]);
                }
                _ => {}
            }
        }
    }
}

#[test]
#[ignore = "needs the captures in ../shared/captures"]
fn a_routers_path_gets_a_reservation_that_carries_its_rate() {
    for (_, packets) in captures().into_iter().take(1) {
        let Body::Path {
            session,
            hop,
            sender,
            tspec,
            ..
        } = packets[0].1.body
        else {
            unreachable!()
        };
        let bed = Bed::new(1, 1).managed(Engine::Kernel);
        bed.sender.shell(&format!(
            "ip address add {} dev eth0; ip address add {} dev eth0",
            hop.address, sender.address
        ));
        bed.receiver
            .shell(&format!("ip address add {} dev eth0", session.address));
        bed.routers[0].shell(&format!(
            "ip route add {} via 10.0.1.1; ip route add {} via 10.0.2.2",
            hop.address, session.address
        ));
        let (peer, _daemons) = (
            Peer::on(&bed.sender),
            [bed.routers[0].rsvpd(""), bed.receiver.rsvpd("")],
        );
        let _receiver = bed
            .receiver
            .accept(&format!("--proto udp --port {}", session.port));
        peer.send_packet(&packets[0].0);
        peer.expect(Kind::Resv);
        let held = &bed.routers[0].reservations()[0];
        assert_eq!(
            [
                &held["rate_bps"],
                &held["min_packet_bytes"],
                &held["max_packet_bytes"]
            ],
            [48_000, 64, 1500]
        );

        let (from, to) = (
            (sender.address, sender.port),
            (session.address, session.port).into(),
        );
        let _flood = Flood::udp(
            &bed.sender,
            &bed.receiver,
            bed.to(9),
            Rate::from_mbit(40),
            1400,
        )
        .unwrap();
        let (sink, socket) = (
            Sink::bind(&bed.receiver, to).unwrap(),
            bed.sender.run(|| std::net::UdpSocket::bind(from)).unwrap(),
        );
        let trace = sink
            .finish(
                Stream {
                    rate: tspec.rate,
                    ..Stream::voice()
                }
                .send(&socket, to)
                .unwrap(),
            )
            .unwrap();
        assert!(
            trace.lost() == 0 && trace.median_delay() < Duration::from_millis(5),
            "{trace:?}"
        );
    }
}
