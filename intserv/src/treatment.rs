//! The services that a user can name: the two that promise something, and two that do not.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::Service;

/// How a link treats a session's packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Treatment {
    /// [`Service::Guaranteed`].
    Guaranteed,
    /// [`Service::ControlledLoad`].
    ControlledLoad,
    /// Like any other traffic, but for its limit.
    BestEffort,
    /// It takes what best effort leaves.
    Background,
}

impl Treatment {
    /// All of them, from the best to the least.
    pub const ALL: [Self; 4] = [
        Self::Guaranteed,
        Self::ControlledLoad,
        Self::BestEffort,
        Self::Background,
    ];

    /// The service that is reserved, if any is.
    pub fn service(self) -> Option<Service> {
        match self {
            Self::Guaranteed => Some(Service::Guaranteed),
            Self::ControlledLoad => Some(Service::ControlledLoad),
            Self::BestEffort | Self::Background => None,
        }
    }

    /// Whether it promises something, and so needs admission.
    pub fn is_reserved(self) -> bool {
        self.service().is_some()
    }

    /// As flags and config files spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Guaranteed => "guaranteed",
            Self::ControlledLoad => "controlled-load",
            Self::BestEffort => "best-effort",
            Self::Background => "background",
        }
    }
}

impl From<Service> for Treatment {
    fn from(service: Service) -> Self {
        match service {
            Service::Guaranteed => Self::Guaranteed,
            Service::ControlledLoad => Self::ControlledLoad,
        }
    }
}

impl fmt::Display for Treatment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Treatment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_named = |one: &Self| one.name().eq_ignore_ascii_case(text);
        Self::ALL.into_iter().find(is_named).ok_or_else(|| {
            format!("{text:?} is not a service: use guaranteed, controlled-load or background")
        })
    }
}
