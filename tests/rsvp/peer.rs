//! Another RSVP node, played from raw sockets.

use std::{
    io::Read,
    net::{IpAddr, SocketAddr},
};

use intserv::{Protocol, Tspec};
use rsvp_wire::{Body, Frame, Hop, Kind, Message, Sender, Session};
use socket2::{Domain, Socket, Type};

use crate::harness::*;

pub struct Peer(Socket);

impl Peer {
    pub fn on(host: &Host) -> Self {
        let socket = host
            .run(|| Socket::new(Domain::IPV4, Type::RAW, Some(46.into())))
            .unwrap();
        socket.set_header_included_v4(true).unwrap();
        socket.set_read_timeout(Some(qos_lab::PATIENCE)).unwrap();
        Self(socket)
    }

    /// Sends a whole IPv4 packet.
    pub fn send_packet(&self, packet: &[u8]) {
        let to = IpAddr::from(<[u8; 4]>::try_from(&packet[16..20]).unwrap());
        self.0
            .send_to(packet, &SocketAddr::new(to, 0).into())
            .unwrap();
    }

    pub fn send_bytes(&self, to: IpAddr, payload: &[u8]) {
        let IpAddr::V4(to) = to else {
            panic!("IPv4 only")
        };
        self.send_packet(
            &[
                &[0x45, 0, 0, 0, 0, 0, 0, 0, 64, 46, 0, 0, 0, 0, 0, 0][..],
                &to.octets(),
                payload,
            ]
            .concat(),
        );
    }

    /// Sends with Router Alert, and this type of service.
    pub fn send_alert(&self, to: IpAddr, tos: u8, payload: &[u8]) {
        let IpAddr::V4(to) = to else {
            panic!("IPv4 only")
        };
        let header = [0x46, tos, 0, 0, 0, 0, 0, 0, 64, 46, 0, 0, 0, 0, 0, 0];
        self.send_packet(&[&header[..], &to.octets(), &[0x94, 4, 0, 0], payload].concat());
    }

    /// The next IPv4 packet.
    pub fn receive_packet(&self) -> Vec<u8> {
        let mut packet = [0; 4096];
        let len = (&self.0).read(&mut packet).expect("no RSVP message came");
        packet[..len].into()
    }

    pub fn send(&self, to: IpAddr, message: &Message) {
        self.send_bytes(to, &message.encode().unwrap());
    }

    pub fn receive(&self) -> Message {
        decode(&self.receive_packet())
    }

    /// The next message of this kind. No error may come before it.
    #[track_caller]
    pub fn expect(&self, kind: Kind) -> Body {
        loop {
            let body = self.receive().body;
            if body.kind() == kind {
                return body;
            }
            assert!(
                !matches!(body.kind(), Kind::PathErr | Kind::ResvErr),
                "waiting for {kind:?}: {body:?}"
            );
        }
    }
}

/// A Path of 1 Mbit/s from port 4000, with no ADSPEC.
pub fn path(from: IpAddr, to: IpAddr, port: u16) -> Message {
    Message::from(Body::Path {
        session: Session {
            protocol: Protocol::UDP,
            address: to,
            port,
        },
        hop: Hop {
            address: from,
            interface: 1,
        },
        refresh: Duration::from_secs(30),
        sender: Sender {
            address: from,
            port: 4000,
        },
        tspec: Tspec::new(Rate::from_mbit(1)),
        adspec: None,
    })
}

/// The message in an IPv4 packet.
#[track_caller]
pub fn decode(packet: &[u8]) -> Message {
    Frame::unpack(&packet[usize::from(packet[0] & 15) * 4..]).unwrap()[0]
        .decode()
        .unwrap()
}
