//! The calls of the application interface, and who may make them.

mod ownership;
mod proxy;
mod source;
mod status;

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use intserv::{Endpoint, Flow, Service, Time};
pub use ownership::LocalPort;
use ownership::{Claims, require_port};
use qos_daemon::{Access, Caller, PortOwners};
use qos_proto::{Refusal, v1, v1::refusal::Cause};
use rsvp_engine::{Accept, ClientId, Host, Interest, Node, Offer, OverQuota, Usage, Wish};
use rsvp_wire::{Sender, Session, Style};
use socket2::Socket;
use tonic::Status;

use crate::{
    config::proxy::ProxyConfig,
    convert::{self, invalid},
    host::Linux,
    multicast,
};

/// A session as one connection has opened it.
struct Opened {
    /// `None` for a privileged caller.
    user: Option<u32>,
    interest: Interest,
    claims: Claims,
    /// What it has offered, if it left its address to us.
    unbound: Option<Box<Offer>>,
    /// Why it was torn down, if it was.
    revoked: Option<String>,
    _membership: Option<Socket>,
}

pub struct Rsvp {
    pub node: Node<Linux>,
    access: Access,
    origin: Instant,
    opened: HashMap<ClientId, Opened>,
    by_connection: HashMap<u64, BTreeSet<ClientId>>,
    /// The sessions of each ordinary user.
    by_user: HashMap<u32, BTreeSet<ClientId>>,
    /// Where each connection's listing has got to.
    cursors: HashMap<u64, Session>,
    /// The proxies that callers have opened, and those of the config.
    proxies: BTreeSet<ClientId>,
    standing_proxies: Vec<(ProxyConfig, ClientId)>,
}

