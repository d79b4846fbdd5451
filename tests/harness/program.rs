//! Running commands.

use std::process::Command;

use qos_lab::Process;
use serde_json::Value;

/// Shorter ways to use a [`Command`].
pub trait Program {
    /// Adds arguments, split at white space.
    fn words(self, words: &str) -> Self;
    /// Adds one argument as it is.
    fn word(self, word: impl AsRef<std::ffi::OsStr>) -> Self;
    /// Sets an environment variable.
    fn with_env(self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self;
    /// Starts it in the background.
    fn start(self) -> Process;
    /// Runs it to its end.
    fn finish(self) -> Finished;
}

impl Program for Command {
    fn words(mut self, words: &str) -> Self {
        self.args(words.split_whitespace());
        self
    }

    fn word(mut self, word: impl AsRef<std::ffi::OsStr>) -> Self {
        self.arg(word);
        self
    }

    fn with_env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.env(name, value);
        self
    }

    #[track_caller]
    fn start(self) -> Process {
        Process::spawn(self).unwrap()
    }

    #[track_caller]
    fn finish(self) -> Finished {
        Finished::of(&self.start())
    }
}

/// A program that has ended.
#[derive(Debug)]
pub struct Finished {
    /// Its exit status; `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Waits for `process` to end.
    #[track_caller]
    pub fn of(process: &Process) -> Self {
        Self {
            code: process.wait().unwrap().code(),
            stdout: process.stdout(),
            stderr: process.stderr(),
        }
    }

    /// Asserts the exit status.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts that either output contains `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let output = format!("{}{}", self.stdout, self.stderr);
        assert!(output.contains(text), "no {text:?} in:\n{output}");
        self
    }

    /// Standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error} in:\n{}{}", self.stdout, self.stderr),
        }
    }
}
