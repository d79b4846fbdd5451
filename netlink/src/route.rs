//! Looking up and setting routes.

mod flow;

use std::net::IpAddr;

pub use flow::{RouteQuery, Selector, Transport};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetRoute, GetRule, NewRoute, NewRule},
    route::{
        RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope,
        RouteType,
    },
    rule::{RuleAttribute, RuleMessage},
};

use crate::{Netlink, Result, address::family};

/// Where the kernel would send a packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Route {
    /// The outgoing interface.
    pub index: u32,
    /// The next hop, unless the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The source address that the kernel would pick.
    pub source: Option<IpAddr>,
    /// Whether the destination is this host.
    pub local: bool,
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn message(destination: IpAddr, prefix: u8) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(destination);
    message.header.destination_prefix_length = prefix;
    message.attributes = vec![RouteAttribute::Destination(destination.into())];
    message
}

fn direct_network(route: &RouteMessage) -> Option<(IpAddr, u8)> {
    let mut network = None;
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(address) => network = ip(address),
            RouteAttribute::Gateway(_) | RouteAttribute::Via(_) | RouteAttribute::MultiPath(_) => {
                return None;
            }
            _ => {}
        }
    }
    Some((network?, route.header.destination_prefix_length))
}

impl Netlink {
    /// The route from this host to `destination`, if there is one.
    pub fn route_to(&mut self, destination: IpAddr) -> Result<Option<Route>> {
        let bits = if destination.is_ipv4() { 32 } else { 128 };
        self.look_up(message(destination, bits))
    }

    fn look_up(&mut self, query: RouteMessage) -> Result<Option<Route>> {
        // The last two are what `prohibit` and `blackhole` routes answer.
        const NO_ROUTE: [i32; 4] = [
            libc::ENETUNREACH,
            libc::EHOSTUNREACH,
            libc::EACCES,
            libc::EINVAL,
        ];
        let reply = match self.request(GetRoute(query), 0) {
            Err(error) if NO_ROUTE.contains(&error.errno) => None,
            other => other?.pop(),
        };
        let Some(NewRoute(reply)) = reply else {
            return Ok(None);
        };
        let mut route = Route {
            local: reply.header.kind == RouteType::Local,
            ..Route::default()
        };
        for attribute in &reply.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.index = *index,
                RouteAttribute::Gateway(address) => route.gateway = ip(address),
                RouteAttribute::PrefSource(address) => route.source = ip(address),
                _ => {}
            }
        }
        Ok(Some(route))
    }

    /// The networks that some route reaches by the interface `index` with no gateway: the first
    /// address of each, and the length of its prefix.
    pub fn direct_networks(&mut self, index: u32) -> Result<Vec<(IpAddr, u8)>> {
        let mut networks = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut query = RouteMessage::default();
            query.header.address_family = family;
            query.header.kind = RouteType::Unicast;
            query.attributes = vec![RouteAttribute::Oif(index)];
            self.check_strictly(true)?;
            let routes = self.dump(GetRoute(query));
            let routes = self.check_strictly(false).and(routes)?;
            networks.extend(routes.iter().filter_map(|reply| match reply {
                NewRoute(route) => direct_network(route),
                _ => None,
            }));
        }
        Ok(networks)
    }

    /// Whether a route to `destination` may depend on more than that, such as a mark or a source.
    pub fn has_routing_rules(&mut self, destination: IpAddr) -> Result<bool> {
        // Those that look in the local, the main and the default table.
        const BUILT_IN: [u32; 3] = [0, 32766, 32767];
        let mut query = RuleMessage::default();
        query.header.family = family(destination);
        let is_added = |attribute: &RuleAttribute| matches!(attribute, RuleAttribute::Priority(priority) if !BUILT_IN.contains(priority));
        let rules = self.dump(GetRule(query))?;
        let mut rules = rules.iter();
        Ok(rules
            .any(|reply| matches!(reply, NewRule(rule) if rule.attributes.iter().any(is_added))))
    }

    /// Adds or replaces the route to `network/prefix`: through a gateway, an interface, or both.
    pub fn set_route(
        &mut self,
        network: IpAddr,
        prefix: u8,
        gateway: Option<IpAddr>,
        index: Option<u32>,
    ) -> Result<()> {
        let mut route = message(network, prefix);
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = RouteProtocol::Static;
        route.header.kind = RouteType::Unicast;
        route.header.scope = gateway.map_or(RouteScope::Link, |_| RouteScope::Universe);
        route
            .attributes
            .extend(gateway.map(|g| RouteAttribute::Gateway(g.into())));
        route.attributes.extend(index.map(RouteAttribute::Oif));
        self.request(NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)
            .map(drop)
    }
}
