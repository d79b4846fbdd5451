//! Only the first fragment has the ports, so its verdict is kept for the others.
//!
//! Reassembly would do too, but a router must not hold fragments back for our sake: the rest of
//! the datagram may take another path.

use std::time::Duration;

use qos_netlink::nft::{Datatype, Expiry, Family, Header, Meta, Set, SetOperation, Test, Verdict};

use super::rule::{Builder, rule};
use crate::classifier::{
    ruleset::{Contents, Rule, Ruleset},
    shape::Version,
    tags,
};

/// Only reserved datagrams are kept, so nobody else's can crowd them out.
const EXPIRY: Expiry = Expiry {
    timeout: Duration::from_millis(500),
    capacity: 1 << 17,
};

const V4_IDENTIFICATION: u32 = 4;
const V4_FLAGS_AND_OFFSET: u32 = 6;
const V4_MORE_OR_OFFSET: u16 = 0x3fff;
const V4_OFFSET: u16 = 0x1fff;
const V6_FRAGMENT: Header = Header::Extension(44);
const V6_OFFSET_AND_FLAGS: u32 = 2;
const V6_IDENTIFICATION: u32 = 4;
const V6_MORE_OR_OFFSET: u16 = 0xfff9;
const V6_OFFSET: u16 = 0xfff8;

fn if_any_bit(version: Version, v4_mask: u16, v6_mask: u16) -> Builder {
    let (loaded, mask) = match version {
        Version::V4 => (
            rule().bytes(Header::Network, V4_FLAGS_AND_OFFSET, 2),
            v4_mask,
        ),
        Version::V6 => (rule().bytes(V6_FRAGMENT, V6_OFFSET_AND_FLAGS, 2), v6_mask),
    };
    loaded
        .masked(&mask.to_be_bytes())
        .compare(Test::NotEqual, &[0, 0])
}

pub fn if_fragment(version: Version) -> Builder {
    if_any_bit(version, V4_MORE_OR_OFFSET, V6_MORE_OR_OFFSET)
}

pub fn if_whole_v4(rule: Builder) -> Builder {
    rule.bytes(Header::Network, V4_FLAGS_AND_OFFSET, 2)
        .masked(&V4_MORE_OR_OFFSET.to_be_bytes())
        .equals(&[0, 0])
}

/// Loads what the fragments of one datagram have in common.
fn datagram(rule: Builder, version: Version) -> Builder {
    let rule = rule.addresses(version);
    match version {
        Version::V4 => rule
            .bytes(Header::Network, V4_IDENTIFICATION, 2)
            .meta(Meta::Protocol),
        Version::V6 => rule.bytes(V6_FRAGMENT, V6_IDENTIFICATION, 4),
    }
}

/// Adds the chains for fragments, and returns the rule that leads there. A first fragment goes
/// through the chain `whole`. A later one whose first had no verdict meets the rules `portless`.
pub fn add(
    ruleset: &mut Ruleset,
    family: Family,
    version: Version,
    whole: &str,
    portless: Vec<Rule>,
) -> Rule {
    let map = format!("{version}_datagrams");
    let mut key = vec![version.address(); 2];
    // `nft` has no type for an identification, so these are others of the same size.
    match version {
        Version::V4 => key.extend([Datatype::Port, Datatype::Protocol]),
        Version::V6 => key.push(Datatype::Mark),
    }
    let set = Set {
        key,
        value: Some(Datatype::Priority),
        expiry: Some(EXPIRY),
    };
    ruleset.add_set(family, &map, set, Contents::Open);

    let later = format!("{whole}_later_fragment");
    let recall = datagram(rule(), version).set_priority_from(&map);
    let mut rules = vec![recall.then(Verdict::Return)];
    rules.extend(portless);
    ruleset.add_chain(family, &later, None, rules);

    let any = format!("{whole}_fragment");
    let has_verdict = rule().if_priority(Test::Equal, tags::VERDICTS);
    let rules = vec![
        if_any_bit(version, V4_OFFSET, V6_OFFSET).then(Verdict::Goto(later)),
        // An earlier datagram may have had this identification.
        datagram(rule(), version)
            .change(SetOperation::Delete, &map)
            .done(),
        rule().then(Verdict::Jump(whole.into())),
        datagram(has_verdict, version)
            .change(SetOperation::Update, &map)
            .done(),
    ];
    ruleset.add_chain(family, &any, None, rules);
    if_fragment(version).then(Verdict::Goto(any))
}
