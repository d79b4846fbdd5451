//! Whose packets a reservation covers.

use intserv::{FlowPattern, Who};

use crate::{Selector, Sender};

/// The senders that a request names. The default is anybody.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Senders {
    /// As the owner named them.
    pub who: Option<Who>,
    /// Whether the sockets that are attached to the reservation are among them.
    pub attached: bool,
    /// The cgroup that the owner has moved a [`Who::Pid`] to.
    pub pid_cgroup: Option<String>,
    /// Whether the reservation outlasts its connection, to follow its cgroup or namespace.
    pub hand_over: bool,
    /// What the driver last made of `who`.
    pub found: Found,
}

/// What a [`Who`] stands for at one time.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Found {
    /// What the classifier knows it by.
    pub sender: Option<Sender>,
    /// Why that can match nothing at present.
    pub waiting: Option<String>,
}

impl Senders {
    /// Whether it names nobody in particular.
    pub fn is_anybody(&self) -> bool {
        self.who.is_none() && !self.attached
    }

    /// Their packets of `flows`, or with no flow all their packets.
    pub(crate) fn selectors(&self, flows: &[FlowPattern]) -> Vec<Selector> {
        if self.is_anybody() {
            return flows.iter().map(|&flow| flow.into()).collect();
        }
        if flows.is_empty() {
            // A tag needs no selector to catch all that its socket sends.
            return self.found.sender.map(Selector::from).into_iter().collect();
        }
        let tagged = self.attached.then_some(Sender::Tagged);
        let of = |sender| flows.iter().map(move |&flow| Selector { sender, flow });
        let senders = self.found.sender.into_iter().chain(tagged);
        senders.flat_map(of).collect()
    }
}
