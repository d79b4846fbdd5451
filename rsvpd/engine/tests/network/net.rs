//! Nodes, links, routes and traffic control, simulated.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use intserv::{Bytes, ErrorTerms, Flowspec, Handle, Protocol, Rate, Service, Time, Tspec};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rsvp_engine::*;
use rsvp_wire::{Body, Descriptor, Fault, Frame, Message, Sender, Style};

pub const R: Duration = Duration::from_secs(30);
/// Those of each link.
pub const TERMS: ErrorTerms = ErrorTerms {
    c: Bytes::new(1000),
    d: Duration::from_millis(2),
};
pub const GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 0, 0, 1));

/// Link n is interface n + 1 of each node on it.
pub fn address(link: usize, node: usize) -> IpAddr {
    [10, 0, link as u8, node as u8].into()
}

fn owner(address: IpAddr) -> usize {
    let IpAddr::V4(address) = address else {
        unreachable!()
    };
    address.octets()[3].into()
}

/// A flowspec of `units` times the base rate B.
pub fn spec(units: u64) -> Flowspec {
    Flowspec::ControlledLoad(Tspec {
        rate: Rate::from_kbit(8 * units),
        ..Tspec::new(Rate::from_kbit(8))
    })
}

pub fn units(flowspec: Flowspec) -> u64 {
    flowspec.rate().bps() / 8000
}

#[derive(Clone, Default)]
pub struct Topology {
    /// The nodes on each link, and whether it is up.
    pub links: Vec<(Vec<usize>, bool)>,
    /// Multicast routes that are set by hand: a sender, and a link that its data stays off.
    pub pruned: BTreeSet<(usize, usize)>,
}

impl Topology {
    /// For each node that `root` reaches: the node and the link before it on the shortest way.
    pub fn tree(&self, root: usize) -> BTreeMap<usize, (usize, usize)> {
        let (mut tree, mut queue) = (BTreeMap::new(), VecDeque::from([root]));
        while let Some(node) = queue.pop_front() {
            let usable = |(link, (nodes, up)): &(usize, &(Vec<usize>, bool))| {
                *up && nodes.contains(&node) && !self.pruned.contains(&(root, *link))
            };
            for (link, (nodes, _)) in self.links.iter().enumerate().filter(usable) {
                for &next in nodes {
                    if next != root && !tree.contains_key(&next) {
                        tree.insert(next, (node, link));
                        queue.push_back(next);
                    }
                }
            }
        }
        tree
    }
}

pub struct Machine {
    node: usize,
    topology: Topology,
    addresses: Vec<IpAddr>,
    outbox: Vec<Datagram>,
    handles: u64,
    date: Duration,
    pub installed: BTreeMap<Handle, Request>,
    /// The interfaces that speak no RSVP.
    pub unlisted: BTreeSet<u32>,
    pub has_download: bool,
    pub has_unreported_traffic: bool,
    /// The most that one reservation may have, in units.
    pub most: u64,
    pub events: Vec<Event>,
}

impl Host for Machine {
    fn interface(&self, index: u32) -> Option<Arc<Interface>> {
        self.link(index).filter(|_| !self.unlisted.contains(&index))
    }

    fn link(&self, index: u32) -> Option<Arc<Interface>> {
        let mut control = TrafficControl {
            bandwidth: Rate::from_mbit(10),
            terms: TERMS,
            services: vec![Service::Guaranteed, Service::ControlledLoad],
            download: None,
        };
        control.download = self.has_download.then(|| control.clone().into());
        let interface = Interface {
            name: "any".into(),
            mtu: 1500,
            udp: false,
            control: Some(control),
        };
        let (_, is_up) = self.topology.links.get((index as usize).checked_sub(1)?)?;
        is_up.then(|| interface.into())
    }

    fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }

    fn address(&self, index: u32, _: IpAddr) -> Option<IpAddr> {
        Some(address(index as usize - 1, self.node))
    }

    fn route(&mut self, source: IpAddr, destination: IpAddr) -> Route {
        if destination.is_multicast() {
            let tree = self.topology.tree(owner(source));
            let links: BTreeSet<_> = tree
                .values()
                .filter(|step| step.0 == self.node)
                .map(|step| step.1 as u32 + 1)
                .collect();
            let incoming = tree.get(&self.node).map(|step| step.1 as u32 + 1);
            return Route {
                local: false,
                is_uncertain: false,
                incoming,
                outgoing: links
                    .into_iter()
                    .map(|index| (index, destination))
                    .collect(),
            };
        }
        let step = self
            .topology
            .tree(owner(destination))
            .get(&self.node)
            .map(|&(next, link)| (link as u32 + 1, address(link, next)));
        Route {
            local: owner(destination) == self.node,
            incoming: None,
            is_uncertain: false,
            outgoing: step.into_iter().collect(),
        }
    }

    fn reserve(
        &mut self,
        old: Option<Handle>,
        request: &Request,
    ) -> Result<Option<Installed>, Denial> {
        assert!(old.is_none_or(|old| self.installed.contains_key(&old)));
        if units(request.flowspec) > self.most {
            return Err(Fault::BANDWIDTH.into());
        }
        self.handles += 1;
        let handle = old.unwrap_or(Handle(self.handles));
        self.installed.insert(handle, request.clone());
        Ok(Some(Installed {
            handle,
            shortfall: None,
        }))
    }

    fn release(&mut self, handle: Handle) {
        self.installed.remove(&handle).unwrap();
    }

    fn is_idle(&mut self, _: Handle) -> bool {
        !self.has_unreported_traffic
    }

    fn send(&mut self, datagram: Datagram) {
        self.outbox.push(datagram);
    }

    fn notify(&mut self, _: ClientId, event: Event) {
        self.events.push(event);
    }

    fn date(&self) -> Duration {
        self.date
    }
}

