//! Reservations along a whole path, with RSVP.
//!
//! A sender declares its traffic, and a receiver asks for the reservation. Neither call waits
//! for the network: what comes of it is told in [`Event`]s.

mod event;
mod keeper;

use std::{os::fd::AsFd, sync::Arc, time::Duration};

pub use event::{Event, EventKind};
use intserv::{Endpoint, Flowspec, Protocol, Rate, Service, Tspec};
use keeper::{Keeper, Role};
use qos_proto::{micros, v1};
use qos_shape::Shaping;

use crate::{Error, ErrorKind, Events, Socket, background::Owner, socket::Holder};

/// How a receiver's reservation is shared among senders.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Style {
    /// FF: one for each named sender.
    #[default]
    Fixed,
    /// SE: one for the named senders together.
    Shared,
    /// WF: one for all senders together.
    Wildcard,
}

impl Style {
    fn number(self) -> i32 {
        i32::from(match self {
            Self::Fixed => v1::Style::FixedFilter,
            Self::Shared => v1::Style::SharedExplicit,
            Self::Wildcard => v1::Style::WildcardFilter,
        })
    }
}

/// How [`Session::accept`] answers each sender. Start from the default and set what you need.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Accept {
    /// The style.
    pub style: Style,
    /// `None`: guaranteed if the sender offers it.
    pub service: Option<Service>,
    /// The end-to-end delay to ask for, which sets the reserved rate.
    pub delay: Option<Duration>,
    /// `None`: what the sender declares.
    pub tspec: Option<Tspec>,
    /// The higher wins when a hop has no room for both. The sender's counts if that is higher.
    pub priority: u8,
}

/// What a sender asks of its path. Start from the default and set what you need.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// A path that is not known to be reserved on every hop is a refusal.
    pub whole_path: bool,
    /// The most that the end-to-end delay bound may be, or else a refusal.
    pub delay: Option<Duration>,
    /// The higher wins when a hop has no room for both. Each router has a ceiling on it.
    pub priority: u8,
    /// What a hop may shrink the rate to, before it preempts the reservation.
    pub min_rate: Option<Rate>,
}

/// This program's part in an RSVP session. When its last clone and socket are dropped, or its
/// process ends, what it held is torn down on every hop.
#[derive(Debug, Clone)]
pub struct Session(Arc<Owner<Keeper>>);

impl Session {
    /// Opens the session of the data that goes to `destination`. A receiver may leave out the
    /// address. For a multicast group, `interface` says where to join and to send.
    pub fn open(
        protocol: Protocol,
        destination: Endpoint,
        interface: Option<&str>,
    ) -> Result<Self, Error> {
        let request = v1::OpenRequest {
            session: Some(v1::Session {
                protocol: protocol.0.into(),
                destination: Some(destination.into()),
            }),
            interface: interface.unwrap_or_default().into(),
            proxy_prefixes: Vec::new(),
        };
        Self::start(request)
    }

    /// Opens a receiver proxy, on a router and as root. [`Session::accept`] then answers the
    /// senders to hosts in `prefixes`, such as `"192.0.2.0/24"`, until such a host answers itself.
    /// `None` is any protocol, or any port.
    pub fn proxy(
        prefixes: &[&str],
        protocol: Option<Protocol>,
        port: Option<u16>,
    ) -> Result<Self, Error> {
        if prefixes.is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "a proxy needs a prefix"));
        }
        Self::start(v1::OpenRequest {
            session: Some(v1::Session {
                protocol: protocol.map_or(0, |protocol| protocol.0.into()),
                destination: Some(Endpoint::new(None, port.unwrap_or(0)).into()),
            }),
            interface: String::new(),
            proxy_prefixes: prefixes.iter().map(|&prefix| prefix.into()).collect(),
        })
    }

    fn start(request: v1::OpenRequest) -> Result<Self, Error> {
        Owner::start(Keeper::start(request), |keeper| Box::pin(keeper.release())).map(Self)
    }

    fn take(&self, role: Role) -> Result<(), Error> {
        self.0.background.run(self.0.keeper.clone().take(role))
    }

    /// Declares what this program sends from `source`, and offers the flowspec's service. With
    /// no source port, that is any port. A second call replaces the first.
    pub fn sender(&self, source: Endpoint, flowspec: Flowspec) -> Result<(), Error> {
        self.sender_with(source, flowspec, Conditions::default())
    }

    /// As [`Session::sender`], with conditions. One that is not met is an [`EventKind::Refused`].
    pub fn sender_with(
        &self,
        source: Endpoint,
        flowspec: Flowspec,
        conditions: Conditions,
    ) -> Result<(), Error> {
        // Rounded down, so that the condition stays met; but 0 would be no condition.
        let whole_micros = |delay: Duration| delay.as_micros().clamp(1, u64::MAX.into()) as u64;
        self.take(Role::Sender(v1::SenderRequest {
            whole_path: conditions.whole_path,
            max_delay_us: conditions.delay.map_or(0, whole_micros),
            priority: conditions.priority.into(),
            min_rate_bps: conditions.min_rate.map_or(0, Rate::bps),
            source: Some(source.into()),
            tspec: Some(flowspec.tspec().into()),
            services: vec![v1::Service::from(flowspec.service()).into()],
            ..Default::default()
        }))?;
        // The pool is the manager's to size; this is what it will come to at least.
        let tspec = flowspec.tspec();
        let buffers = tspec.burst.get() / u64::from(tspec.min_packet.max(1));
        self.0.keeper.budget.page()?.configure(&flowspec, buffers);
        Ok(())
    }

    /// Asks for each flowspec for its senders, now or when they appear. The wildcard style names
    /// none. A second call replaces the first, and an empty one withdraws it.
    pub fn reserve(&self, style: Style, requests: &[(Flowspec, &[Endpoint])]) -> Result<(), Error> {
        let request = |&(flowspec, senders): &(Flowspec, &[Endpoint])| v1::FlowRequest {
            flowspec: Some(flowspec.into()),
            senders: senders.iter().map(|&sender| sender.into()).collect(),
        };
        let requests = requests.iter().map(request).collect();
        self.take(Role::Reserve(v1::ReserveRequest {
            id: 0,
            style: style.number(),
            requests,
            confirm: true,
        }))
    }

    /// Asks for a reservation for every sender that appears. It replaces [`Session::reserve`].
    pub fn accept(&self, how: Accept) -> Result<(), Error> {
        self.take(Role::Accept(v1::AcceptRequest {
            id: 0,
            style: how.style.number(),
            service: how.service.map(|service| v1::Service::from(service).into()),
            delay_us: how.delay.map_or(0, micros),
            tspec: how.tspec.map(Into::into),
            priority: how.priority.into(),
        }))
    }

    /// Shapes a sender's socket to what [`Session::sender`] has declared.
    pub fn attach<S: AsFd>(&self, socket: S, shaping: Shaping) -> Result<Socket<S>, Error> {
        Socket::new(
            socket,
            shaping,
            &self.0.keeper.budget,
            Holder::Rsvp {
                _session: self.clone(),
            },
        )
    }

    /// Adds [`EventKind::Health`] to its events from now on, and at once if it is not idle.
    pub fn watch_health(&self) {
        self.0.keeper.watch_health();
    }

    /// What has happened in the session.
    pub fn events(&self) -> &Events<Event> {
        &self.0.keeper.events
    }
}
