//! The warnings of config files, for the same values on a command line.

use std::io::stderr;

use clap::{Arg, ArgMatches, Command};

use super::doubt;
use crate::terminal;

/// Warns on standard error of each flag's value that is likely a slip.
pub fn warn_of_flags(command: &Command, matches: &ArgMatches) {
    for warning in warnings(command, matches) {
        let name = command.get_name();
        terminal::print(stderr(), &format!("{name}: warning: {warning}"));
    }
}

fn warnings(command: &Command, matches: &ArgMatches) -> Vec<String> {
    let mut found = Vec::new();
    for arg in command.get_arguments() {
        let values = matches.try_get_raw(arg.get_id().as_str());
        let values = values.ok().flatten().into_iter().flatten();
        found.extend(values.filter_map(|value| warning(arg, value.to_str()?)));
    }
    if let Some((name, inner)) = matches.subcommand()
        && let Some(subcommand) = command.find_subcommand(name)
    {
        found.extend(warnings(subcommand, inner));
    }
    found
}

/// What help calls a flag's value tells its kind, so a new flag needs nothing here.
fn warning(arg: &Arg, text: &str) -> Option<String> {
    let flag = arg.get_long()?;
    let doubt = match arg.get_value_names()?.first()?.as_str() {
        "RATE" => doubt::of_rate(flag, text),
        "LINK" => doubt::of_rate("bandwidth", text),
        "SIZE" => doubt::of_size(flag, text),
        "DURATION" => doubt::of_duration(text),
        _ if ["to", "from"].contains(&flag) => doubt::of_endpoint(text),
        "IF" => doubt::of_interface(text),
        _ => None,
    };
    Some(format!("--{flag}: {}", doubt?))
}
