//! Finding the senders that a request names, and following them.
//!
//! The packaged manager sees no other process in `/proc`, and may only read the cgroup tree. So
//! all here is learnt from that tree and from netlink. None of it runs on the driver's thread for
//! a client, since users decide how large their part of the tree is.

mod activation;
mod cgroups;
pub mod follow;
pub mod handed_over;
mod namespaces;

use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    os::unix::fs::MetadataExt,
};

use intserv::Who;
use namespaces::Namespaces;
use qos_core::{Found, Refusal, Sender, Senders};
use qos_process::{Cgroup, Hierarchy};
use tonic::Status;

use crate::message;

/// Why senders cannot be covered, or not at present.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is not this user's: name a cgroup or a unit of your own, or use `qos run`")]
    NotTheirs(Who),
    #[error(transparent)]
    Hierarchy(#[from] qos_process::Error),
    #[error("there is no cgroup {0}: `cat /proc/PID/cgroup` shows that of a process")]
    NoCgroup(String),
    #[error("cgroup {0} is the root, or over 255 levels deep: name another, or a flow alone")]
    Level(String),
    #[error(
        "the unit {0} is not running: start it, and give its own name, not an alias; a \
         reservation in the manager's config waits for it"
    )]
    NotRunning(String),
    #[error("cannot open the network namespace {name} ({cause}): try /proc/PID/ns/net")]
    NoNamespace { name: String, cause: std::io::Error },
    #[error(
        "no veth leads from the network namespace {0} to the manager's: reserve for its address \
         (--from, or with --incoming --to), or run a manager in it; if it is the manager's own, name a unit or a cgroup"
    )]
    NoVeth(String),
    #[error(
        "the manager may not move a process or reach its sockets: use `qos reserve --pid` or \
         libqos, which do that, or name its unit or its cgroup"
    )]
    Unattached,
    #[error(
        "systemd listens on {0} for this unit, and what is sent on that socket is not the unit's: \
         reserve for its port with `--from`"
    )]
    Activated(String),
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::NotTheirs(_) => Self::permission_denied(error.to_string()),
            _ => message::status(Refusal::Senders(error.to_string()).into()),
        }
    }
}

/// Looks senders up. It keeps what it has read of mounts and links, so use one for one round.
#[derive(Default)]
pub struct Finder {
    hierarchy: Option<Hierarchy>,
    namespaces: Namespaces,
}

impl Finder {
    fn hierarchy(&mut self) -> Result<&Hierarchy, Error> {
        let known = self.hierarchy.take();
        let hierarchy = known.map_or_else(Hierarchy::find, Ok)?;
        Ok(self.hierarchy.insert(hierarchy))
    }

    /// Where the cgroup of `senders` is, if they have one. A path may name none that exists.
    /// `user` is the owner, if that is an ordinary user.
    fn cgroup(&mut self, senders: &Senders, user: Option<u32>) -> Result<Option<Cgroup>, Error> {
        let path = match (&senders.who, &senders.pid_cgroup) {
            (Some(Who::Unit(name)), _) => {
                let found = cgroups::of_unit(self.hierarchy()?, name, user);
                return found.map(Some).ok_or(Error::NotRunning(name.clone()));
            }
            (Some(Who::Cgroup(path)), _) | (Some(Who::Pid(_)), Some(path)) => path,
            _ => return Ok(None),
        };
        let found = self.hierarchy()?.cgroup(path);
        found.map(Some).ok_or(Error::NoCgroup(path.clone()))
    }

