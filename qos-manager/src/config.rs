//! The config file.

mod altq;
mod exemption;
mod interface;
mod link_rate;
mod overhead;
mod standing;

use std::{collections::BTreeSet, net::SocketAddr, path::Path};

pub(crate) use exemption::Exemption;
pub(crate) use interface::InterfaceConfig;
use intserv::Direction;
pub(crate) use link_rate::{LinkRate, RateRange};
pub(crate) use overhead::Overhead;
use qos_daemon::{
    Access, AccessConfig,
    config::{Document, FileError, Lines, TextError, Version, read_text, value},
};
use serde::{Deserialize, Serialize};
pub(crate) use standing::Standing;

/// All the manager's settings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub(crate) version: Version,
    /// What the file says that has no effect, or is unlikely to be meant.
    #[serde(skip)]
    notes: Vec<FileError>,
    #[serde(deserialize_with = "value::metrics")]
    pub(crate) metrics: Option<SocketAddr>,
    #[serde(rename = "interface", skip_serializing_if = "Vec::is_empty")]
    pub(crate) interfaces: Vec<InterfaceConfig>,
    #[serde(rename = "reservation", skip_serializing_if = "Vec::is_empty")]
    pub(crate) reservations: Vec<Standing>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) access: AccessConfig,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Config {
    /// Whether `text` is altq.conf, and not TOML.
    pub fn is_altq(text: &str) -> bool {
        altq::is_altq(text)
    }

    /// Warnings: what the file says that has no effect, or is unlikely to be meant.
    pub fn notes(&self) -> &[FileError] {
        &self.notes
    }

    /// The same settings as TOML.
    pub fn to_toml(&self) -> String {
        // Each value has a form in TOML.
        toml::to_string(self).unwrap_or_default()
    }

    /// Reads TOML or altq.conf and checks it, as far as that can be done without the interfaces.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&read_text(path)?, path)
    }

    /// The same for text that is, or is to be, the file at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, FileError> {
        let mut lines = Lines::default();
        // Most likely it is being written, or the disk is full. A reload would end every reservation.
        let parsed = if text.trim().is_empty() {
            Err(TextError::new(
                "the file is empty: to manage nothing, write `version = 1`",
            ))
        } else if altq::is_altq(text) {
            altq::parse(text)
        } else {
            Document::<Self>::parse(text).map(|mut document| {
                lines = document.lines;
                document.warnings.extend(document.value.slips(&lines));
                (document.value, document.warnings)
            })
        };
        let (mut config, notes): (Self, _) = parsed.map_err(|fault| fault.in_file(path))?;
        config.notes = notes.into_iter().map(|note| note.in_file(path)).collect();
        let checked = config.check_at(&lines).map(|()| config);
        checked.map_err(|fault| fault.in_file(path))
    }

    /// What it sets up, in a few words.
    pub fn summary(&self) -> String {
        let names: Vec<_> = (self.interfaces.iter())
            .map(|interface| format!("{} at {}", interface.name, interface.bandwidth))
            .collect();
        let names = if names.is_empty() {
            "no interface".into()
        } else {
            names.join(", ")
        };
        format!(
            "{names}; standing reservations: {}",
            self.reservations.len()
        )
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let checked = self.check_at(&Lines::default());
        checked.map_err(|fault| fault.message)
    }

    /// The likely slips in the disciplines' settings.
    fn slips(&self, lines: &Lines) -> Vec<TextError> {
        let mut warnings = Vec::new();
        for (index, interface) in self.interfaces.iter().enumerate() {
            let Some(policy) = &interface.discipline else {
                continue;
            };
            for slip in policy.slips(interface.assumed_range(Direction::Out).floor) {
                let place = format!("interface.{index}.discipline.{}", slip.place(policy));
                warnings.push(lines.at(&place, slip.message));
            }
        }
        warnings
    }

    fn check_at(&self, lines: &Lines) -> Result<(), TextError> {
        Access::new(self.access.clone()).map_err(|fault| lines.at("access", fault))?;
        let mut names = BTreeSet::new();
        for (index, interface) in self.interfaces.iter().enumerate() {
            let name = &interface.name;
            let here = |fault| lines.at(&format!("interface.{index}"), fault);
            interface.check().map_err(|fault| {
                let key = interface.key_at_fault();
                let place = format!("interface.{index}.{key}");
                lines.at(&place, format!("interface {name:?}: {fault}"))
            })?;
            if !names.insert(name) {
                return Err(here(format!("interface {name:?} is named twice")));
            }
        }
        standing::check_all(&self.reservations, &self.interfaces, lines)
    }
}

#[cfg(test)]
mod tests {
    use qos_daemon::config::parse_toml;

    use super::*;

    const ETH0: &str = "[[interface]]\nname = \"eth0\"\nbandwidth = \"20mbit\"\n";

    fn fault(text: &str) -> String {
        let config = parse_toml::<Config>(text).map_err(|fault| fault.to_string());
        config.and_then(|config| config.check()).unwrap_err()
    }

    fn standing(name: &str, port: u16, rate: &str) -> String {
        format!(
            "[[reservation]]\nname = \"{name}\"\nproto = \"udp\"\nto = \":{port}\"\nrate = \"{rate}\"\n"
        )
    }

    #[test]
    fn a_config_survives_being_written_and_read() {
        let text = format!(
            "{ETH0}best-effort.min-share = 12.5\n{}",
            standing("a", 1, "1M")
        );
        let config: Config = parse_toml(&text).unwrap();
        assert_eq!(config.check(), Ok(()));
        assert_eq!(parse_toml(&config.to_toml()), Ok(config));
    }

    #[test]
    fn each_fault_is_named() {
        let (one, other) = (standing("a", 1, "9M"), standing("b", 2, "9M"));
        for (text, expected) in [
            (
                format!("{ETH0}bandwith = 1"),
                "line 4: unknown key `bandwith`: did you mean `bandwidth`?",
            ),
            (format!("{ETH0}{ETH0}"), "named twice"),
            (format!("{ETH0}guaranteed.min-share = 96"), "minimum shares"),
            (format!("{ETH0}guaranteed.max-share = 101"), "from 0 to 100"),
            (format!("{ETH0}guaranteed.max-share = nan"), "from 0 to 100"),
            (
                format!("{ETH0}best-effort.max-share = 1"),
                "above its max-share",
            ),
            (format!("{ETH0}delay = \"1ms\""), "the least for this link"),
            (format!("{ETH0}{one}{one}"), "named twice"),
            (
                format!("{ETH0}{one}{other}"),
                "reservation \"b\": not enough bandwidth",
            ),
            (
                format!("{ETH0}{one}interface = \"eth1\""),
                "no [[interface]]",
            ),
            ("version = 2".into(), "a later release"),
            ("metrics = \"0.0.0.0:9\"".into(), "loopback only"),
        ] {
            assert!(fault(&text).contains(expected), "{}", fault(&text));
        }
    }
}