pub struct Net {
    pub nodes: Vec<Node<Machine>>,
    pub topology: Topology,
    pub now: Time,
    pub rng: StdRng,
    /// The chance that a message is lost, and the most that it is held up.
    pub loss: f64,
    pub jitter: Duration,
    /// Whether a node's message is lost for certain.
    pub drops: fn(usize, &Message) -> bool,
    /// Each message that was sent: by whom, how, and what.
    pub log: Vec<(usize, Datagram, Message)>,
    flying: BTreeMap<(Time, usize), (usize, Datagram)>,
    sent: usize,
}

impl Net {
    pub fn new(links: &[&[usize]], seed: u64, settings: impl Fn(usize) -> Settings) -> Self {
        let topology = Topology {
            links: links.iter().map(|nodes| (nodes.to_vec(), true)).collect(),
            pruned: BTreeSet::new(),
        };
        let (rng, jitter) = (StdRng::seed_from_u64(seed), Duration::ZERO);
        let mut net = Self {
            nodes: Vec::new(),
            topology,
            now: Time::ZERO,
            rng,
            loss: 0.0,
            jitter,
            drops: |_, _| false,
            log: Vec::new(),
            flying: BTreeMap::new(),
            sent: 0,
        };
        for node in 0..=*links.concat().iter().max().unwrap() {
            let new = net.boot(node, settings(node));
            net.nodes.push(new);
        }
        net
    }

    pub fn boot(&mut self, node: usize, settings: Settings) -> Node<Machine> {
        let own = self
            .topology
            .links
            .iter()
            .enumerate()
            .filter(|(_, link)| link.0.contains(&node));
        let machine = Machine {
            node,
            topology: self.topology.clone(),
            addresses: own.map(|(link, _)| address(link, node)).collect(),
            outbox: Vec::new(),
            handles: 0,
            date: self.now - Time::ZERO,
            installed: BTreeMap::new(),
            unlisted: BTreeSet::new(),
            has_download: false,
            has_unreported_traffic: false,
            most: u64::MAX,
            events: Vec::new(),
        };
        Node::new(machine, settings, self.rng.random())
    }

    pub fn reroute(&mut self) {
        for node in &mut self.nodes {
            node.host.topology = self.topology.clone();
            node.host_changed(self.now);
        }
    }

    pub fn home(&self, node: usize) -> IpAddr {
        self.nodes[node].host.addresses[0]
    }

    pub fn sender(&self, node: usize) -> Sender {
        Sender {
            address: self.home(node),
            port: 4000,
        }
    }

    pub fn open(&mut self, node: usize, to: IpAddr, port: u16) -> ClientId {
        self.nodes[node].open(
            Interest {
                protocol: Protocol::UDP,
                address: Some(to),
                port,
                interface: None,
            },
            |_, _| {},
        )
    }

    pub fn offer(&mut self, node: usize, to: IpAddr, port: u16) -> ClientId {
        let (id, services) = (self.open(node, to, port), vec![Service::ControlledLoad]);
        let offer = Offer {
            sender: self.sender(node),
            tspec: spec(100).tspec(),
            services,
            ttl: 64,
            priority: 0,
            conditions: Default::default(),
        };
        self.nodes[node].offer(self.now, id, &offer).unwrap();
        id
    }

    /// Each request is its units, and the nodes that it names.
    pub fn ask(
        &mut self,
        node: usize,
        (to, port): (IpAddr, u16),
        style: Style,
        requests: &[(u64, &[usize])],
    ) -> ClientId {
        let id = self.open(node, to, port);
        let descriptor = |&(units, nodes): &(u64, &[usize])| Descriptor {
            flowspec: Some(spec(units)),
            senders: nodes.iter().map(|&n| self.sender(n)).collect(),
        };
        let wish = Wish::Exactly(style, requests.iter().map(descriptor).collect(), true);
        self.nodes[node].wish(self.now, id, Some(wish));
        id
    }

    /// Gives a message to a node, as if from its neighbour on `link`.
    pub fn inject(&mut self, node: usize, link: usize, payload: &[u8]) {
        let destination = address(link, node);
        let arrival = Arrival {
            interface: link as u32 + 1,
            source: address(link, 200),
            destination,
            ttl: 64,
            udp: false,
        };
        self.nodes[node].handle_datagram(self.now, arrival, payload);
    }

