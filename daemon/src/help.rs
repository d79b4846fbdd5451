//! Help and usage errors, for all three programs.
//!
//! `-h` shows the flags that most people need, and `--help` all of them. The choice is made here
//! and not beside each flag, since commands that share a flag need it to different degrees.

use std::{
    env,
    io::{IsTerminal, stderr, stdout},
    process,
};

use clap::{Arg, Command, error::ErrorKind};

use crate::terminal::{self, USUAL_WIDTH};

/// The most flags that `-h` shows, besides itself and `--version`.
const SHORT_HELP_FLAGS: usize = 5;
/// Longer lines are hard to read, however wide the terminal.
const WIDEST_HELP: usize = 100;

/// What `-h` shows of one command.
struct Summary {
    command: &'static str,
    flags: &'static [&'static str],
    examples: &'static [&'static str],
}

const SUMMARIES: &[Summary] = &[
    Summary {
        command: "qos setup",
        flags: &["bandwidth", "download", "interface", "exempt", "force"],
        examples: &[
            "qos setup",
            "qos setup --bandwidth 20mbit --download 100mbit",
        ],
    },
    Summary {
        command: "qos run",
        flags: &["rate", "delay", "limit", "download", "service"],
        examples: &[
            "qos run --rate 2mbit --delay 20ms -- ./call",
            "qos run --limit 6mbit -- rsync -a photos/ backup:photos/",
        ],
    },
    Summary {
        command: "qos reserve",
        flags: &["proto", "to", "rate", "delay", "limit"],
        examples: &[
            "qos reserve --proto udp --to :5004 --rate 2mbit --delay 20ms",
            "qos reserve --unit backup --limit 6mbit",
        ],
    },
    Summary {
        command: "qos modify",
        flags: &["rate", "delay", "limit", "download", "priority"],
        examples: &[
            "qos modify rsync --limit 2mbit",
            "qos modify 7 --rate 4mbit",
        ],
    },
    Summary {
        command: "qos accept",
        flags: &["proto", "port", "address", "delay", "proxy"],
        examples: &[
            "qos accept --proto udp --port 5004",
            "qos accept --proxy 192.0.2.0/24",
        ],
    },
    Summary {
        command: "qos perf client",
        flags: &["rate", "delay", "reserve", "duration", "background"],
        examples: &["qos perf client 192.0.2.9 --rate 2mbit --background 4"],
    },
    Summary {
        command: "qos-manager",
        flags: &["interface", "bandwidth", "download", "exempt", "config"],
        examples: &["qos-manager --interface eth0 --bandwidth 19mbit"],
    },
];

/// As [`clap::Parser::parse`], with help and errors that fit the terminal, and a warning for
/// each value that is likely a slip.
pub fn parse<T: clap::Parser>() -> T {
    try_parse().unwrap_or_else(|error| exit(&error))
}

fn try_parse<T: clap::Parser>() -> Result<T, clap::Error> {
    let width = terminal::width(&stdout()).unwrap_or(USUAL_WIDTH);
    let command = T::command().term_width(width.min(WIDEST_HELP));
    let name = command.get_name().to_owned();
    let mut command = summarise(command, &name);
    let mut matches = command.try_get_matches_from_mut(env::args_os())?;
    crate::config::warn_of_flags(&command, &matches);
    T::from_arg_matches_mut(&mut matches).map_err(|error| error.format(&mut command))
}

/// Prints help, the version or a usage error, and ends the program. clap would wrap neither its
/// errors nor its line of usage.
fn exit(error: &clap::Error) -> ! {
    let is_terminal = match error.use_stderr() {
        true => stderr().is_terminal(),
        false => stdout().is_terminal(),
    };
    let styled = error.render();
    let mut text = match is_terminal && wants_colour() {
        true => styled.ansi().to_string(),
        false => styled.to_string(),
    };
    if error.kind() == ErrorKind::DisplayHelp {
        text = terminal::wrap(&text, terminal::width(&stdout()).unwrap_or(USUAL_WIDTH));
    }
    if error.use_stderr() {
        terminal::print(stderr(), text.trim_end());
    } else {
        terminal::print(stdout(), text.trim_end());
    }
    process::exit(error.exit_code())
}

fn wants_colour() -> bool {
    let is_refused = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    !is_refused && env::var_os("TERM").is_some_and(|name| name != "dumb")
}

/// Shortens the `-h` of `command`, which is typed as `path`, and of all below it.
fn summarise(command: Command, path: &str) -> Command {
    let summary = SUMMARIES.iter().find(|one| one.command == path);
    let all = flags(&command);
    let shown: Vec<String> = match summary {
        Some(summary) => summary.flags.iter().map(|&flag| flag.into()).collect(),
        None => all.iter().take(SHORT_HELP_FLAGS).cloned().collect(),
    };

    let mut footer = Vec::new();
    footer.extend(command.get_after_help().map(ToString::to_string));
    if let Some(summary) = summary.filter(|one| !one.examples.is_empty()) {
        footer.push(format!("For example:\n  {}", summary.examples.join("\n  ")));
    }
    let mut command = command;
    if !footer.is_empty() && command.get_after_long_help().is_none() {
        command = command.after_long_help(footer.join("\n\n"));
    }
    if all.iter().any(|flag| !shown.contains(flag)) {
        footer.push(format!("`{path} --help` shows all {} flags.", all.len()));
    }
    if !footer.is_empty() {
        command = command.after_help(footer.join("\n\n"));
    }

    let hide_the_rest = |arg: Arg| {
        let is_rare = (arg.get_long()).is_some_and(|long| !shown.iter().any(|flag| flag == long));
        arg.hide_short_help(is_rare)
    };
    command.mut_args(hide_the_rest).mut_subcommands(|below| {
        let path = format!("{path} {}", below.get_name());
        summarise(below, &path)
    })
}

/// The long names of a command's flags, in the order of their declaration.
fn flags(command: &Command) -> Vec<String> {
    let visible = command.get_arguments().filter(|arg| !arg.is_hide_set());
    visible
        .filter_map(Arg::get_long)
        .map(String::from)
        .collect()
}
