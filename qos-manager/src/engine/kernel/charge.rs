//! A session's Tspec in the bytes that HTB charges it.
//!
//! A segment of a GSO packet that TBF has split is charged with its link header, and no qdisc can
//! tell it from a plain packet. So each rate and size is scaled up by the header's part of a
//! segment. That covers [what a plain packet is charged](super::counting) above its IP length.

use intserv::{Bytes, Delay, Rate, Tspec};
use qos_core::Load;

use crate::engine::LinkModel;

/// The least that QUIC, the main user of UDP GSO, puts in a segment over IPv4.
const QUIC_SEGMENT: u32 = 1228;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Charge {
    /// R.
    pub rate: Rate,
    /// b.
    pub burst: Bytes,
    /// p, or R if that is more.
    pub peak: Option<Rate>,
    /// m: what a smaller packet is charged.
    pub min_packet: u32,
    /// The largest packet that its queue takes, whatever its senders do.
    pub max_packet: u32,
    /// Whether each conformant packet is charged `min_packet`.
    pub is_uniform: bool,
}

impl Charge {
    pub fn new(link: &LinkModel, load: &Load) -> Self {
        let envelope = load.flowspec.envelope();
        let header = if link.keeps_offload(envelope.rate) {
            0
        } else {
            link.header
        };
        let segment = u64::from(smallest_segment(link, load).min(link.mtu));
        let charged = segment + u64::from(header);
        let scale_rate = |rate: Rate| rate.scale(charged, segment);
        let scale_size = |size: u64| size * charged / segment;
        let min_packet = scale_size(envelope.min_packet.into());
        Self {
            rate: scale_rate(envelope.rate),
            burst: Bytes::new(scale_size(envelope.burst.get())),
            peak: envelope.peak.map(scale_rate),
            min_packet: min_packet.try_into().unwrap_or(u32::MAX),
            max_packet: largest_packet(link, load),
            is_uniform: envelope.min_packet == envelope.max_packet,
        }
    }
}

/// The smallest segment whose header is allowed for in full. Senders of plain packets can exceed
/// the rate by as much, so an m far below M is not taken at its word.
fn smallest_segment(link: &LinkModel, load: &Load) -> u32 {
    let tspec = load.flowspec.tspec();
    if 2 * tspec.min_packet >= tspec.max_packet {
        return tspec.min_packet;
    }
    let usual = if load.may_be_datagrams {
        QUIC_SEGMENT
    } else {
        link.mtu
    };
    usual.clamp(tspec.min_packet, tspec.max_packet)
}

/// A turn of the round robin is at least one packet, and HTB cannot demote one that is above M.
/// So small turns, which a tight bound for many sessions needs, are had only by dropping those.
/// That is left to a request that names both a delay and a small M, and never done to TCP, which
/// would not recover.
fn largest_packet(link: &LinkModel, load: &Load) -> u32 {
    let max_packet = load.flowspec.tspec().max_packet;
    let is_small = max_packet < link.mtu.min(Tspec::DEFAULT_MAX_PACKET);
    let unit = link.unit(load.flowspec.rate());
    let names_delay = matches!(load.delay, Delay::AtMost(_));
    if names_delay && is_small && !load.may_be_tcp && !link.keeps_offload(load.flowspec.rate()) {
        return max_packet + link.header;
    }
    unit
}
