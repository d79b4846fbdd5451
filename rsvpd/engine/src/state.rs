//! What a node keeps for one session. A router may hold 100,000, so what is usual is held in
//! place, and what is rare costs one pointer.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
};

use intserv::{Flow, Flowspec, Handle, Time, Tspec};
use rsvp_wire::{Adspec, ErrorSpec, Hop, MessageId, Object, Sender, Session, Style};
use smallvec::SmallVec;
use thin_vec::ThinVec;

use crate::{ClientId, Usage, charge::Payment, table::Slot};

/// Stands for the interface to this host's own receivers.
pub const LOCAL: u32 = 0;

/// Whom some state comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Origin {
    Client(ClientId),
    Neighbor(Hop),
}

impl Origin {
    pub fn hop(self) -> Option<Hop> {
        match self {
            Self::Client(_) => None,
            Self::Neighbor(hop) => Some(hop),
        }
    }

    pub fn is(self, address: IpAddr) -> bool {
        self.hop().is_some_and(|hop| hop.address == address)
    }
}

/// How a neighbour keeps some state alive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lease {
    pub expires: Time,
    pub millis: u32,
    pub id: Option<MessageId>,
}

impl Lease {
    pub const FOREVER: Self = Self {
        expires: Time::MAX,
        millis: 0,
        id: None,
    };

    pub fn renew(&mut self, now: Time) {
        self.expires = now + std::time::Duration::from_millis(self.millis.into());
    }

    /// Whether a message called `id` was overtaken by the one that this came from.
    pub fn outdates(&self, id: Option<MessageId>) -> bool {
        id.zip(self.id).is_some_and(|(new, old)| new.precedes(old))
    }
}

/// What a Path said.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathTerms {
    pub origin: Origin,
    pub incoming: u32,
    pub tspec: Tspec,
    pub adspec: Option<Adspec>,
    /// The TTL to send it on with.
    pub ttl: u8,
    pub non_rsvp: bool,
    pub opaque: ThinVec<Object>,
}

/// A path state block.
#[derive(Debug)]
pub struct Path {
    pub sender: Sender,
    pub terms: PathTerms,
    pub lease: Lease,
    pub outgoing: SmallVec<[u32; 4]>,
    /// What failed upstream, and until when that counts.
    pub blockade: Option<Box<(Flowspec, Time)>>,
    /// For a local sender: a digest of the reservation that it was last told of.
    pub reported: u64,
}

/// What a Resv asked for, for one sender in FF.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ask {
    pub style: Style,
    pub flowspec: Flowspec,
    /// In order.
    pub senders: SmallVec<[Sender; 1]>,
    pub rare: Option<Box<RareAsk>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RareAsk {
    pub scope: Option<Vec<IpAddr>>,
    pub opaque: Vec<Object>,
}

impl Ask {
    pub fn scope(&self) -> Option<&Vec<IpAddr>> {
        self.rare.as_ref()?.scope.as_ref()
    }

    /// What sets it apart from the other requests of its origin.
    pub fn distinct(&self) -> Option<Sender> {
        self.senders
            .first()
            .copied()
            .filter(|_| self.style == Style::Fixed)
    }

    pub fn selects(&self, sender: Sender) -> bool {
        match self.style {
            Style::Wildcard => self
                .scope()
                .is_none_or(|scope| scope.contains(&sender.address)),
            _ => self.senders.binary_search(&sender).is_ok(),
        }
    }
}

/// What this node has made of a request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Grant {
    Nothing,
    AsAsked,
    /// A change is pending or has failed, and this still stands.
    Earlier(Box<Flowspec>),
}

/// A reservation state block.
#[derive(Debug)]
pub struct Resv {
    pub origin: Origin,
    pub interface: u32,
    pub ask: Ask,
    pub lease: Lease,
    pub grant: Grant,
    /// What it counts for against its neighbour's limits.
    pub charged: Usage,
    /// Traffic control is to be tried.
    pub untried: bool,
    pub problem: Option<Box<ErrorSpec>>,
    /// The receiver that wants a confirmation.
    pub confirm: Option<Box<IpAddr>>,
    /// For a local receiver: it has had no confirmation since it asked, or since an error.
    pub unconfirmed: bool,
}

impl Resv {
    pub fn new(origin: Origin, interface: u32, ask: Ask, lease: Lease) -> Self {
        Self {
            origin,
            interface,
            ask,
            lease,
            grant: Grant::Nothing,
            charged: Usage::ZERO,
            untried: true,
            problem: None,
            confirm: None,
            unconfirmed: false,
        }
    }

    pub fn granted(&self) -> Option<Flowspec> {
        match &self.grant {
            Grant::Nothing => None,
            Grant::AsAsked => Some(self.ask.flowspec),
            Grant::Earlier(flowspec) => Some(**flowspec),
        }
    }

