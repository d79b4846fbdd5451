//! Traffic that does not cross the bottleneck, and so is not scheduled.

use std::{fmt, net::IpAddr, str::FromStr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// What is sent to, or comes from, these addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Exemption {
    Prefix(IpNet),
    /// Those that the interface reaches with no gateway.
    OnLink,
}

#[derive(Debug, thiserror::Error)]
pub enum ExemptionError {
    #[error("{0:?} cannot be exempt: give a prefix such as 192.168.1.0/24, or on-link")]
    Unknown(String),
    #[error("{0} is every address, and would leave nothing to manage: give the LAN's prefix")]
    Everything(IpNet),
}

impl FromStr for Exemption {
    type Err = ExemptionError;

    fn from_str(text: &str) -> Result<Self, ExemptionError> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("on-link") {
            return Ok(Self::OnLink);
        }
        let host = text.parse::<IpAddr>().map(IpNet::from);
        match host.or_else(|_| text.parse::<IpNet>()) {
            Ok(prefix) if prefix.prefix_len() == 0 => Err(ExemptionError::Everything(prefix)),
            Ok(prefix) => Ok(Self::Prefix(prefix.trunc())),
            Err(_) => Err(ExemptionError::Unknown(text.into())),
        }
    }
}

impl TryFrom<String> for Exemption {
    type Error = ExemptionError;

    fn try_from(text: String) -> Result<Self, ExemptionError> {
        text.parse()
    }
}

impl fmt::Display for Exemption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::OnLink => f.write_str("on-link"),
        }
    }
}

impl From<Exemption> for String {
    fn from(exemption: Exemption) -> Self {
        exemption.to_string()
    }
}
