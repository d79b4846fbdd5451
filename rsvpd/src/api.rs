//! The calls of the application interface, and who may make them.

mod status;

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use intserv::{Bytes, Endpoint, Flow, Rate, Service, Time};
use qos_daemon::{Access, Caller, PortOwners};
use qos_proto::{Refusal, v1, v1::refusal::Cause};
use rsvp_engine::{Accept, ClientId, Host, Interest, Node, Offer, Wish};
use rsvp_wire::{Sender, Session};
use socket2::Socket;
use tonic::Status;

use crate::{
    convert::{self, invalid},
    host::Linux,
    multicast,
};

/// A session as one connection has opened it.
struct Opened {
    /// `None` for a privileged caller.
    user: Option<u32>,
    interest: Interest,
    /// What counts toward its user's quota.
    rate: Rate,
    _membership: Option<Socket>,
}

pub struct Rsvp {
    pub node: Node<Linux>,
    pub access: Access,
    origin: Instant,
    opened: HashMap<ClientId, Opened>,
    by_connection: HashMap<u64, BTreeSet<ClientId>>,
    /// Where each connection's listing has got to.
    cursors: HashMap<u64, Session>,
}

impl Rsvp {
    pub fn new(node: Node<Linux>) -> Self {
        Self {
            node,
            access: Access::default(),
            origin: Instant::now(),
            opened: HashMap::new(),
            by_connection: HashMap::new(),
            cursors: HashMap::new(),
        }
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    pub fn open(&mut self, caller: &Caller, request: v1::OpenRequest) -> Result<ClientId, Status> {
        self.access.permit(caller)?;
        if caller.is_closed() {
            return Err(Status::cancelled("the connection has ended"));
        }
        let v1::Session {
            protocol,
            destination,
        } = request.session.unwrap_or_default();
        let Flow { protocol, to, .. } = v1::Flow {
            protocol,
            source: None,
            destination,
        }
        .try_into()?;
        if protocol.has_ports() && to.port.is_none() {
            return Err(invalid(format!(
                "an RSVP session of {protocol} needs a destination port"
            )));
        }
        let user = (!caller.privileged).then_some(caller.uid);
        self.check_quota(user, None, Rate::ZERO)?;
        let network = &self.node.host.network;
        let interface = match request.interface.as_str() {
            "" => None,
            name => Some(
                network
                    .index(name)
                    .ok_or_else(|| invalid(format!("there is no interface called {name:.32?}")))?,
            ),
        };
        let group = to.address.filter(|address| address.is_multicast());
        let membership = group
            .map(|group| multicast::join(group, interface.unwrap_or(0)))
            .transpose()
            .map_err(|error| {
                Status::failed_precondition(format!(
                    "cannot join the group ({error}): name an interface, or add a route"
                ))
            })?;
        let receives = group.is_some()
            || to
                .address
                .is_none_or(|address| network.own.contains(&address));
        let interest = Interest {
            protocol,
            address: to.address,
            port: to.port.unwrap_or(0),
            interface,
        };
        if receives && group.is_none() {
            require_port(user, interest, to)?;
        }
        let id = self.node.open(interest, |host, id| {
            host.connections.insert(id, caller.connection);
        });
        self.opened.insert(
            id,
            Opened {
                user,
                interest,
                rate: Rate::ZERO,
                _membership: membership,
            },
        );
        self.by_connection
            .entry(caller.connection)
            .or_default()
            .insert(id);
        Ok(id)
    }

    fn find(&self, caller: &Caller, id: u64) -> Result<(ClientId, Option<u32>, Interest), Status> {
        self.access.permit(caller)?;
        let id = ClientId(id);
        match self
            .opened
            .get(&id)
            .filter(|_| self.node.host.connections.get(&id) == Some(&caller.connection))
        {
            Some(opened) => Ok((id, opened.user, opened.interest)),
            None => Err(Status::not_found(format!(
                "this connection has no session {}",
                id.0
            ))),
        }
    }

    /// Returns the rate that the user's other sessions leave for this one.
    fn check_quota(
        &self,
        user: Option<u32>,
        id: Option<ClientId>,
        rate: Rate,
    ) -> Result<Rate, Refusal> {
        if user.is_none() {
            return Ok(Rate::MAX);
        }
        let others = self
            .opened
            .iter()
            .filter(|(other, opened)| opened.user == user && Some(**other) != id);
        let held = others.map(|(_, opened)| (opened.rate, Bytes::ZERO));
        self.access.check_quota(held.clone(), (rate, Bytes::ZERO))?;
        Ok(held.fold(self.access.max_rate(), |free, one| {
            free.saturating_sub(one.0)
        }))
    }

    /// Charges `rate` to the user. With `None`, all that is free is charged.
    fn charge(
        &mut self,
        user: Option<u32>,
        id: ClientId,
        rate: Option<Rate>,
    ) -> Result<(), Refusal> {
        let free = self.check_quota(user, Some(id), rate.unwrap_or_default())?;
        self.node.set_ceiling(id, free);
        self.opened
            .entry(id)
            .and_modify(|opened| opened.rate = rate.unwrap_or(free));
        Ok(())
    }

    pub fn sender(
        &mut self,
        caller: &Caller,
        request: v1::SenderRequest,
    ) -> Result<Endpoint, Status> {
        let (id, user, interest) = self.find(caller, request.id)?;
        let tspec = convert::valid_tspec(request.tspec.unwrap_or_default())?;
        let ttl = u8::try_from(request.ttl).map_err(|_| invalid("the TTL is above 255"))?;
        let mut services: Vec<Service> = request.services().map(Service::from).collect();
        if services.is_empty() {
            services = vec![Service::Guaranteed, Service::ControlledLoad];
        }
        let sender =
            self.locate_sender(interest, request.source.unwrap_or_default().try_into()?)?;
        require_port(user, interest, sender.endpoint())?;
        self.charge(user, id, Some(tspec.rate))?;
        let offer = Offer {
            sender,
            tspec,
            services,
            ttl: if ttl == 0 { 64 } else { ttl },
        };
        self.node
            .offer(self.now(), id, &offer)
            .map_err(|why| Refusal::new(Cause::Conflict, why))?;
        Ok(sender.endpoint())
    }

    /// Fills in a sender's address, and fails if its first hop could reserve nothing.
    fn locate_sender(&mut self, interest: Interest, source: Endpoint) -> Result<Sender, Status> {
        let host = &mut self.node.host;
        let to = interest
            .address
            .ok_or_else(|| invalid("a sender needs the destination's address"))?;
        let route = host.network.unicast(to);
        let index = interest
            .interface
            .filter(|_| to.is_multicast())
            .or(route.map(|route| route.index));
        let index = index
            .ok_or_else(|| Status::failed_precondition(format!("there is no route to {to}")))?;
        let interface = host.interface(index).ok_or_else(|| {
            let name = host.network.name(index);
            Status::failed_precondition(format!(
                "{to} is reached by {name}, which is down or does not speak RSVP"
            ))
        })?;
        host.needs_manager(&interface)
            .map_err(|denial| match denial.fault.is_refusal() {
                true => Refusal::new(Cause::Unsupported, denial.detail).into(),
                false => Status::failed_precondition(denial.detail),
            })?;
        let routed = route
            .filter(|route| route.index == index)
            .and_then(|route| route.source);
        let address = source
            .address
            .or(routed)
            .or_else(|| host.address(index, to));
        match address.filter(|address| {
            address.is_ipv4() == to.is_ipv4() && host.network.own.contains(address)
        }) {
            Some(_) if interest.port == 0 && source.port.is_some() => {
                Err(invalid("a source port needs a destination port"))
            }
            Some(address) => Ok(Sender {
                address,
                port: source.port.unwrap_or(0),
            }),
            None => Err(invalid(format!(
                "the source must be an address of this host that can reach {to}"
            ))),
        }
    }

    pub fn reserve(&mut self, caller: &Caller, request: v1::ReserveRequest) -> Result<(), Status> {
        let style = convert::style(request.style)?;
        let descriptors = convert::descriptors(style, request.requests)?;
        let rate = descriptors.iter().fold(Rate::ZERO, |sum, one| {
            let copies = if style == rsvp_wire::Style::Fixed {
                one.senders.len()
            } else {
                1
            };
            sum.saturating_add(
                one.flowspec
                    .map_or(Rate::ZERO, |f| f.rate().scale(copies as u64, 1)),
            )
        });
        let wish =
            (!descriptors.is_empty()).then_some(Wish::Exactly(style, descriptors, request.confirm));
        self.wish(caller, request.id, wish, Some(rate))
    }

    pub fn accept(&mut self, caller: &Caller, request: v1::AcceptRequest) -> Result<(), Status> {
        let accept = Accept {
            service: request.service.map(|_| request.service().into()),
            delay: Some(Duration::from_micros(request.delay_us)).filter(|delay| !delay.is_zero()),
            tspec: request.tspec.map(convert::valid_tspec).transpose()?,
        };
        if accept.delay.is_some() && accept.service == Some(Service::ControlledLoad) {
            return Err(invalid("only guaranteed service has a delay bound"));
        }
        self.wish(
            caller,
            request.id,
            Some(Wish::Accept(convert::style(request.style)?, accept)),
            None,
        )
    }

    fn wish(
        &mut self,
        caller: &Caller,
        id: u64,
        wish: Option<Wish>,
        rate: Option<Rate>,
    ) -> Result<(), Status> {
        let (id, user, interest) = self.find(caller, id)?;
        if let Some(address) = interest
            .address
            .filter(|a| !a.is_multicast() && !self.node.host.network.own.contains(a))
        {
            return Err(invalid(format!(
                "{address} is not this host's address, so it cannot receive there"
            )));
        }
        require_port(user, interest, Endpoint::new(None, interest.port))?;
        self.charge(user, id, rate)?;
        self.node.wish(self.now(), id, wish);
        Ok(())
    }

    pub fn release(&mut self, caller: &Caller, id: u64) -> Result<(), Status> {
        let ids = self.by_connection.get_mut(&caller.connection);
        if !ids.is_some_and(|ids| ids.remove(&ClientId(id))) {
            return Err(Status::not_found(format!(
                "this connection has no session {id}"
            )));
        }
        self.close(ClientId(id));
        Ok(())
    }

    fn close(&mut self, id: ClientId) {
        self.opened.remove(&id);
        self.node.host.connections.remove(&id);
        self.node.close(self.now(), id);
    }

    pub fn disconnect(&mut self, connection: u64) {
        self.node.host.events.forget(connection);
        self.cursors.remove(&connection);
        for id in self.by_connection.remove(&connection).unwrap_or_default() {
            self.close(id);
        }
    }

    /// Tears down what local clients hold. What passes through is left to time out, so that a
    /// restart of this daemon does not end others' reservations elsewhere.
    pub fn stop(&mut self) {
        for connection in self.by_connection.keys().copied().collect::<Vec<_>>() {
            self.disconnect(connection);
        }
    }
}

/// An ordinary user may speak only for a socket of their own.
fn require_port(user: Option<u32>, interest: Interest, local: Endpoint) -> Result<(), Status> {
    let port = local.port.filter(|_| user.is_some());
    let owners = PortOwners::of(port.map(|port| (interest.protocol, port)))
        .map_err(|error| Status::failed_precondition(error.to_string()))?;
    match user {
        Some(uid) if !owners.owns(uid, interest.protocol, local) => {
            Err(Status::permission_denied(format!(
                "user {uid} has no {} socket on {local}: open it first, and give its port",
                interest.protocol
            )))
        }
        _ => Ok(()),
    }
}
