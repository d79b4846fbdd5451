//! A copy of the kernel's interfaces, addresses and routes.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::IpAddr,
    sync::Arc,
};

use anyhow::Result;
use intserv::{Rate, Service};
use qos_netlink::{Address, Link, Netlink};
use qos_proto::v1;
use rsvp_engine::{Interface, Route, TrafficControl};
use socket2::Socket;

use crate::{
    Config,
    config::MulticastRoute,
    multicast::{self, UDP_GROUP},
};

/// Destinations whose route is remembered.
const CACHE: usize = 1 << 17;

pub struct Network {
    pub config: Config,
    /// Those that speak RSVP.
    pub interfaces: HashMap<u32, Arc<Interface>>,
    pub own: Vec<IpAddr>,
    netlink: Netlink,
    links: Vec<Link>,
    addresses: Vec<Address>,
    controls: HashMap<String, TrafficControl>,
    /// What each managed interface adds to a datagram.
    framings: HashMap<String, u32>,
    routes: HashMap<IpAddr, Option<qos_netlink::Route>>,
    kernel_multicast: Vec<MulticastRoute>,
    memberships: HashMap<(IpAddr, u32), Socket>,
}

fn common_prefix(a: IpAddr, b: IpAddr) -> Option<u32> {
    match (a, b) {
        (IpAddr::V4(a), IpAddr::V4(b)) => Some((a.to_bits() ^ b.to_bits()).leading_zeros()),
        (IpAddr::V6(a), IpAddr::V6(b)) => Some((a.to_bits() ^ b.to_bits()).leading_zeros()),
        _ => None,
    }
}

impl Network {
    pub fn new() -> Result<Self> {
        Ok(Self {
            config: Config::default(),
            interfaces: HashMap::new(),
            own: Vec::new(),
            netlink: Netlink::open()?,
            links: Vec::new(),
            addresses: Vec::new(),
            framings: HashMap::new(),
            controls: HashMap::new(),
            routes: HashMap::new(),
            kernel_multicast: Vec::new(),
            memberships: HashMap::new(),
        })
    }

    /// Reads the kernel's tables again.
    pub fn reload(&mut self) -> Result<()> {
        (self.links, self.addresses) = (self.netlink.links()?, self.netlink.addresses()?);
        self.own = self.addresses.iter().map(|one| one.address).collect();
        self.own.sort_unstable();
        self.own.dedup();
        self.routes.clear();
        self.rebuild();
        self.join_groups();
        Ok(())
    }

    /// Says whether the kernel's multicast routes have changed; it sends no notice of that.
    pub fn poll_multicast(&mut self) -> bool {
        let routes = multicast::kernel_routes();
        std::mem::replace(&mut self.kernel_multicast, routes) != self.kernel_multicast
    }

    /// Takes what the manager runs, and says whether that has changed.
    pub fn set_managed(&mut self, managed: &[v1::Interface]) -> bool {
        let control = |one: &v1::Interface| TrafficControl {
            bandwidth: Rate::from_bps(one.bandwidth_bps),
            terms: one.error_terms.unwrap_or_default().into(),
            services: one
                .services()
                .filter(|_| one.suspended.is_empty())
                .map(Service::from)
                .collect(),
        };
        self.framings = managed
            .iter()
            .map(|one| (one.name.clone(), one.framing_bytes))
            .collect();
        let controls = managed
            .iter()
            .map(|one| (one.name.clone(), control(one)))
            .collect();
        let changed = std::mem::replace(&mut self.controls, controls) != self.controls;
        if changed {
            self.rebuild();
        }
        changed
    }

    /// What an interface adds to each datagram, if it is managed.
    pub fn framing(&self, index: u32) -> Option<u32> {
        self.framings
            .get(&self.interfaces.get(&index)?.name)
            .copied()
    }

