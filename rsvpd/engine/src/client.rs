//! The interface for programs on this host (RFC 2205, section 3.11.1).

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    time::Duration,
};

use intserv::{Flowspec, Handle, Protocol, Rate, Service, Time, Tspec};
use rsvp_wire::{Adspec, Conditions, Descriptor, ErrorSpec, Sender, Session, Style, tspec_as_sent};

use crate::{
    Coverage, ETHERNET_FRAMING, Health, Host, Node, OverQuota, ProxyScope, Usage, priority,
    state::{LOCAL, Lease, Origin, Path, PathTerms},
    usage::charged_rate,
};

/// Names a program's part in a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// The sessions that a client takes part in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interest {
    /// The IP protocol.
    pub protocol: Protocol,
    /// `None` stands for each of this host's addresses.
    pub address: Option<IpAddr>,
    /// The destination port.
    pub port: u16,
    /// Multicast: the interface to send on.
    pub interface: Option<u32>,
}

/// What a sender declares.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    /// Its address and port.
    pub sender: Sender,
    /// Its traffic.
    pub tspec: Tspec,
    /// What its ADSPEC offers.
    pub services: Vec<Service>,
    /// The IP TTL of its data.
    pub ttl: u8,
    /// The priority that it asks of each hop.
    pub priority: u8,
    /// What it asks of the path.
    pub conditions: Conditions,
}

/// How a receiver's request is worked out from each Path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Accept {
    /// `None`: guaranteed if the Path offers it.
    pub service: Option<Service>,
    /// The end-to-end delay to ask for.
    pub delay: Option<Duration>,
    /// `None`: the sender's.
    pub tspec: Option<Tspec>,
}

/// What a receiver asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Wish {
    /// These flowspecs, and maybe a confirmation.
    Exactly(Style, Vec<Descriptor>, bool),
    /// Whatever suits the senders, and a confirmation.
    Accept(Style, Accept),
}

impl Wish {
    pub(crate) fn style(&self) -> Style {
        let (Self::Exactly(style, ..) | Self::Accept(style, _)) = *self;
        style
    }

    /// What a quota counts for the flowspecs that it names.
    fn rate(&self) -> Rate {
        let Self::Exactly(style, descriptors, _) = self else {
            return Rate::ZERO;
        };
        let rates = descriptors.iter().filter_map(|one| {
            let copies = match style {
                Style::Fixed => one.senders.len(),
                _ => 1,
            };
            Some(charged_rate(&one.flowspec?, ETHERNET_FRAMING).scale(copies as u64, 1))
        });
        rates.fold(Rate::ZERO, Rate::saturating_add)
    }
}

/// What a client is told. `rsvp.proto` says when each one comes.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    Path {
        session: Session,
        sender: Sender,
        tspec: Tspec,
        adspec: Option<Adspec>,
    },
    PathGone {
        session: Session,
        sender: Sender,
    },
    Reserved {
        session: Session,
        sender: Sender,
        style: Style,
        flowspec: Flowspec,
        handle: Option<Handle>,
        coverage: Coverage,
    },
    Unreserved {
        session: Session,
        sender: Sender,
    },
    PathError {
        session: Session,
        sender: Sender,
        error: ErrorSpec,
    },
    ResvError {
        session: Session,
        senders: Vec<Sender>,
        flowspec: Flowspec,
        error: ErrorSpec,
        guilty: bool,
    },
    Confirmed {
        session: Session,
        senders: Vec<Sender>,
        style: Style,
        flowspec: Flowspec,
        coverage: Coverage,
    },
    Health {
        session: Session,
        senders: Vec<Sender>,
        health: Health,
    },
}

/// Why a call fails, in words.
pub type ClientError = String;

#[derive(Debug)]
struct Client {
    /// `None` for a proxy.
    interest: Option<Interest>,
    wish: Option<Wish>,
    /// That of its requests as a receiver.
    priority: u8,
}

#[derive(Debug, Default)]
pub struct Clients {
    table: HashMap<ClientId, Client>,
    pub proxies: BTreeMap<ClientId, ProxyScope>,
    by_destination: BTreeSet<(Protocol, u16, Option<IpAddr>, ClientId)>,
    last: u64,
}

