//! `qos check`.

use std::path::PathBuf;

use anyhow::Result;
use qos_daemon::config::{closest, parse_toml, read_text};
use qos_manager::Config;

use crate::{exit::usage, sim};

/// Check a config file or a scenario, and change nothing
#[derive(Debug, clap::Args)]
pub struct Args {
    /// TOML or altq.conf; what it holds tells which kind it is
    file: PathBuf,
    /// Print the manager's config as TOML
    #[arg(long)]
    toml: bool,
}

pub fn main(args: &Args) -> Result<()> {
    let (path, text) = (&args.file, read_text(&args.file)?);
    let table = if Config::is_altq(&text) {
        Ok(toml::Table::new())
    } else {
        parse_toml(&text)
    };
    let others = [
        "interface",
        "reservation",
        "version",
        "metrics",
        "access",
        "link",
        "source",
        // A scenario's key, which would else be taken for a misspelt `interface`.
        "interval",
    ];
    let known = || rsvpd::Config::OWN_KEYS.into_iter().chain(others);
    let keys: Vec<_> = table
        .map_err(|fault| fault.in_file(path))?
        .keys()
        .filter_map(|key| closest(key, known()))
        .collect();
    let has =
        |some: &[&str]| !keys.contains(&"interface") && keys.iter().any(|key| some.contains(key));
    let verdict = if has(&["link", "source"]) {
        sim::read(path).map(|_| "scenario".into())?
    } else if has(&rsvpd::Config::OWN_KEYS) {
        format!("config for rsvpd: {}", rsvpd::Config::read(path)?.summary())
    } else {
        let config = Config::read(path)?;
        config.notes().iter().for_each(|note| tell!("{note}"));
        if args.toml {
            emit!("{}", config.to_toml().trim_end());
            return Ok(());
        }
        format!("config for qos-manager: {}", config.summary())
    };
    if args.toml {
        return Err(usage("--toml is for the config of qos-manager"));
    }
    say!("{}: a valid {verdict}", path.display());
    Ok(())
}
