//! What happens in an RSVP session.

use std::time::Duration;

use intserv::{Endpoint, Flowspec, Tspec};
use qos_proto::v1::{self, rsvp_event::Kind};

/// The kinds of [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// To a receiver: a sender is new or has changed.
    Path,
    /// To a receiver: a sender has gone.
    PathGone,
    /// To a receiver: its request is in place on every hop.
    Confirmed,
    /// To a sender: a reservation is in place on every hop, or has changed.
    Reserved,
    /// To a sender: the reservation has gone. It returns when a receiver's request does.
    Unreserved,
    /// A hop has refused the request. It is tried again at each refresh.
    Refused,
    /// Some other error. The sender or the request stays.
    Error,
    /// rsvpd has stopped. The session is opened again when it is back.
    Disconnected,
}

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
    /// For `Confirmed` with guaranteed service: the end-to-end delay bound.
    pub delay_bound: Option<Duration>,
    /// For a failure: the code and the value of RFC 2205, appendix B.
    pub code: Option<(u8, u16)>,
    /// For a failure: where and why, in words.
    pub message: String,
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
        }
    }

    pub(super) fn from_message(message: v1::RsvpEvent) -> Option<Self> {
        let kind = match message.kind() {
            Kind::Path => EventKind::Path,
            Kind::PathGone => EventKind::PathGone,
            Kind::Confirmed => EventKind::Confirmed,
            Kind::Reserved => EventKind::Reserved,
            Kind::Unreserved => EventKind::Unreserved,
            Kind::PathError | Kind::ResvError if message.error.as_ref()?.refused => {
                EventKind::Refused
            }
            Kind::PathError | Kind::ResvError => EventKind::Error,
            Kind::Unspecified => return None,
        };
        Some(Self {
            kind,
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
            code: message
                .error
                .as_ref()
                .map(|error| (error.code as u8, error.value as u16)),
            message: message.error.map(|error| error.message).unwrap_or_default(),
        })
    }
}
