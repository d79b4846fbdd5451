//! The command line.

use std::path::PathBuf;

use intserv::Rate;
use qos_daemon::LogArgs;

use crate::{
    config::{Config, InterfaceConfig},
    engine::EngineKind,
};

/// Admits reservations and schedules the links that they use
#[derive(Debug, clap::Parser)]
#[command(name = "qos-manager", version, arg_required_else_help = true)]
pub struct Args {
    /// An interface to manage; repeat it for several
    #[arg(
        long,
        value_name = "IF",
        requires = "bandwidth",
        required_unless_present = "config"
    )]
    interface: Vec<String>,
    /// What the link really carries, such as 20mbit: one for all interfaces, or one for each
    #[arg(
        long,
        value_name = "RATE",
        requires = "interface",
        allow_hyphen_values = true
    )]
    bandwidth: Vec<Rate>,
    /// Where packets wait
    #[arg(long, default_value = "kernel", requires = "interface")]
    engine: EngineKind,
    /// Bytes that the link adds to each frame, such as 24 for Ethernet's preamble, gap and checksum
    #[arg(
        long,
        value_name = "BYTES",
        default_value = "0",
        requires = "interface"
    )]
    overhead: u8,
    /// Remove a qdisc that somebody else put on the interface; it is not put back on exit
    #[arg(long, requires = "interface")]
    replace_qdisc: bool,
    /// Take every setting from this file, TOML or altq.conf, and read it again on SIGHUP
    #[arg(long, value_name = "FILE", conflicts_with = "interface")]
    pub(crate) config: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) log: LogArgs,
}

impl Args {
    /// The settings that the flags stand for.
    pub(crate) fn to_config(&self) -> Result<Config, String> {
        if ![1, self.interface.len()].contains(&self.bandwidth.len()) {
            return Err("give one --bandwidth for all interfaces, or one for each".into());
        }
        let interfaces = self.interface.iter().zip(self.bandwidth.iter().cycle());
        let mut config = Config::default();
        config
            .interfaces
            .extend(interfaces.map(|(name, &bandwidth)| InterfaceConfig {
                engine: Some(self.engine),
                overhead: self.overhead,
                replace_qdisc: self.replace_qdisc,
                ..InterfaceConfig::new(name, bandwidth)
            }));
        config.check().map(|()| config)
    }
}
