//! Which way packets cross an interface.

use std::fmt;

use crate::FlowPattern;

/// No interface has a space in its name, so this cannot be part of one.
const DOWNLOAD_SUFFIX: &str = " (download)";

/// Each direction of an interface is a link of its own, with its own bandwidth and admission.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    /// What the interface sends.
    #[default]
    Out,
    /// What it receives.
    In,
}

impl Direction {
    /// [`Direction::In`] if `incoming`.
    pub fn from_incoming(incoming: bool) -> Self {
        if incoming { Self::In } else { Self::Out }
    }

    /// `flow` if it leaves, and else the flow that answers it: `from` is then the near end.
    pub fn outward(self, flow: &FlowPattern) -> FlowPattern {
        match self {
            Self::Out => *flow,
            Self::In => FlowPattern::new(flow.protocol, flow.to, flow.from),
        }
    }

    /// What this direction of `interface` is called: `eth0`, or `eth0 (download)`.
    pub fn link_name(self, interface: &str) -> String {
        match self {
            Self::Out => interface.into(),
            Self::In => format!("{interface}{DOWNLOAD_SUFFIX}"),
        }
    }

    /// The direction of the link with this [name](Self::link_name).
    pub fn of_link(link: &str) -> Self {
        Self::from_incoming(link.ends_with(DOWNLOAD_SUFFIX))
    }

    /// The interface of the link with this [name](Self::link_name).
    pub fn interface_of(link: &str) -> &str {
        link.strip_suffix(DOWNLOAD_SUFFIX).unwrap_or(link)
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Out => "out",
            Self::In => "in",
        })
    }
}