impl Rsvp {
    pub fn new(node: Node<Linux>) -> Self {
        Self {
            node,
            access: Access::default(),
            origin: Instant::now(),
            opened: HashMap::new(),
            by_connection: HashMap::new(),
            by_user: HashMap::new(),
            cursors: HashMap::new(),
            proxies: BTreeSet::new(),
            standing_proxies: Vec::new(),
        }
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    pub fn set_access(&mut self, access: Access) {
        self.node.set_quota(Usage {
            rate: access.config().max_rate,
            memory: access.config().max_memory,
        });
        self.access = access;
    }

    /// Whether `to` names this host alone.
    fn is_local(&self, to: Endpoint) -> bool {
        let own = &self.node.host.network.own;
        to.address.is_none_or(|address| own.contains(&address))
    }

    pub fn open(
        &mut self,
        caller: &Caller,
        request: v1::OpenRequest,
        owners: &PortOwners,
    ) -> Result<ClientId, Status> {
        self.access.permit(caller)?;
        if caller.is_closed() {
            return Err(Status::cancelled("the connection has ended"));
        }
        if !request.proxy_prefixes.is_empty() {
            return self.open_proxy(caller, request);
        }
        let Flow { protocol, to, .. } = requested_flow(&request)?;
        if protocol.has_ports() && to.port.is_none() {
            return Err(invalid(format!(
                "an RSVP session of {protocol} needs a destination port"
            )));
        }
        let user = (!caller.privileged).then_some(caller.uid);
        let held = self.by_user.get(&caller.uid).map_or(0, BTreeSet::len);
        if user.is_some() && held >= self.access.config().max_reservations {
            return Err(refusal(OverQuota::Sessions(held)));
        }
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
        let interest = Interest {
            protocol,
            address: to.address,
            port: to.port.unwrap_or(0),
            interface,
        };
        let destination = self.is_local(to).then_some(to);
        if let Some(local) = destination {
            require_port(owners, user, protocol, local)?;
        }
        let id = self.node.open(interest, |host, id| {
            host.connections.insert(id, caller.connection);
        });
        self.opened.insert(
            id,
            Opened {
                user,
                interest,
                claims: Claims {
                    source: None,
                    destination,
                },
                unbound: None,
                revoked: None,
                _membership: membership,
            },
        );
        self.by_connection
            .entry(caller.connection)
            .or_default()
            .insert(id);
        if let Some(uid) = user {
            self.by_user.entry(uid).or_default().insert(id);
            self.node.limit(id, uid);
        }
        Ok(id)
    }

    fn find(&self, caller: &Caller, id: u64) -> Result<&Opened, Status> {
        self.access.permit(caller)?;
        if self.is_proxy(caller, ClientId(id)) {
            return Err(invalid("a proxy can only accept"));
        }
        let is_theirs = self.node.host.connections.get(&ClientId(id)) == Some(&caller.connection);
        let opened = self.opened.get(&ClientId(id)).filter(|_| is_theirs);
        let opened = opened
            .ok_or_else(|| Status::not_found(format!("this connection has no session {id}")))?;
        match &opened.revoked {
            Some(cause) => Err(Status::failed_precondition(cause)),
            None => Ok(opened),
        }
    }

    /// A priority that `caller` may ask for.
    fn priority(&self, caller: &Caller, asked: u32) -> Result<u8, Status> {
        let priority = u8::try_from(asked)
            .map_err(|_| invalid(format!("the priority is {asked}; give one from 0 to 255")))?;
        let highest = self.access.config().max_priority;
        if !caller.privileged && priority > highest {
            let message = format!(
                "over quota: this user asked for priority {priority}, and may have {highest}; \
                 the limit is `max-priority` under [access]"
            );
            return Err(Refusal::new(Cause::Limit, message).into());
        }
        Ok(priority)
    }

    pub fn sender(
        &mut self,
        caller: &Caller,
        request: v1::SenderRequest,
        owners: &PortOwners,
    ) -> Result<Endpoint, Status> {
        let &Opened { user, interest, .. } = self.find(caller, request.id)?;
        let id = ClientId(request.id);
        let tspec = convert::valid_tspec(request.tspec.unwrap_or_default())?;
        let ttl = u8::try_from(request.ttl).map_err(|_| invalid("the TTL is above 255"))?;
        let mut services: Vec<Service> = request.services().map(Service::from).collect();
        if services.is_empty() {
            services = vec![Service::Guaranteed, Service::ControlledLoad];
        }
        let priority = self.priority(caller, request.priority)?;
        let conditions = convert::conditions(&request, &tspec)?;
        let source: Endpoint = request.source.unwrap_or_default().try_into()?;
        let (sender, index) = self.locate_sender(interest, source)?;
        require_port(owners, user, interest.protocol, sender.endpoint())?;
        self.node.check_offer(id, index, tspec).map_err(refusal)?;
        let offer = Offer {
            sender,
            tspec,
            services,
            ttl: if ttl == 0 { 64 } else { ttl },
            priority,
            conditions,
        };
        self.offer(id, user, &offer, source.address.is_none())?;
        Ok(sender.endpoint())
    }

    /// Makes a session a sender. If it `is_unbound`, its address is of our choosing.
    fn offer(
        &mut self,
        id: ClientId,
        user: Option<u32>,
        offer: &Offer,
        is_unbound: bool,
    ) -> Result<(), Status> {
        let endpoint = offer.sender.endpoint();
        // The offer itself can lead to a reservation, so the sender's user must be known by then.
        let source = self
            .opened
            .get(&id)
            .map(|opened| (opened.interest.protocol, endpoint));
        let old = user.and_then(|uid| self.node.host.local_senders.set(id, uid, source));
        if let Err(why) = self.node.offer(self.now(), id, offer) {
            if let Some(uid) = user {
                self.node.host.local_senders.set(id, uid, old);
            }
            return Err(Refusal::new(Cause::Conflict, why).into());
        }
        if let Some(opened) = self.opened.get_mut(&id) {
            opened.claims.source = Some(endpoint);
            opened.unbound = is_unbound.then(|| offer.clone().into());
        }
        Ok(())
    }

    /// Fills in a sender's address, and finds its interface. It fails if that could reserve nothing.
    fn locate_sender(
        &mut self,
        interest: Interest,
        source: Endpoint,
    ) -> Result<(Sender, u32), Status> {
        let host = &mut self.node.host;
        let to = interest
            .address
            .ok_or_else(|| invalid("a sender needs the destination's address"))?;
        let route = host
            .network
            .own_route(interest.protocol, source, to, interest.port);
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
            Some(address) => {
                let port = source.port.unwrap_or(0);
                Ok((Sender { address, port }, index))
            }
            None => Err(invalid(format!(
                "the source must be an address of this host that can reach {to}"
            ))),
        }
    }

