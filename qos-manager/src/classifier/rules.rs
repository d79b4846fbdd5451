//! The chains that look a packet up, as a function of the maps in use.
//!
//! | Chain | Sees | Looks up |
//! |---|---|---|
//! | `output` | What this host sends, with its socket | Tags and cgroups |
//! | `postrouting` | All that is routed, before source NAT | Namespaces, users and anybody |
//! | `translated` | The same after source NAT | Flows that would outrank the verdict so far |
//! | `egress` | Every frame on the link, bridged or not | What has no verdict yet |
//!
//! Those are for what leaves; [`arrival`] and [`learning`] have the chains for what arrives.
//! A chain with nothing to look up is left out, and so costs nothing.

mod acks;
mod arrival;
mod departure;
mod fragments;
mod learning;
mod origins;
mod rule;
mod shortcut;

use std::ops::RangeInclusive;

pub use arrival::REDIRECT;
use ipnet::IpNet;
pub use learning::RECENT_SUFFIX;
pub use origins::STATIONS;
use qos_netlink::nft::{Datatype, Element, Family, Header, Hook, Meta, Set, Test, Verdict};
use rule::{Builder, View, rule};
pub use shortcut::Shortcut;

use super::{
    Role,
    index::Map,
    ruleset::{Contents, Rule, Ruleset},
    shape::{SenderKind, Shape, Tier, Version},
    tags::{self, Priorities},
    topology::Topology,
};

/// Source NAT has priority 100.
const BEFORE_NAT: Hook = Hook::Postrouting { priority: 99 };
const AFTER_NAT: Hook = Hook::Postrouting { priority: 200 };
/// After the firewall's chains, which may change the destination or the priority.
const LATE: i32 = 200;
const PATHS: &str = "paths";

const IGMP: u8 = 2;
const RSVP: u8 = 46;
const ICMPV6: u8 = 58;
/// ICMPv6 types.
const MLD: [RangeInclusive<u8>; 2] = [130..=132, 143..=143];
const NEIGHBOUR_DISCOVERY: RangeInclusive<u8> = 133..=137;
/// With another hop limit, these are ordinary traffic.
const MEMBERSHIP_HOP_LIMIT: u8 = 1;
const DISCOVERY_HOP_LIMIT: u8 = 255;
/// Where the IP header has its hop limit.
const V4_HOP_LIMIT: u32 = 8;
const V6_HOP_LIMIT: u32 = 7;

/// All that the rules depend on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    pub interface: String,
    pub role: Role,
    /// The far ends whose packets pass the engine by.
    pub exempt: Vec<IpNet>,
    /// Whether what arrives may have its destination translated.
    pub has_nat: bool,
    /// Present while the engine itself matches every flow, in packets that are plain.
    pub shortcut: Option<Shortcut>,
    /// In ascending order.
    pub maps: Vec<Map>,
    /// With only those veths whose namespace is named.
    pub topology: Topology,
}

/// The tables that hold a copy of `map`.
pub fn families(map: &Map, role: &Role) -> &'static [Family] {
    match map {
        Map::Unreserved => &[Family::Netdev],
        _ if matches!(role, Role::Incoming(_)) => &[Family::Inet],
        Map::Selectors(shape) if !is_known_at_egress(shape) => &[Family::Inet],
        Map::Narrowed => &[Family::Inet],
        Map::Selectors(_) | Map::Tags(_) => &[Family::Inet, Family::Netdev],
    }
}

fn is_known_at_egress(shape: &Shape) -> bool {
    matches!(shape.sender, SenderKind::Anybody | SenderKind::Namespace)
}

fn is_for_output(shape: &Shape) -> bool {
    matches!(shape.sender, SenderKind::Cgroup { .. } | SenderKind::Tagged)
}

/// Whether it may match a packet after source NAT that it did not match before.
fn may_name_translation(shape: &Shape) -> bool {
    shape.sender == SenderKind::Anybody && shape.has_source()
}

pub fn egress_hook(interface: &str) -> Hook {
    Hook::Egress {
        priority: LATE,
        interface: interface.into(),
    }
}

fn look_up(shape: &Shape) -> Builder {
    rule()
        .key(shape, View::AS_IS)
        .set_priority_from(&shape.to_string())
}

