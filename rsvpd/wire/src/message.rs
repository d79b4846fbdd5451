//! Messages as values.

use std::{fmt, net::IpAddr, time::Duration};

use intserv::{Endpoint, Flow, Flowspec, Protocol, Tspec};

use crate::{Adspec, ErrorSpec, Kind, Object};

/// Where a flow goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Session {
    /// The IP protocol.
    pub protocol: Protocol,
    /// Unicast or multicast.
    pub address: IpAddr,
    /// 0 for none.
    pub port: u16,
}

impl Session {
    /// The destination.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::new(Some(self.address), self.port)
    }

    /// The packets that `sender` sends in this session.
    pub fn flow(&self, sender: Sender) -> Flow {
        Flow {
            protocol: self.protocol,
            from: sender.endpoint(),
            to: self.endpoint(),
        }
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.protocol, self.endpoint())
    }
}

/// A SENDER_TEMPLATE or a FILTER_SPEC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sender {
    /// Its address.
    pub address: IpAddr,
    /// 0 for none.
    pub port: u16,
}

impl Sender {
    /// The source of its packets.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::new(Some(self.address), self.port)
    }
}

/// The RSVP node that sent a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// Its address.
    pub address: IpAddr,
    /// The logical interface handle of the upstream node.
    pub interface: u32,
}

/// A reservation style. Its value is the option vector.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Style {
    /// FF: one reservation for each named sender.
    Fixed = 0b01010,
    /// SE: one reservation for the named senders.
    Shared = 0b10010,
    /// WF: one reservation for all senders.
    Wildcard = 0b10001,
}

/// A flowspec and whom it is for: one sender in FF, some in SE, none in WF.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Descriptor {
    /// Absent in a ResvTear, and maybe in an error.
    pub flowspec: Option<Flowspec>,
    /// The filter specs.
    pub senders: Vec<Sender>,
}

/// Names a message among those of one node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct MessageId {
    /// 24 bits that change when the node restarts.
    pub epoch: u32,
    /// It grows with each change of state.
    pub number: u32,
}

impl MessageId {
    /// Whether this was sent before `other` by the same run of a node.
    pub fn precedes(self, other: Self) -> bool {
        self.epoch == other.epoch && other.number.wrapping_sub(self.number).cast_signed() > 0
    }
}

/// An answer to a [`MessageId`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Ack {
    /// The message came.
    Received(MessageId),
    /// An Srefresh named state that is not here.
    Unknown(MessageId),
}

/// Asks for proof of a key's current sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Challenge {
    /// The key, in 48 bits.
    pub key: u64,
    /// What the answer must repeat.
    pub cookie: u64,
}

/// A HELLO REQUEST or a HELLO ACK (RFC 3209, section 5.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Hello {
    /// It is to be answered.
    pub is_request: bool,
    /// A number that changes when its sender restarts.
    pub source_instance: u32,
    /// The last that its sender has heard from the other node, or 0.
    pub destination_instance: u32,
}

/// What is particular to each type of message.
#[allow(missing_docs, reason = "the names of RFC 2205, section 3.1")]
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Body {
    Path {
        session: Session,
        hop: Hop,
        refresh: Duration,
        sender: Sender,
        tspec: Tspec,
        adspec: Option<Adspec>,
    },
    Resv {
        session: Session,
        hop: Hop,
        refresh: Duration,
        confirm: Option<IpAddr>,
        scope: Option<Vec<IpAddr>>,
        style: Style,
        descriptors: Vec<Descriptor>,
    },
    PathErr {
        session: Session,
        error: ErrorSpec,
        sender: Option<Sender>,
        tspec: Option<Tspec>,
    },
    ResvErr {
        session: Session,
        hop: Hop,
        error: ErrorSpec,
        scope: Option<Vec<IpAddr>>,
        style: Style,
        descriptor: Descriptor,
    },
    PathTear {
        session: Session,
        hop: Hop,
        sender: Option<Sender>,
        tspec: Option<Tspec>,
    },
    ResvTear {
        session: Session,
        hop: Hop,
        style: Style,
        senders: Vec<Sender>,
    },
    ResvConf {
        session: Session,
        node: IpAddr,
        receiver: IpAddr,
        style: Style,
        descriptors: Vec<Descriptor>,
    },
    Ack,
    Srefresh(Vec<MessageId>),
    Hello(Hello),
    Challenge(Challenge),
    Response(Challenge),
    /// The answer to a message that was not understood, made of that message's own objects.
    Rejection(Kind, Vec<Object>),
}

impl Body {
    /// The message type.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Path { .. } => Kind::Path,
            Self::Resv { .. } => Kind::Resv,
            Self::PathErr { .. } => Kind::PathErr,
            Self::ResvErr { .. } => Kind::ResvErr,
            Self::PathTear { .. } => Kind::PathTear,
            Self::ResvTear { .. } => Kind::ResvTear,
            Self::ResvConf { .. } => Kind::ResvConf,
            Self::Ack => Kind::Ack,
            Self::Srefresh(_) => Kind::Srefresh,
            Self::Hello(_) => Kind::Hello,
            Self::Challenge(_) => Kind::Challenge,
            Self::Response(_) => Kind::Response,
            Self::Rejection(kind, _) => *kind,
        }
    }
}

/// A message, without its INTEGRITY object.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Message {
    /// Whether its sender can do refresh reduction.
    pub capable: bool,
    /// The IP TTL that it is sent with.
    pub ttl: u8,
    /// Answers to earlier messages.
    pub acks: Vec<Ack>,
    /// Its name, and whether that is to be acknowledged.
    pub id: Option<(MessageId, bool)>,
    /// What it says.
    pub body: Body,
    /// POLICY_DATA, and objects of unknown classes that are to be forwarded.
    pub opaque: Vec<Object>,
}

impl From<Body> for Message {
    fn from(body: Body) -> Self {
        Self {
            capable: false,
            ttl: 64,
            acks: Vec::new(),
            id: None,
            body,
            opaque: Vec::new(),
        }
    }
}
