//! Refusing a session whose packets, as far as links and routes tell, would pass it by.

use std::net::IpAddr;

use intserv::{Direction, FlowPattern, Protocol};
use ipnet::IpNet;
use qos_core::{Refusal, Selector, Sender, route_key};
use qos_netlink::{Link, Netlink};

use crate::classifier::topology::{default_destinations, is_bond, is_bridge, is_tunnel};

/// IGMP and RSVP.
const CONTROL_PROTOCOLS: [Protocol; 2] = [Protocol(2), Protocol(46)];

/// How a session's packets would get past its interface.
#[derive(Debug, thiserror::Error)]
enum Escape {
    #[error(
        "the flow goes through the tunnel {tunnel}, and {managed} sees only the tunnel's own packets: \
         start qos-manager with `--interface {tunnel} --bandwidth RATE` and reserve there, or name \
         the tunnel's outer flow"
    )]
    Tunnel { tunnel: String, managed: String },
    #[error(
        "the default route leads into the tunnel {0}, which is not managed: start qos-manager with \
         `--interface {0} --bandwidth RATE`; or, if this flow goes another way, give its \
         destination or its interface"
    )]
    DefaultTunnel(String),
    #[error(
        "protocol {0} is control traffic, which has a class of its own and needs no reservation"
    )]
    Control(Protocol),
    #[error(
        "{managed} is one of several ports of the bond {bond}, and packets may take any: start \
         qos-manager with `--interface {bond} --bandwidth RATE` and reserve there"
    )]
    Bond { bond: String, managed: String },
    #[error(
        "this traffic crosses the bridge {bridge} from port to port, past the bridge's own queues: \
         manage the port that it leaves by ({ports}), and name that with --interface"
    )]
    Bridged { bridge: String, ports: String },
    #[error(
        "the flow leaves by the bridge {bridge}, which is not managed: if it then takes the port \
         {port}, say so with `--interface {port}`"
    )]
    WhichPort { bridge: String, port: String },
    #[error(
        "{near_end} is beyond {managed}, so nothing for it arrives there: with --incoming, --to is \
         this side and --from is the far one"
    )]
    Swapped { near_end: IpNet, managed: String },
    #[error(
        "{near_end} is beside this host on the {kind} {managed}, so its packets pass that by: \
         manage the interface that leads to the line, and name it with --interface"
    )]
    Sibling {
        near_end: IpNet,
        kind: String,
        managed: String,
    },
    #[error(
        "{flow} is exempt on {managed}, as part of {prefix}, so it is not scheduled: if it crosses \
         the bottleneck, narrow the manager's --exempt; if not, it needs no reservation"
    )]
    Exempt {
        flow: String,
        managed: String,
        prefix: IpNet,
    },
}

impl From<Escape> for Refusal {
    fn from(escape: Escape) -> Self {
        Self::Uncovered(escape.to_string())
    }
}

fn ports<'a>(of: &Link, links: &'a [Link]) -> impl Iterator<Item = &'a Link> + use<'a> {
    let controller = Some(of.index);
    links.iter().filter(move |one| one.controller == controller)
}

/// Fails if all the packets of one of `selectors` have their far end among the `exempt`.
pub fn check_exempt(
    managed: &str,
    direction: Direction,
    exempt: &[IpNet],
    selectors: &[Selector],
) -> Result<(), Refusal> {
    for Selector { flow, .. } in selectors {
        let far_end = direction.outward(flow).to.prefix();
        let covers = |prefix: &&IpNet| far_end.is_some_and(|far_end| prefix.contains(&far_end));
        if let Some(&prefix) = exempt.iter().find(covers) {
            let flow = flow.to_string();
            let managed = managed.into();
            return Err(Escape::Exempt {
                flow,
                managed,
                prefix,
            }
            .into());
        }
    }
    Ok(())
}

/// Fails if packets of `selectors` are known not to cross `managed`, one of `links`.
pub fn check(
    netlink: &mut Netlink,
    links: &[Link],
    managed: &Link,
    direction: Direction,
    selectors: &[Selector],
) -> Result<(), Refusal> {
    let is_its_bond = |link: &&Link| Some(link.index) == managed.controller && is_bond(link);
    if let Some(bond) = links.iter().find(is_its_bond)
        && ports(bond, links).count() > 1
    {
        let bond = bond.name.clone();
        let managed = managed.name.clone();
        return Err(Escape::Bond { bond, managed }.into());
    }
    for selector in selectors {
        // What arrives is taken to come the way that its answers go.
        let selector = &Selector {
            flow: direction.outward(&selector.flow),
            ..*selector
        };
        let protocol = selector.flow.protocol.single();
        if let Some(control) = protocol.filter(|one| CONTROL_PROTOCOLS.contains(one)) {
            return Err(Escape::Control(control).into());
        }
        if let Some(tunnel) = tunnel_of(netlink, links, &selector.flow)
            && tunnel.index != managed.index
        {
            let tunnel = tunnel.name.clone();
            let managed = managed.name.clone();
            return Err(Escape::Tunnel { tunnel, managed }.into());
        }
        check_near_end(netlink, managed, direction, &selector.flow)?;
        if is_bridge(managed) && is_bridged(netlink, links, managed, selector) {
            const SHOWN: usize = 8;
            let names = ports(managed, links).map(|port| port.name.as_str());
            let ports = names.take(SHOWN).collect::<Vec<_>>().join(", ");
            let bridge = managed.name.clone();
            return Err(Escape::Bridged { bridge, ports }.into());
        }
    }
    Ok(())
}

