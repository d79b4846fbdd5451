//! This program's own commands, run in the hosts of a lab.

use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use qos_lab::{Host, Process, wait_for};
use qos_proto::Daemon;

/// Starts `qos ARGS` in a host. The arguments are split at spaces.
pub fn qos(host: &Host, args: &str) -> Result<Process> {
    let mut command = host.command("/proc/self/exe");
    command.args(args.split_whitespace());
    Process::spawn(command)
}

/// Starts a daemon, and waits until it listens.
pub fn daemon(host: &Host, daemon: Daemon, args: &str) -> Result<Process> {
    let name = if daemon == Daemon::Manager {
        "manager"
    } else {
        "rsvpd"
    };
    let process = qos(host, &format!("{name} {args}"))?;
    let listens = || UnixStream::connect(daemon.socket(host.runtime_dir())).is_ok();
    wait_for(&format!("{daemon} to start"), || {
        (listens() || !process.is_running()).then_some(())
    })?;
    ensure!(
        process.is_running(),
        "{}",
        process.wait().map(|_| process.output())?.trim()
    );
    Ok(process)
}
