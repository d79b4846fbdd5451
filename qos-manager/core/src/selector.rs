//! Which packets a reservation catches.

use intserv::{Flow, FlowPattern};

/// Who sends a packet. Of two selectors that match it, the later kind of sender wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sender {
    /// This host, or any whose packets it routes or bridges.
    Anybody,
    /// The sockets of this network namespace that the user with this id has opened.
    User(u32),
    /// Another network namespace: what enters from it by a veth, be that routed or a bridge's
    /// port. Veths that come later are followed.
    ///
    /// The number is the id that this namespace knows it by. The kernel gives that out again when
    /// the namespace has ended, so hold the namespace open, or drop the selector when it ends.
    Namespace(u32),
    /// The sockets of this network namespace that belong to a cgroup v2 or to its descendants.
    /// A deeper cgroup wins. A socket stays in the cgroup that its process was in when it was
    /// made, even if the process moves.
    Cgroup {
        /// How far it is below the root of the manager's cgroup namespace, which is level 0.
        level: u8,
        /// The inode number of its directory. A cgroup that is made again has a new one.
        id: u64,
    },
    /// The sockets that have the reservation's own tag as their `SO_PRIORITY`. A reservation
    /// catches all that those send, unless it has such a selector: then they send the rest as
    /// if they had no tag. A tag that a cgroup's eBPF program sets comes too late to be narrowed.
    Tagged,
}

/// The packets of one flow from one sender.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Selector {
    /// Who sends them.
    pub sender: Sender,
    /// [`FlowPattern::ANY`] for all that the sender sends.
    pub flow: FlowPattern,
}

impl Selector {
    /// What it means for a reservation of `user`'s, if that is an ordinary user: anybody is then
    /// that user's own sockets.
    pub fn confined_to(self, user: Option<u32>) -> Self {
        match (self.sender, user) {
            (Sender::Anybody, Some(uid)) => Self {
                sender: Sender::User(uid),
                ..self
            },
            _ => self,
        }
    }

    /// Whether it is sure to match every packet that another reservation's selector does.
    pub(crate) fn contains(&self, other: &Self) -> bool {
        let is_same_sender = self.sender == other.sender && self.sender != Sender::Tagged;
        (self.sender == Sender::Anybody || is_same_sender) && self.flow.contains(&other.flow)
    }

    /// The flow that says all that this does, if a plain one can.
    pub fn plain_flow(&self) -> Option<Flow> {
        self.flow.exact().filter(|_| self.sender == Sender::Anybody)
    }

    /// Whether it may match packets that have no socket on this host.
    pub fn may_be_forwarded(&self) -> bool {
        matches!(self.sender, Sender::Anybody | Sender::Namespace(_))
    }
}

/// Whether `privileged` selectors leave one of an ordinary user's nothing to match.
pub(crate) fn overrules(privileged: &[Selector], ordinary: &[Selector]) -> bool {
    let is_covered = |loser| privileged.iter().any(|winner| winner.contains(loser));
    ordinary.iter().any(is_covered)
}

impl From<FlowPattern> for Selector {
    fn from(flow: FlowPattern) -> Self {
        Self {
            sender: Sender::Anybody,
            flow,
        }
    }
}

impl From<Sender> for Selector {
    fn from(sender: Sender) -> Self {
        Self {
            sender,
            flow: FlowPattern::ANY,
        }
    }
}
