//! How other interfaces stand to a managed one.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use intserv::FlowPattern;
use qos_netlink::Link;

/// These hand a packet to the interface below them as it is, tag and all.
const TRANSPARENT: [&str; 5] = ["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap"];
/// These hand it to one of their ports.
const AGGREGATES: [&str; 3] = ["bridge", "bond", "team"];
/// These lead to another namespace.
const PAIRS: [&str; 2] = ["veth", "netkit"];

fn is_one_of(link: &Link, kinds: &[&str]) -> bool {
    link.kind.as_deref().is_some_and(|k| kinds.contains(&k))
}

/// These put a packet in another, which the interfaces below then see in its place.
const TUNNELS: [&str; 19] = [
    "wireguard",
    "tun",
    "ovpn",
    "ovpn-dco",
    "vxlan",
    "geneve",
    "bareudp",
    "gre",
    "gretap",
    "ip6gre",
    "ip6gretap",
    "ipip",
    "sit",
    "ip6tnl",
    "vti",
    "vti6",
    "xfrm",
    "ppp",
    "macsec",
];

/// Whether the interfaces below `link` never see the flows that it carries.
pub fn is_tunnel(link: &Link) -> bool {
    is_one_of(link, &TUNNELS)
}

/// Whether frames pass from one of its ports to another, and so past its own qdisc.
pub fn is_bridge(link: &Link) -> bool {
    is_one_of(link, &["bridge"])
}

/// Whether it spreads its traffic over its ports.
pub fn is_bond(link: &Link) -> bool {
    is_one_of(link, &AGGREGATES) && !is_bridge(link)
}

/// For each version of IP that `flows` may use, an address to find the default route by. They are
/// set aside for documentation, so that no other route is likely to lead there.
pub fn default_destinations(flows: &[FlowPattern]) -> impl Iterator<Item = IpAddr> {
    const V4: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 255));
    const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1));
    [V4, V6].into_iter().filter(|anywhere| {
        let may_go = |flow: &FlowPattern| flow.is_ipv4() != Some(anywhere.is_ipv6());
        flows.iter().any(may_go)
    })
}

/// The interface that gets all that `link` sends, as it is.
pub fn carrier<'a>(link: &Link, links: &'a [Link]) -> Option<&'a Link> {
    let lower = link.lower.filter(|_| is_one_of(link, &TRANSPARENT))?;
    links.iter().find(|link| link.index == lower)
}

/// The ids of the namespaces whose packets can be told from others.
pub fn reachable_namespaces(links: &[Link]) -> Vec<u32> {
    // The veths are the same whichever interface is managed.
    let veths = Topology::new(0, links).veths;
    veths.iter().map(|veth| veth.namespace).collect()
}

/// The interfaces that a packet can be routed to, and then leave by the one with this index.
pub fn paths(index: u32, links: &[Link]) -> BTreeSet<u32> {
    Topology::new(index, links).paths
}

/// This namespace's end of a pair whose other end is in another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Veth {
    pub index: u32,
    pub namespace: u32,
    pub is_bridged: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Topology {
    /// The interfaces that a packet can be routed to, and then leave by the managed one.
    pub paths: BTreeSet<u32>,
    pub veths: Vec<Veth>,
}

impl Topology {
    pub(super) fn new(managed: u32, links: &[Link]) -> Self {
        let find = |index| links.iter().find(|link| link.index == index);
        let mut paths = BTreeSet::new();
        let mut found = vec![managed];
        while let Some(index) = found.pop() {
            if !paths.insert(index) {
                continue;
            }
            let controller = find(index).and_then(|link| find(link.controller?));
            let controller = controller.filter(|link| is_one_of(link, &AGGREGATES));
            let children = links
                .iter()
                .filter(|link| link.lower == Some(index) && is_one_of(link, &TRANSPARENT));
            found.extend(children.chain(controller).map(|link| link.index));
        }

        let bridges = links.iter().filter(|link| is_bridge(link));
        let bridges: BTreeSet<u32> = bridges.map(|link| link.index).collect();
        let veth = |link: &Link| {
            // Behind anything but a bridge, such as Open vSwitch, we cannot tell one port from another.
            let is_visible = link.controller.is_none_or(|up| bridges.contains(&up));
            (is_visible && is_one_of(link, &PAIRS)).then_some(Veth {
                index: link.index,
                namespace: link.peer_namespace?,
                is_bridged: link.controller.is_some(),
            })
        };
        Self {
            paths,
            veths: links.iter().filter_map(veth).collect(),
        }
    }
}
