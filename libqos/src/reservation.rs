//! A reservation on this host's link.

mod health;
mod join;
mod keeper;
mod process;
mod sockets;

use std::{
    hash::{BuildHasher, RandomState},
    os::fd::{AsFd, AsRawFd},
    sync::Arc,
    time::Duration,
};

pub use health::Health;
use intserv::{
    Bytes, Delay, Demand, Direction, Flow, FlowPattern, Flowspec, Handle, Rate, Treatment, Who,
};
use keeper::Keeper;
use process::Tagger;
use qos_process::Adoption;
use qos_proto::v1;
use qos_shape::{Shaping, sys::Description};

use crate::{Error, Events, Socket, background::Owner, socket::Holder};

/// Reserves for one socket, with the default shaping of the service. The reservation ends when
/// the result is dropped.
///
/// Connect the socket first if you can: its peer tells which interface the reservation is on.
pub fn reserve<S: AsFd>(socket: S, flowspec: Flowspec) -> Result<Socket<S>, Error> {
    let reservation = Request::new(flowspec).flow_of(&socket).reserve()?;
    reservation.attach(socket, Shaping::default_for(flowspec.service()))
}

/// What to ask the manager for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    demand: Demand,
    flows: Vec<FlowPattern>,
    /// What some sockets send, which an incoming request turns round.
    socket_flows: Vec<FlowPattern>,
    who: Option<Who>,
    attached: bool,
    pid_cgroup: String,
    hand_over: bool,
    incoming: bool,
    watches_sockets: bool,
    /// What those who join it know it by, whatever its handle.
    key: u64,
    interface: String,
    name: String,
}

impl Request {
    /// A request that covers only the sockets that are attached to it later.
    pub fn new(flowspec: Flowspec) -> Self {
        Self::from_demand(flowspec.into())
    }

    /// A cap: best effort, up to `limit`. It promises nothing, so no full link refuses it.
    pub fn cap(limit: Rate) -> Self {
        Self::from_demand(Demand::unreserved(Treatment::BestEffort, Some(limit)))
    }

    /// Background service: it takes what best effort leaves, and promises nothing.
    pub fn background() -> Self {
        Self::from_demand(Demand::unreserved(Treatment::Background, None))
    }

    /// For the `qos` command, which has checked its options.
    #[doc(hidden)]
    pub fn from_demand(demand: Demand) -> Self {
        Self {
            demand,
            incoming: false,
            watches_sockets: false,
            key: 0,
            flows: Vec::new(),
            socket_flows: Vec::new(),
            who: None,
            attached: false,
            pid_cgroup: String::new(),
            hand_over: false,
            interface: String::new(),
            name: String::new(),
        }
    }

