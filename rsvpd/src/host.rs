//! This machine, as the state machine sees it.

mod local_senders;
mod network;

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use intserv::{Flow, Flowspec, Handle};
pub use local_senders::LocalSenders;
pub use network::Network;
use qos_daemon::Subscribers;
use qos_proto::v1;
use rsvp_engine::{ClientId, Datagram, Denial, Event, Host, Interface, Route};
use rsvp_wire::Fault;

use crate::{config::Unmanaged, convert, manager::Manager, socket::Port};

pub struct Linux {
    pub network: Network,
    pub manager: Manager,
    pub ports: Vec<Arc<Port>>,
    pub events: Subscribers<v1::RsvpEvent>,
    /// The connection of each client.
    pub connections: HashMap<ClientId, u64>,
    pub local_senders: LocalSenders,
    pub send_failures: u64,
}

impl Linux {
    pub fn awaits_manager(&self) -> bool {
        self.manager.client.is_err() && self.network.config.unmanaged == Unmanaged::Refuse
    }

    /// Whether there is anything to install on an interface; an error if that is refused.
    pub fn needs_manager(&self, interface: &Interface) -> Result<bool, Denial> {
        let name = &interface.name;
        match (
            &interface.control,
            self.network.config.unmanaged,
            &self.manager.client,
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

    fn reserve(
        &mut self,
        old: Option<Handle>,
        index: u32,
        flowspec: Flowspec,
        flows: &[Flow],
    ) -> Result<Option<Handle>, Denial> {
        let interface = self.interface(index).ok_or(Fault::UNSUPPORTED)?;
        if old.is_none() && !self.needs_manager(&interface)? {
            return Ok(None);
        }
        let user = self.local_senders.user_of(flows);
        self.manager
            .reserve(old, &interface.name, flowspec, flows, user)
            .map(Some)
    }

    fn release(&mut self, handle: Handle) {
        self.manager.release(handle);
    }

    fn send(&mut self, datagram: Datagram) {
        let port = self
            .ports
            .iter()
            .find(|port| port.role == Port::role_for(&datagram));
        if let Some(Err(error)) = port.map(|port| port.send(&datagram)) {
            self.send_failures += 1;
            tracing::debug!(%error, to = %datagram.destination, "cannot send");
        }
    }

    fn notify(&mut self, client: ClientId, event: Event) {
        if let Some(&connection) = self.connections.get(&client) {
            self.events.send(connection, convert::event(client, event));
        }
    }

    fn date(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}
