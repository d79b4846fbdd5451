//! The short way, for when the engine's own filters match every flow that is reserved.
//!
//! Those filters cost a packet a tenth of what our look-ups do. They miss only what has a VLAN
//! tag, or its ports elsewhere than right after a plain IP header. So only that is looked up.

use qos_netlink::nft::{Header, Meta, Verdict};

use super::{
    Layout, fragments, is_for_output,
    rule::{Builder, rule},
};
use crate::classifier::{ruleset::Rule, shape::Version};

const ETHER_TYPE: u32 = 12;
/// The first byte of an IPv4 header with no options.
const V4_PLAIN_HEADER: u8 = 0x45;
const V6_NEXT_HEADER: u32 = 6;

/// What the short way depends on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shortcut {
    pub is_ethernet: bool,
    /// Whether the egress hook can be trusted to find the ports of every packet.
    pub egress_finds_ports: bool,
}

impl Shortcut {
    fn if_untagged(self, ether_type: libc::c_int) -> Builder {
        let loaded = match self.is_ethernet {
            // The packet's own field leaves out a tag that the driver has yet to insert.
            true => rule().bytes(Header::Link, ETHER_TYPE, 2),
            false => rule().meta(Meta::EtherType),
        };
        loaded.equals(&(ether_type as u16).to_be_bytes())
    }
}

impl Layout {
    /// The first rules of the egress chain.
    pub(super) fn pass_plain_packets(&self) -> Vec<Rule> {
        let Some(shortcut) = self.shortcut else {
            return Vec::new();
        };
        let v4 = shortcut
            .if_untagged(libc::ETH_P_IP)
            .bytes(Header::Network, 0, 1)
            .equals(&[V4_PLAIN_HEADER]);
        let v6 = [libc::IPPROTO_TCP, libc::IPPROTO_UDP].map(|protocol| {
            shortcut
                .if_untagged(libc::ETH_P_IPV6)
                .bytes(Header::Network, V6_NEXT_HEADER, 1)
                .equals(&[protocol as u8])
        });
        let tests = [fragments::if_whole_v4(v4)].into_iter().chain(v6);
        tests.map(|test| test.then(Verdict::Accept)).collect()
    }

    /// Whether the link sees all that postrouting would: no flow names a source that NAT could
    /// change, and no other interface could wrap a packet on its way.
    pub(super) fn can_skip_postrouting(&self) -> bool {
        let names_source = |version: Version| {
            let shapes = self.shapes(version, |shape| !is_for_output(shape));
            shapes.iter().any(|shape| shape.has_source())
        };
        self.shortcut.is_some_and(|one| one.egress_finds_ports)
            && self.topology.paths.len() == 1
            && !Version::BOTH.into_iter().any(names_source)
    }
}
