//! The two control classes, as HTB classes and u32 keys.
//!
//! ```text
//! foreground
//! ├ RSVP, half the control rate:  rsvpd's, others'
//! └ link control, the other half: probes, requests, replies, membership
//! ```
//!
//! Each kind has a leaf with an equal part of its class's rate, and borrows what its siblings
//! leave. So a flood of one kind fills only its own queue. HTB lets every leaf overdraw its bucket
//! by a packet, and the delay bound counts two such packets. So in each class only the first kind
//! has priority 0, and the others come after the guaranteed sessions.

use qos_daemon::TAG_MAJOR;
use qos_netlink::{
    Netlink,
    tc::{HtbClass, Key, Qdisc, TcHandle, handle},
};
use qos_sched::Control;

use super::{
    keys::{Family, byte},
    tree::{self, CONTROL_BUCKETS, FOREGROUND, LAST_PRIORITY, LEAST_RATE},
};
use crate::engine::{LinkModel, Slot, control_slot};

struct Class {
    handle: TcHandle,
    kinds: &'static [Control],
}

const CLASSES: [Class; 2] = [
    Class {
        handle: handle(TAG_MAJOR, 11),
        kinds: &[Control::Rsvp, Control::OtherRsvp],
    },
    // u32 cannot tell a bridged packet from this host's own, so they share these.
    Class {
        handle: handle(TAG_MAJOR, 12),
        kinds: &[
            Control::Probe,
            Control::Request,
            Control::Reply,
            Control::Membership,
        ],
    },
];

fn leaf(kind: Control) -> TcHandle {
    tree::class(control_slot(kind))
}

fn kinds() -> impl Iterator<Item = Control> {
    CLASSES.into_iter().flat_map(|class| class.kinds).copied()
}

/// Gives each leaf the qdisc that holds its packets.
pub fn add_queues(netlink: &mut Netlink, index: u32) -> qos_netlink::Result<()> {
    kinds().try_for_each(|kind| {
        // The handles below these are the sessions'.
        let qdisc = handle(Slot::ALL.end + leaf(kind).minor, 0);
        netlink.add_qdisc(index, leaf(kind), qdisc, &Qdisc::Pfifo(2 * kind.limit()))
    })
}

pub fn leaves() -> impl Iterator<Item = TcHandle> {
    kinds().map(leaf)
}

/// Each class after its parent: the parent's handle, its own, and its settings.
pub fn classes(model: &LinkModel) -> Vec<(TcHandle, TcHandle, HtbClass)> {
    let rate = model.control().scale(1, 2).max(LEAST_RATE);
    // Together they may borrow up to a tenth of the link.
    let ceil = tree::link_rate(model).scale(1, 20).max(rate);
    let mut all = Vec::new();
    for Class { handle, kinds } in CLASSES {
        all.push((FOREGROUND, handle, tree::borrower(model, rate, ceil)));
        let part = rate.scale(1, kinds.len() as u64).max(LEAST_RATE);
        for (place, &kind) in kinds.iter().enumerate() {
            let settings = HtbClass {
                burst: (CONTROL_BUCKETS / 2).into(),
                priority: if place == 0 { 0 } else { LAST_PRIORITY },
                ..tree::borrower(model, part, ceil)
            };
            all.push((handle, leaf(kind), settings));
        }
    }
    all
}

/// A packet that passes all the keys goes to the class. The first rule that matches decides.
pub struct Rule {
    pub keys: Vec<Key>,
    pub class: TcHandle,
}

fn rule(kind: Control, keys: &[&[Key]]) -> Rule {
    Rule {
        keys: keys.concat(),
        class: leaf(kind),
    }
}

const IGMP: u8 = 2;
const RSVP: u8 = 46;

/// Each rule with the protocol, or the next header, of the packets that it is tried on. rsvpd's
/// own packets need no rule, since they have the tag of their class.
pub fn ip_rules(family: Family) -> Vec<(u8, Rule)> {
    match family {
        Family::V4 => ipv4_rules(),
        Family::V6 => ipv6_rules(),
    }
}

fn ipv4_rules() -> Vec<(u8, Rule)> {
    const TTL: i16 = 8;
    const DESTINATION: i16 = 16;
    // A router passes on neither of these, unless it has a multicast route for the sender.
    let multicast_for_one_hop = [byte(TTL, 0xff, 1), byte(DESTINATION, 0xf0, 224)];
    vec![
        (RSVP, rule(Control::OtherRsvp, &[])),
        (IGMP, rule(Control::Membership, &[&multicast_for_one_hop])),
    ]
}

fn ipv6_rules() -> Vec<(u8, Rule)> {
    const HOP_BY_HOP: u8 = 0;
    const ICMPV6: u8 = 58;
    const HOP_LIMIT: i16 = 7;
    const SOURCE: i16 = 8;
    const DESTINATION: i16 = 24;
    const PAYLOAD: i16 = 40;
    const ROUTER_SOLICITATION: u8 = 133;
    const ROUTER_ADVERTISEMENT: u8 = 134;
    const NEIGHBOUR_SOLICITATION: u8 = 135;
    const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
    const REDIRECT: u8 = 137;
    // MLD and a Path follow a Router Alert.
    let after_options = |number| [byte(PAYLOAD, 0xff, number)];
    let discovery = |kind, icmp_type, more: &[Key]| {
        // No packet that has been routed still has this hop limit.
        let keys = [byte(HOP_LIMIT, 0xff, 255), byte(PAYLOAD, 0xff, icmp_type)];
        (ICMPV6, rule(kind, &[&keys, more]))
    };
    let multicast = [byte(DESTINATION, 0xff, 0xff)];
    // MLD comes from a link-local address or from none, and no router passes those on.
    let mld = |source: &[Key]| {
        let one_hop = [byte(HOP_LIMIT, 0xff, 1)];
        let keys = [&after_options(ICMPV6), &one_hop, &multicast, source];
        (HOP_BY_HOP, rule(Control::Membership, &keys))
    };
    let link_local = [byte(SOURCE, 0xff, 0xfe), byte(SOURCE + 1, 0xc0, 0x80)];
    let unspecified = [0, 4, 8, 12].map(|at| Key {
        offset: SOURCE + at,
        mask: u32::MAX,
        value: 0,
    });
    vec![
        (RSVP, rule(Control::OtherRsvp, &[])),
        (
            HOP_BY_HOP,
            rule(Control::OtherRsvp, &[&after_options(RSVP)]),
        ),
        discovery(Control::Request, NEIGHBOUR_SOLICITATION, &multicast),
        discovery(Control::Probe, NEIGHBOUR_SOLICITATION, &[]),
        discovery(Control::Request, ROUTER_SOLICITATION, &[]),
        discovery(Control::Reply, NEIGHBOUR_ADVERTISEMENT, &[]),
        discovery(Control::Reply, ROUTER_ADVERTISEMENT, &[]),
        discovery(Control::Reply, REDIRECT, &[]),
        mld(&link_local),
        mld(&unspecified),
    ]
}

pub fn arp_rules() -> Vec<Rule> {
    /// The low byte of the operation.
    const OPERATION: i16 = 7;
    const REQUEST: u8 = 1;
    /// Offsets count from the end of the Ethernet header.
    const ETHERNET_DESTINATION: i16 = -14;
    let request = [byte(OPERATION, 0xff, REQUEST)];
    let unicast = [byte(ETHERNET_DESTINATION, 1, 0)];
    vec![
        rule(Control::Probe, &[&request, &unicast]),
        rule(Control::Request, &[&request]),
        rule(Control::Reply, &[]),
    ]
}
