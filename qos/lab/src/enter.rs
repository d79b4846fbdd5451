//! Getting the right to build a lab.

use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result};
use caps::{CapSet, Capability};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
    unistd::{getegid, geteuid},
};

/// A directory that systems have and that no lab program needs, to mount our own files over.
const MOUNT_POINT: &str = "/run/lock";

static PRIVATE_FILES: OnceLock<PathBuf> = OnceLock::new();

/// Prepares this process to build labs. Call it before starting any thread.
///
/// Without privileges, the process becomes root of a user namespace of its own. It also gets a
/// private file system for the hosts' runtime directories, which vanishes with it.
/// A privileged process may skip this; its labs then use the temporary directory.
pub fn enter() -> Result<()> {
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
    if !(has(Capability::CAP_SYS_ADMIN) && has(Capability::CAP_NET_ADMIN)) {
        become_root().context(
            "cannot make a user namespace; run this with sudo, or allow unprivileged user \
             namespaces (sysctl user.max_user_namespaces, and on Ubuntu \
             kernel.apparmor_restrict_unprivileged_userns)",
        )?;
    }
    if mount_private_files().is_ok() {
        PRIVATE_FILES.get_or_init(|| MOUNT_POINT.into());
    }
    Ok(())
}

fn become_root() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    // AppArmor can grant the namespace and withhold its capabilities; this finds out.
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}

fn mount_private_files() -> nix::Result<()> {
    const NONE: Option<&Path> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    // Or the mount below would show in the machine's namespace too.
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    mount(Some("qos-lab"), MOUNT_POINT, Some("tmpfs"), flags, NONE)
}

/// Where labs make their directories.
pub(crate) fn files() -> PathBuf {
    PRIVATE_FILES.get().cloned().unwrap_or_else(env::temp_dir)
}
