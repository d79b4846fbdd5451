//! Covering a process that is running already.
//!
//! It and its descendants move to a cgroup of their own, which has every socket that they open
//! from then on. A socket stays in the cgroup where it was made, so those that are open are tagged.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd},
        unix::fs::MetadataExt,
    },
};

use nix::{
    sys::socket::{getsockopt, setsockopt, sockopt::Priority},
    unistd::geteuid,
};
use qos_shape::sys::Description;

use crate::{
    Cgroup, Error, Group, Hierarchy, Process, Purpose, descendants, group::MAX_PASSES,
    has_other_network, remove_abandoned, sockets,
};

/// The priorities that a program can set without a capability. No tag is among them.
const ORDINARY_PRIORITIES: std::ops::RangeInclusive<i32> = 0..=6;

/// A process and its descendants. Dropping it puts them and their sockets back as they were.
#[derive(Debug)]
pub struct Adoption {
    pid: u32,
    process: Process,
    group: Result<Group, Error>,
    /// The sockets that have been tagged, by inode.
    tagged: HashMap<u64, Tagged>,
    /// Whether every socket needs a tag, and not only those that the cgroup lacks.
    needs_all: bool,
    has_lost_tag: bool,
}

#[derive(Debug, Clone, Copy)]
struct Tagged {
    tag: i32,
    /// The priority that it had.
    before: i32,
}

/// `pid`, and those of its descendants that are in `cgroup`. Others belong to another unit.
fn family_in(hierarchy: &Hierarchy, pid: u32, cgroup: &Cgroup) -> Vec<u32> {
    let family = [pid].into_iter().chain(descendants(pid));
    let is_in_it = |&pid: &u32| hierarchy.cgroup_of(pid).is_ok_and(|its| its == *cgroup);
    family.filter(is_in_it).collect()
}

fn move_to_group(pid: u32) -> Result<Group, Error> {
    let hierarchy = Hierarchy::find()?;
    remove_abandoned(&[hierarchy.cgroup_of(pid)?]);
    let home = hierarchy.cgroup_of(pid)?;
    if Purpose::of(&home) == Some(Purpose::Adopt) {
        return Err(Error::Adopted(pid));
    }
    let family = family_in(&hierarchy, pid, &home);
    let group = Group::create(&hierarchy, Purpose::Adopt, pid, &family)?;
    let home = hierarchy.cgroup_of(pid)?;
    let moved = group.cgroup().admit(pid);
    moved.map_err(|cause| Error::Move { pid, cause })?;
    for _ in 0..MAX_PASSES {
        let left = family_in(&hierarchy, pid, &home).into_iter();
        let moved = left.filter(|&pid| group.cgroup().admit(pid).is_ok());
        if moved.count() == 0 {
            break;
        }
    }
    Ok(group)
}

/// A copy of a process's descriptor, if that is still a TCP or UDP socket.
fn copy(pid: u32, fd: RawFd) -> io::Result<Option<OwnedFd>> {
    match Process::open(pid).and_then(|process| process.copy(fd)) {
        Ok(socket) => Ok(Description::of(socket.as_raw_fd()).map(|_| socket)),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
        Err(_) => Ok(None),
    }
}

impl Adoption {
    /// Moves the processes to a cgroup, if one can be made.
    pub fn new(pid: u32) -> Result<Self, Error> {
        let process = Process::open(pid).map_err(|_| Error::NoProcess(pid))?;
        let owner = fs::metadata(format!("/proc/{pid}")).map(|entry| entry.uid());
        let user = geteuid();
        if !owner.is_ok_and(|owner| user.is_root() || owner == user.as_raw()) {
            return Err(Error::NotTheirs(pid));
        }
        if process.has_ended() {
            return Err(Error::NoProcess(pid));
        }
        if has_other_network(pid) {
            return Err(Error::Elsewhere(pid));
        }
        let group = match move_to_group(pid) {
            Err(error @ (Error::NoProcess(_) | Error::Adopted(_) | Error::Move { .. })) => {
                return Err(error);
            }
            other => other,
        };
        Ok(Self {
            pid,
            process,
            group,
            tagged: HashMap::new(),
            needs_all: true,
            has_lost_tag: false,
        })
    }

