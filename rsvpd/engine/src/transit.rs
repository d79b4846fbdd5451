//! Router Alert takes from the kernel more than this node handles. The rest has to travel on as if
//! there were no RSVP here.

use std::net::IpAddr;

use intserv::Protocol;
use rsvp_wire::{Frame, Kind, Session};

use crate::{Arrival, Host, Node, Route};

/// What became of a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disposition {
    /// It was acted on, or dropped.
    Consumed,
    /// It is another node's, and the host is to forward it.
    Forward,
}

impl<H: Host> Node<H> {
    /// Whether a message that is addressed to another host is this node's to handle.
    pub(crate) fn intercepts(&mut self, arrival: Arrival, frame: &Frame) -> bool {
        let has_state = |session| self.sessions.get(session).is_some();
        let session = frame.session();
        match frame.kind {
            Kind::PathTear if session.is_some_and(has_state) => true,
            Kind::Path | Kind::PathTear => {
                let route = match session.zip(frame.sender()) {
                    Some((session, sender)) => {
                        (self.host).route_flow(session, sender, Some(arrival.interface))
                    }
                    None => self.host.route(arrival.source, arrival.destination),
                };
                !self.leaves_rsvp(&route)
                    || session.is_some_and(|one| self.proxy_for(one).is_some())
            }
            Kind::ResvConf => session.is_some_and(has_state),
            // RFC 2961, section 5.2: a summary of Paths may be addressed as they are.
            Kind::Srefresh if self.has_session_to(arrival.destination) => true,
            Kind::Srefresh => {
                let route = self.host.route(arrival.source, arrival.destination);
                !self.leaves_rsvp(&route)
            }
            _ => false,
        }
    }

    /// Whether `route` leads out by interfaces that speak no RSVP, and by no other.
    pub(crate) fn leaves_rsvp(&self, route: &Route) -> bool {
        let is_unlisted = |out: &(u32, IpAddr)| self.host.interface(out.0).is_none();
        !route.local && !route.outgoing.is_empty() && route.outgoing.iter().all(is_unlisted)
    }

    /// Whether this host's NAT has readdressed a message that was sent to this node.
    ///
    /// A NAT takes whatever a Path's destination sends back for an answer to the inside host that
    /// the Path was from. Such a destination adds Router Alert, which is how it gets here.
    pub(crate) fn is_readdressed(&mut self, arrival: Arrival, frame: &Frame) -> bool {
        let travels = matches!(frame.kind, Kind::Path | Kind::PathTear | Kind::ResvConf);
        if travels || !self.has_session_to(arrival.source) {
            return false;
        }
        let inside = self.host.route(arrival.source, arrival.destination);
        !self.leaves_rsvp(&inside)
    }

    fn has_session_to(&self, address: IpAddr) -> bool {
        // The usual protocols come first.
        let mut protocols = [Protocol::UDP, Protocol::TCP]
            .into_iter()
            .chain((1..=u8::MAX).map(Protocol));
        protocols.any(|protocol| {
            let at = |port| Session {
                protocol,
                address,
                port,
            };
            self.sessions.range(at(0)..=at(u16::MAX)).next().is_some()
        })
    }
}
