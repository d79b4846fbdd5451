//! The config file.

mod key;
pub mod proxy;

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    time::Duration,
};

use intserv::{Bytes, Rate, duration};
use key::KeyConfig;
use proxy::ProxyConfig;
use qos_daemon::{
    Access, AccessConfig,
    config::{Document, FileError, Lines, TextError, Version, value},
};
use rsvp_engine::{Limits, Settings};
use serde::Deserialize;

const MIN_REFRESH: Duration = Duration::from_millis(50);

/// What happens to a request for an interface that no manager runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Unmanaged {
    #[default]
    Refuse,
    /// It goes on upstream, and this hop stays best effort.
    Pass,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct LimitsConfig {
    states: Option<usize>,
    neighbor_states: Option<usize>,
    neighbor_bandwidth: Option<Rate>,
    neighbor_memory: Option<Bytes>,
    neighbor_messages: Option<u32>,
    neighbor_priority: u8,
}

/// A `[[multicast-route]]` table.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MulticastRoute {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    pub from: String,
    pub to: Vec<String>,
}

impl MulticastRoute {
    fn check(&self) -> Result<(), String> {
        let Self { group, source, .. } = self;
        let is_mixed = source.is_some_and(|source| source.is_ipv4() != group.is_ipv4());
        if !group.is_multicast() || is_mixed {
            return Err(format!(
                "multicast-route {group}: give a multicast group, and a source of its family"
            ));
        }
        Ok(())
    }
}

/// All of rsvpd's settings.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    #[serde(rename = "version")]
    _version: Version,
    /// What the file says that is unlikely to be meant.
    #[serde(skip)]
    pub warnings: Vec<FileError>,
    #[serde(with = "duration::option")]
    pub(crate) refresh: Option<Duration>,
    #[serde(with = "duration::option")]
    hello: Option<Duration>,
    missed_refreshes: Option<u8>,
    blockade_refreshes: Option<u8>,
    refresh_reduction: Option<bool>,
    pub(crate) interfaces: Option<Vec<String>>,
    pub(crate) udp_interfaces: Vec<String>,
    pub(crate) unmanaged: Unmanaged,
    #[serde(deserialize_with = "value::metrics")]
    pub(crate) metrics: Option<SocketAddr>,
    limits: LimitsConfig,
    #[serde(rename = "key")]
    keys: Vec<KeyConfig>,
    #[serde(rename = "multicast-route")]
    pub(crate) multicast_routes: Vec<MulticastRoute>,
    #[serde(rename = "proxy")]
    pub(crate) proxies: Vec<ProxyConfig>,
    pub(crate) access: AccessConfig,
}

pub(crate) fn check_refresh(refresh: Duration) -> Result<Duration, String> {
    if (MIN_REFRESH..=Limits::REFRESH).contains(&refresh) {
        return Ok(refresh);
    }
    let [given, least, most] = [refresh, MIN_REFRESH, Limits::REFRESH].map(duration::show);
    Err(format!(
        "the refresh period is {given}; give one from {least} to {most}"
    ))
}

/// `None` if Hellos are turned off.
fn check_hello(hello: Duration) -> Result<Option<Duration>, String> {
    if hello.is_zero() || (MIN_REFRESH..=Limits::REFRESH).contains(&hello) {
        return Ok(Some(hello).filter(|hello| !hello.is_zero()));
    }
    let [given, least, most] = [hello, MIN_REFRESH, Limits::REFRESH].map(duration::show);
    Err(format!(
        "the time between Hellos is {given}; give one from {least} to {most}, or \"0s\" for none"
    ))
}

