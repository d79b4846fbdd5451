//! Why a request fails.

use std::{net::IpAddr, time::Duration};

use intserv::{Bytes, FlowPattern, Handle, Rate, Service, SpecError, duration::show};

/// The request is valid, and the link or the quota has no room for it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Refusal {
    #[error(
        "not enough bandwidth on {interface}: asked for {asked}, and {free} is free for {service} service"
    )]
    Bandwidth {
        interface: String,
        service: Service,
        asked: Rate,
        free: Rate,
    },
    #[error(
        "not enough buffer memory on {interface}: asked for {asked}, and {free} is free; lower the \
         burst, raise the smallest packet, or raise `memory` in the manager's config"
    )]
    Memory {
        interface: String,
        asked: Bytes,
        free: Bytes,
    },
    #[error(
        "the lowest delay that {interface} can promise this traffic is {}{}, and {} was asked for: \
         raise the delay, lower the burst, raise the smallest packet, or raise the reserved rate",
        show(*.lowest),
        if *.is_for_quota { ", within this user's `max-rate` under [access]" } else { "" },
        show(*.asked)
    )]
    Delay {
        interface: String,
        asked: Duration,
        lowest: Duration,
        is_for_quota: bool,
    },
    #[error(
        "a delay bound on {interface} would break: its guaranteed flows leave no room for this \
         one; lower the rate or the burst, use controlled load, or raise `delay` in the manager's \
         config"
    )]
    BoundsWouldBreak { interface: String },
    #[error(
        "the burst is {asked}, and {interface} saves up {most} of this rate at most: give that or less"
    )]
    Burst {
        interface: String,
        asked: Bytes,
        most: Bytes,
    },
    #[error("{interface} runs {discipline}, which cannot honour {service} service: {mend}")]
    Service {
        interface: String,
        discipline: &'static str,
        service: Service,
        mend: &'static str,
    },
    #[error("another reservation covers {0} already: `qos status` lists it")]
    Conflict(Box<FlowPattern>),
    #[error(
        "{} shares some packets with another reservation's {}, and is no more specific: make one \
         lie inside the other, or keep them apart",
        .0[0], .0[1]
    )]
    Overlap(Box<[FlowPattern; 2]>),
    #[error(
        "another reservation covers {0} already, and it is root's, which comes first: ask root to \
         narrow it"
    )]
    Overruled(Box<FlowPattern>),
    /// The driver's reason why some of the packets would pass it by, with the mend.
    #[error("{0}")]
    Uncovered(String),
    /// The driver's reason why the senders are not there, or cannot be told from others.
    #[error("{0}")]
    Senders(String),
    /// The driver's reason why it can tell no more packets apart.
    #[error("{0}")]
    TooIntricate(String),
    #[error(
        "over quota: this user already holds {0} reservations; the limit is `max-reservations` under [access]"
    )]
    ReservationQuota(usize),
    #[error(
        "over quota: this user asked for {asked}, and has {free} free; the limit is `max-rate` under [access]"
    )]
    RateQuota { asked: Rate, free: Rate },
    #[error(
        "over quota: with its smallest packet and its delay, this takes as much of the link as \
         {cost} would, and this user has {free} free; raise the one or the other, or `max-rate` \
         under [access]"
    )]
    CostQuota { cost: Rate, free: Rate },
    #[error(
        "over quota: this user asked for {asked} of buffers, and has {free} free; the limit is `max-memory` under [access]"
    )]
    MemoryQuota { asked: Bytes, free: Bytes },
    #[error(
        "over quota: this user asked for priority {asked}, and may have {most} at most; the limit is `max-priority` under [access]"
    )]
    PriorityQuota { asked: u8, most: u8 },
    #[error(
        "preempted on {interface} by a reservation of priority {priority}; it returns when there is room"
    )]
    Preempted { interface: String, priority: u8 },
    #[error("the manager holds {0} reservations, and has room for no more")]
    Full(usize),
    #[error("the manager has no interface: add one to its config")]
    NoInterface,
    #[error(
        "the flow leaves by {0}, which is not managed: start qos-manager with \
         `--interface {0} --bandwidth RATE`, or add it to the config"
    )]
    Unmanaged(String),
    #[error(
        "what arrives by {0} is not managed: start qos-manager with `--interface {0} --bandwidth \
         RATE --download RATE`, or give it `download` in the config"
    )]
    UnmanagedDownload(String),
    /// The driver's reason.
    #[error("{0}")]
    OutOfService(String),
}

impl Refusal {
    /// Whether what other reservations hold of the link may be the cause.
    pub(crate) fn is_lack_of_room(&self) -> bool {
        matches!(
            self,
            Self::Bandwidth { .. }
                | Self::Memory { .. }
                | Self::Delay { .. }
                | Self::BoundsWouldBreak { .. }
                | Self::Preempted { .. }
        )
    }
}

/// Why a request to the [`crate::Manager`] fails. It has then changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error("a reservation may have {0} flows at most")]
    TooManyFlows(usize),
    #[error("there is no interface called {name:?}: use one of {}", .known.join(", "))]
    UnknownInterface { name: String, known: Vec<String> },
    #[error(
        "several interfaces are managed ({}): name one, or give a destination address",
        .0.join(", ")
    )]
    AmbiguousInterface(Vec<String>),
    #[error("there is no route to {0}: add one, or name an interface")]
    NoRoute(IpAddr),
    #[error("there is no reservation {0}")]
    NotFound(Handle),
    #[error("reservation {0} stands in the manager's config: change it there, and reload")]
    Standing(Handle),
    /// The driver's reason.
    #[error("the engine refused: {0}")]
    Install(String),
}

impl Error {
    /// Says that there is no interface `name`, and names some of those that there are.
    pub fn unknown_interface<'a>(name: &str, all: impl IntoIterator<Item = &'a String>) -> Self {
        const SHOWN: usize = 20;
        // The manager's own devices are called `qos`, an interface's index, and their role.
        let is_theirs = |name: &&String| {
            let rest = name.strip_prefix("qos").unwrap_or_default();
            !rest.starts_with(|c: char| c.is_ascii_digit())
        };
        Self::UnknownInterface {
            name: name.into(),
            known: all
                .into_iter()
                .filter(is_theirs)
                .take(SHOWN)
                .cloned()
                .collect(),
        }
    }
}
