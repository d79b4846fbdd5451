//! Asking systemd about the daemons' units, through `systemctl`.

use std::process::Command;

use anyhow::{Context, Result, ensure};

/// What it prints. The error is its complaint.
pub fn systemctl(args: &[&str]) -> Result<String> {
    let output = Command::new("systemctl")
        .args(args)
        .output()
        .context("cannot run systemctl")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The program that `unit` starts, and its arguments. It is `None` without systemd, and for a unit
/// that is missing or masked.
pub fn start_command(unit: &str) -> Option<Vec<String>> {
    let property = systemctl(&["show", "--value", "--property=ExecStart", unit]).ok()?;
    // It has the form `{ path=... ; argv[]=PROGRAM ARGS ; ... }`.
    let mut fields = property.split(" ; ");
    let words = fields.find_map(|field| field.strip_prefix("argv[]="))?;
    Some(words.split_whitespace().map(String::from).collect())
}

/// The config file that `command` gives its daemon.
pub fn config_of(command: &[String]) -> Option<&str> {
    let mut words = command.iter();
    while let Some(word) = words.next() {
        if word == "--config" {
            return words.next().map(String::as_str);
        }
        if let Some(path) = word.strip_prefix("--config=") {
            return Some(path);
        }
    }
    None
}
