//! The command line.

use std::{net::IpAddr, path::PathBuf};

use qos_daemon::LogArgs;

use crate::{
    config::{Config, Exemption, InterfaceConfig, LinkRate, Overhead},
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
    /// What the link really sends: 20mbit, a range such as 5mbit..20mbit, or `link` for the
    /// driver's speed; one for all interfaces, or one for each
    #[arg(
        long,
        value_name = "LINK",
        requires = "interface",
        allow_hyphen_values = true
    )]
    bandwidth: Vec<LinkRate>,
    /// Schedule what arrives too: the same forms, at about 90% of what the line receives
    #[arg(
        long,
        value_name = "LINK",
        requires = "interface",
        allow_hyphen_values = true
    )]
    download: Vec<LinkRate>,
    /// With a range: an address beyond the bottleneck that answers ping; repeat it for several
    #[arg(long, value_name = "ADDR", requires = "interface")]
    probe: Vec<IpAddr>,
    /// Let traffic to and from a prefix, or `on-link`, pass at the interface's own speed
    #[arg(long, value_name = "PREFIX", requires = "interface")]
    exempt: Vec<Exemption>,
    /// Where packets wait
    #[arg(long, default_value = "kernel", requires = "interface")]
    engine: EngineKind,
    /// What the link adds to each frame: ethernet, pppoe, docsis, vdsl, or a number of bytes
    /// [default: 0, or ethernet at the driver's speed]
    #[arg(long, value_name = "NAME|BYTES", requires = "interface")]
    overhead: Option<Overhead>,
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
        if ![0, 1, self.interface.len()].contains(&self.download.len()) {
            return Err("give one --download for all interfaces, or one for each".into());
        }
        let mut downloads = self.download.iter().copied().cycle();
        let interfaces = self.interface.iter().zip(self.bandwidth.iter().cycle());
        let mut config = Config::default();
        for (name, &bandwidth) in interfaces {
            config.interfaces.push(InterfaceConfig {
                download: downloads.next(),
                exempt: self.exempt.clone(),
                engine: Some(self.engine),
                overhead: self.overhead,
                replace_qdisc: self.replace_qdisc,
                ..InterfaceConfig::new(name, bandwidth)
            });
        }
        // With no range at all, the check says that the probes serve nothing.
        let has_range = config.interfaces.iter().any(InterfaceConfig::moves);
        for interface in &mut config.interfaces {
            if interface.moves() || !has_range {
                interface.probe = self.probe.clone();
            }
        }
        config.check().map(|()| config)
    }
}