impl Clients {
    pub fn interface(&self, id: ClientId) -> Option<u32> {
        self.table.get(&id)?.interest?.interface
    }

    pub fn add(&mut self, interest: Option<Interest>) -> ClientId {
        self.last += 1;
        let client = Client {
            interest,
            wish: None,
            priority: 0,
        };
        self.table.insert(ClientId(self.last), client);
        ClientId(self.last)
    }

    pub fn wish(&self, id: ClientId) -> Option<&Wish> {
        self.table.get(&id)?.wish.as_ref()
    }

    pub fn priority(&self, id: ClientId) -> u8 {
        self.table.get(&id).map_or(0, |client| client.priority)
    }

    pub fn wants_confirmation(&self, id: ClientId) -> bool {
        matches!(
            self.wish(id),
            Some(Wish::Accept(..) | Wish::Exactly(.., true))
        )
    }
}

impl<H: Host> Node<H> {
    /// Adds a client, names it to the host with `introduce`, and tells it of the known senders.
    pub fn open(
        &mut self,
        interest: Interest,
        introduce: impl FnOnce(&mut H, ClientId),
    ) -> ClientId {
        let id = self.clients.add(Some(interest));
        introduce(&mut self.host, id);
        self.clients.by_destination.insert((
            interest.protocol,
            interest.port,
            interest.address,
            id,
        ));
        for session in self
            .sessions_of(id)
            .into_iter()
            .filter(|&one| self.receivers(one).contains(&id))
            .collect::<Vec<_>>()
        {
            for path in self
                .sessions
                .get(session)
                .into_iter()
                .flat_map(|state| &state.paths)
                .filter(|path| path.outgoing.contains(&LOCAL))
            {
                let (tspec, adspec) = (path.terms.tspec, path.terms.adspec.clone());
                self.host.notify(
                    id,
                    Event::Path {
                        session,
                        sender: path.sender,
                        tspec,
                        adspec,
                    },
                );
            }
        }
        id
    }

    /// Sets what the clients of one user may hold together.
    pub fn set_quota(&mut self, quota: Usage) {
        self.quotas.limit = quota;
    }

    /// Puts a new client under the quota of `user`.
    pub fn limit(&mut self, id: ClientId, user: u32) {
        self.quotas.add(id, user);
    }

    /// Whether a client's quota allows it to send `tspec` by the interface `index`.
    pub fn check_offer(&self, id: ClientId, index: u32, tspec: Tspec) -> Result<(), OverQuota> {
        let usage = Usage::on(&self.host, index, &Flowspec::ControlledLoad(tspec));
        self.quotas.check_sending(id, usage)
    }

    /// Whether a client's quota allows what `wish` names. What it comes to once the senders are
    /// known is checked then.
    pub fn check_wish(&self, id: ClientId, wish: &Wish) -> Result<(), OverQuota> {
        self.quotas.check_receiving(id, wish.rate())
    }

    /// Makes a client a sender, in place of the one that it was.
    pub fn offer(&mut self, now: Time, id: ClientId, offer: &Offer) -> Result<(), ClientError> {
        self.now = now;
        let interest = self
            .clients
            .table
            .get(&id)
            .ok_or("the session is closed")?
            .interest
            .ok_or("a proxy cannot be a sender")?;
        let address = interest
            .address
            .ok_or("a sender needs the session's destination address")?;
        let session = Session {
            protocol: interest.protocol,
            address,
            port: interest.port,
        };
        let (origin, sender) = (Origin::Client(id), offer.sender);
        let conditions = Some(offer.conditions).filter(|&one| one != Conditions::default());
        let priority = priority::signal(offer.priority.into());
        let terms = PathTerms {
            origin,
            incoming: LOCAL,
            tspec: tspec_as_sent(offer.tspec),
            adspec: Some(Adspec::offering(&offer.services)),
            ttl: offer.ttl,
            non_rsvp: false,
            translated: None,
            opaque: priority
                .into_iter()
                .chain(conditions.map(Into::into))
                .collect(),
        };
        let routed = self.host.route_flow(session, sender, None).outgoing;
        let chosen = interest.interface.filter(|_| address.is_multicast());
        let index = chosen.or(routed.first().map(|out| out.0)).unwrap_or(LOCAL);
        let offered = Usage::on(&self.host, index, &Flowspec::ControlledLoad(offer.tspec));
        let outcome = self.edit(session, |node, state| {
            if state
                .path(sender)
                .is_some_and(|path| path.terms.origin != origin)
            {
                return Err(format!(
                    "{} has a sender already: `qos status` lists it",
                    session.flow(sender)
                ));
            }
            let before: Vec<_> = state
                .paths
                .extract_if(.., |p| p.terms.origin == origin && p.sender != sender)
                .collect();
            node.set_path(state, sender, terms, Lease::FOREVER)
                .map_err(|denial| {
                    state.paths.extend(before);
                    if denial.detail.is_empty() {
                        denial.fault.to_string()
                    } else {
                        denial.detail
                    }
                })?;
            if let Some(charges) = node.quotas.get_mut(id) {
                charges.offered = offered;
            }
            Ok(())
        });
        self.flush();
        outcome
    }

