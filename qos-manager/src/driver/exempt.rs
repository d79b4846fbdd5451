//! The far ends that an interface's engine does not see: what its exemptions stand for at present,
//! and the networks of other interfaces.

use std::net::IpAddr;

use ipnet::IpNet;
use qos_netlink::{Link, Netlink};

use crate::{classifier::topology, config::Exemption};

/// No router passes these on: link-local unicast and multicast, and broadcast.
const NEVER_ROUTED: [&str; 5] = [
    "169.254.0.0/16",
    "224.0.0.0/24",
    "255.255.255.255/32",
    "fe80::/10",
    "ff02::/16",
];
/// A wider route with no gateway is a default route in parts, and no LAN.
const WIDEST_LAN: u8 = 8;

/// Those of `link`, which is one of `links`, in order and with no overlap.
pub fn prefixes(
    exemptions: &[Exemption],
    link: &Link,
    links: &[Link],
) -> qos_netlink::Result<Vec<IpNet>> {
    let mut prefixes = Vec::new();
    for exemption in exemptions {
        match exemption {
            Exemption::Prefix(prefix) => prefixes.push(*prefix),
            Exemption::OnLink => prefixes.extend(on_link(link, links)?),
        }
    }
    Ok(IpNet::aggregate(&prefixes))
}

/// The networks that this host is on by other interfaces than `name`, such as its containers'.
pub fn other_networks(netlink: &mut Netlink, links: &[Link], name: &str) -> Vec<IpNet> {
    let link = links.iter().find(|link| link.name == name);
    let paths = link
        .map(|link| topology::paths(link.index, links))
        .unwrap_or_default();
    let mut own = Vec::new();
    let mut others = Vec::new();
    for address in netlink.addresses().unwrap_or_default() {
        let list = if paths.contains(&address.index) {
            &mut own
        } else {
            &mut others
        };
        list.extend(IpNet::new(address.address, address.prefix).map(|network| network.trunc()));
    }
    // A network that both are on, as the link-local one, may be reached by either.
    let overlap = |one: &IpNet, other: &IpNet| one.contains(other) || other.contains(one);
    others.retain(|other| !own.iter().any(|one| overlap(one, other)));
    IpNet::aggregate(&others)
}

fn on_link(link: &Link, links: &[Link]) -> qos_netlink::Result<Vec<IpNet>> {
    let mut netlink = Netlink::open()?;
    let paths = topology::paths(link.index, links);
    let addresses = netlink.addresses()?.into_iter();
    let ours = addresses.filter(|one| paths.contains(&one.index));
    let mut networks: Vec<(IpAddr, u8)> = ours.map(|one| (one.address, one.prefix)).collect();
    // DHCPv6 gives an address with no prefix. On a point-to-point link no route has a gateway.
    if link.ethernet {
        for &index in &paths {
            networks.extend(netlink.direct_networks(index)?);
        }
    }
    let lans = networks.into_iter().filter(|&(_, bits)| bits >= WIDEST_LAN);
    let lans = lans.filter_map(|(address, bits)| IpNet::new(address, bits).ok());
    let never_routed = NEVER_ROUTED.iter().filter_map(|text| text.parse().ok());
    Ok(lans.map(|lan| lan.trunc()).chain(never_routed).collect())
}
