//! Probes and their replies as ICMP (RFC 792) and ICMPv6 (RFC 4443) messages.

use std::net::IpAddr;

use crate::{Kind, Probe};

const ECHO_REPLY: u8 = 0;
const ECHO: u8 = 8;
const TIMESTAMP: u8 = 13;
const TIMESTAMP_REPLY: u8 = 14;
const ECHO_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

mod field {
    pub const TYPE: usize = 0;
    pub const CHECKSUM: usize = 2;
    pub const IDENTIFIER: usize = 4;
    pub const SEQUENCE: usize = 6;
    pub const RECEIVE_STAMP: usize = 12;
}

/// The size of a timestamp message. An echo is padded to it, so that both take the same time.
pub const SIZE: usize = 20;

/// The message for `probe`. It tells nothing of this host's clock.
pub fn request(probe: &Probe, identifier: u16) -> [u8; SIZE] {
    let mut message = [0; SIZE];
    message[field::TYPE] = match (probe.address, probe.kind) {
        (IpAddr::V6(_), _) => ECHO_V6,
        (IpAddr::V4(_), Kind::Echo) => ECHO,
        (IpAddr::V4(_), Kind::Timestamp) => TIMESTAMP,
    };
    message[field::IDENTIFIER..][..2].copy_from_slice(&identifier.to_be_bytes());
    message[field::SEQUENCE..][..2].copy_from_slice(&probe.sequence.to_be_bytes());
    // ICMPv6's checksum covers the source address, so the kernel fills it in.
    if probe.address.is_ipv4() {
        let sum = checksum(&message);
        message[field::CHECKSUM..][..2].copy_from_slice(&sum.to_be_bytes());
    }
    message
}

/// What a reply holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Answer {
    /// See [`crate::Reply::sequence`].
    pub sequence: u16,
    /// See [`crate::Reply::stamp`].
    pub stamp: Option<u32>,
}

/// Reads what a raw socket gives: over IPv4 a whole datagram, and over IPv6 its payload.
/// `None` if that is no reply to a probe with this `identifier`.
pub fn parse(from: IpAddr, packet: &[u8], identifier: u16) -> Option<Answer> {
    let start = match from {
        IpAddr::V4(_) => usize::from(packet.first()? & 0xf) * 4,
        IpAddr::V6(_) => 0,
    };
    let message: &[u8; SIZE] = packet.get(start..)?.try_into().ok()?;
    let short = |at: usize| u16::from_be_bytes([message[at], message[at + 1]]);
    if short(field::IDENTIFIER) != identifier || from.is_ipv4() && checksum(message) != 0 {
        return None;
    }
    let stamp = match (from, message[field::TYPE]) {
        (IpAddr::V4(_), ECHO_REPLY) | (IpAddr::V6(_), ECHO_REPLY_V6) => None,
        (IpAddr::V4(_), TIMESTAMP_REPLY) => Some(u32::from_be_bytes(
            *message[field::RECEIVE_STAMP..].first_chunk()?,
        )),
        _ => return None,
    };
    Some(Answer {
        sequence: short(field::SEQUENCE),
        stamp,
    })
}

fn checksum(message: &[u8; SIZE]) -> u16 {
    let words = message.as_chunks().0.iter();
    let mut sum: u32 = words.map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    const V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));

    #[test]
    fn requests_have_their_type_and_checksum() {
        let head = |address, kind| {
            let probe = Probe {
                address,
                kind,
                sequence: 7,
            };
            request(&probe, 0x1234)[..8].to_vec()
        };
        assert_eq!(head(V4, Kind::Echo), [8, 0, 0xe5, 0xc4, 0x12, 0x34, 0, 7]);
        assert_eq!(
            head(V4, Kind::Timestamp),
            [13, 0, 0xe0, 0xc4, 0x12, 0x34, 0, 7]
        );
        assert_eq!(head(V6, Kind::Echo), [128, 0, 0, 0, 0x12, 0x34, 0, 7]);
    }

    #[test]
    fn only_a_whole_reply_to_our_own_probe_is_read() {
        let mut packet = vec![0x45];
        packet.resize(20, 0);
        packet.extend([14, 0, 0xdd, 0xc4, 0x12, 0x34, 0, 7]);
        packet.extend([0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0]);
        let answer = Answer {
            sequence: 7,
            stamp: Some(256),
        };
        assert_eq!(parse(V4, &packet, 0x1234), Some(answer));
        assert_eq!(parse(V4, &packet, 0x1235), None);
        for end in 0..packet.len() {
            assert_eq!(parse(V4, &packet[..end], 0x1234), None);
        }
        assert_eq!(parse(V6, &packet[20..], 0x1234), None);
        packet[30] = 1;
        assert_eq!(parse(V4, &packet, 0x1234), None);
    }
}
