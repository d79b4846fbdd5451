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
pub fn rewrite(ip: &mut [u8], at: usize, change: impl FnOnce(u16) -> u16) {
    let old = u16::from_be_bytes([ip[at], ip[at + 1]]);
    let new = change(old);
    ip[at..at + 2].copy_from_slice(&new.to_be_bytes());
    if ip[0] >> 4 == 4 {
        let sum =
            u32::from(!u16::from_be_bytes([ip[10], ip[11]])) + u32::from(!old) + u32::from(new);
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
