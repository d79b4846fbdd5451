//! `qos check`.

use std::path::PathBuf;

use anyhow::Result;
use qos_daemon::config::{closest, read_toml};

/// Check a config file of qos-manager or of rsvpd, and change nothing
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file; its keys tell which kind it is
    file: PathBuf,
}

pub fn main(args: &Args) -> Result<()> {
    let (path, keys) = (&args.file, read_toml::<toml::Table>(&args.file)?);
    let known = rsvpd::Config::OWN_KEYS.into_iter().chain([
        "interface",
        "reservation",
        "version",
        "metrics",
        "access",
    ]);
    let kinds: Vec<_> = keys
        .keys()
        .filter_map(|key| closest(key, known.clone()))
        .collect();
    if !kinds.contains(&"interface")
        && kinds
            .iter()
            .any(|key| rsvpd::Config::OWN_KEYS.contains(key))
    {
        say!(
            "{}: a valid config for rsvpd: {}",
            path.display(),
            rsvpd::Config::read(path)?.summary()
        );
    } else {
        say!(
            "{}: a valid config for qos-manager: {}",
            path.display(),
            qos_manager::Config::read(path)?.summary()
        );
    }
    Ok(())
}