    fn sender(&mut self, senders: &Senders, user: Option<u32>) -> Result<Option<Sender>, Error> {
        let Some(who) = &senders.who else {
            return Ok(None);
        };
        match who {
            Who::Netns(_) if user.is_some() => return Err(Error::NotTheirs(who.clone())),
            Who::Netns(name) => return Ok(Some(Sender::Namespace(self.namespaces.find(name)?))),
            Who::Pid(_) if !senders.attached => return Err(Error::Unattached),
            _ => {}
        }
        let Some(cgroup) = self.cgroup(senders, user)? else {
            return Ok(None);
        };
        let entry = fs::metadata(cgroup.directory()).ok();
        let entry = entry.filter(fs::Metadata::is_dir);
        let entry = entry.ok_or_else(|| Error::NoCgroup(cgroup.to_string()))?;
        if user.is_some_and(|uid| uid != entry.uid()) {
            return Err(Error::NotTheirs(who.clone()));
        }
        let level = u8::try_from(cgroup.level()).ok().filter(|&level| level > 0);
        Ok(Some(Sender::Cgroup {
            level: level.ok_or_else(|| Error::Level(cgroup.to_string()))?,
            id: entry.ino(),
        }))
    }

    /// For a new request, whose senders must be there, and not all out of reach.
    pub fn find(&mut self, senders: &Senders, user: Option<u32>) -> Result<Found, Error> {
        let sender = self.sender(senders, user)?;
        let processes = self.processes(senders, user);
        let is_elsewhere = |&pid: &u32| self.namespaces.is_elsewhere(pid);
        if let Some(&first) = processes.first()
            && processes.iter().all(is_elsewhere)
        {
            return Err(qos_process::Error::Elsewhere(first).into());
        }
        let waiting = None;
        Ok(Found { sender, waiting })
    }

    /// For a reservation that waits for its senders while they are away.
    pub fn find_or_wait(&mut self, senders: &Senders, user: Option<u32>) -> Found {
        match self.sender(senders, user) {
            Ok(sender) => Found {
                sender,
                waiting: None,
            },
            Err(error) => Found {
                sender: self.stand_in(senders, user),
                waiting: Some(match error {
                    Error::NotRunning(name) => format!("the unit {name} is not running"),
                    other => other.to_string(),
                }),
            },
        }
    }

    /// A cgroup that matches nothing, at the level where the real one is expected. It keeps the
    /// classifier's rules in place, so that one key is all that has to change when that comes.
    fn stand_in(&mut self, senders: &Senders, user: Option<u32>) -> Option<Sender> {
        /// The kernel counts its ids up from 1, and never gets here.
        const UNUSED_IDS: u64 = 1 << 63;
        let level = match (&senders.who, senders.found.sender) {
            (_, Some(Sender::Cgroup { level, .. })) => level,
            (Some(Who::Unit(name)), _) => cgroups::usual_level(name),
            _ => self.cgroup(senders, user).ok()??.level().try_into().ok()?,
        };
        let mut hasher = DefaultHasher::new();
        senders.who.hash(&mut hasher);
        let id = hasher.finish() | UNUSED_IDS;
        (level > 0).then_some(Sender::Cgroup { level, id })
    }

    fn processes(&mut self, senders: &Senders, user: Option<u32>) -> Vec<u32> {
        /// Each costs a question to the kernel.
        const MAX_PROCESSES: usize = 4096;
        match (self.cgroup(senders, user), &senders.who) {
            (Ok(Some(cgroup)), _) => {
                let subtree = cgroup.subtree();
                let all = subtree.iter().flat_map(Cgroup::processes);
                all.take(MAX_PROCESSES).collect()
            }
            (_, Some(Who::Pid(pid))) => vec![*pid],
            _ => Vec::new(),
        }
    }

    /// Which of their packets pass the reservation by, and the mend.
    fn uncovered(&mut self, senders: &Senders, user: Option<u32>) -> Option<String> {
        if let (Some(Who::Unit(name)), None) = (&senders.who, user)
            && let Some(address) = activation::listener(name)
        {
            return Some(Error::Activated(address).to_string());
        }
        let processes = self.processes(senders, user).into_iter();
        let elsewhere = processes.filter(|&pid| self.namespaces.is_elsewhere(pid));
        elsewhere
            .min()
            .map(|pid| qos_process::Error::Elsewhere(pid).to_string())
    }
}
