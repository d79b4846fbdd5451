//! The cgroups that we make, and removing them.
//!
//! The maker of one holds a lock on its directory. The kernel drops that however the maker ends,
//! so anybody can tell a cgroup that is in use from one that was left behind.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::fd::{AsFd, BorrowedFd},
};

use nix::unistd::geteuid;

use crate::{Cgroup, Error, Hierarchy, systemd};

/// Names to try. One may be taken by a daemon that outlived an earlier process with our id.
const MAX_NAMES: u32 = 1024;
/// Passes over a cgroup's processes, which may fork while they are moved.
pub(crate) const MAX_PASSES: usize = 16;

/// What a cgroup of ours is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A program that is started in it. It lasts until its last process ends.
    Run,
    /// A process that was running already, and goes back when the cgroup is no longer needed.
    Adopt,
}

impl Purpose {
    fn prefix(self) -> &'static str {
        match self {
            Self::Run => "qos-run.",
            Self::Adopt => "qos-pid.",
        }
    }

    /// What `cgroup` is for, if it is ours.
    pub fn of(cgroup: &Cgroup) -> Option<Self> {
        let is_numbers = |rest: &str| rest.split('.').all(|part| part.parse::<u32>().is_ok());
        [Self::Run, Self::Adopt].into_iter().find(|purpose| {
            let rest = cgroup.name().strip_prefix(purpose.prefix());
            rest.is_some_and(is_numbers)
        })
    }
}

/// A cgroup that this process has made. Dropping it removes it, unless a program still runs in it.
#[derive(Debug)]
pub struct Group {
    cgroup: Cgroup,
    locked: File,
}

fn lock(cgroup: &Cgroup) -> Option<File> {
    let directory = File::open(cgroup.directory()).ok()?;
    directory.try_lock().ok().map(|()| directory)
}

fn remove(cgroup: &Cgroup) {
    if let (Some(Purpose::Adopt), Some(parent)) = (Purpose::of(cgroup), cgroup.parent()) {
        for _ in 0..MAX_PASSES {
            let processes = cgroup.processes().into_iter();
            if processes.filter(|&pid| parent.admit(pid).is_ok()).count() == 0 {
                break;
            }
        }
    }
    // The kernel refuses to remove one that is in use.
    let _ = fs::remove_dir(cgroup.directory());
}

/// Removes those of `cgroups` that are ours and that nobody needs, as far as this process may.
/// Give parents before their children.
pub fn remove_abandoned(cgroups: &[Cgroup]) {
    let ours = cgroups.iter().filter(|one| Purpose::of(one).is_some());
    for cgroup in ours.rev() {
        if let Some(_lock) = lock(cgroup) {
            remove(cgroup);
        }
    }
}

impl Group {
    /// Makes one inside the cgroup of process `pid`, so that its limits and its unit stay.
    ///
    /// A login session's cgroup is root's. An ordinary user's systemd is then asked for a scope,
    /// and moves `pid` and its `relatives` there.
    pub fn create(
        hierarchy: &Hierarchy,
        purpose: Purpose,
        pid: u32,
        relatives: &[u32],
    ) -> Result<Self, Error> {
        let made = Self::create_in(&hierarchy.cgroup_of(pid)?, purpose);
        if made.is_ok() || geteuid().is_root() {
            return made;
        }
        let Some(systemd) = systemd::connect() else {
            return made;
        };
        let scope = systemd.start_scope(hierarchy, pid, relatives);
        Self::create_in(&scope.map_err(Error::Systemd)?, purpose)
    }

    /// Makes one in `parent`.
    pub fn create_in(parent: &Cgroup, purpose: Purpose) -> Result<Self, Error> {
        let failed = |cause| Error::Create {
            parent: parent.to_string(),
            cause,
        };
        // Moving a process down needs this right too.
        entrance(parent).map_err(failed)?;
        remove_abandoned(&parent.children().collect::<Vec<_>>());
        for number in 0..MAX_NAMES {
            let name = format!("{}{}.{number}", purpose.prefix(), std::process::id());
            let cgroup = parent.child(name);
            match fs::create_dir(cgroup.directory()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                other => other.map_err(failed)?,
            }
            // Until it is locked, another process may take it for abandoned.
            if let Some(locked) = lock(&cgroup).filter(|_| cgroup.directory().exists()) {
                return Ok(Self { cgroup, locked });
            }
        }
        Err(failed(ErrorKind::AlreadyExists.into()))
    }

    /// Where it is.
    pub fn cgroup(&self) -> &Cgroup {
        &self.cgroup
    }

    /// The file that a process writes `0` to in order to join.
    pub fn entrance(&self) -> io::Result<File> {
        entrance(&self.cgroup)
    }
}

fn entrance(cgroup: &Cgroup) -> io::Result<File> {
    let path = cgroup.directory().join("cgroup.procs");
    File::options().write(true).open(path)
}

impl AsFd for Group {
    /// Its directory. Whoever is given a copy shares the lock.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.locked.as_fd()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        remove_abandoned(&self.cgroup.subtree()[1..]);
        remove(&self.cgroup);
    }
}
