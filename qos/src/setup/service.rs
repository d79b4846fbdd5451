//! The manager's systemd unit.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use qos_proto::{Daemon, v1};

use super::Plan;
use crate::{
    exit::block_on,
    status::{self, words},
    systemd::{config_of, start_command, systemctl},
};

const UNIT: &str = "qos-manager";
/// `systemctl reload` returns when the signal is sent, and not when the file has been read.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The unit, as it was before the setup.
pub struct Service {
    config: PathBuf,
    was_enabled: bool,
    was_active: bool,
}

fn ask_manager() -> Result<v1::StatusResponse> {
    block_on(status::within(Daemon::Manager, status::manager()))
}

impl Service {
    /// `None` where there is no such unit, or it reads no config.
    pub fn find() -> Option<Self> {
        let config = config_of(&start_command(UNIT)?)?.into();
        Some(Self {
            config,
            was_enabled: systemctl(&["is-enabled", UNIT]).is_ok(),
            was_active: systemctl(&["is-active", UNIT]).is_ok(),
        })
    }

    pub fn config(&self) -> &Path {
        &self.config
    }

    pub fn check_no_rival(&self) -> Result<()> {
        ensure!(
            self.was_active || ask_manager().is_err(),
            "a qos-manager is running outside its unit: stop it, and run `qos setup` again"
        );
        Ok(())
    }

    /// Returns once the interface is in service. A reload keeps the reservations that still fit.
    pub fn start(&self, plan: &Plan) -> Result<()> {
        let verb = if self.was_active { "reload" } else { "start" };
        systemctl(&[verb, UNIT]).with_context(|| format!("cannot {verb} {UNIT}"))?;
        systemctl(&["enable", UNIT]).with_context(|| format!("cannot enable {UNIT}"))?;

        let is_planned = |one: &v1::Interface| {
            let bandwidth = plan.bandwidth().filter(|_| one.bandwidth_bps > 0);
            one.name == plan.interface
                && bandwidth.is_none_or(|rate| rate.bps() == one.bandwidth_bps)
                && one.download.is_some() == plan.download.is_some()
        };
        let deadline = Instant::now() + RELOAD_TIMEOUT;
        let interface = loop {
            if let Some(found) = ask_manager()?.interfaces.into_iter().find(is_planned) {
                break found;
            }
            ensure!(
                Instant::now() < deadline,
                "the manager has not taken the config: `journalctl -u {UNIT}` says why"
            );
            thread::sleep(POLL_INTERVAL);
        };
        for link in words::links(&[interface]) {
            if !link.suspended.is_empty() {
                bail!("{} is out of service: {}", link.name, link.suspended);
            }
        }
        Ok(())
    }

    /// What puts the unit back as it was, around `restore`, which does that for the config.
    pub fn undo_commands(&self, restore: Option<String>) -> Vec<String> {
        let verb = match (self.was_enabled, self.was_active) {
            (false, false) => Some("disable --now"),
            (false, true) => Some("disable"),
            (true, false) => Some("stop"),
            (true, true) => None,
        };
        let command = |verb| format!("sudo systemctl {verb} {UNIT}");
        let reload = (self.was_active && restore.is_some()).then(|| command("reload"));
        [verb.map(command), restore, reload]
            .into_iter()
            .flatten()
            .collect()
    }
}