/// Control traffic has classes of its own, whatever a wide selector says.
fn pass_control(version: Version, verdict: &Verdict) -> Vec<Rule> {
    let protocol = |number| rule().meta(Meta::Protocol).equals(&[number]);
    let icmpv6 = |types: RangeInclusive<u8>, hop_limit| {
        protocol(ICMPV6)
            .bytes(Header::Network, V6_HOP_LIMIT, 1)
            .equals(&[hop_limit])
            .bytes(Header::Transport, 0, 1)
            .compare(Test::AtLeast, &[*types.start()])
            .bytes(Header::Transport, 0, 1)
            .compare(Test::AtMost, &[*types.end()])
    };
    let mut tests = vec![protocol(RSVP)];
    match version {
        Version::V4 => {
            let hop_limit = protocol(IGMP).bytes(Header::Network, V4_HOP_LIMIT, 1);
            tests.push(hop_limit.equals(&[MEMBERSHIP_HOP_LIMIT]));
        }
        Version::V6 => {
            tests.extend(MLD.map(|types| icmpv6(types, MEMBERSHIP_HOP_LIMIT)));
            tests.push(icmpv6(NEIGHBOUR_DISCOVERY, DISCOVERY_HOP_LIMIT));
        }
    }
    let pass = |test: Builder| test.then(verdict.clone());
    tests.into_iter().map(pass).collect()
}

/// A rule of a chain that tries shapes in turn.
struct Step {
    rule: Rule,
    has_ports: bool,
}

impl Step {
    fn of(shape: &Shape, rule: Builder) -> Self {
        Self {
            rule: rule.then(Verdict::Return),
            has_ports: shape.has_ports(),
        }
    }

    fn portless(rule: Builder) -> Self {
        Self {
            rule: rule.then(Verdict::Return),
            has_ports: false,
        }
    }
}

impl Layout {
    pub fn ruleset(&self) -> Ruleset {
        let mut ruleset = Ruleset::default();
        ruleset.families.extend([Family::Inet, Family::Netdev]);
        self.add_maps(&mut ruleset);
        match &self.role {
            &Role::Outgoing {
                exempt_tag,
                marks_tags,
            } => {
                self.add_output(&mut ruleset);
                self.add_postrouting(&mut ruleset);
                self.add_translated(&mut ruleset);
                self.add_egress(&mut ruleset);
                self.add_departure(&mut ruleset, exempt_tag, marks_tags);
            }
            Role::Incoming(redirect) => {
                self.add_learning(&mut ruleset);
                self.add_ingress(&mut ruleset);
                self.add_redirect(&mut ruleset, redirect);
            }
        }
        ruleset
    }

    /// The shapes of one version of IP that pass `test`, the highest rank first.
    fn shapes(&self, version: Version, test: impl Fn(&Shape) -> bool) -> Vec<Shape> {
        let shapes = self.maps.iter().rev().filter_map(|map| match map {
            Map::Selectors(shape) if shape.version == version && test(shape) => Some(*shape),
            _ => None,
        });
        shapes.collect()
    }

    /// Starts a rule for the packets whose priority is in `map`, if that map is in use.
    fn if_tag_in(&self, map: Map) -> Option<Builder> {
        // The mask spares all other packets the look-up.
        let tagged = rule().if_priority(Test::Equal, tags::TAGS);
        let is_in_use = self.maps.contains(&map);
        is_in_use.then(|| tagged.meta(Meta::Priority).found_in(&map.name()))
    }

    fn add_maps(&self, ruleset: &mut Ruleset) {
        for map in &self.maps {
            let key = match map {
                Map::Tags(_) | Map::Narrowed | Map::Unreserved => vec![Datatype::Priority],
                Map::Selectors(shape) => {
                    let fields = shape.fields().into_iter();
                    fields.map(|field| shape.datatype(field)).collect()
                }
            };
            let set = Set {
                key,
                value: map.has_values().then_some(Datatype::Priority),
                expiry: None,
            };
            for &family in families(map, &self.role) {
                ruleset.add_set(family, &map.name(), set.clone(), Contents::Open);
            }
        }
        let set = Set {
            key: vec![Datatype::InterfaceIndex],
            value: None,
            expiry: None,
        };
        let element = |index: &u32| Element {
            key: index.to_ne_bytes().into(),
            value: None,
        };
        let paths = self.topology.paths.iter().map(element).collect();
        ruleset.add_set(Family::Inet, PATHS, set, Contents::Fixed(paths));
    }