    /// Guaranteed service: asks for a delay bound of `delay` at most. A refusal names the lowest
    /// that could be had. The condition stays through changes.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.demand.delay = Delay::AtMost(delay);
        self
    }

    /// Holds its traffic to `limit`, which is a ceiling for controlled load and for background.
    pub fn limit(mut self, limit: Rate) -> Self {
        self.demand.limit = Some(limit);
        self
    }

    /// When a link has no room for two reservations, the higher priority wins. The default is 0.
    pub fn priority(mut self, priority: u8) -> Self {
        self.demand.priority = priority;
        self
    }

    /// Lets its rate shrink to `rate`, for a higher priority or a shrunken link, before it is
    /// suspended. Each new rate comes as an [`Event::Changed`].
    pub fn min_rate(mut self, rate: Rate) -> Self {
        self.demand.min_rate = Some(rate);
        self
    }

    /// Covers what arrives: the packets of its flows, or those for [`Self::who`]. The manager
    /// must have a download bandwidth for the interface.
    pub fn incoming(mut self) -> Self {
        self.incoming = true;
        self
    }

    /// Adds [`Event::Connected`] and [`Event::Disconnected`] to its events, for each TCP or UDP
    /// socket of this host that it covers, whichever process has it. The manager looks ten times a
    /// second, so a shorter connection may go untold.
    pub fn watch_sockets(mut self) -> Self {
        self.watches_sockets = true;
        self
    }

    /// Leaves the burst to the manager, which chooses one that suits the rate and the
    /// [delay](Self::delay). The grant shows it.
    pub fn any_burst(mut self) -> Self {
        self.demand.burst_is_default = true;
        self
    }

    /// Also covers every packet of `flow`, whoever sends or forwards it. For an ordinary user it
    /// covers only what that user's own sockets send.
    pub fn flow(self, flow: Flow) -> Self {
        self.pattern(flow.into())
    }

    /// The same for a flow with prefixes, port ranges, or any protocol.
    ///
    /// ```
    /// use libqos::{EndpointPattern, FlowPattern, Flowspec, Protocol, Rate, Request};
    ///
    /// let phones: EndpointPattern = "192.0.2.0/24:10000-20000".parse()?;
    /// let request = Request::new(Flowspec::guaranteed(Rate::from_mbit(2)))
    ///     .pattern(FlowPattern::new(Protocol::UDP, EndpointPattern::ANY, phones));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pattern(mut self, pattern: FlowPattern) -> Self {
        self.flows.push(pattern);
        self
    }

    /// Also covers the flow of `socket`, if that is connected: the one that it sends, or with
    /// [`Self::incoming`] the one that it receives.
    pub fn flow_of(mut self, socket: impl AsFd) -> Self {
        let socket = Description::of(socket.as_fd().as_raw_fd());
        let flow = socket.and_then(|socket| Some(socket.flow(socket.peer?)));
        let flow = flow.map(FlowPattern::from);
        self.flows.extend(flow);
        self.socket_flows.extend(flow);
        self
    }

    /// Covers all that `who` sends, or with flows only their packets of those. An ordinary user
    /// may name only a process, a cgroup or a unit of their own.
    ///
    /// For [`Who::Pid`] this process moves the other to a cgroup and tags its open sockets, and a
    /// thread watches those until the reservation ends.
    pub fn who(mut self, who: Who) -> Self {
        self.who = Some(who);
        self
    }

    /// Narrows its flows to the sockets that are attached to it, and those sockets to its flows.
    pub fn only_attached(mut self) -> Self {
        self.attached = true;
        self
    }

    /// With [`Who::Cgroup`]: if this process ends without dropping the reservation, that stays
    /// until the cgroup has no process.
    pub fn hand_over(mut self) -> Self {
        self.hand_over = true;
        self
    }

    fn senders(&self) -> Option<v1::Senders> {
        let senders = v1::Senders {
            attached: self.attached,
            pid_cgroup: self.pid_cgroup.clone(),
            hand_over: self.hand_over,
            ..v1::Senders::of(self.who.as_ref())
        };
        Some(senders).filter(|senders| *senders != v1::Senders::default())
    }

    /// Puts it on this interface. By default it follows the route of its first flow, or is on
    /// the only managed interface.
    pub fn interface(mut self, name: impl Into<String>) -> Self {
        self.interface = name.into();
        self
    }

    /// Labels it in `qos status`, with up to 64 bytes.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Asks.
    pub fn reserve(mut self) -> Result<Reservation, Error> {
        let direction = Direction::from_incoming(self.incoming);
        for flow in self
            .flows
            .iter_mut()
            .filter(|flow| self.socket_flows.contains(flow))
        {
            *flow = direction.outward(flow);
        }
        self.key = RandomState::new().hash_one(());
        let mut adoption = None;
        if let Some(Who::Pid(pid)) = self.who {
            let adopted = adoption.insert(Adoption::new(pid).map_err(process::failure)?);
            let cgroup = adopted.cgroup().map(ToString::to_string);
            self.pid_cgroup = cgroup.unwrap_or_default();
            self.attached = true;
        }
        let owner = Owner::start(Keeper::start(self), |keeper| Box::pin(keeper.delete()))?;
        if let Some(adoption) = adoption {
            let tagger = Tagger::start(adoption, owner.keeper.clone())?;
            owner.keeper.hold(tagger);
        }
        Ok(Reservation(owner))
    }
}

/// What a reservation has.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// Its number. A restart of the manager changes it.
    pub handle: Handle,
    /// The interface.
    pub interface: String,
    /// As installed, with the rate that is in force and its sizes fitted to the link. It means
    /// nothing unless [`Self::is_reserved`].
    pub flowspec: Flowspec,
    /// The rate that was asked for, while an elastic reservation has less.
    pub shrunk_from: Option<Rate>,
    /// The higher wins when there is no room for both.
    pub priority: u8,
    /// Whether bandwidth is set aside for it. A cap and background service have none.
    pub is_reserved: bool,
    /// Whether it has background service.
    pub is_background: bool,
    /// The most that it may send.
    pub limit: Option<Rate>,
    /// Whether it covers what arrives.
    pub is_incoming: bool,
    /// Guaranteed service only: the most that a conformant packet queues on this host.
    pub delay_bound: Option<Duration>,
    /// The size of its pool.
    pub pool: Bytes,
    /// Why it is out of force, if it is.
    pub suspended: Option<String>,
    /// Why it has no sender now, as when its unit is not running. It keeps its bandwidth.
    pub waiting: Option<String>,
    /// Which of its senders' packets are known to pass it by, and the mend.
    pub uncovered: Option<String>,
    /// Packets sent under it. Only [`Reservation::query`] fills in this and the next four.
    pub sent_packets: u64,
    /// Their size.
    pub sent_bytes: u64,
    /// Packets dropped because the pool was full.
    pub dropped_packets: u64,
    /// Packets that were sent as best effort, being past the Tspec.
    pub demoted_packets: u64,
    /// Packets that wait in the pool.
    pub backlog_packets: u64,
}

