//! A packet as a TAP gives it and a packet socket takes it: a virtio header, then the frame.

use qos_sched::classify::Parsed;

use crate::engine::Slot;

/// The size of `struct virtio_net_hdr`.
pub const VIRTIO: usize = 10;
/// Where a TAP puts the VLAN tag, in a frame with or without an Ethernet header.
const TAG: usize = VIRTIO + 12;
const NEEDS_CHECKSUM: u8 = 1;

fn field(bytes: &[u8], at: usize) -> u16 {
    u16::from_ne_bytes([bytes[at], bytes[at + 1]])
}

/// Takes out the intake's tag. What has none was sent on the TAP by somebody else.
pub fn untag(bytes: &mut [u8]) -> Option<(Slot, &[u8])> {
    let &[0x81, 0, high, low] = bytes.get(TAG..)?.first_chunk()? else {
        return None;
    };
    if bytes[0] & NEEDS_CHECKSUM != 0 {
        let start = field(bytes, 6).wrapping_sub(4);
        bytes[6..8].copy_from_slice(&start.to_ne_bytes());
    }
    // The length of the headers is only a hint, and the kernel works it out when there is none.
    bytes[2..4].fill(0);
    bytes.copy_within(..TAG, 4);
    Some((Slot(u16::from_be_bytes([high, low])), &bytes[4..]))
}

const ETHERNET: usize = 14;
/// A virtio header and an Ethernet header.
pub type Headers = [u8; VIRTIO + ETHERNET];

/// What goes in front of a bare IP datagram, in place of its `virtio` header, to make it a frame.
pub fn with_ethernet(virtio: &[u8; VIRTIO], ether_type: u16) -> Headers {
    let mut headers = [0; VIRTIO + ETHERNET];
    headers[..VIRTIO].copy_from_slice(virtio);
    if virtio[0] & NEEDS_CHECKSUM != 0 {
        let start = field(virtio, 6).wrapping_add(ETHERNET as u16);
        headers[6..8].copy_from_slice(&start.to_ne_bytes());
    }
    headers[TAG..].copy_from_slice(&ether_type.to_be_bytes());
    headers
}

/// Where the IP header starts, if it is an IP packet.
pub fn ip_start(bytes: &[u8], ethernet: bool) -> Option<usize> {
    if !ethernet {
        return Some(VIRTIO);
    }
    let mut at = VIRTIO + 12;
    loop {
        match u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?) {
            0x0800 | 0x86dd => return Some(at + 2),
            0x8100 | 0x88a8 => at += 4,
            _ => return None,
        }
    }
}

/// How many datagrams it becomes, and their total size.
pub fn datagrams(bytes: &[u8], start: usize, parsed: Option<&Parsed>) -> (u32, u32) {
    let (ip, segment) = (
        &bytes[start.min(bytes.len())..],
        usize::from(field(bytes, 4)),
    );
    let tcp = parsed.and_then(|parsed| {
        Some(parsed.transport + usize::from(ip.get(parsed.transport + 12)? >> 4) * 4)
    });
    match tcp.filter(|&headers| bytes[1] != 0 && segment > 0 && headers < ip.len()) {
        Some(headers) => {
            let count = (ip.len() - headers).div_ceil(segment);
            (count as u32, (ip.len() + (count - 1) * headers) as u32)
        }
        None => (1, ip.len() as u32),
    }
}

/// Changes the 16 bits at `at` of an IP header, and keeps IPv4's checksum right.
fn rewrite(ip: &mut [u8], at: usize, change: impl FnOnce(u16) -> u16) {
    let old = half(ip, at);
    let new = change(old);
    ip[at..at + 2].copy_from_slice(&new.to_be_bytes());
    if ip[0] >> 4 == 4 {
        let sum = u32::from(!half(ip, 10)) + u32::from(!old) + u32::from(new);
        let sum = (sum & 0xffff) + (sum >> 16);
        ip[10..12].copy_from_slice(&(!((sum & 0xffff) + (sum >> 16)) as u16).to_be_bytes());
    }
}

/// Sets the DSCP, and the mark of congestion, in a whole IP header.
pub fn mark(ip: &mut [u8], dscp: Option<u8>, congested: bool) {
    let shift = if ip[0] >> 4 == 6 { 4 } else { 0 };
    rewrite(ip, 0, |old| {
        let marked = dscp.map_or(old, |dscp| {
            old & !(0xfc << shift) | u16::from(dscp) << (2 + shift)
        });
        marked | if congested { 3 << shift } else { 0 }
    });
}

/// IPv4's reserved flag, which says that the identification is a label.
const LABELLED: u16 = 0x8000;
const DONT_FRAGMENT: u16 = 0x4000;
/// The top of a flow label whose other 16 bits are a label.
const LABELLED_V6: u16 = 0xc;

fn half(ip: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([ip[at], ip[at + 1]])
}

/// The CSFQ label in a whole IP header.
pub fn label(ip: &[u8]) -> Option<u16> {
    match ip[0] >> 4 {
        6 => (half(ip, 0) & 15 == LABELLED_V6).then(|| half(ip, 2)),
        _ => (half(ip, 6) == LABELLED | DONT_FRAGMENT).then(|| half(ip, 4)),
    }
}

/// Sets or removes it. IPv4 has room only in a datagram that may not be fragmented, since the
/// others need their identification.
pub fn set_label(ip: &mut [u8], new: Option<u16>) {
    let (had, v6) = (label(ip).is_some(), ip[0] >> 4 == 6);
    let new = new.filter(|_| v6 || half(ip, 6) & !LABELLED == DONT_FRAGMENT);
    if new.is_some() || had {
        rewrite(ip, if v6 { 2 } else { 4 }, |_| new.unwrap_or(0));
    }
    if !v6 {
        rewrite(ip, 6, |flags| {
            flags & !LABELLED | new.map_or(0, |_| LABELLED)
        });
    } else if new.is_some() || had {
        rewrite(ip, 0, |first| first & !15 | new.map_or(0, |_| LABELLED_V6));
    }
}
