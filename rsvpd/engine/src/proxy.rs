//! The receiver proxy (RFC 5946): a client that answers Paths on behalf of other hosts.
//!
//! Its request is reservation state like a neighbour's, on the interface toward the receiver, so
//! that link is reserved too. The Path still goes on, and a Resv that answers it takes over.

use intserv::Protocol;
use ipnet::IpNet;
use rsvp_wire::{ErrorSpec, Session};

use crate::{ClientId, Host, Node};

/// The sessions that a proxy answers for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProxyScope {
    /// Their destinations.
    pub prefixes: Vec<IpNet>,
    /// `None` is any.
    pub protocol: Option<Protocol>,
    /// `None` is any.
    pub port: Option<u16>,
}

impl ProxyScope {
    /// How closely it names `session`, if it does.
    pub(crate) fn fit(&self, session: Session) -> Option<impl Ord + use<>> {
        let matching = self
            .prefixes
            .iter()
            .filter(|one| one.contains(&session.address));
        let longest = matching.map(IpNet::prefix_len).max()?;
        let matches = self.protocol.is_none_or(|one| one == session.protocol)
            && self.port.is_none_or(|one| one == session.port);
        matches.then_some((longest, self.port.is_some(), self.protocol.is_some()))
    }
}

impl<H: Host> Node<H> {
    /// Adds a proxy, and names it to the host with `introduce`. It answers once it has a wish.
    pub fn open_proxy(
        &mut self,
        scope: ProxyScope,
        introduce: impl FnOnce(&mut H, ClientId),
    ) -> ClientId {
        let id = self.clients.add(None);
        introduce(&mut self.host, id);
        self.clients.proxies.insert(id, scope);
        id
    }

    /// The proxy that names `session` most closely; of equals, the newest.
    pub(crate) fn proxy_for(&self, session: Session) -> Option<ClientId> {
        let proxies = self.clients.proxies.iter();
        let active = proxies.filter(|(id, _)| self.clients.wish(**id).is_some());
        let fits = active.filter_map(|(&id, scope)| Some((scope.fit(session)?, id)));
        let (_, id) = fits.max()?;
        let is_for_another =
            !session.address.is_multicast() && !self.host.addresses().contains(&session.address);
        is_for_another.then_some(id)
    }

    /// The PathErr that stands for a failure of a proxy's request (section 3.1.2).
    pub(crate) fn proxy_error(&self, session: Session, index: u32, error: &ErrorSpec) -> ErrorSpec {
        let own = self.host.address(index, session.address);
        let node = own.unwrap_or(error.node);
        let cause = match error.detail.as_str() {
            _ if node != error.node => error.to_string(),
            "" => error.fault.to_string(),
            detail => detail.into(),
        };
        ErrorSpec {
            node,
            fault: error.fault.through_proxy(),
            in_place: error.in_place,
            detail: format!("the proxy's request failed: {cause}"),
        }
    }
}