    fn rebuild(&mut self) {
        let listed = |link: &&Link| {
            self.config
                .interfaces
                .as_ref()
                .is_none_or(|names| names.contains(&link.name))
        };
        let interface = |link: &Link| Interface {
            name: link.name.clone(),
            mtu: link.mtu,
            udp: self.config.udp_interfaces.contains(&link.name),
            control: self.controls.get(&link.name).cloned(),
        };
        let links = self
            .links
            .iter()
            .filter(|link| link.up && !link.loopback)
            .filter(listed);
        self.interfaces = links
            .map(|link| (link.index, interface(link).into()))
            .collect();
    }

    /// Joins the groups whose Paths would not reach us otherwise. IPv4's multicast forwarding
    /// honours Router Alert, so its routes need none.
    fn join_groups(&mut self) {
        let kernel = self
            .kernel_multicast
            .iter()
            .filter(|route| route.group.is_ipv6());
        let routed = self
            .config
            .multicast_routes
            .iter()
            .chain(kernel)
            .map(|route| (route.group, &route.from));
        let groups = routed.chain(
            self.config
                .udp_interfaces
                .iter()
                .map(|name| (UDP_GROUP, name)),
        );
        let wanted: Vec<_> = groups
            .filter_map(|(group, name)| Some((group, self.index(name)?)))
            .collect();
        self.memberships.retain(|key, _| wanted.contains(key));
        for (group, index) in wanted {
            if let Entry::Vacant(place) = self.memberships.entry((group, index)) {
                match multicast::join(group, index) {
                    Ok(socket) => drop(place.insert_entry(socket)),
                    Err(error) => tracing::warn!(%error, %group, "cannot join a group"),
                }
            }
        }
    }

    pub fn index(&self, name: &str) -> Option<u32> {
        self.links
            .iter()
            .find(|link| link.name == name)
            .map(|link| link.index)
    }

    pub fn name(&self, index: u32) -> String {
        let link = self.links.iter().find(|link| link.index == index);
        link.map_or_else(|| index.to_string(), |link| link.name.clone())
    }

    /// The address nearest to `peer`, and link-local only if there is no other.
    pub fn address(&self, index: u32, peer: IpAddr) -> Option<IpAddr> {
        let rank = |one: &Address| {
            let global =
                !matches!(one.address, IpAddr::V6(address) if address.is_unicast_link_local());
            Some((
                (
                    one.index == index,
                    global,
                    common_prefix(one.address, peer)?,
                ),
                one.address,
            ))
        };
        // An unnumbered interface borrows another's address.
        let usable = |one: &&Address| one.index == index || !one.address.is_loopback();
        self.addresses
            .iter()
            .rev()
            .filter(usable)
            .filter_map(rank)
            .max_by_key(|ranked| ranked.0)
            .map(|ranked| ranked.1)
    }

    pub fn unicast(&mut self, destination: IpAddr) -> Option<qos_netlink::Route> {
        if self.routes.len() >= CACHE {
            self.routes.clear();
        }
        *self
            .routes
            .entry(destination)
            .or_insert_with(|| self.netlink.route_to(destination).ok()?)
    }

    pub fn route(&mut self, source: IpAddr, destination: IpAddr) -> Route {
        if destination.is_multicast() && !self.own.contains(&source) {
            let routes = self
                .config
                .multicast_routes
                .iter()
                .chain(&self.kernel_multicast);
            let matching = routes.filter(|route| {
                route.group == destination && route.source.is_none_or(|s| s == source)
            });
            return matching
                .min_by_key(|route| route.source.is_none())
                .map_or_else(Route::default, |route| Route {
                    local: false,
                    incoming: self.index(&route.from),
                    outgoing: route
                        .to
                        .iter()
                        .filter_map(|name| Some((self.index(name)?, destination)))
                        .collect(),
                });
        }
        match self.unicast(destination) {
            Some(route) if route.local => Route {
                local: true,
                ..Route::default()
            },
            route => {
                let via = |route: qos_netlink::Route| {
                    let gateway = route.gateway.filter(|_| !destination.is_multicast());
                    (route.index, gateway.unwrap_or(destination))
                };
                Route {
                    outgoing: route.map(via).into_iter().collect(),
                    ..Route::default()
                }
            }
        }
    }
}
