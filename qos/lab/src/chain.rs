//! The usual topology: a sender, some routers and a receiver in a row.

use std::net::SocketAddr;

use anyhow::Result;

use crate::{Host, Lab, Port, Wire};

/// Hosts in a row, with routes both ways. Hop n, from 0, is the network `10.0.(n+1).0/24`.
///
/// The sender and the receiver have `eth0`. A router has `eth0` toward the sender and `eth1`
/// toward the receiver.
#[derive(Debug)]
pub struct Chain {
    /// The lab, to add to.
    pub lab: Lab,
    /// The first host.
    pub sender: Host,
    /// The hosts between.
    pub routers: Vec<Host>,
    /// The last host.
    pub receiver: Host,
    /// The two ends of each hop, the sender's side first.
    pub hops: Vec<[Port; 2]>,
}

impl Chain {
    /// Builds a row with this many routers. `bottleneck` makes one hop a wire.
    pub fn new(routers: usize, bottleneck: Option<(usize, Wire)>) -> Result<Self> {
        let lab = Lab::new()?;
        let sender = lab.host("sender")?;
        let routers = (1..=routers).map(|n| lab.router(&format!("router{n}")));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let receiver = lab.host("receiver")?;
        let hosts: Vec<_> = [&sender]
            .into_iter()
            .chain(&routers)
            .chain([&receiver])
            .collect();
        let mut hops: Vec<[Port; 2]> = Vec::new();
        for (hop, pair) in hosts.windows(2).enumerate() {
            let [near, far] = match bottleneck {
                Some((at, wire)) if at == hop => lab.wire(pair[0], pair[1], wire)?,
                _ => lab.link(pair[0], pair[1])?,
            };
            pair[0].default_route(&far)?;
            for [earlier, _] in &hops {
                pair[1].route(earlier, &near)?;
            }
            hops.push([near, far]);
        }
        receiver.default_route(&hops[routers.len()][0])?;
        Ok(Self {
            lab,
            sender,
            routers,
            receiver,
            hops,
        })
    }

    /// The host that sends onto `hop`, and the name of the interface that it uses.
    pub fn egress(&self, hop: usize) -> (&Host, &str) {
        let host = hop
            .checked_sub(1)
            .map_or(&self.sender, |n| &self.routers[n]);
        (host, &self.hops[hop][0].name)
    }

    /// The sender's port.
    pub fn source(&self) -> &Port {
        &self.hops[0][0]
    }

    /// The receiver's port.
    pub fn destination(&self) -> &Port {
        &self.hops[self.routers.len()][1]
    }

    /// The receiver's IPv4 address with this port number.
    pub fn to(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.destination().v4, port)
    }

    /// The receiver's IPv6 address with this port number.
    pub fn to6(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.destination().v6, port)
    }
}
