//! What a node keeps for one session. A router may hold 100,000, so what is usual is held in
//! place, and what is rare costs one pointer.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
    num::NonZeroU32,
    time::Duration,
};

use intserv::{Flow, Flowspec, Handle, Rate, Time, Tspec};
use rsvp_wire::{Adspec, ErrorSpec, Hop, MessageId, Object, Report, Sender, Session, Style};
use smallvec::SmallVec;
use thin_vec::ThinVec;

use crate::{ClientId, Shortfall, Usage, charge::Payment, health::Watch, table::Slot};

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
        self.expires = now + self.life();
    }

    fn life(&self) -> Duration {
        Duration::from_millis(self.millis.into())
    }

    /// When it was last refreshed.
    pub fn renewed(&self) -> Time {
        self.expires - self.life()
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
    /// The IP source that it came with, if a NAT has made that differ from the sender's address.
    pub translated: Option<Box<IpAddr>>,
    pub opaque: ThinVec<Object>,
}

/// A path state block.
#[derive(Debug)]
pub struct Path {
    pub sender: Sender,
    pub terms: PathTerms,
    pub lease: Lease,
    pub outgoing: SmallVec<[u32; 4]>,
    pub rare: Option<Box<RarePath>>,
    /// The hops in the ADSPEC that was last sent on.
    pub hops_sent: u8,
    /// Unicast: no router lies between this node and the destination.
    pub is_last_hop: bool,
    /// The data may leave by another route than `outgoing`.
    pub is_route_uncertain: bool,
    /// The previous hop has answered a Resv by saying that it lacks this state.
    pub is_missing_upstream: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct RarePath {
    /// For a local sender: a digest of the reservation that it was last told of.
    pub reported: u64,
    /// For a local sender: the rank of the health that it was last told of.
    pub told_health: u8,
    /// What failed upstream, and until when that counts.
    pub blockade: Option<Box<(Flowspec, Time)>>,
    /// The receiver has declined it, so no proxy is to answer until then.
    pub declined_until: Option<Time>,
}

impl Path {
    pub fn blockade(&self) -> Option<&Flowspec> {
        let (failed, _) = self.rare.as_ref()?.blockade.as_deref()?;
        Some(failed)
    }

    pub fn is_declined(&self) -> bool {
        (self.rare.as_ref()).is_some_and(|one| one.declined_until.is_some())
    }

    pub fn edit<T>(&mut self, change: impl FnOnce(&mut RarePath) -> T) -> T {
        let result = change(self.rare.get_or_insert_default());
        self.rare.take_if(|rare| **rare == RarePath::default());
        result
    }

    /// The source address that its data has here.
    pub fn source(&self) -> IpAddr {
        let translated = self.terms.translated.as_deref();
        translated.copied().unwrap_or(self.sender.address)
    }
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
    pub older_filters: Vec<OlderFilter>,
}

/// A sender that an earlier SE Resv named, and the latest did not. It keeps a timer of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OlderFilter {
    pub sender: Sender,
    pub lease: Lease,
}

impl RareAsk {
    /// `None` if there is nothing in it.
    pub fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
    }
}

impl Ask {
    pub fn opaque(&self) -> &[Object] {
        self.rare.as_ref().map_or(&[], |rare| &rare.opaque)
    }

    pub fn older_filters(&self) -> &[OlderFilter] {
        self.rare.as_ref().map_or(&[], |rare| &rare.older_filters)
    }

    /// Takes senders out, and says whether there were any.
    pub fn remove_senders(&mut self, gone: &[Sender]) -> bool {
        let before = self.senders.len();
        self.senders.retain(|sender| !gone.contains(sender));
        if let Some(mut rare) = self.rare.take() {
            rare.older_filters
                .retain(|filter| !gone.contains(&filter.sender));
            self.rare = rare.boxed();
        }
        self.senders.len() < before
    }

    /// Whether it asks for no bandwidth at all.
    pub fn is_empty(&self) -> bool {
        self.flowspec.rate() == Rate::ZERO
    }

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
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Nothing,
    AsAsked,
    /// A change is pending or has failed, and what was granted before still stands.
    Earlier,
}

/// A reservation state block.
#[derive(Debug)]
pub struct Resv {
    pub origin: Origin,
    pub interface: u32,
    pub ask: Ask,
    pub lease: Lease,
    pub grant: Grant,
    /// What stands, with [`Grant::Earlier`].
    earlier: Option<Box<Flowspec>>,
    /// What it counts for against its neighbour's limits.
    pub charged: Usage,
    /// Traffic control is to be tried.
    pub untried: bool,
    pub problem: Option<Box<ErrorSpec>>,
    /// The receiver that wants a confirmation.
    pub confirm: Option<Box<IpAddr>>,
    /// For a local receiver: it has had no confirmation since it asked, or since an error.
    pub unconfirmed: bool,
    /// For a local receiver: the request is not to be made, and `problem` says why.
    pub is_declined: bool,
    /// What the Resv said of the path. For a local receiver, what that was last told.
    pub report: Option<Report>,
}

