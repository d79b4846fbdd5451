//! A copy of the kernel's interfaces, addresses and routes.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::IpAddr,
    sync::Arc,
};

use anyhow::Result;
use intserv::{Endpoint, Protocol, Rate, Service};
use qos_netlink::{Address, Link, Netlink, RouteQuery, Transport};
use qos_proto::v1;
use rsvp_engine::{Interface, Route, TrafficControl};
use rsvp_wire::{Sender, Session};
use socket2::Socket;

use super::routes::{Routes, Way};
use crate::{
    Config,
    config::MulticastRoute,
    multicast::{self, UDP_GROUP},
};

pub struct Network {
    pub config: Config,
    /// Those that speak RSVP.
    pub interfaces: HashMap<u32, Arc<Interface>>,
    /// Those that are up, whether they speak it or not.
    pub usable: HashMap<u32, Arc<Interface>>,
    pub own: Vec<IpAddr>,
    netlink: Netlink,
    links: Vec<Link>,
    addresses: Vec<Address>,
    controls: HashMap<String, TrafficControl>,
    /// What each managed interface adds to a datagram.
    framings: HashMap<String, u32>,
    routes: Routes,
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

fn transport(protocol: Protocol, source_port: u16, destination_port: u16) -> Option<Transport> {
    [Protocol::TCP, Protocol::UDP]
        .contains(&protocol)
        .then_some(Transport {
            protocol: protocol.0,
            source_port,
            destination_port,
        })
}

fn single_route(way: Option<Way>, destination: IpAddr) -> Route {
    let Some(Way {
        route,
        is_uncertain,
        ..
    }) = way
    else {
        return Route::default();
    };
    if route.local {
        return Route {
            local: true,
            ..Route::default()
        };
    }
    let gateway = route.gateway.filter(|_| !destination.is_multicast());
    Route {
        outgoing: vec![(route.index, gateway.unwrap_or(destination))],
        is_uncertain,
        ..Route::default()
    }
}

fn control(managed: &v1::Interface) -> TrafficControl {
    let services = managed.services().filter(|_| managed.suspended.is_empty());
    let download = managed.download.as_deref();
    let download = download.filter(|link| link.suspended.is_empty());
    TrafficControl {
        bandwidth: Rate::from_bps(managed.bandwidth_bps),
        terms: managed.error_terms.unwrap_or_default().into(),
        services: services.map(Service::from).collect(),
        download: download.map(|link| control(link).into()),
    }
}

impl Network {
    pub fn new() -> Result<Self> {
        Ok(Self {
            config: Config::default(),
            interfaces: HashMap::new(),
            usable: HashMap::new(),
            own: Vec::new(),
            netlink: Netlink::open()?,
            links: Vec::new(),
            addresses: Vec::new(),
            framings: HashMap::new(),
            controls: HashMap::new(),
            routes: Routes::new()?,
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
        self.routes.reload();
        self.rebuild();
        self.join_groups();
        Ok(())
    }

    /// Says whether the kernel's multicast routes or multipath settings have changed; it sends no
    /// notice of those.
    pub fn poll(&mut self) -> bool {
        let routes = multicast::kernel_routes();
        std::mem::replace(&mut self.kernel_multicast, routes) != self.kernel_multicast
            || self.routes.is_outdated()
    }

    /// Takes what the manager runs, and says whether that has changed.
    pub fn set_managed(&mut self, managed: &[v1::Interface]) -> bool {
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
        self.framings.get(&self.usable.get(&index)?.name).copied()
    }

    fn rebuild(&mut self) {
        let interface = |link: &Link| Interface {
            name: link.name.clone(),
            mtu: link.mtu,
            udp: self.config.udp_interfaces.contains(&link.name),
            control: self.controls.get(&link.name).cloned(),
        };
        let usable = self.links.iter().filter(|link| link.up && !link.loopback);
        self.usable = usable
            .map(|link| (link.index, interface(link).into()))
            .collect();
        self.interfaces = self.usable.clone();
        if let Some(names) = &self.config.interfaces {
            self.interfaces.retain(|_, one| names.contains(&one.name));
        }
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

    /// The route of a flow that this host sends, whose source may be left to the kernel.
    pub fn own_route(
        &mut self,
        protocol: Protocol,
        source: Endpoint,
        destination: IpAddr,
        port: u16,
    ) -> Option<qos_netlink::Route> {
        let way = self.routes.of_flow(RouteQuery {
            destination,
            source: source
                .address
                .filter(|one| one.is_ipv4() == destination.is_ipv4()),
            incoming: None,
            transport: transport(protocol, source.port.unwrap_or(0), port),
            selector: None,
        });
        way.map(|way| way.route)
    }

    pub fn route_flow(&mut self, session: Session, sender: Sender, incoming: Option<u32>) -> Route {
        if session.address.is_multicast() {
            return self.route(sender.address, session.address);
        }
        let way = self.routes.of_flow(RouteQuery {
            destination: session.address,
            source: Some(sender.address),
            incoming,
            transport: transport(session.protocol, sender.port, session.port),
            selector: None,
        });
        single_route(way, session.address)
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
                    is_uncertain: false,
                    incoming: self.index(&route.from),
                    outgoing: route
                        .to
                        .iter()
                        .filter_map(|name| Some((self.index(name)?, destination)))
                        .collect(),
                });
        }
        single_route(self.routes.to(destination), destination)
    }
}
