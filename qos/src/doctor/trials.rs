//! Starting the daemons on a link of their own: as the caller, and then under their units.

use anyhow::{Context, Result};
use qos_lab::{Host, Lab};
use qos_manager::classifier::Classifier;
use qos_netlink::tc::{Qdisc, TcHandle, handle};
use qos_proto::Daemon;

use super::{Findings, unit::Unit};
use crate::lab;

struct Trial {
    subject: &'static str,
    /// Whether the product is of no use without it.
    needed: bool,
    daemon: Daemon,
    args: &'static str,
}

const TRIALS: [Trial; 4] = [
    Trial {
        subject: "kernel engine",
        needed: true,
        daemon: Daemon::Manager,
        args: "--interface eth0 --bandwidth 1M",
    },
    Trial {
        subject: "user engine",
        needed: false,
        daemon: Daemon::Manager,
        args: "--interface eth0 --bandwidth 1M --engine user",
    },
    Trial {
        subject: "downloads",
        needed: false,
        daemon: Daemon::Manager,
        args: "--interface eth0 --bandwidth 1M --download 1M",
    },
    Trial {
        subject: "RSVP sockets",
        needed: false,
        daemon: Daemon::Rsvpd,
        args: "",
    },
];

/// The line on which one of our programs says why it ends, out of all that it printed.
fn cause(error: &anyhow::Error) -> String {
    let printed = format!("{error:#}");
    let is_last_word = |line: &&str| {
        let program = line.split_once(": ").map(|(program, _)| program);
        matches!(program, Some("qos" | "qos-manager" | "rsvpd"))
    };
    let line = printed.lines().rfind(is_last_word);
    line.or(printed.lines().last()).unwrap_or_default().into()
}

impl Findings {
    /// Tries the real thing. The process is in a lab's namespaces afterwards.
    pub(super) fn trials(&mut self) -> Result<()> {
        // Asked first: in the lab's user namespace, anybody is root.
        let is_root = nix::unistd::geteuid().is_root();
        let unit_of = |daemon| is_root.then(|| Unit::find(daemon)).flatten();

        qos_lab::enter()?;
        let lab = Lab::new()?;
        let host = lab.host("doctor")?;
        let peer = lab.host("peer")?;
        lab.link(&host, &peer)?;

        for trial in &TRIALS {
            self.try_daemon(trial, &host, unit_of(trial.daemon));
        }
        for daemon in [Daemon::Manager, Daemon::Rsvpd] {
            if let Some(unit) = unit_of(daemon) {
                self.try_config(&unit, &host);
            }
        }
        self.try_nftables(&host)?;
        self.try_fq_codel(&peer)
    }

    fn try_daemon(&mut self, trial: &Trial, host: &Host, unit: Option<Unit>) {
        let as_caller = lab::daemon(host, trial.daemon, trial.args).and_then(|one| one.stop());
        if let Err(error) = as_caller {
            return self.add_trial(trial, trial.needed, Err(cause(&error)));
        }
        let Some(unit) = unit else {
            return self.add(trial.needed, trial.subject, Ok("works".into()));
        };
        let name = &unit.name;
        let verdict = match unit.try_daemon(host, trial.args) {
            Ok(()) => Ok(format!("works, also under {name}")),
            Err(error) => Err(format!(
                "works as root, but not under {name} (see `systemctl cat {name}`): {}",
                cause(&error)
            )),
        };
        // The machine can do it, so a unit that cannot is at fault.
        self.add_trial(trial, true, verdict);
    }

    fn add_trial(&mut self, trial: &Trial, needed: bool, verdict: Result<String, String>) {
        match trial.daemon {
            Daemon::Manager => self.add_for_sending(needed, trial.subject, verdict),
            Daemon::Rsvpd => self.add(needed, trial.subject, verdict),
        }
    }

    /// Root can read files that the unit's user, in its sandbox, cannot.
    fn try_config(&mut self, unit: &Unit, host: &Host) {
        let Some(config) = unit.config() else {
            return;
        };
        let name = &unit.name;
        let verdict = match unit.try_config(host, config) {
            Ok(()) => Ok(format!("{name} can use it")),
            Err(error) => Err(format!("{name} cannot use it: {}", cause(&error))),
        };
        self.add(true, config, verdict);
    }

    fn try_nftables(&mut self, host: &Host) -> Result<()> {
        let links = host.netlink()?.links()?;
        let link = links.iter().find(|link| link.name == "eth0");
        let link = link.context("the trial link has gone")?;
        let opened = host.run(|| Classifier::open(link, &links, 0));
        let cost = "without it, only root can name flows, and those miss NAT, fragments and VLANs";
        let verdict = opened
            .map(|_| "works".into())
            .map_err(|error| format!("{error}; {cost}"));
        self.add_for_sending(true, "nftables", verdict);
        Ok(())
    }

    fn try_fq_codel(&mut self, host: &Host) -> Result<()> {
        let index = host.index("eth0")?;
        let mut netlink = host.netlink()?;
        let added = netlink.add_qdisc(index, TcHandle::ROOT, handle(1, 0), &Qdisc::FqCodel);
        let mend = "the kernel engine gives best effort a plain FIFO: modprobe sch_fq_codel, or use the user engine";
        let verdict = added.map(|()| "present".into()).map_err(|_| mend.into());
        self.add(false, "fq_codel", verdict);
        Ok(())
    }
}
