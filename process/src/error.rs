//! Why a program's packets cannot be told from others.

use std::io;

/// A failure, in words that name the mend.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Error {
    #[error(
        "cgroup v2 is not mounted: run `mount -t cgroup2 none /sys/fs/cgroup`, or use `nsenter --net` \
         in place of `ip netns exec`, which hides it"
    )]
    NoHierarchy,
    #[error("there is no process {0}")]
    NoProcess(u32),
    #[error("process {0} is another user's: run this as that user, or as root")]
    NotTheirs(u32),
    #[error(
        "process {0} is in another reservation's cgroup already: release that reservation, or \
         name its cgroup"
    )]
    Adopted(u32),
    #[error(
        "process {0} is in another network namespace, where its packets lose their cgroup: \
         reserve for it with `--netns /proc/{0}/ns/net`"
    )]
    Elsewhere(u32),
    #[error("cannot make a cgroup in {parent} ({cause}): run this as root, or in a login session")]
    Create { parent: String, cause: io::Error },
    #[error("cannot move process {pid} to a cgroup ({cause}): name its unit or its cgroup")]
    Move { pid: u32, cause: io::Error },
    #[error("this user's systemd gave no cgroup ({0}): see `systemctl --user status`")]
    Systemd(io::Error),
    #[error(
        "cannot reach the open sockets of process {pid} ({cause}): run this as root, or start \
         the program with `qos run`"
    )]
    Sockets { pid: u32, cause: io::Error },
}
