//! What a child process does between `fork` and `exec`.

use std::{io, os::fd::OwnedFd, os::unix::process::CommandExt, process::Command, ptr, sync::Arc};

use nix::{
    errno::Errno,
    sched::{CloneFlags, setns},
    sys::{prctl, signal::Signal},
    unistd::{Gid, Uid, getpid, getppid, setgid, setuid},
};

/// Makes `command` run in `namespace`, as `user` if given, and die with the thread that spawns it.
pub(crate) fn confine(command: &mut Command, namespace: Arc<OwnedFd>, user: Option<u32>) {
    let parent = getpid();
    let prepare = move || {
        setns(&*namespace, CloneFlags::CLONE_NEWNET)?;
        if let Some(id) = user {
            // SAFETY: an empty list is never read.
            Errno::result(unsafe { libc::setgroups(0, ptr::null()) })?;
            setgid(Gid::from_raw(id))?;
            setuid(Uid::from_raw(id))?;
        }
        // Last, because a change of user clears it.
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != parent {
            return Err(io::Error::from(Errno::ESRCH));
        }
        Ok(())
    };
    // SAFETY: `prepare` makes only system calls; it takes no lock and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}
