//! What happens in an RSVP session.

use std::{net::IpAddr, time::Duration};

use intserv::{Endpoint, Flowspec, Tspec};
use qos_proto::v1::{self, rsvp_event::Kind};

use crate::Health;

/// The kinds of [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// To a receiver: a sender is new or has changed.
    Path,
    /// To a receiver: a sender has gone.
    PathGone,
    /// To a receiver: its request is in place, or its path has changed. See [`Event::partial`].
    Confirmed,
    /// To a sender: a reservation is in place, or it or its path has changed. See [`Event::partial`].
    Reserved,
    /// To a sender: the reservation has gone. It returns when a receiver's request does.
    Unreserved,
    /// A hop has refused the request. It is tried again at each refresh.
    Refused,
    /// Some other error. The sender or the request stays.
    Error,
    /// rsvpd has stopped. The session is opened again when it is back.
    Disconnected,
    /// To a receiver: a hop has shrunk its reservation. `Confirmed` follows when it is whole again.
    Reduced,
    /// After [`Session::watch_health`](super::Session::watch_health): see [`Event::health`].
    Health,
}

/// The code and the value of ERR_PARTIAL_PREEMPT (RFC 4495).
const PARTIAL_PREEMPTION: (u32, u32) = (2, 102);

/// Something that has happened. Which fields are set depends on its kind.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Its kind.
    pub kind: EventKind,
    /// The senders that it is about; none for the wildcard style.
    pub senders: Vec<Endpoint>,
    /// For `Path`: the sender's traffic.
    pub tspec: Option<Tspec>,
    /// What is reserved, or what failed.
    pub flowspec: Option<Flowspec>,
    /// For `Confirmed` and `Reserved`, with guaranteed service on a whole path: the end-to-end delay bound.
    pub delay_bound: Option<Duration>,
    /// For a failure: the code and the value of RFC 2205, appendix B.
    pub code: Option<(u8, u16)>,
    /// For a failure: where and why, in words.
    pub message: String,
    /// Where the data goes.
    pub destination: Option<Endpoint>,
    /// For `Confirmed` and `Reserved`: the hops that are known to reserve.
    pub hops: u32,
    /// For those too: `None` if every hop does; else why the path is partial, in words.
    pub partial: Option<String>,
    /// For those too: the receiver proxy that asked for the reservation, if one did.
    pub proxy: Option<IpAddr>,
    /// For `Reserved`: a hop has shrunk the rate to that of `flowspec`, until it has room again.
    pub is_reduced: bool,
    /// For `Health`. To a sender: the worst of any hop. To a receiver: that of this host's reservation.
    pub health: Option<Health>,
}

impl Event {
    pub(super) fn new(kind: EventKind, message: String) -> Self {
        Self {
            kind,
            senders: Vec::new(),
            tspec: None,
            flowspec: None,
            delay_bound: None,
            code: None,
            message,
            destination: None,
            hops: 0,
            partial: None,
            proxy: None,
            is_reduced: false,
            health: None,
        }
    }

    pub(super) fn from_message(message: v1::RsvpEvent) -> Option<Self> {
        let code = message.error.as_ref().map(|one| (one.code, one.value));
        let kind = match message.kind() {
            Kind::Path => EventKind::Path,
            Kind::PathGone => EventKind::PathGone,
            Kind::Confirmed => EventKind::Confirmed,
            Kind::Reserved => EventKind::Reserved,
            Kind::Unreserved => EventKind::Unreserved,
            Kind::ResvError if code == Some(PARTIAL_PREEMPTION) => EventKind::Reduced,
            Kind::PathError | Kind::ResvError if message.error.as_ref()?.refused => {
                EventKind::Refused
            }
            Kind::PathError | Kind::ResvError => EventKind::Error,
            Kind::Health => EventKind::Health,
            Kind::Unspecified => return None,
        };
        let health = Health::from_message(message.health(), message.health_cause);
        let coverage = message.coverage.unwrap_or_default();
        let destination = message.session.and_then(|session| session.destination);
        Some(Self {
            kind,
            destination: destination.and_then(|one| one.try_into().ok()),
            hops: coverage.hops,
            partial: Some(coverage.partial).filter(|why| !why.is_empty()),
            proxy: coverage.proxy.parse().ok(),
            is_reduced: coverage.reduced,
            health,
            senders: message
                .senders
                .into_iter()
                .filter_map(|sender| sender.try_into().ok())
                .collect(),
            tspec: message.tspec.map(Into::into),
            flowspec: message
                .flowspec
                .and_then(|flowspec| flowspec.try_into().ok()),
            delay_bound: Some(Duration::from_micros(message.delay_bound_us))
                .filter(|bound| !bound.is_zero()),
            code: code.map(|(code, value)| (code as u8, value as u16)),
            message: message.error.map(|error| error.message).unwrap_or_default(),
        })
    }
}