    fn post(&mut self, from: usize, datagram: Datagram) {
        let message = Frame::unpack(&datagram.payload).unwrap()[0]
            .decode()
            .unwrap();
        if !(self.drops)(from, &message) {
            self.carry(from, &datagram);
        }
        self.log.push((from, datagram, message));
    }

    /// Takes a datagram across one link.
    fn carry(&mut self, from: usize, datagram: &Datagram) {
        let (nodes, is_up) = self.topology.links[datagram.interface as usize - 1].clone();
        let mut via = datagram.alert_via.unwrap_or(datagram.destination);
        if !via.is_multicast() && !nodes.contains(&owner(via)) {
            let route = self.nodes[from].host.route(datagram.source, via);
            via = route.outgoing.first().map_or(via, |out| out.1);
        }
        let hears =
            |&node: &usize| is_up && node != from && (via.is_multicast() || owner(via) == node);
        for node in nodes.into_iter().filter(hears) {
            if !self.rng.random_bool(self.loss) {
                let due =
                    self.now + Duration::from_millis(1) + self.jitter.mul_f64(self.rng.random());
                self.sent += 1;
                self.flying
                    .insert((due, self.sent), (node, datagram.clone()));
            }
        }
    }

    /// Does what a node's kernel does with a datagram.
    fn deliver(&mut self, node: usize, mut datagram: Datagram) {
        let arrival = Arrival {
            interface: datagram.interface,
            source: datagram.source,
            destination: datagram.destination,
            ttl: datagram.ttl,
            udp: false,
        };
        let is_local = arrival.destination.is_multicast() || owner(arrival.destination) == node;
        if (is_local || datagram.alert_via.is_some())
            && self.nodes[node].handle_datagram(self.now, arrival, &datagram.payload)
                == Disposition::Consumed
        {
            return;
        }
        let route = (self.nodes[node].host).route(arrival.source, arrival.destination);
        if let Some(&(interface, via)) = route.outgoing.first().filter(|_| arrival.ttl > 1) {
            datagram.interface = interface;
            datagram.alert_via = datagram.alert_via.map(|_| via);
            datagram.ttl -= 1;
            self.carry(node, &datagram);
        }
    }

    /// Makes a node a plain router, or a host with no RSVP.
    pub fn silence(&mut self, node: usize) {
        self.nodes[node] = self.boot(node, Settings::default());
        self.nodes[node].host.unlisted = (1..=self.topology.links.len() as u32).collect();
    }

    pub fn run(&mut self, time: Duration) {
        let (end, start) = (self.now + time, self.sent);
        loop {
            for node in 0..self.nodes.len() {
                self.nodes[node].host.date = self.now - Time::ZERO;
                std::mem::take(&mut self.nodes[node].host.outbox)
                    .into_iter()
                    .for_each(|datagram| self.post(node, datagram));
            }
            assert!(self.sent < start + 200_000, "a storm of messages");
            let timer = (0..self.nodes.len())
                .filter_map(|node| Some((self.nodes[node].next_timeout()?, node)))
                .min();
            let arrival = self.flying.keys().next().map(|key| key.0);
            self.now = timer
                .map(|timer| timer.0)
                .into_iter()
                .chain(arrival)
                .fold(end, Time::min)
                .max(self.now);
            if let Some((_, node)) = timer.filter(|timer| timer.0 <= self.now) {
                self.nodes[node].handle_timeout(self.now);
            } else if let Some(entry) = self
                .flying
                .first_entry()
                .filter(|entry| entry.key().0 <= self.now)
            {
                let (node, datagram) = entry.remove();
                self.deliver(node, datagram);
            } else {
                return;
            }
        }
    }

    /// What a node has installed for a port: the link, the senders' nodes and the units.
    pub fn reserved(&self, node: usize, port: u16) -> BTreeSet<(usize, Vec<usize>, u64)> {
        let row = |request: &Request| {
            let flows = &request.flows;
            let senders: BTreeSet<_> = flows
                .iter()
                .map(|flow| owner(flow.from.address.unwrap()))
                .collect();
            (flows[0].to.port == Some(port)).then(|| {
                (
                    request.interface as usize - 1,
                    senders.into_iter().collect(),
                    units(request.flowspec),
                )
            })
        };
        self.nodes[node]
            .host
            .installed
            .values()
            .filter_map(row)
            .collect()
    }

    /// What a node last asked for on a link: the units for each set of senders, or of a scope.
    pub fn asked(&self, node: usize, link: usize) -> BTreeMap<Vec<usize>, u64> {
        let mut asked = BTreeMap::new();
        for (.., message) in self
            .log
            .iter()
            .filter(|(from, datagram, _)| *from == node && datagram.interface as usize == link + 1)
        {
            if let Body::Resv {
                descriptors,
                style,
                scope,
                ..
            } = &message.body
            {
                asked.retain(|_, _| *style == Style::Fixed);
                let named = descriptors[0]
                    .senders
                    .iter()
                    .map(|sender| sender.address)
                    .chain(scope.iter().flatten().copied());
                asked.insert(
                    named.map(owner).collect(),
                    units(descriptors[0].flowspec.unwrap()),
                );
            }
        }
        asked
    }
}
