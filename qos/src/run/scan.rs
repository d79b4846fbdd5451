//! Finding the sockets of the processes below this one.

use std::{
    collections::HashMap,
    fs, io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd},
};

use nix::errno::Errno;

fn names(folder: &str) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

fn children(pid: u32) -> Vec<u32> {
    let of = |thread| {
        fs::read_to_string(format!("/proc/{pid}/task/{thread}/children")).unwrap_or_default()
    };
    let all: String = names(&format!("/proc/{pid}/task")).map(of).collect();
    all.split_whitespace()
        .filter_map(|child| child.parse().ok())
        .collect()
}

/// Each socket by its inode, with a process that has it and its number there.
pub fn sockets() -> HashMap<u64, (u32, RawFd)> {
    let (mut found, mut pending) = (HashMap::new(), children(std::process::id()));
    while let Some(pid) = pending.pop() {
        pending.extend(children(pid));
        let socket = |fd: String| {
            let target = fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok()?;
            let inode = target
                .to_str()?
                .strip_prefix("socket:[")?
                .strip_suffix(']')?
                .parse()
                .ok()?;
            Some((inode, (pid, fd.parse().ok()?)))
        };
        found.extend(names(&format!("/proc/{pid}/fd")).filter_map(socket));
    }
    found
}

/// A copy of another process's descriptor.
pub fn copy(pid: u32, fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the calls take no pointer, and each new descriptor has no other owner.
    unsafe {
        let process =
            OwnedFd::from_raw_fd(
                Errno::result(libc::syscall(libc::SYS_pidfd_open, pid, 0))? as RawFd
            );
        let copy = Errno::result(libc::syscall(
            libc::SYS_pidfd_getfd,
            process.as_raw_fd(),
            fd,
            0,
        ))?;
        Ok(OwnedFd::from_raw_fd(copy as RawFd))
    }
}
