//! Following the address that the kernel gives a sender which is bound to none.

use intserv::Endpoint;
use rsvp_engine::{ClientId, Event, Host, Offer};
use rsvp_wire::Session;

use super::Rsvp;

impl Rsvp {
    /// Call it when addresses or routes have changed. Each hop filters on the sender's address, so
    /// a reservation for the old one would match nothing.
    pub fn follow_sources(&mut self) {
        let is_followed =
            |opened: &super::Opened| opened.revoked.is_none() && opened.unbound.is_some();
        let opened = self.opened.iter().filter(|(_, opened)| is_followed(opened));
        for id in opened.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.follow_source(id);
        }
    }

    fn follow_source(&mut self, id: ClientId) -> Option<()> {
        let opened = self.opened.get(&id)?;
        let (interest, user) = (opened.interest, opened.user);
        let old = opened.unbound.as_deref()?.clone();
        let unbound = Endpoint {
            address: None,
            ..old.sender.endpoint()
        };
        // With no route it stays as it is, and has been told that its reservation is lost.
        let (sender, _) = self.locate_sender(interest, unbound).ok()?;
        if sender == old.sender {
            return None;
        }
        let session = Session {
            protocol: interest.protocol,
            address: interest.address?,
            port: interest.port,
        };
        let gone = Event::Unreserved {
            session,
            sender: old.sender,
        };
        self.node.host.notify(id, gone);
        self.offer(id, user, &Offer { sender, ..old }, true).ok()
    }
}
