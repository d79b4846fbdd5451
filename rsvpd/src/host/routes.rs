//! The kernel's unicast routes, as each flow meets them.

use std::{collections::HashMap, fs, net::IpAddr};

use qos_netlink::{Netlink, Route, RouteQuery, Transport};

/// Look-ups that are remembered.
const CACHE: usize = 1 << 17;
/// Where a sender's port is not known, these have to agree on its route. A route with two next hops
/// passes that by chance once in 30,000 times.
const SAMPLE_PORTS: u16 = 16;
/// The bit of the flow label in `fib_multipath_hash_fields`.
const FLOW_LABEL: u32 = 0x8;

/// A flow's route.
#[derive(Debug, Clone, Copy)]
pub struct Way {
    pub route: Route,
    /// Its packets may take another.
    pub is_uncertain: bool,
    is_multipath: bool,
}

/// What, in one address family, makes a route depend on more than addresses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Policy {
    has_rules: bool,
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
        // A kernel without rules refuses to list them.
        let mut has_rules = |any: IpAddr| self.netlink.has_routing_rules(any).unwrap_or(false);
        // Policy 1 takes the hash that a packet got from the network card or its socket, if it has
        // one. In IPv6 the others take in the flow label, unless policy 3 leaves that out.
        self.ipv4 = Policy {
            has_rules: has_rules([0u8; 4].into()),
            has_hidden_hash: sysctl("ipv4", "policy") == "1",
        };
        let fields = sysctl("ipv6", "fields").parse().unwrap_or(FLOW_LABEL);
        self.ipv6 = Policy {
            has_rules: has_rules([0u8; 16].into()),
            has_hidden_hash: sysctl("ipv6", "policy") != "3" || fields & FLOW_LABEL != 0,
        };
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
        })
    }

    /// The route of a flow. A source port of 0 is any.
    pub fn of_flow(&mut self, query: RouteQuery) -> Option<Way> {
        let plain = self.to(query.destination);
        if plain.is_some_and(|way| way.route.local) {
            return plain;
        }
        let policy = match query.destination {
            IpAddr::V4(_) => self.ipv4,
            IpAddr::V6(_) => self.ipv6,
        };
        // On most hosts ports make no difference, and all the flows between two share an entry.
        let by_addresses = self.look_up(RouteQuery {
            transport: None,
            ..query
        });
        let way = match policy.has_rules || by_addresses.is_some_and(|way| way.is_multipath) {
            true => self.look_up(query),
            false => by_addresses,
        };
        // The kernel refuses to look up what it would not forward, or what has a foreign source.
        let Some(mut way) = way else {
            return plain;
        };
        way.is_uncertain |= way.is_multipath && query.incoming.is_some() && policy.has_hidden_hash;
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

    fn ask_kernel(&mut self, query: RouteQuery) -> Option<Way> {
        let route = self.netlink.route_of(&query).ok()??;
        let is_multipath = !route.local && self.netlink.is_multipath(&query).unwrap_or(false);
        let any_port = query.transport.filter(|one| one.source_port == 0);
        let is_uncertain = any_port.is_some_and(|transport| {
            (0..SAMPLE_PORTS).any(|sample| {
                let transport = Some(Transport {
                    source_port: u16::MAX - sample * (u16::MAX / SAMPLE_PORTS),
                    ..transport
                });
                let other = self.netlink.route_of(&RouteQuery { transport, ..query });
                let other = other.ok().flatten();
                other.is_none_or(|one| (one.index, one.gateway) != (route.index, route.gateway))
            })
        });
        Some(Way {
            route,
            is_uncertain,
            is_multipath,
        })
    }
}
