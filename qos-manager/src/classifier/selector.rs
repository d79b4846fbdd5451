//! Which packets a reservation catches.

use intserv::FlowPattern;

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
    /// The number is its `Netlink::namespace_id`. The kernel gives that out again when the
    /// namespace has ended, so hold the namespace open, or drop the selector when it ends.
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
