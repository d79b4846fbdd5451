//! The note for a reservation that the default route passes by.

use std::net::{IpAddr, Ipv4Addr};

use qos_manager::classifier::topology::paths;
use qos_netlink::Netlink;

/// Set aside for documentation, so that only a default route is likely to lead there.
const ANYWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 255));

/// For a request that named neither an interface nor a far end, and was put on `interface`.
pub fn note(interface: &str) -> Option<String> {
    let mut netlink = Netlink::open().ok()?;
    let routed = netlink.route_to(ANYWHERE).ok()??.index;
    let managed = netlink.link(interface).ok()??.index;
    if routed == managed {
        return None;
    }
    let links = netlink.links().ok()?;
    let usual = links.iter().find(|link| link.index == routed)?;
    (!paths(managed, &links).contains(&routed)).then(|| {
        format!(
            "only what crosses {interface} is covered, and the default route leads by {}: manage \
             that, or give --interface {interface} if this is meant",
            usual.name
        )
    })
}