    fn add_output(&self, ruleset: &mut Ruleset) {
        let dispatch = add_versions(ruleset, Family::Inet, "output", |version| {
            let shapes = self.shapes(version, is_for_output);
            let is_needed = !shapes.is_empty() || self.maps.contains(&Map::Narrowed);
            is_needed.then(|| self.output_steps(&shapes))
        });
        if dispatch.is_empty() {
            return;
        }
        let mut rules = vec![pass_reserved(Verdict::Accept)];
        rules.extend(dispatch);
        ruleset.add_chain(Family::Inet, "local", None, rules);

        let local = || Verdict::Goto("local".into());
        let rules = vec![
            rule()
                .meta(Meta::OutputInterface)
                .found_in(PATHS)
                .then(local()),
            // This hook goes on naming the first interface when a mark has changed the route.
            rule()
                .meta(Meta::Mark)
                .compare(Test::NotEqual, &[0; 4])
                .if_priority(Test::NotEqual, tags::TAGS)
                .then(local()),
        ];
        let hook = Hook::Output { priority: LATE };
        ruleset.add_chain(Family::Inet, "output", Some(hook), rules);
    }

    fn output_steps(&self, shapes: &[Shape]) -> Vec<Step> {
        let is_narrowing = self.maps.contains(&Map::Narrowed);
        let mut steps = Vec::new();
        for tier in [Tier::Privileged, Tier::Ordinary] {
            if let Some(mut tagged) = self.if_tag_in(Map::Tags(tier)) {
                if is_narrowing {
                    tagged = tagged
                        .meta(Meta::Priority)
                        .absent_from(&Map::Narrowed.name());
                }
                steps.push(Step::portless(tagged));
            }
            let shapes = shapes.iter().filter(|shape| shape.tier == tier);
            steps.extend(shapes.map(|shape| Step::of(shape, look_up(shape))));
        }
        let none = Priorities { mask: !0, value: 0 };
        let outside_its_flows = self.if_tag_in(Map::Narrowed);
        steps.extend(outside_its_flows.map(|rule| Step::portless(rule.move_priority_to(none))));
        steps
    }

    fn add_postrouting(&self, ruleset: &mut Ruleset) {
        if self.can_skip_postrouting() {
            return;
        }
        let dispatch = add_versions(ruleset, Family::Inet, "postrouting", |version| {
            let shapes = self.shapes(version, |shape| !is_for_output(shape));
            (!shapes.is_empty()).then(|| self.postrouting_steps(&shapes))
        });
        if dispatch.is_empty() {
            return;
        }
        // These come first so that a tunnel's outer packet, too, says where it came from.
        let mut rules = origins::add(ruleset, &self.topology.veths);
        rules.extend([pass_other_paths(), pass_reserved(Verdict::Accept)]);
        let tagged = self.if_tag_in(Map::Tags(Tier::Privileged));
        rules.extend(tagged.map(|rule| rule.then(Verdict::Accept)));
        rules.extend(dispatch);
        ruleset.add_chain(Family::Inet, "postrouting", Some(BEFORE_NAT), rules);
    }

    fn postrouting_steps(&self, shapes: &[Shape]) -> Vec<Step> {
        let contested = |rule: Builder, rivals: u8| match rivals {
            0 => rule,
            _ => rule.move_priority_to(tags::provisional(rivals)),
        };
        let mut steps = Vec::new();
        // The limits on shapes keep this well under 255.
        let mut rivals = 0u8;
        for tier in [Tier::Privileged, Tier::Ordinary] {
            if tier == Tier::Ordinary
                && let Some(tagged) = self.if_tag_in(Map::Tags(tier))
            {
                steps.push(Step::portless(contested(tagged, rivals)));
            }
            for shape in shapes.iter().filter(|shape| shape.tier == tier) {
                steps.push(Step::of(shape, contested(look_up(shape), rivals)));
                rivals = rivals.saturating_add(may_name_translation(shape).into());
            }
        }
        steps
    }

    /// Whether postrouting can give a packet of this version a provisional tag.
    fn has_contest(&self, version: Version) -> bool {
        let shapes = self.shapes(version, |shape| !is_for_output(shape));
        shapes
            .iter()
            .position(may_name_translation)
            .is_some_and(|first| {
                first + 1 < shapes.len() || self.maps.contains(&Map::Tags(Tier::Ordinary))
            })
    }

