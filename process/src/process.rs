//! Finding a process's descendants and sockets.

use std::{
    fs, io,
    os::{
        fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd},
        unix::fs::MetadataExt,
    },
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
};

/// One process, and never a later one with the same id.
#[derive(Debug)]
pub struct Process(OwnedFd);

impl Process {
    /// It needs no right, and no sight of the process in `/proc`.
    pub fn open(pid: u32) -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and the new descriptor has no other owner.
        unsafe {
            let fd = Errno::result(libc::syscall(libc::SYS_pidfd_open, pid, 0))?;
            Ok(Self(OwnedFd::from_raw_fd(fd as RawFd)))
        }
    }

    /// Whether it has ended.
    pub fn has_ended(&self) -> bool {
        let mut fds = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        poll(&mut fds, PollTimeout::ZERO) == Ok(1)
    }

    /// A copy of one of its descriptors. It needs the right to trace the process.
    pub fn copy(&self, fd: RawFd) -> io::Result<OwnedFd> {
        // SAFETY: the call takes no pointer, and the new descriptor has no other owner.
        unsafe {
            let copy = libc::syscall(libc::SYS_pidfd_getfd, self.0.as_raw_fd(), fd, 0);
            Ok(OwnedFd::from_raw_fd(Errno::result(copy)? as RawFd))
        }
    }
}

fn numbers_in(folder: &str) -> io::Result<impl Iterator<Item = u32> + use<>> {
    let entries = fs::read_dir(folder)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()))
}

fn children(pid: u32) -> Vec<u32> {
    let threads = numbers_in(&format!("/proc/{pid}/task"));
    let of = |thread| fs::read_to_string(format!("/proc/{pid}/task/{thread}/children")).ok();
    let all: String = threads.into_iter().flatten().filter_map(of).collect();
    let pids = all.split_whitespace();
    pids.filter_map(|child| child.parse().ok()).collect()
}

/// The children of `pid`, their children, and so on.
pub fn descendants(pid: u32) -> Vec<u32> {
    let mut found = children(pid);
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        found.extend(children(parent));
        next += 1;
    }
    found
}

/// The inode of each socket of a process, with its descriptor there.
pub fn sockets(pid: u32) -> io::Result<impl Iterator<Item = (u64, RawFd)>> {
    let socket = move |fd: u32| {
        let target = fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok()?;
        let inode = target.to_str()?.strip_prefix("socket:[")?;
        Some((inode.strip_suffix(']')?.parse().ok()?, fd.cast_signed()))
    };
    Ok(numbers_in(&format!("/proc/{pid}/fd"))?.filter_map(socket))
}

/// Whether `/proc` shows a process to be in another network namespace, and one with a route. A
/// sandbox with no network sends nothing that could be missed.
pub fn has_other_network(pid: u32) -> bool {
    // Each namespace has files of its own there, which can be read with no right over the process.
    let inode =
        |process: &str| fs::metadata(format!("/proc/{process}/net/dev")).map(|file| file.ino());
    let (Ok(ours), Ok(theirs)) = (inode("thread-self"), inode(&pid.to_string())) else {
        return false;
    };
    let table = |name| fs::read_to_string(format!("/proc/{pid}/net/{name}")).unwrap_or_default();
    // The first has a heading, and the second lists the addresses, loopback's too.
    let has_ipv4 = || table("route").lines().count() > 1;
    let has_ipv6 = || table("if_inet6").lines().any(|line| !line.ends_with(" lo"));
    ours != theirs && (has_ipv4() || has_ipv6())
}