/// Fails if the source of the `outward` flow is neither this host nor behind it.
fn check_near_end(
    netlink: &mut Netlink,
    managed: &Link,
    direction: Direction,
    outward: &FlowPattern,
) -> Result<(), Escape> {
    let kind = managed.kind.clone().unwrap_or_default();
    let is_incoming = direction == Direction::In;
    // Others can be on these without being on the line. For what leaves, `is_bridged` knows more.
    let has_siblings = ["macvlan", "ipvlan"].contains(&&*kind) || is_incoming && is_bridge(managed);
    let is_unicast = |prefix: &IpNet| prefix.prefix_len() > 0 && !prefix.addr().is_multicast();
    let near_end = outward.from.prefix().filter(is_unicast);
    let Some(near_end) = near_end.filter(|_| is_incoming || has_siblings) else {
        return Ok(());
    };
    // A prefix may be routed in parts, so both its ends have to agree.
    let routes = [near_end.network(), near_end.broadcast()].map(|end| netlink.route_to(end));
    let [Ok(Some(first)), Ok(Some(last))] = routes else {
        return Ok(());
    };
    let addresses = netlink.addresses().unwrap_or_default();
    let is_ours = addresses.iter().any(|one| near_end.contains(&one.address));
    if is_ours
        || [first, last]
            .iter()
            .any(|route| route.index != managed.index)
    {
        return Ok(());
    }
    let managed = managed.name.clone();
    match first.gateway {
        // A wide prefix may hold a LAN of ours between its ends.
        Some(_) if is_incoming && near_end.prefix_len() == near_end.max_prefix_len() => {
            Err(Escape::Swapped { near_end, managed })
        }
        None if has_siblings => Err(Escape::Sibling {
            near_end,
            kind,
            managed,
        }),
        _ => Ok(()),
    }
}

/// For flows that name neither an interface nor a destination: fails if most destinations are
/// behind a tunnel that is not managed.
pub fn check_default_route(
    netlink: &mut Netlink,
    links: &[Link],
    flows: &[FlowPattern],
    is_managed: impl Fn(&Link) -> bool,
) -> Result<(), Refusal> {
    for anywhere in default_destinations(flows) {
        if let Some(tunnel) = tunnel_toward(netlink, links, anywhere)
            && !is_managed(tunnel)
        {
            return Err(Escape::DefaultTunnel(tunnel.name.clone()).into());
        }
    }
    Ok(())
}

/// A better refusal for a flow that is routed to `unmanaged`, if that is a bridge with a port
/// that `is_managed`. Only the operator knows which port leads to the destination.
pub fn suggest_port(
    links: &[Link],
    unmanaged: &str,
    is_managed: impl Fn(&Link) -> bool,
) -> Option<Refusal> {
    let mut bridges = links.iter().filter(|link| is_bridge(link));
    let bridge = bridges.find(|link| link.name == unmanaged)?;
    let port = ports(bridge, links).find(|port| is_managed(port))?;
    let escape = Escape::WhichPort {
        bridge: bridge.name.clone(),
        port: port.name.clone(),
    };
    Some(escape.into())
}

fn tunnel_toward<'a>(netlink: &mut Netlink, links: &'a [Link], to: IpAddr) -> Option<&'a Link> {
    // Most hosts have none, and are spared the look-up.
    links.iter().find(|link| is_tunnel(link))?;
    let index = netlink.route_to(to).ok()??.index;
    let link = links.iter().find(|link| link.index == index);
    link.filter(|link| is_tunnel(link))
}

fn tunnel_of<'a>(netlink: &mut Netlink, links: &'a [Link], flow: &FlowPattern) -> Option<&'a Link> {
    let destination = route_key(flow)?;
    let link = tunnel_toward(netlink, links, destination)?;
    // Rules may route a source another way, as they do the outer flow of a tunnel that takes all.
    let may_be_outer = flow.exact().is_some_and(|flow| {
        flow.protocol == Protocol::UDP && flow.to.address.is_some() && flow.to.port.is_some()
    });
    let may_differ = may_be_outer || flow.from.prefix().is_some();
    let has_other_route = may_differ && netlink.has_routing_rules(destination).unwrap_or(true);
    (!has_other_route).then_some(link)
}

fn is_bridged(netlink: &mut Netlink, links: &[Link], bridge: &Link, selector: &Selector) -> bool {
    if let Sender::Namespace(id) = selector.sender {
        return ports(bridge, links).any(|port| port.peer_namespace == Some(id));
    }
    // Our own address on an end's network, if that end is another host on the bridge.
    let mut network = |address| {
        let route = netlink.route_to(address?).ok()??;
        let is_on_link = route.index == bridge.index && route.gateway.is_none();
        route.source.filter(|_| is_on_link)
    };
    let from = network(selector.flow.from.prefix().map(|prefix| prefix.broadcast()));
    from.is_some() && from == network(route_key(&selector.flow))
}
