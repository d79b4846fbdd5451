//! Between a [`Who`] and its message.

use intserv::Who;

use crate::v1::{self, senders};

impl v1::Senders {
    /// The message that names `who`, and no more.
    pub fn of(who: Option<&Who>) -> Self {
        let who = who.cloned().and_then(|who| match who {
            Who::Pid(pid) => Some(senders::Who::Pid(pid)),
            Who::Unit(name) => Some(senders::Who::Unit(name)),
            Who::Cgroup(path) => Some(senders::Who::Cgroup(path)),
            Who::Netns(name) => Some(senders::Who::Netns(name)),
            _ => None,
        });
        Self {
            who,
            ..Self::default()
        }
    }

    /// Whom it names. That may not be valid.
    pub fn named(&self) -> Option<Who> {
        Some(match self.who.clone()? {
            senders::Who::Pid(pid) => Who::Pid(pid),
            senders::Who::Unit(name) => Who::Unit(name),
            senders::Who::Cgroup(path) => Who::Cgroup(path),
            senders::Who::Netns(name) => Who::Netns(name),
        })
    }
}
