//! The receiver proxy (RFC 5946): a client that answers Paths on behalf of other hosts.
//!
//! Its request is reservation state like a neighbour's, on the interface toward the receiver, so
//! that link is reserved too. The Path still goes on, and a Resv that answers it takes over. A
//! receiver whose RSVP starts later has missed that Path, so it is asked for Hellos until it answers.

use std::{collections::BTreeSet, net::IpAddr, ops::Bound};

use intserv::{Protocol, Time};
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

/// The receivers that are asked for a Hello in one round. Any others wait for the next.
const HOSTS_IN_A_ROUND: usize = 64;

/// The receivers that a proxy answers for, and that may start RSVP.
#[derive(Debug, Default)]
pub struct Lookout {
    /// Some may have ended. They are dropped as their turn comes.
    sessions: BTreeSet<(IpAddr, Session)>,
    /// The last receiver that was asked, if its round was cut short.
    cursor: Option<IpAddr>,
    next_round: Time,
}

/// The last place that a session to `address` can have in [`Lookout::sessions`].
fn last_of(address: IpAddr) -> (IpAddr, Session) {
    let session = Session {
        protocol: Protocol(u8::MAX),
        address,
        port: u16::MAX,
    };
    (address, session)
}

impl Lookout {
    pub fn add(&mut self, session: Session) {
        self.sessions.insert((session.address, session));
    }

    pub fn has(&self, address: IpAddr) -> bool {
        let last = self.sessions.range(..=last_of(address)).next_back();
        last.is_some_and(|&(found, _)| found == address)
    }

    pub fn next_timeout(&self) -> Option<Time> {
        (!self.sessions.is_empty()).then_some(self.next_round)
    }

    /// The first session of the receiver whose turn it is.
    fn next(&self) -> Option<Session> {
        let start = (self.cursor).map_or(Bound::Unbounded, |one| Bound::Excluded(last_of(one)));
        let mut rest = self.sessions.range((start, Bound::Unbounded));
        rest.next().map(|&(_, session)| session)
    }
}

impl<H: Host> Node<H> {
    /// Asks the receivers that a proxy answers for whether they run RSVP by now.
    pub(crate) fn handle_lookout_timeout(&mut self) {
        let Some(interval) = self.settings.hello.map(|hello| 2 * hello) else {
            return self.lookout.sessions.clear();
        };
        if self.lookout.next_timeout().is_none_or(|due| due > self.now) {
            return;
        }
        self.lookout.next_round = self.now + interval;
        let mut hosts = 0;
        while hosts < HOSTS_IN_A_ROUND {
            let Some(session) = self.lookout.next() else {
                self.lookout.cursor = None;
                return;
            };
            let Some(interface) = self.proxied_link(session) else {
                self.lookout.sessions.remove(&(session.address, session));
                continue;
            };
            let known = self.neighbors.table.get(&session.address);
            if known.is_none_or(|one| self.now - one.heard >= interval) {
                self.ask_for_hello(interface, session.address);
            }
            self.lookout.cursor = Some(session.address);
            hosts += 1;
        }
    }

    /// The interface toward the receiver of a session that a proxy answers for. One beyond further
    /// routers may be anybody's host, and is left alone.
    fn proxied_link(&self, session: Session) -> Option<u32> {
        let state = self.sessions.get(session)?;
        let proxied = state.resvs.iter().find(|resv| resv.is_proxied())?;
        let is_on_link = state.paths.iter().any(|path| path.is_last_hop);
        is_on_link.then_some(proxied.interface)
    }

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
