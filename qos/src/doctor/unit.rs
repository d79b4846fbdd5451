//! Trying a command under a copy of a daemon's systemd unit.
//!
//! The copy is the unit's own text with its drop-ins, so it has the same user, capabilities and
//! sandbox. It runs in a lab's network namespace, with a runtime directory of its own.

use std::{
    fs,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process,
};

use anyhow::{Context, Result, bail, ensure};
use qos_lab::Host;
use qos_proto::Daemon;

use crate::systemd::{config_of, start_command, systemctl};

/// It exists only where systemd runs, and a unit put there needs no `daemon-reload`.
const RUNTIME_UNITS: &str = "/run/systemd/system";

/// The settings that would let a copy act on the machine, or be taken for the real daemon.
const CLEARED: [&str; 11] = [
    "ExecCondition",
    "ExecStartPre",
    "ExecStart",
    "ExecStartPost",
    "ExecReload",
    "ExecStop",
    "ExecStopPost",
    "EnvironmentFile",
    "PIDFile",
    "RuntimeDirectory",
    "UnsetEnvironment",
];

/// A daemon's installed unit.
pub struct Unit {
    pub name: String,
    /// The lines of its `[Service]` sections.
    settings: String,
    /// The program that it starts, and the arguments.
    command: Vec<String>,
}

/// The other sections name units to start or stop with this one, which a trial must not do.
fn service_settings(unit: &str) -> String {
    let mut in_service = false;
    let mut settings = String::new();
    for line in unit.lines().map(str::trim) {
        if line.starts_with('[') {
            in_service = line == "[Service]";
        } else if in_service {
            settings.push_str(line);
            settings.push('\n');
        }
    }
    settings
}

impl Unit {
    /// `None` where there is no systemd, or no such unit.
    pub fn find(daemon: Daemon) -> Option<Self> {
        if !Path::new(RUNTIME_UNITS).is_dir() {
            return None;
        }
        let name = format!("{daemon}.service");
        let text = systemctl(&["cat", &name]).ok()?;
        let command = start_command(&name)?;
        Some(Self {
            name,
            settings: service_settings(&text),
            command,
        })
    }

    /// The config file that the unit gives its daemon.
    pub fn config(&self) -> Option<&str> {
        config_of(&self.command)
    }

    /// Starts the unit's daemon with `args` in `host`, and stops it once it is ready.
    pub fn try_daemon(&self, host: &Host, args: &str) -> Result<()> {
        self.try_command(host, "notify", &format!("{} {args}", self.program()?))
    }

    /// Runs `qos check` on `config`, as the unit does before a reload.
    pub fn try_config(&self, host: &Host, config: &str) -> Result<()> {
        let qos = Path::new(self.program()?).with_file_name("qos");
        let command = format!("{} check {config}", qos.display());
        self.try_command(host, "oneshot", &command)
    }

    /// What any other program would do with our arguments is not known, so it is not run.
    fn program(&self) -> Result<&str> {
        let daemon = self.name.trim_end_matches(".service");
        match self.command.first() {
            Some(program) if Path::new(program).ends_with(daemon) => Ok(program),
            _ => bail!("its ExecStart is not {daemon} itself, so it was not tried"),
        }
    }

    /// The error is what the command printed, or else what systemd said.
    fn try_command(&self, host: &Host, service_type: &str, command: &str) -> Result<()> {
        let copy = UnitCopy::new();
        let name = &copy.name;
        let cleared = CLEARED.map(|key| format!("{key}=\n")).concat();
        let text = format!(
            "[Unit]\n\
             Description=A trial of {unit} by qos doctor\n\
             CollectMode=inactive-or-failed\n\
             [Service]\n\
             {settings}\n\
             {cleared}\
             Type={service_type}\n\
             ExecStart={command}\n\
             NetworkNamespacePath=/proc/{pid}/fd/{namespace}\n\
             RuntimeDirectory={name}\n\
             RuntimeDirectoryPreserve=no\n\
             Environment=QOS_RUNTIME_DIR=/run/{name}\n\
             StandardOutput=null\n\
             StandardError=file:{log}\n\
             Restart=no\n\
             TimeoutStartSec=60\n\
             RuntimeMaxSec=60\n",
            unit = self.name,
            settings = self.settings,
            pid = process::id(),
            namespace = host.namespace().as_raw_fd(),
            log = copy.log().display(),
        );
        fs::write(copy.file(), text).context("cannot write a copy of the unit")?;

        let Err(refusal) = systemctl(&["start", name]) else {
            return Ok(());
        };
        let printed = fs::read_to_string(copy.log()).unwrap_or_default();
        ensure!(printed.trim().is_empty(), "{}", printed.trim());
        let refusal = refusal.to_string();
        bail!("{}", refusal.lines().next().unwrap_or_default())
    }
}

/// The files of one trial. Dropping it stops the trial and removes them.
struct UnitCopy {
    name: String,
}

impl UnitCopy {
    /// Each has a new name, since systemd may still hold the text of the last one.
    fn new() -> Self {
        let name = format!("qos-doctor-{:08x}", rand::random::<u32>());
        Self { name }
    }

    fn file(&self) -> PathBuf {
        Path::new(RUNTIME_UNITS).join(format!("{}.service", self.name))
    }

    fn log(&self) -> PathBuf {
        Path::new("/run").join(format!("{}.log", self.name))
    }
}

impl Drop for UnitCopy {
    fn drop(&mut self) {
        let _ = systemctl(&["stop", &self.name]);
        let _ = fs::remove_file(self.file());
        let _ = fs::remove_file(self.log());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unit(start: &str) -> Unit {
        Unit {
            name: "rsvpd.service".into(),
            settings: String::new(),
            command: start.split(' ').map(String::from).collect(),
        }
    }

    #[test]
    fn only_the_service_sections_are_copied() {
        let text = "[Unit]\nConflicts=a\n[Service]\nUser=qos\n[Install]\nWantedBy=b\n\
                    # drop-in\n[Service]\nNice=1\n";
        assert_eq!(service_settings(text), "User=qos\nNice=1\n");
    }

    #[test]
    fn the_config_is_found_in_either_spelling() {
        assert_eq!(unit("/bin/rsvpd --config /a").config(), Some("/a"));
        assert_eq!(unit("/bin/rsvpd --config=/a").config(), Some("/a"));
        assert_eq!(unit("/bin/rsvpd").config(), None);
    }

    #[test]
    fn a_wrapper_is_not_run() {
        assert_eq!(unit("/bin/rsvpd -x").program().unwrap(), "/bin/rsvpd");
        assert!(unit("/bin/sh -c rsvpd").program().is_err());
    }
}
