//! A host as a user finds it after installing the package: the programs are on the PATH, and
//! `sudo` and `systemctl` are stand-ins that reach nothing outside the lab.

use std::{
    env, fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use qos_proto::Daemon;

use super::{Finished, Host, Process, Program, QOS, Qos, source, wait_until};

pub struct Machine {
    pub host: Host,
    /// The manager's config, which starts as the package's.
    pub config: PathBuf,
    /// The variables that the user's shell has, for the stand-ins.
    pub environment: Vec<(&'static str, String)>,
    programs: PathBuf,
}

impl Machine {
    pub fn new(host: &Host) -> Self {
        let folder = host.runtime_dir();
        let machine = Self {
            host: host.clone(),
            config: folder.join("etc/manager.toml"),
            environment: vec![("USER", "root".into())],
            programs: folder.join("bin"),
        };
        fs::create_dir(folder.join("etc")).unwrap();
        fs::copy(source("packaging/manager.toml"), &machine.config).unwrap();
        fs::create_dir(&machine.programs).unwrap();
        for name in ["qos", "qos-manager", "rsvpd"] {
            symlink(
                Path::new(QOS).with_file_name(name),
                machine.programs.join(name),
            )
            .unwrap();
        }
        machine.install("systemctl", "systemctl.sh");
        machine.install("sudo", "sudo.sh");
        machine
    }

    /// Puts a script of `tests/programs` on the PATH as `name`.
    pub fn install(&self, name: &str, script: &str) {
        let script = source("tests/programs").join(script);
        symlink(script, self.programs.join(name)).unwrap();
    }

    /// A line of shell, not yet started.
    pub fn typed(&self, line: &str) -> Command {
        let path = format!("{}:{}", self.programs.display(), env::var("PATH").unwrap());
        let mut shell = self.host.command("sh").word("-ec").word(line);
        shell.envs(self.environment.clone());
        shell.current_dir(self.host.runtime_dir());
        shell.env_remove("SUDO_USER").env("PATH", path);
        shell.with_env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
    }

    /// Types `line`, and waits as a user would: for its success, or with `&` until it is at work.
    /// It returns what goes on running, which after `qos setup` is the manager.
    #[track_caller]
    pub fn enter(&self, line: &str) -> Option<Process> {
        let Some(command) = line.strip_suffix(" &") else {
            let process = self.typed(line).start();
            let manager = line.contains("qos setup").then(|| self.start_unit());
            Finished::of(&process).exits(0);
            return manager;
        };
        let typed = self.typed(command);
        let process = match command.trim_start_matches("sudo ").split(' ').next() {
            Some("qos-manager") => self.host.serve(Daemon::Manager, typed),
            Some("rsvpd") => self.host.serve(Daemon::Rsvpd, typed),
            _ => {
                let process = typed.start();
                wait_until("its first line", || !process.output().is_empty());
                process
            }
        };
        assert!(process.is_running(), "{}", process.output());
        Some(process)
    }

    /// Does systemd's part of `systemctl start`: waits to be asked, and runs the manager.
    #[track_caller]
    pub fn start_unit(&self) -> Process {
        let wanted = self.host.runtime_dir().join("unit.wanted");
        wait_until("the unit to be started", || {
            fs::remove_file(&wanted).is_ok()
        });
        let config = self.config.display();
        let manager = self.host.manager_with(&format!("--config {config}"));
        self.host.file("unit.pid", &manager.pid().to_string());
        manager
    }
}