    /// Their cgroup, or why they have none. Without one, only tags cover their sockets.
    pub fn cgroup(&self) -> Result<&Cgroup, &Error> {
        self.group.as_ref().map(Group::cgroup)
    }

    /// Whether no process is left to cover.
    pub fn has_ended(&self) -> bool {
        self.process.has_ended() && !self.cgroup().is_ok_and(Cgroup::is_populated)
    }

    /// Whether the program has undone a tag, so that packets passed by until it was set again.
    pub fn has_lost_tag(&self) -> bool {
        self.has_lost_tag
    }

    /// Says that the reservation has a new tag.
    pub fn retag(&mut self) {
        self.needs_all = true;
    }

    /// Has `tag` called for each socket that needs it. Call it again from time to time: setting
    /// `IP_TOS` undoes a tag, and a descendant outside the cgroup may open more sockets.
    ///
    /// It does what it can, and returns the first failure.
    pub fn tag_sockets(
        &mut self,
        mut tag: impl FnMut(BorrowedFd) -> io::Result<()>,
    ) -> Result<(), Error> {
        let members = self.members();
        let mut open = HashSet::new();
        let mut outcome = Ok(());
        for pid in self.processes(&members) {
            let is_member = members.contains(&pid);
            let done = self.tag_process(pid, is_member, &mut open, &mut tag);
            outcome = outcome.and(done.map_err(|cause| Error::Sockets { pid, cause }));
        }
        self.tagged.retain(|inode, _| open.contains(inode));
        self.needs_all &= outcome.is_err();
        outcome
    }

    fn tag_process(
        &mut self,
        pid: u32,
        is_member: bool,
        open: &mut HashSet<u64>,
        tag: &mut impl FnMut(BorrowedFd) -> io::Result<()>,
    ) -> io::Result<()> {
        let cgroup_has_new_ones = is_member && !self.needs_all;
        let sockets = match sockets(pid) {
            Ok(sockets) => sockets,
            Err(error) if cgroup_has_new_ones || error.kind() == io::ErrorKind::NotFound => {
                return Ok(());
            }
            // A zombie's descriptors are nobody's to list, and it has none.
            Err(_) if Process::open(pid).is_ok_and(|process| process.has_ended()) => return Ok(()),
            Err(error) => return Err(error),
        };
        for (inode, fd) in sockets {
            let known = self.tagged.get(&inode).copied();
            if !open.insert(inode) || (known.is_none() && cgroup_has_new_ones) {
                continue;
            }
            let Some(socket) = copy(pid, fd)? else {
                continue;
            };
            let priority = getsockopt(&socket, Priority)?;
            let is_untagged = ORDINARY_PRIORITIES.contains(&priority);
            self.has_lost_tag |= is_untagged && known.is_some();
            if is_untagged || self.needs_all {
                tag(socket.as_fd())?;
                let earlier = known.map_or(0, |known| known.before);
                let tagged = Tagged {
                    tag: getsockopt(&socket, Priority)?,
                    before: if is_untagged { priority } else { earlier },
                };
                self.tagged.insert(inode, tagged);
            }
        }
        Ok(())
    }

    fn members(&self) -> HashSet<u32> {
        let cgroups = self.cgroup().map(Cgroup::subtree).unwrap_or_default();
        cgroups.iter().flat_map(Cgroup::processes).collect()
    }

    fn processes(&self, members: &HashSet<u32>) -> HashSet<u32> {
        let mut all = members.clone();
        if !self.process.has_ended() {
            all.insert(self.pid);
            all.extend(descendants(self.pid));
        }
        all
    }
}

impl Drop for Adoption {
    fn drop(&mut self) {
        let Some(any) = self.tagged.values().next().copied() else {
            return;
        };
        for pid in self.processes(&self.members()) {
            for (inode, fd) in sockets(pid).into_iter().flatten() {
                // One that was accepted from a tagged listener has the tag too.
                let inherited = Tagged { before: 0, ..any };
                let tagged = self.tagged.get(&inode).unwrap_or(&inherited);
                if let Ok(Some(socket)) = copy(pid, fd)
                    && getsockopt(&socket, Priority) == Ok(tagged.tag)
                {
                    let _ = setsockopt(&socket, Priority, &tagged.before);
                }
            }
        }
    }
}
