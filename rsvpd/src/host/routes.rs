//! The kernel's unicast routes, as each flow meets them.

use std::{collections::HashMap, fs, net::IpAddr};

use qos_netlink::{Netlink, Route, RouteQuery, Selector, Transport};

/// Look-ups that are remembered.
const CACHE: usize = 1 << 17;
/// Where a sender's port is not known, these have to agree on its route. A route with two next hops
/// passes that by chance once in 30,000 times.
const SAMPLE_PORTS: u16 = 16;

/// A flow's route.
#[derive(Debug, Clone, Copy)]
pub struct Way {
    pub route: Route,
    /// Its packets may take another.
    pub is_uncertain: bool,
    is_multipath: bool,
}

/// What, in one address family, makes a route depend on more than addresses.
#[derive(Debug, Default)]
struct Policy {
    has_rules: bool,
    selectors: Vec<Selector>,
    /// The multipath hash of a forwarded packet takes in something that no look-up can give.
    has_hidden_hash: bool,
}

pub struct Routes {
    netlink: Netlink,
    ipv4: Policy,
    ipv6: Policy,
    /// The multipath settings that the cache is for. The kernel sends no notice of a change.
    settings: Vec<String>,
    cache: HashMap<RouteQuery, Option<Way>>,
}

fn sysctl(family: &str, name: &str) -> String {
    let path = format!("/proc/sys/net/{family}/fib_multipath_hash_{name}");
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn multipath_settings() -> Vec<String> {
    let of = |family| ["policy", "fields", "seed"].map(|name| sysctl(family, name));
    ["ipv4", "ipv6"].into_iter().flat_map(of).collect()
}

impl Routes {
    pub fn new() -> qos_netlink::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            ipv4: Policy::default(),
            ipv6: Policy::default(),
            settings: Vec::new(),
            cache: HashMap::new(),
        })
    }

    pub fn reload(&mut self) {
        self.cache.clear();
        self.settings = multipath_settings();
        // Policy 1 takes the hash that a packet got from the network card or its socket, if it has one.
        self.ipv4 = self.read_policy([0u8; 4].into(), sysctl("ipv4", "policy") == "1");
        // In IPv6, policies 0 and 2 take in the flow label, and 3 hashes a look-up otherwise than a packet.
        self.ipv6 = self.read_policy([0u8; 16].into(), true);
    }

    fn read_policy(&mut self, family: IpAddr, has_hidden_hash: bool) -> Policy {
        // A kernel without rules refuses to list them.
        Policy {
            has_rules: self.netlink.has_routing_rules(family).unwrap_or(false),
            selectors: self.netlink.rule_selectors(family).unwrap_or_default(),
            has_hidden_hash,
        }
    }

    fn policy(&self, destination: IpAddr) -> &Policy {
        match destination {
            IpAddr::V4(_) => &self.ipv4,
            IpAddr::V6(_) => &self.ipv6,
        }
    }

    /// Whether the multipath settings have changed since [`Self::reload`].
    pub fn is_outdated(&self) -> bool {
        self.settings != multipath_settings()
    }

    /// The route of this host's own packets to `destination`.
    pub fn to(&mut self, destination: IpAddr) -> Option<Way> {
        self.look_up(RouteQuery {
            destination,
            source: None,
            incoming: None,
            transport: None,
            selector: None,
        })
    }

    /// The route of a flow. A source port of 0 is any.
    pub fn of_flow(&mut self, query: RouteQuery) -> Option<Way> {
        let plain = self.to(query.destination);
        if plain.is_some_and(|way| way.route.local) {
            return plain;
        }
        let Policy {
            has_rules,
            has_hidden_hash,
            ..
        } = *self.policy(query.destination);
        // On most hosts ports make no difference, and all the flows between two share an entry.
        let by_addresses = self.look_up(RouteQuery {
            transport: None,
            ..query
        });
        let way = match has_rules || by_addresses.is_some_and(|way| way.is_multipath) {
            true => self.look_up(query),
            false => by_addresses,
        };
        // The kernel refuses to look up what it would not forward, or what has a foreign source.
        let Some(mut way) = way else {
            return plain;
        };
        way.is_uncertain |= way.is_multipath && query.incoming.is_some() && has_hidden_hash;
        Some(way)
    }

    fn look_up(&mut self, query: RouteQuery) -> Option<Way> {
        if let Some(&known) = self.cache.get(&query) {
            return known;
        }
        if self.cache.len() >= CACHE {
            self.cache.clear();
        }
        let way = self.ask_kernel(query);
        self.cache.insert(query, way);
        way
    }

    /// The packets that may belong to the flow of `query`, for all that a Path tells.
    fn variants(&self, query: RouteQuery) -> Vec<RouteQuery> {
        let selectors = self.policy(query.destination).selectors.iter();
        // A forwarded packet has no user.
        let possible =
            selectors.filter(|one| query.incoming.is_none() || !matches!(one, Selector::User(_)));
        let selected = possible.map(|&selector| RouteQuery {
            selector: Some(selector),
            ..query
        });
        let mut variants: Vec<_> = selected.collect();
        if let Some(transport) = query.transport.filter(|one| one.source_port == 0) {
            variants.extend((0..SAMPLE_PORTS).map(|sample| RouteQuery {
                transport: Some(Transport {
                    source_port: u16::MAX - sample * (u16::MAX / SAMPLE_PORTS),
                    ..transport
                }),
                ..query
            }));
        }
        variants
    }

    fn ask_kernel(&mut self, query: RouteQuery) -> Option<Way> {
        let variants = self.variants(query);
        let route = self.netlink.route_of(&query).ok()??;
        let is_multipath = !route.local && self.netlink.is_multipath(&query).unwrap_or(false);
        let leads_elsewhere = |variant: &RouteQuery| {
            let other = self.netlink.route_of(variant).ok().flatten();
            // What has no route is dropped, and needs no reservation.
            other.is_some_and(|one| (one.index, one.gateway) != (route.index, route.gateway))
        };
        let is_uncertain = variants.iter().any(leads_elsewhere);
        Some(Way {
            route,
            is_uncertain,
            is_multipath,
        })
    }
}