    /// Sets the priority of what a client goes on to ask for as a receiver.
    pub fn set_priority(&mut self, id: ClientId, priority: u8) {
        if let Some(client) = self.clients.table.get_mut(&id) {
            client.priority = priority;
        }
    }

    /// Sets or withdraws what a client asks for as a receiver.
    pub fn wish(&mut self, now: Time, id: ClientId, wish: Option<Wish>) {
        self.now = now;
        if let Some(charges) = self.quotas.get_mut(id) {
            charges.wished = wish.as_ref().map_or(Rate::ZERO, Wish::rate);
        }
        if let Some(client) = self.clients.table.get_mut(&id) {
            client.wish = wish;
        }
        for session in self.sessions_of(id) {
            self.edit(session, |_, _| {});
        }
        self.flush();
    }

    /// Removes a client, and tears down what it held.
    pub fn close(&mut self, now: Time, id: ClientId) {
        self.now = now;
        let sessions = self.sessions_of(id);
        self.quotas.remove(id);
        self.clients.proxies.remove(&id);
        let client = self.clients.table.remove(&id);
        if let Some(interest) = client.and_then(|client| client.interest) {
            self.clients.by_destination.remove(&(
                interest.protocol,
                interest.port,
                interest.address,
                id,
            ));
        }
        for session in sessions {
            self.edit(session, |node, state| {
                for path in state
                    .paths
                    .extract_if(.., |path| path.terms.origin == Origin::Client(id))
                {
                    node.tell_receivers(session, &path, || Event::PathGone {
                        session,
                        sender: path.sender,
                    });
                }
            });
        }
        self.flush();
    }

    /// The sessions with state that a client takes part in.
    pub fn sessions_of(&self, id: ClientId) -> Vec<Session> {
        if let Some(scope) = self.clients.proxies.get(&id) {
            let all = self.sessions.range(..).map(|state| state.session);
            return all.filter(|&one| scope.fit(one).is_some()).collect();
        }
        let Some(interest) = self.clients.table.get(&id).and_then(|one| one.interest) else {
            return Vec::new();
        };
        let addresses = if interest.address.is_some() {
            interest.address.as_slice()
        } else {
            self.host.addresses()
        };
        let sessions = addresses.iter().map(|&address| Session {
            protocol: interest.protocol,
            address,
            port: interest.port,
        });
        sessions
            .filter(|&session| self.sessions.get(session).is_some())
            .collect()
    }

    /// The clients that a session's data is delivered to.
    pub(crate) fn receivers(&self, session: Session) -> Vec<ClientId> {
        let own =
            !self.clients.table.is_empty() && self.host.addresses().contains(&session.address);
        let with = |address| {
            let key = |id| (session.protocol, session.port, address, ClientId(id));
            self.clients
                .by_destination
                .range(key(0)..=key(u64::MAX))
                .map(|entry| entry.3)
        };
        let named = with(Some(session.address)).filter(|_| own || session.address.is_multicast());
        named.chain(with(None).filter(|_| own)).collect()
    }

    pub(crate) fn tell_receivers(
        &mut self,
        session: Session,
        path: &Path,
        event: impl Fn() -> Event,
    ) {
        if path.terms.origin.hop().is_some() || !session.address.is_multicast() {
            for id in self
                .receivers(session)
                .into_iter()
                .chain(self.proxy_for(session))
            {
                self.host.notify(id, event());
            }
        }
    }
}
