//! What was asked for, by whom, and what came of it.

use std::{cmp::Reverse, collections::HashSet, net::IpAddr};

use intserv::{Demand, Direction, FlowPattern, Handle, Rate, Who};

use crate::{Error, Grant, Refusal, Selector, Senders, Slot};

const MAX_FLOWS: usize = 256;
/// No link has a larger MTU.
const LARGEST_DATAGRAM: u32 = 65_535;

/// What a client or the config asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    /// `None` follows the route.
    pub interface: Option<String>,
    /// Whether it covers what leaves or what arrives.
    pub direction: Direction,
    /// The packets that it covers, besides those that carry its tag.
    pub flows: Vec<FlowPattern>,
    /// Whose packets those are: who sends them, or if they arrive, who receives them.
    pub senders: Senders,
    /// What it asks of the link.
    pub demand: Demand,
    /// The ordinary user whose flows these are, when a privileged owner asks for them.
    pub on_behalf_of: Option<u32>,
    /// A label.
    pub name: String,
    /// The client's own number for it, which outlasts a restart as a handle does not.
    pub key: u64,
}

impl Request {
    /// The address whose route it follows, if it follows one.
    pub fn destination(&self) -> Option<IpAddr> {
        let first = self.flows.first().filter(|_| self.interface.is_none());
        route_key(&self.direction.outward(first?))
    }

    /// Fails if it is not valid, and removes repeated flows.
    pub fn validate(&mut self) -> Result<(), Error> {
        if self.flows.len() > MAX_FLOWS {
            return Err(Error::TooManyFlows(MAX_FLOWS));
        }
        if self.direction == Direction::In {
            self.check_receivers()?;
        }
        let mut seen = HashSet::new();
        self.flows.retain(|flow| seen.insert(*flow));
        // Its sizes are fitted to a link later; any link will do to check the rest.
        let flowspec = self.demand.flowspec;
        let tspec = flowspec.tspec().clamp_to_link(LARGEST_DATAGRAM);
        let fitted = Demand {
            flowspec: flowspec.with_tspec(tspec),
            ..self.demand
        };
        Ok(fitted.validate()?)
    }

    /// A socket that is open already can be known only by what it sends, which may be nothing.
    fn check_receivers(&self) -> Result<(), Refusal> {
        let why = match self.senders.who {
            Some(Who::Pid(_)) => "what arrives for a running process cannot be told from the rest",
            None if self.flows.is_empty() && !self.senders.attached => {
                "this names nothing that arrives"
            }
            _ => return Ok(()),
        };
        Err(Refusal::Senders(format!(
            "{why}: name its flow, its unit or its cgroup, or start it with `qos run --download`"
        )))
    }
}

/// The address whose route stands for a flow's. Of a prefix it is the last, which is nobody's own.
pub fn route_key(flow: &FlowPattern) -> Option<IpAddr> {
    let prefix = flow.to.prefix().filter(|prefix| prefix.prefix_len() > 0);
    prefix.map(|prefix| prefix.broadcast())
}

/// A client's connection, as the kernel names its other end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    /// Numbers the connection, from 1.
    pub connection: u64,
    /// Its user.
    pub uid: u32,
    /// Its process.
    pub pid: u32,
    /// Whether it has no limits, and may see everything.
    pub privileged: bool,
}

impl Owner {
    /// The owner of standing reservations.
    pub const CONFIG: Self = Self {
        connection: 0,
        uid: 0,
        pid: 0,
        privileged: true,
    };

    /// Its user, if that is an ordinary one.
    pub fn user(&self) -> Option<u32> {
        (!self.privileged).then_some(self.uid)
    }

    pub(crate) fn is_visible_to(&self, caller: &Self) -> bool {
        caller.privileged || caller.uid == self.uid
    }
}

/// Whether a reservation's promise is being kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum State {
    /// It is from the config, and has not been tried yet.
    New,
    /// It is admitted and installed.
    InForce,
    /// Its traffic is best effort, for this reason, until it can be admitted again.
    Suspended(Error),
}

