//! What a node needs from the machine that it runs on.

use std::{net::IpAddr, sync::Arc, time::Duration};

use intserv::{Bytes, ErrorTerms, Flow, Flowspec, Handle, Rate, Service};
use rsvp_wire::{Fault, Sender, Session};

use crate::{ClientId, Event};

/// The bytes of framing that are assumed where a link's own are not known.
pub const ETHERNET_FRAMING: u32 = 14;

/// What an interface's scheduler offers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TrafficControl {
    /// The link's bandwidth.
    pub bandwidth: Rate,
    /// Its C and D terms.
    pub terms: ErrorTerms,
    /// The services that it can admit.
    pub services: Vec<Service>,
    /// The same for what arrives, if that is scheduled too.
    pub download: Option<Box<TrafficControl>>,
}

/// An interface that speaks RSVP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its MTU.
    pub mtu: u32,
    /// Whether each Path is sent in UDP as well.
    pub udp: bool,
    /// `None` if nothing schedules it.
    pub control: Option<TrafficControl>,
}

/// Where a sender's data goes from this node.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Route {
    /// Unicast: the destination is this host.
    pub local: bool,
    /// Multicast: the interface that the data must come in by to be forwarded.
    pub incoming: Option<u32>,
    /// Each interface, with the address of the next router or of the destination.
    pub outgoing: Vec<(u32, IpAddr)>,
    /// Unicast: the data may take another route, by something that a Path does not tell.
    pub is_uncertain: bool,
}

/// How a message came.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival {
    /// The interface; never 0.
    pub interface: u32,
    /// The IP source.
    pub source: IpAddr,
    /// The IP destination.
    pub destination: IpAddr,
    /// The IP TTL.
    pub ttl: u8,
    /// It was wrapped in UDP.
    pub udp: bool,
}

/// A message to send.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    /// The interface.
    pub interface: u32,
    /// The IP source. For a Path it is the sender's, and may not be ours.
    pub source: IpAddr,
    /// The IP destination.
    pub destination: IpAddr,
    /// For a message with Router Alert: whom to hand it to on the link.
    pub alert_via: Option<IpAddr>,
    /// The IP TTL.
    pub ttl: u8,
    /// Wrap it in UDP.
    pub udp: bool,
    /// The RSVP message.
    pub payload: Vec<u8>,
}

/// Why a reservation cannot be had on this node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Denial {
    /// As RSVP has it.
    pub fault: Fault,
    /// In words, or nothing.
    pub detail: String,
}

impl Denial {
    /// A denial with words.
    pub fn new(fault: Fault, detail: impl Into<String>) -> Self {
        Self {
            fault,
            detail: detail.into(),
        }
    }
}

impl From<Fault> for Denial {
    fn from(fault: Fault) -> Self {
        Self::new(fault, "")
    }
}

/// What is asked of traffic control.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Request {
    /// The interface.
    pub interface: u32,
    /// It is for what arrives by that interface: a receiver's last hop.
    pub is_incoming: bool,
    /// The service and the traffic.
    pub flowspec: Flowspec,
    /// The packets.
    pub flows: Vec<Flow>,
    /// The higher wins.
    pub priority: u8,
    /// What the rate may shrink to.
    pub min_rate: Option<Rate>,
    /// The buffer beyond b that it takes to reshape what the hops before have bunched.
    pub reshaping: Bytes,
}

/// A request that traffic control has taken.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Installed {
    /// Its name there.
    pub handle: Handle,
    /// `None` if all of it is in force.
    pub shortfall: Option<Shortfall>,
}

/// Traffic control gives a reservation less than was asked, until it has room again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shortfall {
    /// `None` if it is suspended.
    pub in_force: Option<Flowspec>,
    /// Why, in words.
    pub detail: String,
}

/// The machine: real, or simulated.
pub trait Host {
    /// `None` if there is no such interface, or it does not speak RSVP.
    fn interface(&self, index: u32) -> Option<Arc<Interface>>;
    /// The same, whether or not it speaks RSVP. A receiver proxy reserves on either kind.
    fn link(&self, index: u32) -> Option<Arc<Interface>> {
        self.interface(index)
    }
    /// The bytes that admission adds to each datagram on an interface.
    fn framing(&self, _index: u32) -> u32 {
        ETHERNET_FRAMING
    }
    /// This host's addresses.
    fn addresses(&self) -> &[IpAddr];
    /// The address to use on an interface when speaking to `peer`.
    fn address(&self, index: u32, peer: IpAddr) -> Option<IpAddr>;
    /// Where data from `source` to `destination` goes.
    fn route(&mut self, source: IpAddr, destination: IpAddr) -> Route;
    /// Where the data of one flow goes, which may depend on its ports, and on the interface that it
    /// comes in by. That is `None` for this host's own.
    fn route_flow(&mut self, session: Session, sender: Sender, _incoming: Option<u32>) -> Route {
        self.route(sender.address, session.address)
    }
    /// Installs a reservation, or changes `old`. `Ok(None)` means that there is nothing to
    /// install on this interface. A denial leaves `old` as it was.
    fn reserve(
        &mut self,
        old: Option<Handle>,
        request: &Request,
    ) -> Result<Option<Installed>, Denial>;
    /// Removes a reservation.
    fn release(&mut self, handle: Handle);
    /// Whether a reservation is known to have matched nothing lately, up to this moment.
    fn is_idle(&mut self, handle: Handle) -> bool;
    /// Sends a message, as well as it can.
    fn send(&mut self, datagram: Datagram);
    /// Tells a local client.
    fn notify(&mut self, client: ClientId, event: Event);
    /// The time since 1970, for the lifetimes and sequence numbers of keys.
    fn date(&self) -> Duration;
}
