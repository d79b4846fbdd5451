//! `qos doctor`.

mod escapes;
mod offloads;
mod trials;
mod unit;

use std::{fs, io::stdout, os::unix::fs::MetadataExt, path::Path};

use anyhow::{Result, ensure};
use intserv::Rate;
use qos_daemon::{kernel, terminal};
use qos_proto::{Daemon, v1};

use crate::{exit::block_on, status};

/// The columns of `FAULT` and the gap after it, which a long finding's later lines leave free.
const VERDICT_WIDTH: usize = 7;

/// Check this machine and the daemons, and name the mend for each fault
#[derive(Debug, clap::Args)]
pub struct Args {}

#[derive(Default)]
struct Findings {
    faults: usize,
    /// Its rsvpd answers senders, and nothing here is scheduled or asks to be.
    only_receives: bool,
}

/// Whether rsvpd passes on a sender's Path, which a reservation on this host would answer.
fn sends(rsvp: &v1::RsvpStatusResponse) -> bool {
    let mut paths = rsvp.sessions.iter().flat_map(|session| &session.paths);
    paths.any(|path| !path.out_interfaces.is_empty())
}

impl Findings {
    /// `verdict` is what was found, or else what is wrong and its mend. Only what is `needed` is a fault.
    fn add(&mut self, needed: bool, subject: &str, verdict: Result<String, String>) {
        self.faults += usize::from(needed && verdict.is_err());
        let (word, text) = match verdict {
            Ok(found) => ("ok", found),
            Err(mend) if needed => ("FAULT", mend),
            Err(mend) => ("note", mend),
        };
        let line = format!("{word:VERDICT_WIDTH$}{subject}: {text}");
        terminal::print_hanging(stdout(), &line, VERDICT_WIDTH);
    }

    /// The same for what only a host that schedules its links has need of.
    fn add_for_sending(&mut self, needed: bool, subject: &str, verdict: Result<String, String>) {
        let verdict = verdict.map_err(|mend| match self.only_receives {
            true => format!("a host that only receives can do without; {mend}"),
            false => mend,
        });
        self.add(needed && !self.only_receives, subject, verdict);
    }

    fn daemons(&mut self) {
        let manager = block_on(status::within(Daemon::Manager, status::manager()));
        let rsvp = block_on(status::within(Daemon::Rsvpd, status::rsvp()));
        let schedules_nothing = match &manager {
            Ok(status) => status.interfaces.is_empty(),
            Err(error) => status::is_not_running(error),
        };
        self.only_receives = schedules_nothing && rsvp.as_ref().is_ok_and(|rsvp| !sends(rsvp));

        let manager = manager.map_err(|error| error.to_string());
        let interfaces = manager.clone().unwrap_or_default().interfaces;
        let idle = || "it manages no interface: add one to its config, and reload".to_owned();
        self.add_for_sending(
            true,
            "qos-manager",
            manager.and_then(|_| {
                (!interfaces.is_empty())
                    .then(|| "running".into())
                    .ok_or_else(idle)
            }),
        );
        for one in &interfaces {
            let bandwidth = Rate::from_bps(one.bandwidth_bps);
            let speed = fs::read_to_string(format!("/sys/class/net/{}/speed", one.name))
                .ok()
                .and_then(|text| text.trim().parse().ok());
            let verdict = match speed.map(Rate::from_mbit) {
                _ if !one.suspended.is_empty() => Err(one.suspended.clone()),
                Some(speed) if speed < bandwidth && speed > Rate::ZERO => Err(format!(
                    "the link runs at {speed}, so no promise holds: lower `bandwidth` from {bandwidth}"
                )),
                _ => Ok(format!("{bandwidth}, {} engine", one.engine)),
            };
            self.add(true, &one.name, verdict);
            self.add(
                false,
                &format!("{} offloads", one.name),
                offloads::check(&one.name, bandwidth),
            );
        }
        let managed: Vec<&str> = interfaces.iter().map(|one| one.name.as_str()).collect();
        self.escapes(&managed);
        let rsvp = rsvp.map_err(|error| format!("only --rsvp needs it; {error}"));
        self.add(
            false,
            "rsvpd",
            rsvp.map(|rsvp| {
                let running = format!("running; neighbours: {}", rsvp.neighbors.len());
                match rsvp.last_error.as_str() {
                    "" => running,
                    error => format!("{running}; last error: {error}"),
                }
            }),
        );
    }

    fn escapes(&mut self, managed: &[&str]) {
        match escapes::find(managed) {
            Ok(found) => {
                for escape in found {
                    self.add(false, &escape.subject, Err(escape.text));
                }
            }
            Err(error) => self.add(false, "interfaces", Err(error.to_string())),
        }
    }

    fn privileges(&mut self) {
        let root = nix::unistd::geteuid().is_root().then(|| "root".to_owned());
        let mend = "an ordinary user may reserve only if named under [access]; run this with sudo to check the user engine and the units too";
        self.add(false, "privileges", root.ok_or(mend.into()));
        let open = fs::metadata("/dev/net/tun").is_ok_and(|file| file.mode() & 0o006 == 0o006);
        let mend = "the service runs as the user qos, and its user engine cannot open this: modprobe tun; chmod 666 /dev/net/tun";
        self.add(
            false,
            "/dev/net/tun",
            open.then(|| "open to the service".into())
                .ok_or(mend.into()),
        );
        let unified = fs::read_to_string("/proc/self/mounts")
            .is_ok_and(|mounts| mounts.contains(" cgroup2 "));
        let mend = "--unit and --cgroup are refused, and `qos run` loses a daemon: mount -t cgroup2 none /sys/fs/cgroup";
        self.add(
            false,
            "cgroup v2",
            unified.then(|| "mounted".into()).ok_or(mend.into()),
        );
    }

    fn kernel(&mut self) {
        let release = kernel::release();
        let verdict = match kernel::warning(&release) {
            Some(warning) => Err(warning),
            None => Ok(release),
        };
        self.add(false, "Linux", verdict);
        let ipv6 = Path::new("/proc/sys/net/ipv6")
            .exists()
            .then(|| "present".into());
        self.add(
            false,
            "IPv6",
            ipv6.ok_or("only IPv4 can be reserved: boot without ipv6.disable=1".into()),
        );
    }
}

pub fn main(_: &Args) -> Result<()> {
    let mut findings = Findings::default();
    findings.privileges();
    findings.daemons();
    findings.kernel();
    if let Err(error) = findings.trials() {
        findings.add_for_sending(true, "kernel", Err(format!("{error:#}")));
    }
    ensure!(findings.faults == 0, "faults: {}", findings.faults);
    Ok(())
}