impl Resv {
    pub fn new(origin: Origin, interface: u32, ask: Ask, lease: Lease) -> Self {
        Self {
            origin,
            interface,
            ask,
            lease,
            grant: Grant::Nothing,
            earlier: None,
            charged: Usage::ZERO,
            untried: true,
            problem: None,
            confirm: None,
            unconfirmed: false,
            is_declined: false,
            report: None,
        }
    }

    pub fn granted(&self) -> Option<Flowspec> {
        match self.grant {
            Grant::Nothing => None,
            Grant::AsAsked => Some(self.ask.flowspec),
            Grant::Earlier => self.earlier.as_deref().copied(),
        }
    }

    pub fn grant_as_asked(&mut self) {
        self.grant = Grant::AsAsked;
        self.earlier = None;
        self.problem = None;
    }

    pub fn change(&mut self, ask: Ask) {
        if ask != self.ask {
            self.earlier = self.granted().map(Box::new);
            if self.earlier.is_some() {
                self.grant = Grant::Earlier;
            }
            (self.ask, self.untried) = (ask, true);
        }
    }

    /// The lease that keeps one of its senders in it.
    pub fn filter_lease(&self, sender: Sender) -> Lease {
        let mut older = self.ask.older_filters().iter();
        let own = older.find(|filter| filter.sender == sender);
        own.map_or(self.lease, |filter| filter.lease)
    }

    /// Whether this node makes it for a receiver that runs no RSVP.
    pub fn is_proxied(&self) -> bool {
        self.origin.hop().is_none() && self.interface != LOCAL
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
    /// A digest of what is installed.
    pub digest: u64,
    rare: Option<Box<RareInstall>>,
}

#[derive(Debug, Default)]
pub struct RareInstall {
    /// A digest of the last change that was denied.
    pub denied: u64,
    /// What it matches, if it is shared. Otherwise the group names its one sender.
    pub flows: ThinVec<Flow>,
    /// Those of its senders that have a quota.
    pub payments: ThinVec<Payment>,
    pub shortfall: Option<Box<Shortfall>>,
    pub watch: Watch,
}

impl RareInstall {
    fn is_empty(&self) -> bool {
        self.denied == 0
            && self.flows.is_empty()
            && self.payments.is_empty()
            && self.shortfall.is_none()
            && self.watch == Watch::Quiet
    }
}

impl Install {
    pub fn new(group: Group, handle: Option<Handle>, digest: u64, rare: RareInstall) -> Self {
        Self {
            group,
            handle,
            digest,
            rare: (!rare.is_empty()).then(|| rare.into()),
        }
    }

    pub fn edit(&mut self, change: impl FnOnce(&mut RareInstall)) {
        change(self.rare.get_or_insert_default());
        self.rare.take_if(|rare| rare.is_empty());
    }

    pub fn denied(&self) -> u64 {
        self.rare.as_ref().map_or(0, |rare| rare.denied)
    }

    pub fn flows(&self) -> &[Flow] {
        self.rare.as_ref().map_or(&[], |rare| &rare.flows)
    }

    pub fn payments(&self) -> &[Payment] {
        self.rare.as_ref().map_or(&[], |rare| &rare.payments)
    }

    pub fn shortfall(&self) -> Option<&Shortfall> {
        self.rare.as_ref()?.shortfall.as_deref()
    }

    pub fn is_suspended(&self) -> bool {
        self.shortfall().is_some_and(|one| one.in_force.is_none())
    }

    pub fn watch(&self) -> &Watch {
        self.rare.as_ref().map_or(&Watch::Quiet, |rare| &rare.watch)
    }