    fn add_translated(&self, ruleset: &mut Ruleset) {
        let mut dispatch = Vec::new();
        for version in Version::BOTH.into_iter().filter(|&v| self.has_contest(v)) {
            // NAT works on whole datagrams, so a fragment has not been translated.
            let mut rules = vec![fragments::if_fragment(version).then(Verdict::Return)];
            for (rivals, shape) in (1..=u8::MAX).zip(self.shapes(version, may_name_translation)) {
                rules.push(look_up(&shape).then(Verdict::Accept));
                let has_won = rule().if_priority(Test::Equal, tags::provisional(rivals));
                rules.push(has_won.then(Verdict::Return));
            }
            let name = format!("translated_{version}");
            ruleset.add_chain(Family::Inet, &name, None, rules);
            let of_version = rule().if_version(Family::Inet, version);
            dispatch.push(of_version.then(Verdict::Jump(name)));
        }
        if dispatch.is_empty() {
            return;
        }
        let is_settled = rule().if_priority(Test::NotEqual, tags::PROVISIONAL);
        let mut rules = vec![is_settled.then(Verdict::Accept), pass_other_paths()];
        rules.extend(dispatch);
        rules.push(rule().move_priority_to(tags::TAGS).done());
        ruleset.add_chain(Family::Inet, "translated", Some(AFTER_NAT), rules);
    }

    fn add_egress(&self, ruleset: &mut Ruleset) {
        let dispatch = add_versions(ruleset, Family::Netdev, "egress", |version| {
            let shapes = self.shapes(version, is_known_at_egress);
            (!shapes.is_empty()).then(|| self.egress_steps(&shapes))
        });
        if dispatch.is_empty() {
            return;
        }
        let mut rules = self.pass_plain_packets();
        rules.push(pass_reserved(Verdict::Accept));
        let tagged = self.if_tag_in(Map::Tags(Tier::Privileged));
        rules.extend(tagged.map(|rule| rule.then(Verdict::Accept)));
        rules.extend(dispatch);
        let hook = egress_hook(&self.interface);
        ruleset.add_chain(Family::Netdev, "egress", Some(hook), rules);
    }

    /// An ordinary user's tag may have been set after postrouting, so it is still open to doubt.
    fn egress_steps(&self, shapes: &[Shape]) -> Vec<Step> {
        let of_tier = |tier| {
            let shapes = shapes.iter().filter(move |shape| shape.tier == tier);
            shapes.map(|shape| Step::of(shape, look_up(shape)))
        };
        let tagged = self.if_tag_in(Map::Tags(Tier::Ordinary));
        of_tier(Tier::Privileged)
            .chain(tagged.map(Step::portless))
            .chain(of_tier(Tier::Ordinary))
            .collect()
    }
}

fn pass_reserved(verdict: Verdict) -> Rule {
    rule()
        .if_priority(Test::Equal, tags::RESERVED)
        .then(verdict)
}

fn pass_other_paths() -> Rule {
    let elsewhere = rule().meta(Meta::OutputInterface).absent_from(PATHS);
    elsewhere.then(Verdict::Accept)
}

/// Adds a chain for each version of IP that has `steps`, and returns the rules that lead there.
fn add_versions(
    ruleset: &mut Ruleset,
    family: Family,
    stage: &str,
    steps: impl Fn(Version) -> Option<Vec<Step>>,
) -> Vec<Rule> {
    let mut dispatch = Vec::new();
    for version in Version::BOTH {
        let Some(steps) = steps(version) else {
            continue;
        };
        let name = format!("{stage}_{version}");
        let portless = steps.iter().filter(|step| !step.has_ports);
        let portless: Vec<Rule> = portless.map(|step| step.rule.clone()).collect();
        let mut rules = Vec::new();
        if !portless.is_empty() {
            rules.extend(pass_control(version, &Verdict::Return));
        }
        if portless.len() < steps.len() {
            let portless = [rules.clone(), portless].concat();
            let to_fragments = fragments::add(ruleset, family, version, &name, portless);
            dispatch.push([rule().if_version(family, version).done(), to_fragments].concat());
        }
        rules.extend(steps.into_iter().map(|step| step.rule));
        ruleset.add_chain(family, &name, None, rules);
        dispatch.push(rule().if_version(family, version).then(Verdict::Goto(name)));
    }
    dispatch
}