    pub fn change(&mut self, ask: Ask) {
        if ask != self.ask {
            self.grant = self
                .granted()
                .map_or(Grant::Nothing, |old| Grant::Earlier(old.into()));
            (self.ask, self.untried) = (ask, true);
        }
    }

    pub fn covers(&self, path: &Path) -> bool {
        path.outgoing.contains(&self.interface) && self.ask.selects(path.sender)
    }

    /// The reservations with the same group share one place in traffic control.
    pub fn group(&self) -> Group {
        (self.interface, self.ask.distinct())
    }
}

pub type Group = (u32, Option<Sender>);

/// A traffic control state block.
#[derive(Debug)]
pub struct Install {
    pub group: Group,
    pub handle: Option<Handle>,
    /// Digests of what is installed, and of the last change that was denied.
    pub digest: u64,
    pub denied: u64,
    /// What it matches, if it is shared. Otherwise the group names its one sender.
    pub flows: ThinVec<Flow>,
    /// Those of its senders that have a quota.
    pub payments: ThinVec<Payment>,
}

/// Which message an advert is.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Path {
        sender: Sender,
        via: IpAddr,
    },
    Resv {
        hop: Hop,
        style: Style,
        distinct: Option<Sender>,
    },
}

impl Topic {
    /// The RSVP node that is expected to get it.
    pub fn neighbor(&self) -> IpAddr {
        match self {
            Self::Path { via, .. } => *via,
            Self::Resv { hop, .. } => hop.address,
        }
    }
}

/// A Path or a Resv that this node keeps sending.
#[derive(Debug)]
pub struct Advert {
    pub topic: Topic,
    pub interface: u32,
    pub digest: u64,
    /// Its message number, once it has been sent with one.
    pub id: Option<u32>,
    pub acked: bool,
    /// Quick repeats that are still to come.
    pub repeats: u8,
    /// A Path whose route has moved: when it is due, it is torn down.
    pub retiring: bool,
    /// Each copy asks for a confirmation, so no summary can stand in for it.
    pub awaited: bool,
    pub due: Time,
    /// SE only: the senders that it names.
    pub senders: ThinVec<Sender>,
}

#[derive(Debug)]
pub struct State {
    pub session: Session,
    pub slot: Slot,
    pub paths: Vec<Path>,
    pub resvs: Vec<Resv>,
    pub installs: Vec<Install>,
    pub adverts: Vec<Advert>,
    /// Its entry in the node's timers.
    pub wake: Time,
    /// The host has changed since the last pass.
    pub stale: bool,
    pub last_error: Option<Box<ErrorSpec>>,
}

impl State {
    pub fn new(session: Session, slot: Slot) -> Self {
        Self {
            session,
            slot,
            paths: Vec::new(),
            resvs: Vec::new(),
            installs: Vec::new(),
            adverts: Vec::new(),
            wake: Time::MAX,
            stale: false,
            last_error: None,
        }
    }

    pub fn path(&self, sender: Sender) -> Option<&Path> {
        self.paths.iter().find(|path| path.sender == sender)
    }

    /// The style that the session's reservations have.
    pub fn style(&self) -> Option<Style> {
        let counts = |resv: &&Resv| resv.interface != LOCAL || resv.grant != Grant::Nothing;
        self.resvs.iter().find(counts).map(|resv| resv.ask.style)
    }

    /// Each lease, with its neighbour and what that is charged for it.
    pub fn leases(&self) -> impl Iterator<Item = (IpAddr, Lease, Usage)> {
        let paths = self
            .paths
            .iter()
            .map(|path| (path.terms.origin, path.lease, Usage::ZERO));
        let resvs = self
            .resvs
            .iter()
            .map(|resv| (resv.origin, resv.lease, resv.charged));
        paths
            .chain(resvs)
            .filter_map(|(origin, lease, charged)| Some((origin.hop()?.address, lease, charged)))
    }

    /// When the first lease or blockade ends.
    pub fn next_expiry(&self) -> Time {
        let leases = self.leases().map(|(_, lease, _)| lease.expires);
        let blockades = self
            .paths
            .iter()
            .filter_map(|path| path.blockade.as_ref().map(|b| b.1));
        leases.chain(blockades).min().unwrap_or(Time::MAX)
    }

    pub fn next_wake(&self) -> Time {
        self.adverts
            .iter()
            .map(|advert| advert.due)
            .fold(self.next_expiry(), Time::min)
    }
}

/// Adds to a list that usually has one or two items, without the room for four that `push` makes.
pub fn push_exact<T>(list: &mut Vec<T>, item: T) -> &mut T {
    if list.len() < 2 {
        list.reserve_exact(1);
    }
    list.push_mut(item)
}

/// Stands in for a value that only has to be compared with a later one. It is never 0.
pub fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish().max(1)
}
