//! IP headers with Router Alert (RFC 2113 and RFC 2711).

use std::net::IpAddr;

use rsvp_engine::Datagram;

use super::{RSVP, TOS};

/// The value of IPv6's Router Alert that stands for RSVP.
pub const ALERT_RSVP: u8 = 1;

/// The kernel fills in IPv4's length, identification and checksum.
pub fn with_alert(datagram: &Datagram) -> Vec<u8> {
    let (ttl, rsvp) = (datagram.ttl, RSVP as u8);
    match (datagram.source, datagram.destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => [
            &[0x46, TOS, 0, 0, 0, 0, 0, 0, ttl, rsvp, 0, 0][..],
            &from.octets(),
            &to.octets(),
            &[0x94, 4, 0, 0],
        ]
        .concat(),
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [high, low] = ((datagram.payload.len() + 8) as u16).to_be_bytes();
            // Hop-by-hop options: Router Alert, and two bytes of padding.
            let options = [rsvp, 0, 5, 2, 0, ALERT_RSVP, 1, 0];
            [
                &[0x60 | TOS >> 4, 0, 0, 0, high, low, 0, ttl][..],
                &from.octets(),
                &to.octets(),
                &options,
            ]
            .concat()
        }
        _ => Vec::new(),
    }
}

/// The TTL and the RSVP message of a whole IP packet.
pub fn strip(packet: &[u8]) -> Option<(u8, &[u8])> {
    let first = *packet.first()?;
    if first >> 4 == 4 {
        return Some((*packet.get(8)?, packet.get(usize::from(first & 15) * 4..)?));
    }
    let &[next, words] = packet.get(40..)?.first_chunk()?;
    let payload = packet.get(48 + 8 * usize::from(words)..)?;
    (packet[6] == 0 && next == RSVP as u8).then_some((packet[7], payload))
}

/// A whole IP packet, one hop older. The kernel works out IPv4's checksum again.
pub fn aged(packet: &[u8]) -> Option<Vec<u8>> {
    const IPV4_TTL: usize = 8;
    const IPV6_HOP_LIMIT: usize = 7;
    let is_ipv4 = packet.first()? >> 4 == 4;
    let mut packet = packet.to_vec();
    let ttl = packet.get_mut(if is_ipv4 { IPV4_TTL } else { IPV6_HOP_LIMIT })?;
    *ttl = ttl.checked_sub(1)?;
    Some(packet)
}
