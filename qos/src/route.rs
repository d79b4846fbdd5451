//! The note for a reservation that the default route passes by.

use intserv::FlowPattern;
use qos_manager::classifier::topology::{default_destinations, paths};
use qos_netlink::Netlink;

/// For a request that named neither an interface nor a far end, and was put on `interface`.
/// With no `flows` it is for all that its senders send.
pub fn note(interface: &str, flows: &[FlowPattern]) -> Option<String> {
    let flows = match flows {
        [] => &[FlowPattern::ANY],
        named => named,
    };
    let mut netlink = Netlink::open().ok()?;
    let managed = netlink.link(interface).ok()??.index;
    default_destinations(flows).find_map(|anywhere| {
        let routed = netlink.route_to(anywhere).ok()??.index;
        if routed == managed {
            return None;
        }
        let links = netlink.links().ok()?;
        let usual = links.iter().find(|link| link.index == routed)?;
        let version = if anywhere.is_ipv6() { " of IPv6" } else { "" };
        (!paths(managed, &links).contains(&routed)).then(|| {
            format!(
                "only what crosses {interface} is covered, and the default route{version} leads by \
                 {}: manage that, or give --interface {interface} if this is meant",
                usual.name
            )
        })
    })
}
