//! Letting bare TCP acknowledgements past a limit.
//!
//! They belong to the transfer that goes the other way. In the queue of a capped upload they would
//! wait and be dropped, and slow the same program's downloads.

use qos_netlink::nft::{Datatype, Element, Family, Header, Meta, Set, Verdict};

use super::{
    Layout,
    rule::{Builder, rule},
};
use crate::classifier::{
    index::Map,
    ruleset::{Contents, Rule, Ruleset},
    shape::Version,
};

const TCP: u8 = 6;
const V4_HEADER: u16 = 20;
const V4_TOTAL_LENGTH: u32 = 2;
const V6_PAYLOAD_LENGTH: u32 = 4;
/// The byte whose high half is the length of TCP's header, in words.
const DATA_OFFSET: u32 = 12;

/// Adds a set of the lengths that a segment with no data can have, and returns the test for them.
fn if_bare(ruleset: &mut Ruleset, version: Version) -> Builder {
    let (offset, counted_header) = match version {
        Version::V4 => (V4_TOTAL_LENGTH, V4_HEADER),
        Version::V6 => (V6_PAYLOAD_LENGTH, 0),
    };
    let element = |words: u8| {
        let [high, low] = (counted_header + 4 * u16::from(words)).to_be_bytes();
        Element {
            key: vec![high, low, 0, 0, words << 4, 0, 0, 0],
            value: None,
        }
    };
    let set = Set {
        // `nft` has no type for a length, so these are others of the same size.
        key: vec![Datatype::Port, Datatype::Protocol],
        value: None,
        expiry: None,
    };
    let name = format!("{version}_bare_segments");
    let lengths = Contents::Fixed((5..16).map(element).collect());
    ruleset.add_set(Family::Netdev, &name, set, lengths);
    rule()
        .if_version(Family::Netdev, version)
        .meta(Meta::Protocol)
        .equals(&[TCP])
        .bytes(Header::Network, offset, 2)
        .bytes(Header::Transport, DATA_OFFSET, 1)
        .masked(&[0xf0])
        .found_in(&name)
}

impl Layout {
    /// The rule that takes their tag from the acknowledgements of sessions with no promise, if
    /// there are such sessions.
    pub(super) fn untag_acks(&self, ruleset: &mut Ruleset) -> Option<Rule> {
        let unreserved = self.if_tag_in(Map::Unreserved)?;
        let untag = |version| {
            let bare = if_bare(ruleset, version);
            bare.constant(0).store(Meta::Priority).done()
        };
        let rules = Version::BOTH.map(untag).into();
        ruleset.add_chain(Family::Netdev, "acks", None, rules);
        Some(unreserved.then(Verdict::Jump("acks".into())))
    }
}