/// What the manager holds a reservation to be asking for. One of the first release does not say.
fn requested(message: &v1::Reservation) -> Option<Demand> {
    Demand::try_from(message.requested?).ok()
}

impl Grant {
    /// The token rate that a sender can count on now. It is zero if the reservation is out of
    /// force, or promises nothing.
    pub fn rate(&self) -> Rate {
        if self.is_reserved && self.suspended.is_none() {
            self.flowspec.tspec().rate
        } else {
            Rate::ZERO
        }
    }

    fn from_message(message: v1::Reservation) -> Result<Self, Error> {
        let counters = message.counters.unwrap_or_default();
        let installed = Demand::try_from(message.flowspec.unwrap_or_default());
        let installed = installed.map_err(Error::from_status)?;
        let requested = requested(&message).map(|demand| demand.reserved_rate());
        Ok(Self {
            handle: Handle(message.handle),
            shrunk_from: requested.filter(|rate| *rate > installed.reserved_rate()),
            priority: installed.priority,
            interface: message.interface,
            flowspec: installed.flowspec,
            is_reserved: installed.treatment.is_reserved(),
            is_background: installed.treatment == Treatment::Background,
            limit: installed.limit,
            is_incoming: message.incoming,
            delay_bound: Some(Duration::from_micros(message.delay_bound_us))
                .filter(|bound| !bound.is_zero()),
            pool: Bytes::new(message.pool_bytes),
            suspended: Some(message.suspended).filter(|why| !why.is_empty()),
            waiting: Some(message.waiting).filter(|why| !why.is_empty()),
            uncovered: Some(message.uncovered).filter(|why| !why.is_empty()),
            sent_packets: counters.sent_packets,
            sent_bytes: counters.sent_bytes,
            dropped_packets: counters.dropped_packets,
            demoted_packets: counters.demoted_packets.unwrap_or(0),
            backlog_packets: counters.backlog_packets,
        })
    }
}

/// What happens to a reservation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It has been modified, has moved, or has another rate, another delay bound or other senders.
    Changed(Grant),
    /// It is out of force for now, for this reason. Its traffic is best effort.
    Suspended(String),
    /// It is in force again.
    Resumed(Grant),
    /// Somebody has deleted it, for this reason. It does not come back.
    Ended(String),
    /// Its health is another state. It comes only after [`Reservation::watch_health`].
    Health(Health),
    /// A socket that it covers is connected, and sends this flow. It comes only after
    /// [`Request::watch_sockets`].
    Connected(Flow),
    /// That socket is closed, or has another peer or none. The reservation stays.
    Disconnected(Flow),
}

/// A reservation. It ends when its last clone and its last socket are dropped, or its process ends.
#[derive(Debug, Clone)]
pub struct Reservation(Arc<Owner<Keeper>>);

impl Reservation {
    /// What it had at its last change.
    pub fn grant(&self) -> Grant {
        self.0.keeper.grant()
    }

    /// Asks the manager what it has, and what it has sent.
    pub fn query(&self) -> Result<Grant, Error> {
        self.0.background.run(self.0.keeper.clone().query())
    }

    /// Changes it, with no packet lost. A refusal leaves it as it was.
    pub fn modify(&self, flowspec: Flowspec) -> Result<Grant, Error> {
        self.modify_demand(self.0.keeper.demand().with_flowspec(flowspec))
    }

    /// The same for all that `request` asks of the link: its service, rates, delay, limit and
    /// priority. Which packets it covers, and its name, stay as they are.
    pub fn modify_to(&self, request: &Request) -> Result<Grant, Error> {
        self.modify_demand(request.demand)
    }

    fn modify_demand(&self, demand: Demand) -> Result<Grant, Error> {
        self.0.background.run(self.0.keeper.clone().modify(demand))
    }

    /// Puts a TCP or UDP socket under it. All its sockets share one rate, across `fork` too.
    pub fn attach<S: AsFd>(&self, socket: S, shaping: Shaping) -> Result<Socket<S>, Error> {
        Socket::new(
            socket,
            shaping,
            &self.0.keeper.budget,
            Holder::Local(self.clone()),
        )
    }

    /// Its health, as the manager last told it. One that is out of force is broken.
    pub fn health(&self) -> Health {
        self.0.keeper.health()
    }

    /// Adds [`Event::Health`] to its events from now on, and at once if it is not idle.
    pub fn watch_health(&self) {
        self.0.keeper.watch_health();
    }

    /// What has happened to it.
    pub fn events(&self) -> &Events<Event> {
        &self.0.keeper.events
    }
}
