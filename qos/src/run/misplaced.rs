//! Our flags after the program's name, where they are the program's: `qos run echo hi --rate 1M`.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args as _, Command};

use super::Args;
use crate::{exit::usage, shell::quoted};

/// Without one of these there is nothing to run the program under.
const ESSENTIAL: [&str; 4] = ["--rate", "--limit", "--service", "--download"];

/// Fails with the command to type, if all of those flags come too late. Beside one that comes in
/// time they are the program's own, as curl's `--rate` is.
pub fn check(args: &Args) -> Result<()> {
    let typed: Vec<OsString> = std::env::args_os().collect();
    let Some(ours) = typed.strip_suffix(&args.program[..]) else {
        return Ok(());
    };
    let is_essential = |word: &OsString| ESSENTIAL.contains(&flag_of(&word.to_string_lossy()));
    if ours.iter().any(is_essential) || !args.program.iter().any(is_essential) {
        return Ok(());
    }
    let before = ours.iter().skip(1).filter(|word| *word != "--");
    let mut flags: Vec<_> = before.map(quoted).collect();
    let mut program = Vec::new();
    let command = Args::augment_args(Command::new("run"));
    let mut words = args.program.iter().map(quoted);
    while let Some(word) = words.next() {
        let name = flag_of(&word).strip_prefix("--");
        let mut known = command.get_arguments();
        // A flag with no value, such as --quiet, is as likely the program's.
        let is_ours = name.is_some()
            && known.any(|arg| arg.get_long() == name && arg.get_action().takes_values());
        if !is_ours {
            program.push(word);
            continue;
        }
        let has_value = word.contains('=');
        flags.push(word);
        if !has_value {
            flags.extend(words.next());
        }
    }
    Err(usage(format!(
        "flags after the program's name are the program's: put ours before it, as in `qos {} -- {}`",
        flags.join(" "),
        program.join(" ")
    )))
}

fn flag_of(word: &str) -> &str {
    word.split('=').next().unwrap_or(word)
}
