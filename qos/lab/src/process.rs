//! A program that runs in the background, with its output collected.

use std::{
    io::{self, BufRead, BufReader, Read},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::Path,
    process::{Command, ExitStatus, Stdio},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use nix::{
    sys::{
        signal::{Signal, kill, killpg},
        wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid},
    },
    unistd::Pid,
};

use crate::PATIENCE;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Pipe {
    Out,
    Err,
}

#[derive(Debug, Default)]
struct State {
    lines: Vec<(Pipe, String)>,
    /// The first line that `wait_for` has not yet passed, for each pipe.
    unread: [usize; 2],
    closed_pipes: u8,
    status: Option<ExitStatus>,
}

impl State {
    fn ended(&self) -> Option<ExitStatus> {
        self.status.filter(|_| self.closed_pipes == 2)
    }

    fn text(&self, only: Option<Pipe>) -> String {
        let lines = self.lines.iter();
        let lines = lines.filter(|(pipe, _)| only.is_none_or(|only| only == *pipe));
        lines.map(|(_, line)| line.as_str()).collect()
    }
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    fn collect(self: Arc<Self>, pipe: Pipe, from: Option<impl Read + Send + 'static>) {
        thread::spawn(move || {
            if let Some(mut from) = from.map(BufReader::new) {
                let mut line = Vec::new();
                while from.read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
                    let text = String::from_utf8_lossy(&line).into_owned();
                    self.update(|state| state.lines.push((pipe, text)));
                    line.clear();
                }
            }
            self.update(|state| state.closed_pipes += 1);
        });
    }
}

/// A running program. Dropping it kills the program and its children; during a panic it also
/// prints what the program wrote.
#[derive(Debug)]
pub struct Process {
    label: String,
    pid: Pid,
    shared: Arc<Shared>,
}

impl Process {
    /// Starts `command`, with no input, in a process group of its own.
    pub fn spawn(mut command: Command) -> Result<Self> {
        let label = label(&command);
        command.process_group(0).stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let shared = Arc::<Shared>::default();
        let (started, start) = mpsc::channel::<io::Result<Pid>>();
        let theirs = shared.clone();
        // A host's program dies with the thread that spawned it, so this one stays until the end.
        thread::spawn(move || {
            let mut child = match command.spawn() {
                Ok(child) => child,
                Err(error) => return drop(started.send(Err(error))),
            };
            let pid = Pid::from_raw(child.id().cast_signed());
            theirs.clone().collect(Pipe::Out, child.stdout.take());
            theirs.clone().collect(Pipe::Err, child.stderr.take());
            drop(started.send(Ok(pid)));
            let status = wait_without_reaping(pid);
            theirs.update(|state| state.status = Some(status));
        });
        let pid = start.recv()?;
        let pid = pid.with_context(|| format!("cannot start `{label}`"))?;
        Ok(Self { label, pid, shared })
    }

    /// Its process id, which is not reused before this is dropped.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        // It cannot fail: the process is ours, and not yet reaped.
        let _ = kill(self.pid, signal);
    }

    /// Whether it has not yet exited.
    pub fn is_running(&self) -> bool {
        self.shared.lock().status.is_none()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        self.shared.lock().text(Some(Pipe::Out))
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        self.shared.lock().text(Some(Pipe::Err))
    }

    /// Both, in the order read.
    pub fn output(&self) -> String {
        self.shared.lock().text(None)
    }

    /// Waits for a line that contains `text`, on either output, and returns it. The next call
    /// looks only at later lines of that output.
    pub fn wait_for(&self, text: &str) -> Result<String> {
        self.wait_until(&format!("print {text:?}"), PATIENCE, |state| {
            let mut lines = state.lines.iter().enumerate();
            let (at, (pipe, line)) = lines.find(|(at, (pipe, line))| {
                *at >= state.unread[*pipe as usize] && line.contains(text)
            })?;
            state.unread[*pipe as usize] = at + 1;
            Some(line.trim_end().to_owned())
        })
    }

    /// Waits for it to exit and for its output to end.
    pub fn wait(&self) -> Result<ExitStatus> {
        self.wait_within(PATIENCE)
    }

    /// The same, for a program that takes longer than [`PATIENCE`].
    pub fn wait_within(&self, limit: Duration) -> Result<ExitStatus> {
        self.wait_until("exit", limit, |state| state.ended())
    }

    /// Asks it to stop, with SIGTERM, and waits until it has.
    pub fn stop(&self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Kills it, with SIGKILL, and waits until it is dead. Its children live on.
    pub fn kill(&self) -> Result<ExitStatus> {
        self.signal(Signal::SIGKILL);
        self.wait_until("die", PATIENCE, |state| state.status)
    }

    fn wait_until<T>(
        &self,
        what: &str,
        limit: Duration,
        mut check: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T> {
        let mut found = None;
        let waiting = |state: &mut State| {
            found = check(state);
            found.is_none() && state.ended().is_none()
        };
        let changed = &self.shared.changed;
        let waited = changed.wait_timeout_while(self.shared.lock(), limit, waiting);
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        found.ok_or_else(|| {
            let how = match state.status {
                Some(status) => format!("and ended with {status}"),
                None => format!("within {limit:?}"),
            };
            let (label, output) = (&self.label, state.text(None));
            anyhow!("`{label}` did not {what} {how}; it wrote:\n{output}")
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            let state = self.shared.lock();
            let status = state.status.map_or("running".into(), |s| s.to_string());
            eprintln!("---- {} ({status})\n{}", self.label, state.text(None));
        }
        let _ = killpg(self.pid, Signal::SIGKILL);
        if self.kill().is_ok() {
            let _ = waitpid(self.pid, None);
        }
    }
}

/// Leaves a zombie, so that a later signal cannot reach another process with the same id.
fn wait_without_reaping(pid: Pid) -> ExitStatus {
    loop {
        return match waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) {
            Err(nix::Error::EINTR) => continue,
            Ok(WaitStatus::Exited(_, code)) => ExitStatus::from_raw(code << 8),
            Ok(WaitStatus::Signaled(_, signal, _)) => ExitStatus::from_raw(signal as i32),
            _ => ExitStatus::from_raw(Signal::SIGKILL as i32),
        };
    }
}

/// Such as `sender: qos reserve --rate 1M`.
fn label(command: &Command) -> String {
    let name = |path| {
        Path::new(path)
            .file_name()
            .unwrap_or(path)
            .to_string_lossy()
    };
    let mut variables = command.get_envs();
    let dir = variables.find_map(|(key, value)| value.filter(|_| key == "QOS_RUNTIME_DIR"));
    let host = dir.map(|dir| format!("{}:", name(dir)).into());
    let words = host.into_iter().chain([name(command.get_program())]);
    let words: Vec<_> = words
        .chain(command.get_args().map(|a| a.to_string_lossy()))
        .collect();
    words.join(" ")
}
