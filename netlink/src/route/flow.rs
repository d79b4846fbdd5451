//! The route of one flow, which rules and multipath routes make depend on more than its destination.

use std::{collections::BTreeSet, net::IpAddr};

use netlink_packet_core::DefaultNla;
use netlink_packet_route::{
    RouteNetlinkMessage::{GetRoute, GetRule, NewRoute, NewRule},
    route::{RouteAttribute, RouteFlags, RouteMessage},
    rule::{RuleAttribute, RuleFlags, RuleMessage},
};

use super::message;
use crate::{Netlink, Result, Route, address::family};

const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;

/// A packet to find the route of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RouteQuery {
    /// Where it goes.
    pub destination: IpAddr,
    /// `None` leaves that to the kernel.
    pub source: Option<IpAddr>,
    /// The interface that it comes in by, if it is forwarded.
    pub incoming: Option<u32>,
    /// The kernel takes that of TCP and UDP only.
    pub transport: Option<Transport>,
    /// What else is to be assumed of it.
    pub selector: Option<Selector>,
}

/// What a routing rule may select a packet by, beside its addresses and ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Selector {
    Mark(u32),
    User(u32),
    Tos(u8),
}

fn selector(rule: &RuleMessage) -> Option<Selector> {
    let named = rule.attributes.iter().find_map(|one| match one {
        RuleAttribute::FwMark(mark) => Some(Selector::Mark(*mark)),
        RuleAttribute::UidRange(range) => Some(Selector::User(range.start)),
        _ => None,
    });
    let tos = (rule.header.tos != 0).then_some(Selector::Tos(rule.header.tos));
    // A VPN sends all but its own marked packets into the tunnel with such a rule.
    let is_inverted = rule.header.flags.contains(RuleFlags::Invert);
    named.or(tos).filter(|_| !is_inverted)
}

/// The part of a [`RouteQuery`] above IP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Transport {
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
}

impl RouteQuery {
    fn message(&self) -> RouteMessage {
        let bits = if self.destination.is_ipv4() { 32 } else { 128 };
        let mut message = message(self.destination, bits);
        if let Some(source) = self.source {
            message.header.source_prefix_length = bits;
            message
                .attributes
                .push(RouteAttribute::Source(source.into()));
        }
        message
            .attributes
            .extend(self.incoming.map(RouteAttribute::Iif));
        if let Some(transport) = self.transport {
            let raw =
                |kind, value: &[u8]| RouteAttribute::Other(DefaultNla::new(kind, value.into()));
            message.attributes.extend([
                raw(RTA_IP_PROTO, &[transport.protocol]),
                raw(RTA_SPORT, &transport.source_port.to_be_bytes()),
                raw(RTA_DPORT, &transport.destination_port.to_be_bytes()),
            ]);
        }
        match self.selector {
            Some(Selector::Mark(mark)) => message.attributes.push(RouteAttribute::Mark(mark)),
            Some(Selector::User(uid)) => message.attributes.push(RouteAttribute::Uid(uid)),
            Some(Selector::Tos(tos)) => message.header.tos = tos,
            None => {}
        }
        message
    }
}

impl Netlink {
    /// The route that such a packet would take, if there is one.
    pub fn route_of(&mut self, query: &RouteQuery) -> Result<Option<Route>> {
        self.look_up(query.message())
    }

    /// What the rules for the family of `address` select by, each once.
    pub fn rule_selectors(&mut self, address: IpAddr) -> Result<Vec<Selector>> {
        let mut query = RuleMessage::default();
        query.header.family = family(address);
        let rules = self.dump(GetRule(query))?;
        let selectors = rules.iter().filter_map(|reply| match reply {
            NewRule(rule) => selector(rule),
            _ => None,
        });
        Ok(Vec::from_iter(BTreeSet::from_iter(selectors)))
    }

    /// Whether the route that such a packet matches has several next hops.
    pub fn is_multipath(&mut self, query: &RouteQuery) -> Result<bool> {
        let mut message = query.message();
        message.header.flags |= RouteFlags::FibMatch;
        let Some(NewRoute(route)) = self.request(GetRoute(message), 0)?.pop() else {
            return Ok(false);
        };
        let has_several =
            |one: &RouteAttribute| matches!(one, RouteAttribute::MultiPath(hops) if hops.len() > 1);
        Ok(route.attributes.iter().any(has_several))
    }
}