    pub fn reserve(
        &mut self,
        caller: &Caller,
        request: v1::ReserveRequest,
        owners: &PortOwners,
    ) -> Result<(), Status> {
        let style = convert::style(request.style)?;
        let flowspecs = request.requests.iter().filter_map(|one| one.flowspec);
        let priority =
            self.priority(caller, flowspecs.map(|one| one.priority).max().unwrap_or(0))?;
        let descriptors = convert::descriptors(style, request.requests)?;
        let wish =
            (!descriptors.is_empty()).then_some(Wish::Exactly(style, descriptors, request.confirm));
        self.wish(caller, request.id, wish, priority, owners)
    }

    pub fn accept(
        &mut self,
        caller: &Caller,
        request: v1::AcceptRequest,
        owners: &PortOwners,
    ) -> Result<(), Status> {
        let accept = Accept {
            service: request.service.map(|_| request.service().into()),
            delay: Some(Duration::from_micros(request.delay_us)).filter(|delay| !delay.is_zero()),
            tspec: request.tspec.map(convert::valid_tspec).transpose()?,
        };
        if accept.delay.is_some() && accept.service == Some(Service::ControlledLoad) {
            return Err(invalid("only guaranteed service has a delay bound"));
        }
        let priority = self.priority(caller, request.priority)?;
        let style = convert::style(request.style)?;
        let wish = Some(Wish::Accept(style, accept));
        let id = ClientId(request.id);
        if !self.is_proxy(caller, id) {
            return self.wish(caller, request.id, wish, priority, owners);
        }
        if style != Style::Fixed {
            return Err(invalid(
                "a proxy reserves for each sender by itself: leave the style at ff",
            ));
        }
        self.node.set_priority(id, priority);
        self.node.wish(self.now(), id, wish);
        Ok(())
    }

    fn wish(
        &mut self,
        caller: &Caller,
        id: u64,
        wish: Option<Wish>,
        priority: u8,
        owners: &PortOwners,
    ) -> Result<(), Status> {
        let &Opened { user, interest, .. } = self.find(caller, id)?;
        let id = ClientId(id);
        if let Some(address) = interest
            .address
            .filter(|a| !a.is_multicast() && !self.node.host.network.own.contains(a))
        {
            return Err(invalid(format!(
                "{address} is not this host's address, so it cannot receive there"
            )));
        }
        // A member of a group may be bound to any address.
        let local = Endpoint::new(
            interest.address.filter(|a| !a.is_multicast()),
            interest.port,
        );
        require_port(owners, user, interest.protocol, local)?;
        if let Some(wish) = &wish {
            self.node.check_wish(id, wish).map_err(refusal)?;
        }
        self.opened
            .entry(id)
            .and_modify(|opened| opened.claims.destination = Some(local));
        self.node.set_priority(id, priority);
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
        if let Some(uid) = self.opened.remove(&id).and_then(|opened| opened.user)
            && let Some(ids) = self.by_user.get_mut(&uid)
        {
            self.node.host.local_senders.set(id, uid, None);
            ids.remove(&id);
            if ids.is_empty() {
                self.by_user.remove(&uid);
            }
        }
        self.proxies.remove(&id);
        self.node.host.connections.remove(&id);
        self.node.close(self.now(), id);
    }

    pub fn disconnect(&mut self, connection: u64) {
        self.node.host.events.forget(connection);
        self.node.host.health_listeners.remove(&connection);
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

/// The packets of the session that `request` opens.
fn requested_flow(request: &v1::OpenRequest) -> Result<Flow, Status> {
    let session = request.session.clone().unwrap_or_default();
    Flow::try_from(v1::Flow {
        protocol: session.protocol,
        source: None,
        destination: session.destination,
        any_protocol: false,
    })
}

fn refusal(cause: OverQuota) -> Status {
    Refusal::new(Cause::Limit, cause.to_string()).into()
}
