//! The settings of one interface.

use std::{fmt, time::Duration};

use intserv::{Bytes, Rate};
use serde::{Deserialize, Serialize};

use qos_sched::Policy;

use super::is_default;
use crate::admission::LinkModel;

const MIN_BANDWIDTH: Rate = Rate::from_kbit(64);

/// Where packets wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum EngineKind {
    /// In qdiscs that the manager sets up
    Kernel,
    /// In the manager itself
    User,
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kernel => "kernel",
            Self::User => "user",
        })
    }
}

/// A part of a link, in per cent.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Share(f64);

impl TryFrom<f64> for Share {
    type Error = String;

    fn try_from(percent: f64) -> Result<Self, String> {
        if (0.0..=100.0).contains(&percent) {
            Ok(Self(percent))
        } else {
            Err(format!(
                "a share is a percentage from 0 to 100, not {percent}"
            ))
        }
    }
}

impl Share {
    pub fn of(self, rate: Rate) -> Rate {
        rate.scale((self.0 * 1e6).round() as u64, 100_000_000)
    }
}

/// The settings of Q1, Q2 or Q3.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct QueueConfig {
    min_share: Option<Share>,
    max_share: Option<Share>,
    pub dscp: Option<u8>,
}

/// An `[[interface]]` table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct InterfaceConfig {
    pub name: String,
    pub bandwidth: Rate,
    pub engine: Option<EngineKind>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub overhead: u8,
    #[serde(default = "default_memory", skip_serializing_if = "is_default_memory")]
    pub memory: Bytes,
    /// The D term.
    #[serde(default, with = "intserv::duration::option")]
    pub delay: Option<Duration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub replace_qdisc: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub guaranteed: QueueConfig,
    #[serde(default, skip_serializing_if = "is_default")]
    pub controlled_load: QueueConfig,
    #[serde(default, skip_serializing_if = "is_default")]
    pub best_effort: QueueConfig,
    /// `None` is the three queues.
    pub discipline: Option<Policy>,
}

fn is_default_memory(memory: &Bytes) -> bool {
    *memory == default_memory()
}

fn default_memory() -> Bytes {
    Bytes::new(256 << 20)
}

impl InterfaceConfig {
    pub fn new(name: &str, bandwidth: Rate) -> Self {
        Self {
            name: name.into(),
            bandwidth,
            engine: None,
            discipline: None,
            overhead: 0,
            memory: default_memory(),
            delay: None,
            replace_qdisc: false,
            guaranteed: QueueConfig::default(),
            controlled_load: QueueConfig::default(),
            best_effort: QueueConfig::default(),
        }
    }

    pub fn engine(&self) -> EngineKind {
        self.engine.unwrap_or(if self.discipline.is_some() {
            EngineKind::User
        } else {
            EngineKind::Kernel
        })
    }

    /// Q1, Q2 and Q3.
    pub fn queues(&self) -> [QueueConfig; 3] {
        [self.guaranteed, self.controlled_load, self.best_effort]
    }

    /// The least and the most bandwidth of Q1, Q2 and Q3.
    pub fn shares(&self) -> [(Rate, Rate); 3] {
        let share = |queue: QueueConfig, least| {
            let min = queue.min_share.unwrap_or(Share(least));
            let max = queue.max_share.unwrap_or(Share(100.0));
            (min.of(self.bandwidth), max.of(self.bandwidth))
        };
        let [q1, q2, q3] = self.queues();
        [share(q1, 0.0), share(q2, 0.0), share(q3, 5.0)]
    }

    /// The link as it would be on plain Ethernet, for checks made without the interface.
    pub fn assumed_model(&self) -> Result<LinkModel, String> {
        LinkModel::new(self, 1500, 14)
    }

    pub fn check(&self) -> Result<(), String> {
        let odd = |c: char| c.is_control() || c.is_whitespace() || "/:".contains(c);
        if !(1..libc::IFNAMSIZ).contains(&self.name.len()) || self.name.contains(odd) {
            return Err("that cannot be the name of an interface: `ip link` lists them".into());
        }
        if self.bandwidth < MIN_BANDWIDTH {
            return Err(format!(
                "the bandwidth is {}; the least is {MIN_BANDWIDTH}",
                self.bandwidth
            ));
        }
        if self.shares().iter().any(|(min, max)| min > max) {
            return Err("a queue's min-share is above its max-share".into());
        }
        if self.shares()[2].0 < self.bandwidth.scale(1, 1000) {
            return Err("best effort needs a min-share of 0.1 or more".into());
        }
        for dscp in self.queues().iter().filter_map(|queue| queue.dscp) {
            if dscp > 63 {
                return Err(format!("dscp is {dscp}; give a value from 0 to 63"));
            }
            if self.engine() != EngineKind::User {
                return Err(
                    "only the user engine marks packets: set engine = \"user\", or remove dscp"
                        .into(),
                );
            }
        }
        match &self.discipline {
            Some(policy) if self.engine() != EngineKind::User => {
                Err(format!("{} needs the user engine", policy.name()))
            }
            Some(policy)
                if self.delay.is_some() || self.queues() != [QueueConfig::default(); 3] =>
            {
                Err(format!(
                    "delay, shares and dscp belong to the three queues, which {} replaces",
                    policy.name()
                ))
            }
            _ => self.assumed_model()?.discipline().map(drop),
        }
    }
}
