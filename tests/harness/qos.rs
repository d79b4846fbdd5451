//! The project's own programs, in a host.

use std::{
    fmt, fs,
    net::UdpSocket,
    os::unix::{fs::PermissionsExt, net::UnixStream},
    path::{Path, PathBuf},
    process::Command,
};

use intserv::Rate;
use qos_lab::{Host, Process};
use qos_proto::Daemon;
use serde_json::Value;

use super::{Program, Signal, wait_until};

pub const QOS: &str = env!("CARGO_BIN_EXE_qos");

/// The name of the file that [`Qos::configured`] writes.
pub const CONFIG: &str = "manager.conf";
/// A user with no rights.
pub const NOBODY: u32 = 65534;

/// Shows as the value of `--engine`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Kernel,
    User,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kernel => "kernel",
            Self::User => "user",
        })
    }
}

/// A path at which any user can run `program`: its own, or that of a copy.
pub fn binary_for_anyone(host: &Host, program: impl AsRef<Path>) -> PathBuf {
    let program = program.as_ref();
    let open = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 1 == 1;
    if program.ancestors().all(open) {
        return program.into();
    }
    let copy = host.runtime_dir().join(program.file_name().unwrap());
    if !copy.exists() {
        // In a process of its own: another test's fork could inherit a file that we had open
        // for writing, and the kernel would then refuse to run it.
        let install = host.command("install").word(program).word(&copy);
        install.finish().exits(0);
    }
    copy
}

/// Arguments are split at white space.
pub trait Qos {
    /// `qos ARGS`, to `.start()` or `.finish()`.
    fn qos(&self, args: &str) -> Command;
    /// The same as another user.
    fn qos_as(&self, user: u32, args: &str) -> Command;
    /// `qos-manager ARGS`, not yet started.
    fn manager_command(&self, args: &str) -> Command;
    /// `rsvpd ARGS`, not yet started.
    fn rsvpd_command(&self, args: &str) -> Command;
    /// Starts `command`, and waits until `daemon` listens.
    fn serve(&self, daemon: Daemon, command: Command) -> Process;
    /// Starts `qos-manager ARGS`, and waits until it serves.
    fn manager_with(&self, args: &str) -> Process;
    /// The same for one interface.
    fn manager(&self, engine: Engine, interface: &str, bandwidth: Rate) -> Process;
    /// The same with a config file of this text.
    fn configured(&self, text: &str) -> Process;
    /// Makes that manager read another text. The error is the line that it logs.
    fn reload(&self, manager: &Process, text: &str) -> Result<(), String>;
    /// A UDP socket.
    fn udp(&self, address: &str) -> UdpSocket;
    /// Starts `rsvpd ARGS`, and waits until it listens.
    fn rsvpd(&self, args: &str) -> Process;
    /// Starts `qos reserve ARGS`, and waits until the reservation is in place.
    fn reserve(&self, args: &str) -> Process;
    /// Starts `qos accept ARGS`, and waits until it listens.
    fn accept(&self, args: &str) -> Process;
    /// Runs a shell command that must succeed, and returns its output.
    fn shell(&self, line: &str) -> String;
    /// `qos status --json`.
    fn status(&self) -> Value;
    /// Its `reservations`.
    fn reservations(&self) -> Vec<Value>;
    /// Waits until the status passes `check`, and returns it.
    fn wait_for_status(&self, what: &str, check: impl FnMut(&Value) -> bool) -> Value;
    /// Waits until there are exactly this many reservations, and returns them.
    fn wait_for_reservations(&self, count: usize) -> Vec<Value>;
    /// Writes a file that lasts as long as the lab, and returns its path.
    fn file(&self, name: &str, text: &str) -> String;
}

fn reservations(status: &Value) -> Vec<Value> {
    status["reservations"].as_array().unwrap().clone()
}

impl Qos for Host {
    fn qos(&self, args: &str) -> Command {
        self.command(QOS)
            .words(args)
            .with_env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
    }

    fn qos_as(&self, user: u32, args: &str) -> Command {
        self.command_as(user, binary_for_anyone(self, QOS))
            .words(args)
    }

    fn manager_command(&self, args: &str) -> Command {
        self.command(Path::new(QOS).with_file_name("qos-manager"))
            .words(args)
    }

    fn rsvpd_command(&self, args: &str) -> Command {
        self.command(Path::new(QOS).with_file_name("rsvpd"))
            .words(args)
    }

    #[track_caller]
    fn serve(&self, daemon: Daemon, command: Command) -> Process {
        let process = command.start();
        wait_until(&format!("{daemon} to listen"), || {
            assert!(process.is_running(), "{daemon} ended: {:?}", process.wait());
            UnixStream::connect(daemon.socket(self.runtime_dir())).is_ok()
        });
        process
    }

    #[track_caller]
    fn manager_with(&self, args: &str) -> Process {
        let manager = self.serve(Daemon::Manager, self.manager_command(args));
        self.status();
        manager
    }

    #[track_caller]
    fn manager(&self, engine: Engine, interface: &str, bandwidth: Rate) -> Process {
        let bits = bandwidth.bps();
        self.manager_with(&format!(
            "--interface {interface} --bandwidth {bits}bit --engine {engine}"
        ))
    }

    #[track_caller]
    fn configured(&self, text: &str) -> Process {
        self.manager_with(&format!("--config {}", self.file(CONFIG, text)))
    }

    #[track_caller]
    fn reload(&self, manager: &Process, text: &str) -> Result<(), String> {
        self.file(CONFIG, text);
        manager.signal(Signal::SIGHUP);
        let line = manager.wait_for(CONFIG).unwrap();
        if line.contains("ERROR") {
            Err(line)
        } else {
            Ok(())
        }
    }

    #[track_caller]
    fn udp(&self, address: &str) -> UdpSocket {
        self.bind(|| UdpSocket::bind(address)).unwrap()
    }

    #[track_caller]
    fn rsvpd(&self, args: &str) -> Process {
        self.serve(Daemon::Rsvpd, self.rsvpd_command(args))
    }

    #[track_caller]
    fn reserve(&self, args: &str) -> Process {
        let process = self.qos("reserve").words(args).start();
        process.wait_for("reserved").unwrap();
        process
    }

    #[track_caller]
    fn accept(&self, args: &str) -> Process {
        let process = self.qos("accept").words(args).start();
        process.wait_for("waiting").unwrap();
        process
    }

    #[track_caller]
    fn shell(&self, line: &str) -> String {
        self.command("sh")
            .word("-c")
            .word(line)
            .finish()
            .exits(0)
            .stdout
    }

    #[track_caller]
    fn status(&self) -> Value {
        self.qos("status --json").finish().exits(0).json()
    }

    #[track_caller]
    fn reservations(&self) -> Vec<Value> {
        reservations(&self.status())
    }

    #[track_caller]
    fn wait_for_status(&self, what: &str, mut check: impl FnMut(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let waited = qos_lab::wait_for(what, || {
            status = self.status();
            check(&status).then_some(())
        });
        if let Err(error) = waited {
            panic!("{error} on {}; the status is {status:#}", self.name());
        }
        status
    }

    #[track_caller]
    fn wait_for_reservations(&self, count: usize) -> Vec<Value> {
        let what = format!("{count} reservations");
        reservations(&self.wait_for_status(&what, |status| reservations(status).len() == count))
    }

    fn file(&self, name: &str, text: &str) -> String {
        let path = self.runtime_dir().join(name);
        fs::write(&path, text).unwrap();
        path.to_str().unwrap().into()
    }
}
