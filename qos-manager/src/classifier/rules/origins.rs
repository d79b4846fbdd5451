//! Giving what comes from a named namespace a priority that says so.
//!
//! A routed packet still knows the interface that it came in by. But behind a bridge that is the
//! bridge, and IPv4 resets the priority when it forwards. So the bridge sets the priority by its
//! port, prerouting notes which Ethernet address has it, and postrouting sets it again.

use std::time::Duration;

use qos_netlink::nft::{
    Datatype, Element, Expiry, Family, Header, Hook, Meta, Set, SetOperation, Test, Verdict,
};

use super::rule::{Builder, rule};
use crate::classifier::{
    ruleset::{Contents, Rule, Ruleset},
    tags,
    topology::Veth,
};

const VETHS: &str = "veths";
/// The Ethernet addresses behind bridges, with their origins.
pub const STATIONS: &str = "stations";
const EXPIRY: Expiry = Expiry {
    timeout: Duration::from_secs(5),
    capacity: 1 << 16,
};
/// Before reassembly and br_netfilter.
const EARLY: Hook = Hook::Prerouting { priority: -450 };
const ETHERNET_SOURCE: u32 = 6;

fn station(rule: Builder) -> Builder {
    let size = Datatype::EthernetAddress.size();
    rule.meta(Meta::InputInterface)
        .bytes(Header::Link, ETHERNET_SOURCE, size)
}

/// Adds a map of `veths`, and returns the rule that applies it.
fn by_interface(ruleset: &mut Ruleset, family: Family, veths: &[Veth]) -> Rule {
    let set = Set {
        key: vec![Datatype::InterfaceIndex],
        value: Some(Datatype::Priority),
        expiry: None,
    };
    let element = |veth: &Veth| Element {
        key: veth.index.to_ne_bytes().into(),
        value: Some(tags::origin(veth.namespace)),
    };
    let contents = Contents::Fixed(veths.iter().map(element).collect());
    ruleset.add_set(family, VETHS, set, contents);
    rule()
        .meta(Meta::InputInterface)
        .set_priority_from(VETHS)
        .done()
}

/// Adds what `veths` need, and returns the rules for postrouting.
pub fn add(ruleset: &mut Ruleset, veths: &[Veth]) -> Vec<Rule> {
    let (bridged, routed): (Vec<Veth>, Vec<Veth>) = veths.iter().partition(|veth| veth.is_bridged);
    let mut postrouting = Vec::new();
    if !routed.is_empty() {
        postrouting.push(by_interface(ruleset, Family::Inet, &routed));
    }
    if bridged.is_empty() {
        return postrouting;
    }
    let by_port = by_interface(ruleset, Family::Bridge, &bridged);
    ruleset.add_chain(Family::Bridge, "prerouting", Some(EARLY), vec![by_port]);

    let set = Set {
        key: vec![Datatype::InterfaceIndex, Datatype::EthernetAddress],
        value: Some(Datatype::Priority),
        expiry: Some(EXPIRY),
    };
    ruleset.add_set(Family::Inet, STATIONS, set, Contents::Open);
    let rules = vec![
        station(rule().if_priority(Test::Equal, tags::ORIGINS))
            .change(SetOperation::Update, STATIONS)
            .then(Verdict::Accept),
        // Whoever else has the address now is not that namespace.
        station(rule())
            .change(SetOperation::Delete, STATIONS)
            .done(),
    ];
    ruleset.add_chain(Family::Inet, "prerouting", Some(EARLY), rules);
    postrouting.push(station(rule()).set_priority_from(STATIONS).done());
    postrouting
}