    pub fn set_watch(&mut self, watch: Watch) {
        if watch != *self.watch() {
            self.edit(|rare| rare.watch = watch);
        }
    }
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
    pub id: Option<NonZeroU32>,
    pub acked: bool,
    /// Quick repeats that are still to come.
    pub repeats: u8,
    /// A Path whose route has moved: when it is due, it is torn down.
    pub retiring: bool,
    /// Each copy asks for a confirmation, so no summary can stand in for it.
    pub awaited: bool,
    /// Its quick repeats brought no acknowledgement.
    pub is_unheeded: bool,
    /// Its next refresh has been put off, which is done once at most.
    pub is_deferred: bool,
    pub due: Time,
    /// SE only: the senders that it names.
    pub senders: ThinVec<Sender>,
}

impl Advert {
    pub fn number(&self) -> Option<u32> {
        self.id.map(NonZeroU32::get)
    }
}

#[derive(Debug)]
pub struct State {
    pub session: Session,
    pub slot: Slot,
    pub paths: Vec<Path>,
    pub resvs: Vec<Resv>,
    pub installs: Vec<Install>,
    pub adverts: Vec<Advert>,
    /// [`Self::next_expiry`], as it was last worked out; refreshes only put that off. It is zero if the
    /// state needs a pass whatever is due.
    pub expiry: Time,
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
            expiry: Time::MAX,
            last_error: None,
        }
    }

    pub fn path(&self, sender: Sender) -> Option<&Path> {
        self.paths.iter().find(|path| path.sender == sender)
    }

    pub fn install(&self, group: Group) -> Option<&Install> {
        self.installs.iter().find(|one| one.group == group)
    }

    /// The style that the session's reservations have. A proxy's gives way to any other.
    pub fn style(&self) -> Option<Style> {
        let counts = |resv: &&Resv| !resv.is_declined && !resv.is_proxied();
        self.resvs.iter().find(counts).map(|resv| resv.ask.style)
    }

    /// Has the failed requests of local receivers tried again, and says whether there are any. They
    /// get no refresh of their own, so each Path stands in for one.
    pub fn retry_own_requests(&mut self) -> bool {
        let own = self
            .resvs
            .iter_mut()
            .filter(|one| one.origin.hop().is_none());
        let mut found = false;
        for resv in own.filter(|resv| resv.problem.is_some()) {
            resv.untried = true;
            found = true;
        }
        found
    }

    /// Each lease, with its neighbour and what that is charged for it.
    pub fn leases(&self) -> impl Iterator<Item = (IpAddr, Lease, Usage)> {
        // What a proxy reserves is charged to the neighbour whose Path called for it.
        let has_proxy = self.resvs.first().is_some_and(Resv::is_proxied);
        let paths = self.paths.iter().map(move |path| {
            let mut proxied = self.resvs.iter().take_while(|_| has_proxy);
            let own = proxied.find(|resv| resv.is_proxied() && resv.ask.selects(path.sender));
            let charged = own.map_or(Usage::ZERO, |resv| resv.charged);
            (path.terms.origin, path.lease, charged)
        });
        let resvs = self
            .resvs
            .iter()
            .map(|resv| (resv.origin, resv.lease, resv.charged));
        paths
            .chain(resvs)
            .filter_map(|(origin, lease, charged)| Some((origin.hop()?.address, lease, charged)))
    }

    /// When the first lease, setback or wait for data ends.
    pub fn next_expiry(&self) -> Time {
        let leases = self.leases().map(|(_, lease, _)| lease.expires);
        let rare = self.paths.iter().filter_map(|path| path.rare.as_ref());
        let setbacks = rare.flat_map(|one| {
            [
                one.blockade.as_deref().map(|&(_, end)| end),
                one.declined_until,
            ]
        });
        let filters = self.resvs.iter().flat_map(|resv| resv.ask.older_filters());
        let filters = filters.map(|filter| filter.lease.expires);
        let waits = self
            .installs
            .iter()
            .filter_map(|one| one.watch().deadline());
        leases
            .chain(waits)
            .chain(setbacks.flatten())
            .chain(filters)
            .min()
            .unwrap_or(Time::MAX)
    }

    pub fn next_advert(&self) -> Time {
        let dues = self.adverts.iter().map(|advert| advert.due);
        dues.min().unwrap_or(Time::MAX)
    }

    /// Its entry in the node's timers.
    pub fn wake(&self) -> Time {
        self.next_advert().min(self.expiry)
    }

    /// Has it looked at again, as after a change of the host.
    pub fn mark_stale(&mut self) {
        self.expiry = Time::ZERO;
    }

    pub fn is_stale(&self) -> bool {
        self.expiry == Time::ZERO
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

#[cfg(test)]
mod tests {
    use super::*;

    /// What glibc's allocator takes for `size` bytes.
    fn allocated(size: usize) -> usize {
        (size + size_of::<usize>()).next_multiple_of(16)
    }

    #[test]
    fn a_routers_session_stays_small() {
        let lists = [
            size_of::<Path>(),
            size_of::<Resv>(),
            size_of::<Install>(),
            2 * size_of::<Advert>(),
        ];
        let total = size_of::<State>() + lists.map(allocated).iter().sum::<usize>();
        assert!(total <= 840, "{total} B, with lists of {lists:?}");
    }
}
