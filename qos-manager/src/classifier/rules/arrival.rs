//! Tagging what arrives, and sending it to the IFB that its engine runs on.
//!
//! Both chains are last on the ingress hook, since a packet that comes back from the IFB skips
//! that hook, and must not skip anybody's firewall.

use std::net::IpAddr;

use qos_netlink::nft::{Family, Header, Hook, Meta, Verdict};

use super::{
    ICMPV6, Layout, Step, add_versions, look_up, pass_control,
    rule::{End, View, rule},
};
use crate::classifier::{
    Redirect,
    index::Map,
    ruleset::{Rule, Ruleset},
    shape::{SenderKind, Shape, Tier, Version},
};

/// The chain whose two counters have all that arrived, and all of it that went to the IFB.
pub const REDIRECT: &str = "redirect";

const ICMP: u8 = 1;
const ECHO_REPLY: u8 = 0;
const TIMESTAMP_REPLY: u8 = 14;
const V6_ECHO_REPLY: u8 = 129;

/// An ordinary user's flows are for their own sockets, and so must wait for routing.
fn is_known_on_arrival(shape: &Shape) -> bool {
    shape.sender == SenderKind::Anybody && shape.tier == Tier::Privileged
}

/// The answers to probes are to show the queue upstream, and not ours.
fn pass_answers(probe: IpAddr) -> Vec<Rule> {
    let (protocol, types): (u8, &[u8]) = match probe {
        IpAddr::V4(_) => (ICMP, &[ECHO_REPLY, TIMESTAMP_REPLY]),
        IpAddr::V6(_) => (ICMPV6, &[V6_ECHO_REPLY]),
    };
    let pass = |&icmp_type: &u8| {
        rule()
            .meta(Meta::Protocol)
            .equals(&[protocol])
            .if_within(End::Source, probe.into())
            .bytes(Header::Transport, 0, 1)
            .equals(&[icmp_type])
            .then(Verdict::Accept)
    };
    types.iter().map(pass).collect()
}

impl Layout {
    fn ingress_hook(&self, priority: i32) -> Option<Hook> {
        let interface = self.interface.clone();
        Some(Hook::Ingress {
            priority,
            interface,
        })
    }

    pub(super) fn add_ingress(&self, ruleset: &mut Ruleset) {
        let dispatch = add_versions(ruleset, Family::Inet, "ingress", |version| {
            Some(self.ingress_steps(version)).filter(|steps| !steps.is_empty())
        });
        if !dispatch.is_empty() {
            let hook = self.ingress_hook(i32::MAX - 1);
            ruleset.add_chain(Family::Inet, "ingress", hook, dispatch);
        }
    }

    fn ingress_steps(&self, version: Version) -> Vec<Step> {
        let mut steps = Vec::new();
        for tier in [Tier::Privileged, Tier::Ordinary] {
            let tags = Map::Tags(tier);
            let memories = self.memories(version).into_iter();
            for memory in memories.filter(|one| one.tier == tier && self.maps.contains(&tags)) {
                let recalled = rule()
                    .tuple(version, View::AS_IS)
                    .set_priority_from(&memory.flows());
                // Its reservation may have ended since the flow was learnt.
                let is_live = recalled.meta(Meta::Priority).found_in(&tags.name());
                steps.push(Step {
                    rule: is_live.then(Verdict::Return),
                    has_ports: true,
                });
            }
            let shapes = self.shapes(version, |one| one.tier == tier && is_known_on_arrival(one));
            steps.extend(shapes.iter().map(|shape| Step::of(shape, look_up(shape))));
        }
        steps
    }

    pub(super) fn add_redirect(&self, ruleset: &mut Ruleset, redirect: &Redirect) {
        let arp = (libc::ETH_P_ARP as u16).to_be_bytes();
        let mut rules = vec![
            rule().count().done(),
            rule()
                .meta(Meta::EtherType)
                .equals(&arp)
                .then(Verdict::Accept),
        ];
        for version in Version::BOTH {
            // Control traffic has crossed the link by now, so a queue of ours could only harm it.
            let mut passed = pass_control(version, &Verdict::Accept);
            let exempt = self
                .exempt
                .iter()
                .filter(|one| Version::of(one.addr()) == version);
            let from = |&prefix| rule().if_within(End::Source, prefix).then(Verdict::Accept);
            passed.extend(exempt.map(from));
            let probes = redirect.probes.iter().copied();
            passed.extend(
                probes
                    .filter(|&one| Version::of(one) == version)
                    .flat_map(pass_answers),
            );
            let name = format!("passed_{version}");
            ruleset.add_chain(Family::Netdev, &name, None, passed);
            let of_version = rule().if_version(Family::Netdev, version);
            rules.push(of_version.then(Verdict::Jump(name)));
        }
        rules.extend(self.untag_acks(ruleset));
        rules.push(rule().count().forward_to(redirect.ifb));
        ruleset.add_chain(Family::Netdev, REDIRECT, self.ingress_hook(i32::MAX), rules);
    }
}
