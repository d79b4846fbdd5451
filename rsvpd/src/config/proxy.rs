//! `[[proxy]]` tables.

use std::{net::IpAddr, time::Duration};

use intserv::{Protocol, Rate, Service, Tspec, duration};
use ipnet::IpNet;
use rsvp_engine::{Accept, ProxyScope};
use serde::{Deserialize, Deserializer, de::Error};

/// Why some text does not name the receivers of a proxy.
#[derive(Debug, thiserror::Error)]
pub enum PrefixError {
    #[error("{0:.64?} is not a prefix: give one such as 192.0.2.0/24 or 2001:db8::/64")]
    Malformed(String),
    #[error("{0} is multicast, and a proxy answers for unicast receivers only")]
    Multicast(IpNet),
}

/// Reads the receivers that a proxy answers for: a prefix, or one address.
pub fn parse_prefix(text: &str) -> Result<IpNet, PrefixError> {
    let host = text.trim().parse::<IpAddr>().map(IpNet::from);
    match host.or_else(|_| text.trim().parse::<IpNet>()) {
        Ok(prefix) if prefix.network().is_multicast() => Err(PrefixError::Multicast(prefix)),
        Ok(prefix) => Ok(prefix.trunc()),
        Err(_) => Err(PrefixError::Malformed(text.into())),
    }
}

fn prefix<'de, D: Deserializer<'de>>(deserializer: D) -> Result<IpNet, D::Error> {
    parse_prefix(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct ProxyConfig {
    #[serde(deserialize_with = "prefix")]
    prefix: IpNet,
    proto: Option<Protocol>,
    port: Option<u16>,
    service: Option<Service>,
    #[serde(default, with = "duration::option")]
    delay: Option<Duration>,
    rate: Option<Rate>,
    #[serde(default)]
    pub priority: u8,
}

impl ProxyConfig {
    pub fn check(&self) -> Result<(), String> {
        let tspec = self.rate.map(Tspec::new);
        let fault = if let Some(Err(error)) = tspec.map(|tspec| tspec.validate()) {
            error.to_string()
        } else if self.delay.is_some() && self.service == Some(Service::ControlledLoad) {
            "only guaranteed service has a delay bound".into()
        } else if self.delay == Some(Duration::ZERO) {
            "the delay must be above zero".into()
        } else if self.port == Some(0) {
            "0 is not a port: leave the key out for any".into()
        } else {
            return Ok(());
        };
        Err(format!("proxy {}: {fault}", self.prefix))
    }

    pub fn scope(&self) -> ProxyScope {
        ProxyScope {
            prefixes: vec![self.prefix],
            protocol: self.proto,
            port: self.port,
        }
    }

    pub fn accept(&self) -> Accept {
        Accept {
            service: self.service,
            delay: self.delay,
            tspec: self.rate.map(Tspec::new),
        }
    }
}
