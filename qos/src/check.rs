//! `qos check`.

use std::path::PathBuf;

use anyhow::Result;
use qos_daemon::config::{FileError, TextError, closest, keys_of, parse_toml, read_text};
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Manager,
    Rsvpd,
    Scenario,
}

impl Kind {
    /// The kind that knows most of the file's keys, or their like. The manager's wins a tie.
    fn of(text: &str) -> Result<Self, TextError> {
        if Config::is_altq(text) {
            return Ok(Self::Manager);
        }
        let mut keys = Vec::new();
        list_keys("", &toml::Value::Table(parse_toml(text)?), &mut keys);
        let kinds = [Self::Scenario, Self::Rsvpd, Self::Manager].into_iter();
        let best = kinds.max_by_key(|kind| likeness(&keys, &kind.keys()));
        Ok(best.unwrap_or(Self::Manager))
    }

    fn keys(self) -> Vec<String> {
        match self {
            Self::Manager => keys_of::<Config>(),
            Self::Rsvpd => keys_of::<rsvpd::Config>(),
            Self::Scenario => keys_of::<qos_sim::Scenario>(),
        }
    }
}

/// Adds each key of `value` once, as in `interface.name`.
fn list_keys(prefix: &str, value: &toml::Value, keys: &mut Vec<String>) {
    /// Enough to tell the kind of a file, however large.
    const MAX_KEYS: usize = 200;
    for item in value.as_array().into_iter().flatten() {
        list_keys(prefix, item, keys);
    }
    for (key, inner) in value.as_table().into_iter().flatten() {
        let key = format!("{prefix}{}", key.to_lowercase().replace('_', "-"));
        list_keys(&format!("{key}."), inner, keys);
        if keys.len() < MAX_KEYS && !keys.contains(&key) {
            keys.push(key);
        }
    }
}

/// A key counts most where it belongs, less in another table, and least if it is misspelt.
fn likeness(keys: &[String], known: &[String]) -> usize {
    fn last(key: &str) -> &str {
        key.rsplit('.').next().unwrap_or(key)
    }
    let outer = || known.iter().filter(|key| key.split('.').count() <= 2);
    let score = |key: &String| {
        if known.contains(key) {
            3
        } else if outer().any(|one| last(one) == last(key)) {
            2
        } else {
            usize::from(closest(last(key), outer().map(|one| last(one))).is_some())
        }
    };
    keys.iter().map(score).sum()
}

/// Prints a file's warnings.
pub fn warn<'a>(warnings: impl IntoIterator<Item = &'a FileError>) {
    for warning in warnings {
        tell!("warning: {warning}");
    }
}

pub fn main(args: &Args) -> Result<()> {
    let path = &args.file;
    let kind = Kind::of(&read_text(path)?).map_err(|fault| fault.in_file(path))?;
    let verdict = match kind {
        Kind::Scenario => sim::read(path).map(|_| "scenario".into())?,
        Kind::Rsvpd => {
            let config = rsvpd::Config::read(path)?;
            warn(&config.warnings);
            format!("config for rsvpd: {}", config.summary())
        }
        Kind::Manager => {
            let config = Config::read(path)?;
            warn(config.notes());
            if args.toml {
                emit!("{}", config.to_toml().trim_end());
                return Ok(());
            }
            format!("config for qos-manager: {}", config.summary())
        }
    };
    if args.toml {
        return Err(usage("--toml is for the config of qos-manager"));
    }
    say!("{}: a valid {verdict}", path.display());
    Ok(())
}
