//! A daemon's life: its privileges, its runtime, its signals and its exit.

use std::{io, process::ExitCode};

use anyhow::ensure;
use caps::{CapSet, Capability};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{self, SignalKind};

/// Runs `daemon` on this thread, and reports its failure as `name: cause`.
pub fn run(name: &str, daemon: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    // Each client takes a descriptor, and the usual soft limit is 1024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(daemon);
        // Dropping it would wait for look-ups, which may never end.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            crate::terminal::print(io::stderr(), &format!("{name}: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Fails, with what to do about it, unless this process has `capability`.
pub fn require_capability(capability: Capability, purpose: &str) -> anyhow::Result<()> {
    ensure!(
        caps::has_cap(None, CapSet::Effective, capability)?,
        "{capability} is needed {purpose}: run with sudo, or grant it with \
         AmbientCapabilities={capability} in a systemd unit"
    );
    Ok(())
}

/// Tells systemd, if it is listening, that the daemon serves requests.
pub fn notify_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell the service manager that we are ready");
    }
}

/// What a signal asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM or SIGINT.
    Stop,
    /// SIGHUP.
    Reload,
}

/// The signals that a daemon handles. Make it before there is anything to undo.
#[derive(Debug)]
pub struct Signals {
    terminate: unix::Signal,
    interrupt: unix::Signal,
    hangup: unix::Signal,
}

impl Signals {
    /// Starts to catch them.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: unix::signal(SignalKind::terminate())?,
            interrupt: unix::signal(SignalKind::interrupt())?,
            hangup: unix::signal(SignalKind::hangup())?,
        })
    }

    /// Waits for the next one.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.terminate.recv() => Signal::Stop,
            _ = self.interrupt.recv() => Signal::Stop,
            _ = self.hangup.recv() => Signal::Reload,
        }
    }
}