/// A request that the manager has taken on.
#[derive(Debug, Clone)]
pub struct Reservation {
    /// Its number for clients.
    pub handle: Handle,
    /// Its number for the engines.
    pub slot: Slot,
    /// Whose it is.
    pub owner: Owner,
    /// What was asked for.
    pub request: Request,
    /// The interface that the request's destination is routed to.
    pub(crate) route: Option<String>,
    /// The request has changed under it, and awaits admission.
    pub(crate) is_stale: bool,
    /// The [link](Direction::link_name) where it is, or last was.
    pub interface: String,
    /// What it has, or last had.
    pub grant: Option<Grant>,
    /// The token rate of that grant, if it is below what the request's demand asks for.
    pub(crate) shrunk_to: Option<Rate>,
    /// Whether it has its grant now.
    pub state: State,
    /// Its connection has ended, and it follows its cgroup.
    pub is_handed_over: bool,
    /// Which of its senders' packets are known to pass it by, and the mend.
    pub uncovered: Option<String>,
}

impl Reservation {
    /// What it has now.
    pub fn grant_in_force(&self) -> Option<&Grant> {
        self.grant.as_ref().filter(|_| self.state == State::InForce)
    }

    /// Whether its grant is for less than it asks.
    pub fn is_shrunk(&self) -> bool {
        self.shrunk_to.is_some()
    }

    /// What its engine holds for it now.
    pub fn session(&self) -> Option<Session> {
        let grant = self.grant_in_force()?;
        Some(self.session_with(grant.clone()))
    }

    /// The ordinary user whose packets it is for, if it is for one's.
    pub fn user(&self) -> Option<u32> {
        self.owner.user().or(self.request.on_behalf_of)
    }

    /// The packets that it covers, besides those that carry its tag.
    pub fn selectors(&self) -> Vec<Selector> {
        let selectors = self
            .request
            .senders
            .selectors(&self.request.flows)
            .into_iter();
        let user = self.user();
        selectors.map(|one| one.confined_to(user)).collect()
    }

    pub(crate) fn priority(&self) -> u8 {
        self.request.demand.priority
    }

    /// Sorts first what has the best right to room: the higher priority, and then the older.
    pub(crate) fn rank(&self) -> (Reverse<u8>, Handle) {
        (Reverse(self.priority()), self.handle)
    }

    /// The token rate that it has or last had, or else the one that it asks for.
    pub(crate) fn rate(&self) -> Rate {
        self.shrunk_to.unwrap_or(*self.request.demand.rates().end())
    }

    /// Why it is suspended, if that is a refusal.
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        match &self.state {
            State::Suspended(Error::Refused(refusal)) => Some(refusal),
            _ => None,
        }
    }

    /// Whether it is suspended for lack of room.
    pub(crate) fn awaits_room(&self) -> bool {
        self.refusal().is_some_and(Refusal::is_lack_of_room)
    }

    /// Replaces its request. The rate that another demand had shrunk to says nothing of this one.
    pub(crate) fn set_request(&mut self, request: Request) {
        if request.demand != self.request.demand {
            self.shrunk_to = None;
        }
        self.request = request;
    }

    pub(crate) fn session_with(&self, grant: Grant) -> Session {
        Session {
            slot: self.slot,
            grant,
            selectors: self.selectors(),
            user: self.user(),
        }
    }
}

/// An admitted reservation, as an engine needs it.
#[derive(Debug, Clone)]
pub struct Session {
    /// Its number, and its packets' tag.
    pub slot: Slot,
    /// What it has.
    pub grant: Grant,
    /// The packets that it covers, besides those that carry its tag.
    pub selectors: Vec<Selector>,
    /// The ordinary user whose it is, if any. Its selectors then rank below all privileged ones.
    pub user: Option<u32>,
}
