//! The program: starting it, passing signals on, and ending as it did.

use std::{
    ffi::OsString,
    fs::File,
    io::{ErrorKind, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::process::CommandExt,
    },
    process::{self, Command},
};

use anyhow::Result;
use nix::{
    sys::{
        prctl,
        resource::{Resource, setrlimit},
        signal::{SigHandler, SigSet, SigmaskHow, Signal, raise, signal},
        signalfd::{SfdFlags, SignalFd},
    },
    unistd::Pid,
};
use qos_shape::run::Ticket;

use super::{shim::Shim, user::Account};
use crate::exit::Exit;

pub struct Child {
    pid: Pid,
    signals: SignalFd,
}

impl Child {
    /// `cgroup` is the file that a process writes to in order to join one.
    pub fn spawn(
        program: &[OsString],
        shim: &Shim,
        ticket: &Ticket,
        cgroup: Option<File>,
        account: Option<Account>,
    ) -> Result<Self> {
        // We stop and go on with the program's process group, and our own faults stay ours.
        let mut caught = SigSet::all();
        for own in [
            Signal::SIGTSTP,
            Signal::SIGTTIN,
            Signal::SIGTTOU,
            Signal::SIGSEGV,
            Signal::SIGBUS,
            Signal::SIGPIPE,
        ] {
            caught.remove(own);
        }
        let before = caught.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        // SAFETY: no handler is set. Were SIGCHLD ignored, the program's status would be lost.
        unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let signals =
            SignalFd::with_flags(&caught, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        // Orphans stay below us, where a scan finds their sockets.
        prctl::set_child_subreaper(true)?;
        let mut command = Command::new(&program[0]);
        command
            .args(&program[1..])
            .env(Ticket::VARIABLE, ticket.text())
            .env("LD_PRELOAD", shim.preload());
        if let Some(account) = &account {
            account.set_environment(&mut command);
        }
        let prepare = move || {
            cgroup
                .as_ref()
                .map_or(Ok(()), |mut procs| procs.write_all(b"0"))?;
            account.as_ref().map_or(Ok(()), Account::assume)?;
            // SIGKILL cannot be caught, so this passes it on. A change of user would undo it.
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(before.thread_set_mask()?)
        };
        // SAFETY: `prepare` makes only system calls; it takes no lock and allocates nothing.
        let child = unsafe { command.pre_exec(prepare) }
            .spawn()
            .map_err(|error| {
                let status = if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                };
                Exit(status, format!("cannot run {:?}: {error}", program[0]))
            })?;
        Ok(Self {
            pid: Pid::from_raw(child.id().cast_signed()),
            signals,
        })
    }

    /// Passes on the signals that have come, and returns the wait status once there is one.
    pub fn tend(&mut self) -> Result<Option<i32>> {
        while let Some(info) = self.signals.read_signal()? {
            let (number, sender) = (info.ssi_signo.cast_signed(), info.ssi_pid.cast_signed());
            // What the terminal sends has reached the program too, but a hang-up goes to the
            // session's leader alone.
            let sent = info.ssi_code <= 0 && sender != self.pid.as_raw();
            if number != libc::SIGCHLD && (sent || number == libc::SIGHUP && info.ssi_code > 0) {
                // SAFETY: it takes no pointer. The program is not yet reaped, so the id is its own.
                unsafe { libc::kill(self.pid.as_raw(), number) };
            }
        }
        let mut status = 0;
        loop {
            // SAFETY: the pointer is to a live number.
            match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
                ..=0 => return Ok(None),
                pid if pid == self.pid.as_raw() => return Ok(Some(status)),
                _ => {}
            }
        }
    }
}

impl AsFd for Child {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }
}

/// Ends this process with the same wait status, but leaves no core of its own.
pub fn exit_as(status: i32) -> ! {
    if libc::WIFEXITED(status) {
        process::exit(libc::WEXITSTATUS(status));
    }
    if let Ok(fatal) = Signal::try_from(libc::WTERMSIG(status)) {
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        // SAFETY: no handler is set.
        let _ = unsafe { signal(fatal, SigHandler::SigDfl) };
        let _ = SigSet::from(fatal)
            .thread_unblock()
            .and_then(|()| raise(fatal));
    }
    process::exit(128 + libc::WTERMSIG(status))
}
