//! Filters that put packets in classes.

use std::net::{IpAddr, Ipv6Addr};

use intserv::Protocol;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::classify::Parsed;

/// A version of IP.
#[allow(missing_docs)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Family {
    Ipv4,
    Ipv6,
}

/// What is left out matches anything.
#[allow(missing_docs)]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Filter {
    pub class: String,
    pub rule: Option<u32>,
    pub family: Option<Family>,
    pub proto: Option<Protocol>,
    #[serde(deserialize_with = "network")]
    pub from: Option<IpNet>,
    pub from_port: Option<u16>,
    #[serde(deserialize_with = "network")]
    pub to: Option<IpNet>,
    pub to_port: Option<u16>,
    pub dscp: Option<u8>,
    pub tos: Option<u8>,
    pub tos_mask: Option<u8>,
    pub flow_label: Option<u32>,
}

fn network<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<IpNet>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let network = text
        .parse()
        .ok()
        .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    network.map(Some).ok_or_else(|| {
        de::Error::custom(format!(
            "{text:?} is not an address, or a network such as 192.0.2.0/24"
        ))
    })
}

impl Filter {
    /// The most that one discipline may have.
    pub const MAX_COUNT: usize = 4096;
    /// The highest code point.
    pub const MAX_DSCP: u8 = 63;

    fn matches(&self, packet: &Parsed) -> bool {
        let key = &packet.key;
        let within = |network: IpNet, end: usize| {
            network.contains(&Ipv6Addr::from_bits(key.addresses[end]).to_canonical())
        };
        self.proto.is_none_or(|protocol| protocol.0 == key.protocol)
            && self.to_port.is_none_or(|port| port == key.ports[1])
            && self.from_port.is_none_or(|port| port == key.ports[0])
            && self.dscp.is_none_or(|dscp| dscp == packet.tos >> 2)
            && self
                .tos
                .is_none_or(|tos| (tos ^ packet.tos) & self.tos_mask.unwrap_or(0xff) == 0)
            && self
                .family
                .is_none_or(|family| (family == Family::Ipv6) == packet.v6)
            && self.from.is_none_or(|network| within(network, 0))
            && self.to.is_none_or(|network| within(network, 1))
            && self
                .flow_label
                .is_none_or(|label| packet.v6 && label == packet.flow_label)
    }

    fn check(&self) -> Result<(), &'static str> {
        let families = [self.from, self.to]
            .into_iter()
            .flatten()
            .map(|network| network.addr().is_ipv6());
        let families: Vec<_> = families
            .chain(self.family.map(|family| family == Family::Ipv6))
            .collect();
        match () {
            () if families.contains(&true) && families.contains(&false) => {
                Err("it mixes IPv4 and IPv6")
            }
            () if self.dscp > Some(Self::MAX_DSCP) => Err("dscp must be from 0 to 63"),
            () if self.tos.is_none() && self.tos_mask.is_some() => Err("tos-mask needs a tos"),
            () => Ok(()),
        }
    }
}

/// A discipline's filters, in the order that they are tried.
#[derive(Debug, Clone, Default)]
pub struct Filters {
    list: Vec<(Filter, u16)>,
    default: u16,
    control: Option<u16>,
}

impl Filters {
    pub(super) fn new(
        filters: &[Filter],
        classes: &[(&str, bool)],
        control: Option<usize>,
    ) -> Result<Self, String> {
        let defaults: Vec<_> = (0..).zip(classes).filter(|(_, class)| class.1).collect();
        let [(default, _)] = defaults[..] else {
            return Err(format!(
                "exactly one class must be the default, and {} are",
                defaults.len()
            ));
        };
        if filters.len() > Filter::MAX_COUNT {
            return Err(format!(
                "there may be {} filters at most",
                Filter::MAX_COUNT
            ));
        }
        let resolve = |filter: &Filter| {
            let class = classes
                .iter()
                .position(|class| class.0 == filter.class)
                .ok_or("there is no such class");
            let class = filter
                .check()
                .and(class)
                .map_err(|fault| format!("a filter for class {:?}: {fault}", filter.class))?;
            Ok((filter.clone(), class as u16))
        };
        // A higher rule goes first, and of two equal ones the later.
        let mut list = filters
            .iter()
            .map(resolve)
            .collect::<Result<Vec<_>, String>>()?;
        list.sort_by_key(|(filter, _)| filter.rule.unwrap_or(0));
        list.reverse();
        Ok(Self {
            list,
            default,
            control: control.map(|class| class as u16),
        })
    }

    /// The class of a packet; `None` is one that is not IP.
    pub fn class(&self, packet: Option<&Parsed>) -> u16 {
        let find = |packet: &Parsed| {
            let icmp = packet.key.protocol == if packet.v6 { 58 } else { 1 };
            self.control.filter(|_| icmp).or_else(|| {
                self.list
                    .iter()
                    .find(|(filter, _)| filter.matches(packet))
                    .map(|one| one.1)
            })
        };
        packet.and_then(find).unwrap_or(self.default)
    }
}