impl Config {
    /// Reads a file and checks it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let document = Document::<Self>::read(path)?;
        let mut config = document.value;
        let warnings = document.warnings.into_iter();
        config.warnings = warnings.map(|warning| warning.in_file(path)).collect();
        let folder = path.parent().unwrap_or(path);
        let checked = config.load(folder, &document.lines).map(|()| config);
        checked.map_err(|fault| fault.in_file(path))
    }

    /// Reads the secrets, and checks each part by itself first, so that a fault has its line.
    fn load(&mut self, folder: &Path, lines: &Lines) -> Result<(), TextError> {
        for (index, key) in self.keys.iter_mut().enumerate() {
            let here = |fault| lines.at(&format!("key.{index}"), fault);
            key.load_secret(folder).map_err(here)?;
            key::resolve(std::slice::from_ref(key)).map_err(here)?;
        }
        for (index, route) in self.multicast_routes.iter().enumerate() {
            let here = |fault| lines.at(&format!("multicast-route.{index}"), fault);
            route.check().map_err(here)?;
        }
        for (index, proxy) in self.proxies.iter().enumerate() {
            let here = |fault| lines.at(&format!("proxy.{index}"), fault);
            proxy.check().map_err(here)?;
        }
        if let Some(hello) = self.hello {
            check_hello(hello).map_err(|fault| lines.at("hello", fault))?;
        }
        if let Some(refresh) = self.refresh {
            check_refresh(refresh).map_err(|fault| lines.at("refresh", fault))?;
        }
        Access::new(self.access.clone()).map_err(|fault| lines.at("access", fault))?;
        self.resolve().map(drop).map_err(TextError::new)
    }

    /// What it sets up, in a few words.
    pub fn summary(&self) -> String {
        let names =
            self.interfaces
                .as_ref()
                .map_or("every interface".into(), |names| match names[..] {
                    [] => "no interface".into(),
                    _ => names.join(", "),
                });
        let (keys, routes) = (self.keys.len(), self.multicast_routes.len());
        let summary = format!("RSVP on {names}; keys: {keys}; multicast routes: {routes}");
        match self.proxies.len() {
            0 => summary,
            proxies => format!("{summary}; proxies: {proxies}"),
        }
    }

    /// The state machine's part of it, and who may reserve.
    pub(crate) fn resolve(&self) -> Result<(Settings, Access), String> {
        for route in &self.multicast_routes {
            route.check()?;
        }
        self.proxies.iter().try_for_each(ProxyConfig::check)?;
        let default = Settings::default();
        let settings = Settings {
            refresh: check_refresh(self.refresh.unwrap_or(default.refresh))?,
            missed_refreshes: self
                .missed_refreshes
                .map_or(default.missed_refreshes, u32::from),
            blockade_refreshes: self
                .blockade_refreshes
                .map_or(default.blockade_refreshes, u32::from),
            refresh_reduction: self.refresh_reduction.unwrap_or(default.refresh_reduction),
            hello: self.hello.map_or(Ok(default.hello), check_hello)?,
            keys: key::resolve(&self.keys)?,
            limits: Limits {
                states: self.limits.states.unwrap_or(default.limits.states),
                neighbor_states: self
                    .limits
                    .neighbor_states
                    .unwrap_or(default.limits.neighbor_states),
                neighbor_bandwidth: self
                    .limits
                    .neighbor_bandwidth
                    .unwrap_or(default.limits.neighbor_bandwidth),
                neighbor_memory: self
                    .limits
                    .neighbor_memory
                    .unwrap_or(default.limits.neighbor_memory),
                neighbor_messages: self
                    .limits
                    .neighbor_messages
                    .unwrap_or(default.limits.neighbor_messages),
                neighbor_priority: self.limits.neighbor_priority,
            },
        };
        if settings.missed_refreshes == 0 || settings.limits.neighbor_messages == 0 {
            return Err("missed-refreshes and neighbor-messages must be 1 or more".into());
        }
        Ok((settings, Access::new(self.access.clone())?))
    }
}

#[cfg(test)]
mod tests {
    use qos_daemon::config::parse_toml;

    use super::*;

    const KEY: &str = "[[key]]\nid = 1\ninterface = \"eth0\"\nsecret = \"0123456789abcdef\"\n";

    fn resolve(text: &str) -> Result<Settings, String> {
        Ok(parse_toml::<Config>(text)
            .map_err(|fault| fault.to_string())?
            .resolve()?
            .0)
    }

    #[test]
    fn a_keys_dates_are_times_since_1970() {
        let text =
            format!("{KEY}accept-from = 2000-03-01\naccept-until = 2027-01-01T01:00:30+01:00");
        let key = resolve(&text).unwrap().keys.remove(0);
        assert_eq!(
            [key.lifetime.start, key.lifetime.end].map(|t| t.as_secs()),
            [951_868_800, 1_798_761_630]
        );
        assert_eq!(key.send_from, key.lifetime.start);
    }

    #[test]
    fn each_fault_is_named() {
        for (text, expected) in [
            ("refesh = \"1s\"".into(), "did you mean `refresh`"),
            ("refresh = \"1ms\"".into(), "from 50 ms"),
            ("hello = \"1ms\"".into(), "\"0s\" for none"),
            ("[[proxy]]\nprefix = \"10.0.0.0/33\"".into(), "not a prefix"),
            ("[[proxy]]\nprefix = \"239.0.0.0/8\"".into(), "unicast"),
            (
                "[[proxy]]\nprefix = \"::/0\"\nport = 0".into(),
                "not a port",
            ),
            (format!("{KEY}{KEY}"), "twice"),
            (format!("{KEY}algorithm = \"md5\""), "hmac-md5"),
            (
                format!("{KEY}accept-from = 2030-01-01\naccept-until = 2029-01-01"),
                "in that order",
            ),
            (
                format!("{KEY}accept-from = 2030-01-01T10:00:00"),
                "time zone",
            ),
            (
                "[[multicast-route]]\ngroup = \"10.0.0.1\"\nfrom = \"a\"\nto = []".into(),
                "multicast group",
            ),
        ] {
            let fault = resolve(&text).unwrap_err();
            assert!(fault.contains(expected), "{fault}");
        }
    }
}
