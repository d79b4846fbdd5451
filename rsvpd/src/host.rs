//! This machine, as the state machine sees it.

mod local_senders;
mod network;
mod routes;

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use intserv::{Handle, Protocol};
pub use local_senders::LocalSenders;
pub use network::Network;
use nix::errno::Errno;
use qos_daemon::Subscribers;
use qos_proto::v1;
use rsvp_engine::{
    Arrival, ClientId, Datagram, Denial, Event, Host, Installed, Interface, Request, Route,
};
use rsvp_wire::{Fault, Sender, Session};

use crate::{
    config::Unmanaged,
    convert,
    manager::Manager,
    socket::{Port, RSVP, Role},
};

/// The destinations that [`Linux::sources`] remembers.
const MAX_SOURCES: usize = 1 << 14;

pub struct Linux {
    pub network: Network,
    pub manager: Manager,
    pub ports: Vec<Arc<Port>>,
    pub events: Subscribers<v1::RsvpEvent>,
    /// The connections that have asked for health events.
    pub health_listeners: HashSet<u64>,
    /// The connection of each client.
    pub connections: HashMap<ClientId, u64>,
    pub local_senders: LocalSenders,
    /// For each destination, the IP source that a message with Router Alert last went out with.
    pub sources: HashMap<IpAddr, IpAddr>,
    pub send_failures: u64,
}

impl Linux {
    pub fn port(&self, role: Role) -> Option<Arc<Port>> {
        self.ports.iter().find(|port| port.role == role).cloned()
    }

    /// Sends on an IP packet that Router Alert took from the kernel, as the kernel would have.
    pub fn forward(&mut self, arrival: Arrival, packet: &[u8]) {
        let session = Session {
            protocol: Protocol(RSVP as u8),
            address: arrival.destination,
            port: 0,
        };
        let sender = Sender {
            address: arrival.source,
            port: 0,
        };
        let route = self.route_flow(session, sender, Some(arrival.interface));
        let role = match arrival.destination {
            IpAddr::V4(_) => Role::ForwardV4,
            IpAddr::V6(_) => Role::ForwardV6,
        };
        if let (Some(&(index, via)), Some(port)) = (route.outgoing.first(), self.port(role))
            && arrival.ttl > 1
        {
            self.count_failure(port.forward(packet, index, via), arrival.destination);
        }
    }

    fn count_failure(&mut self, outcome: nix::Result<usize>, to: IpAddr) {
        if let Err(error) = outcome {
            self.send_failures += 1;
            tracing::debug!(%error, %to, "cannot send");
        }
    }

    pub fn awaits_manager(&self) -> bool {
        self.manager.calls.is_err() && self.network.config.unmanaged == Unmanaged::Refuse
    }

    /// Whether there is anything to install on an interface; an error if that is refused.
    pub fn needs_manager(&self, interface: &Interface) -> Result<bool, Denial> {
        let name = &interface.name;
        match (
            &interface.control,
            self.network.config.unmanaged,
            &self.manager.calls,
        ) {
            (Some(_), ..) => Ok(true),
            (None, Unmanaged::Pass, _) => Ok(false),
            (None, _, Err(why)) => Err(Denial::new(Fault::TRAFFIC_CONTROL, why)),
            (None, _, Ok(_)) => Err(Denial::new(
                Fault::UNSUPPORTED,
                format!(
                    "{name} is not managed: start qos-manager with `--interface {name} --bandwidth RATE`"
                ),
            )),
        }
    }
}

impl Host for Linux {
    fn interface(&self, index: u32) -> Option<Arc<Interface>> {
        self.network.interfaces.get(&index).cloned()
    }

    fn link(&self, index: u32) -> Option<Arc<Interface>> {
        self.network.usable.get(&index).cloned()
    }

    fn framing(&self, index: u32) -> u32 {
        self.network
            .framing(index)
            .unwrap_or(rsvp_engine::ETHERNET_FRAMING)
    }

    fn addresses(&self) -> &[IpAddr] {
        &self.network.own
    }

    fn address(&self, index: u32, peer: IpAddr) -> Option<IpAddr> {
        self.network.address(index, peer)
    }

    fn route(&mut self, source: IpAddr, destination: IpAddr) -> Route {
        self.network.route(source, destination)
    }

    fn route_flow(&mut self, session: Session, sender: Sender, incoming: Option<u32>) -> Route {
        self.network.route_flow(session, sender, incoming)
    }

    fn reserve(
        &mut self,
        old: Option<Handle>,
        request: &Request,
    ) -> Result<Option<Installed>, Denial> {
        let interface = self.link(request.interface).ok_or(Fault::UNSUPPORTED)?;
        if old.is_none() && !self.needs_manager(&interface)? {
            return Ok(None);
        }
        let user = self.local_senders.user_of(&request.flows);
        match self.manager.reserve(old, &interface.name, request, user) {
            // The last hop is an extra, which is left out for traffic that is not scheduled there.
            Err(denial)
                if request.is_incoming && old.is_none() && denial.fault == Fault::UNSUPPORTED =>
            {
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn release(&mut self, handle: Handle) {
        self.manager.release(handle);
    }

    fn is_idle(&mut self, handle: Handle) -> bool {
        self.manager.is_idle(handle)
    }

    fn send(&mut self, mut datagram: Datagram) {
        let Some(port) = self.port(Port::role_for(&datagram)) else {
            return;
        };
        let mut outcome = port.send(&datagram);
        if datagram.alert_via.is_some() && !datagram.udp {
            // A NAT here has one entry for all the RSVP to a destination, and drops what comes from
            // another source than the first. It would give them all the same address anyway.
            let first = self.sources.get(&datagram.destination).copied();
            let own = self.address(datagram.interface, datagram.destination);
            for source in first.into_iter().chain(own) {
                if outcome == Err(Errno::EPERM) && source != datagram.source {
                    datagram.source = source;
                    outcome = port.send(&datagram);
                }
            }
            if self.sources.len() >= MAX_SOURCES {
                self.sources.clear();
            }
            if outcome.is_ok() {
                self.sources.insert(datagram.destination, datagram.source);
            }
        }
        self.count_failure(outcome, datagram.destination);
    }

    fn notify(&mut self, client: ClientId, event: Event) {
        let is_health = matches!(event, Event::Health { .. });
        if let Some(&connection) = self.connections.get(&client)
            && (!is_health || self.health_listeners.contains(&connection))
        {
            self.events.send(connection, convert::event(client, event));
        }
    }

    fn date(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}
