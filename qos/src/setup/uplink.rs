//! Finding the interface that leads to the Internet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use qos_netlink::{Link, Netlink};

use crate::exit::usage;

/// Addresses for documentation, which only a default route should cover. They are looked up in
/// the kernel's routes, and nothing is sent to them.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1)),
];

pub struct Uplink {
    pub name: String,
    /// It is in a private network, so the line is beyond a router, and there may be neighbours.
    pub is_on_lan: bool,
}

impl Uplink {
    /// The interface called `name`, or else that of the default route, or else the only one.
    pub fn find(name: Option<&str>) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let links = netlink.links()?;
        let outward: Vec<_> = links.iter().filter(|link| !link.loopback).collect();
        let choices: Vec<_> = outward.iter().map(|link| link.name.as_str()).collect();
        let mend = match choices.join(", ").as_str() {
            "" => "this host has none but loopback".into(),
            names => format!("give --interface with one of {names}"),
        };
        let link = match name {
            Some(name) => (links.iter().find(|link| link.name == name))
                .ok_or_else(|| usage(format!("there is no interface {name:?}: {mend}")))?,
            None => routed(&mut netlink, &outward)?
                .ok_or_else(|| usage(format!("no interface has the default route: {mend}")))?,
        };
        let is_on_lan = netlink.addresses()?.iter().any(|own| {
            let is_private = matches!(own.address, IpAddr::V4(address) if address.is_private());
            own.index == link.index && link.ethernet && is_private && own.prefix <= LONGEST_LAN
        });
        let name = link.name.clone();
        Ok(Self { name, is_on_lan })
    }
}

/// A longer prefix has room only for this host and its gateway.
const LONGEST_LAN: u8 = 29;

fn routed<'a>(netlink: &mut Netlink, links: &[&'a Link]) -> Result<Option<&'a Link>> {
    for address in FAR_AWAY {
        let index = netlink.route_to(address)?.map(|route| route.index);
        if let Some(link) = links.iter().find(|link| Some(link.index) == index) {
            return Ok(Some(link));
        }
    }
    let mut up = links.iter().filter(|link| link.up);
    Ok(up.next().filter(|_| up.next().is_none()).copied())
}
