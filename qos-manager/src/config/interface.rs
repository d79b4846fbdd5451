//! The settings of one interface.

use std::time::Duration;

use intserv::{Bytes, Rate};
use qos_core::{Model, Share, Shares};
use serde::{Deserialize, Serialize};

use qos_sched::Policy;

use super::is_default;
use crate::engine::{EngineKind, LinkError, LinkModel};

const MIN_BANDWIDTH: Rate = Rate::from_kbit(64);
const ETHERNET_MTU: u32 = 1500;
const ETHERNET_HEADER: u32 = 14;

/// A part of a link, in per cent.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Percent(f64);

impl TryFrom<f64> for Percent {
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

impl Percent {
    pub fn of(self, rate: Rate) -> Rate {
        rate.scale((self.0 * 1e6).round() as u64, 100_000_000)
    }
}

/// The settings of Q1, Q2 or Q3.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct QueueConfig {
    min_share: Option<Percent>,
    max_share: Option<Percent>,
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

    fn shares(&self) -> Shares {
        let share = |queue: QueueConfig, least| Share {
            min: queue.min_share.unwrap_or(least).of(self.bandwidth),
            max: queue.max_share.unwrap_or(Percent(100.0)).of(self.bandwidth),
        };
        Shares {
            guaranteed: share(self.guaranteed, Percent(0.0)),
            controlled_load: share(self.controlled_load, Percent(0.0)),
            best_effort: share(self.best_effort, Percent(5.0)),
        }
    }

    /// These settings on a link with this MTU, whose header has `header` bytes.
    pub fn link_model(&self, mtu: u32, header: u32) -> LinkModel {
        LinkModel {
            name: self.name.clone(),
            bandwidth: self.bandwidth,
            mtu,
            header,
            framing: header + u32::from(self.overhead),
            shares: self.shares(),
            dscp: self.queues().map(|queue| queue.dscp),
            memory: self.memory,
            delay: self.delay,
            policy: self.discipline.clone(),
        }
    }

    /// The engine's model on plain Ethernet, for checks made without the interface.
    pub fn assumed_model(&self) -> Result<Box<dyn Model>, LinkError> {
        let link = self.link_model(ETHERNET_MTU, ETHERNET_HEADER);
        self.engine().model(&link)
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
        let shares = self.shares();
        let all = [
            shares.guaranteed,
            shares.controlled_load,
            shares.best_effort,
        ];
        if all.iter().any(|share| share.min > share.max) {
            return Err("a queue's min-share is above its max-share".into());
        }
        if shares.best_effort.min < self.bandwidth.scale(1, 1000) {
            return Err("best effort needs a min-share of 0.1 or more".into());
        }
        for dscp in self.queues().iter().filter_map(|queue| queue.dscp) {
            if dscp > 63 {
                return Err(format!("dscp is {dscp}; give a value from 0 to 63"));
            }
        }
        let tunes_three_queues =
            self.delay.is_some() || self.queues() != [QueueConfig::default(); 3];
        if let Some(policy) = self.discipline.as_ref().filter(|_| tunes_three_queues) {
            return Err(format!(
                "delay, shares and dscp belong to the three queues, which {} replaces",
                policy.name()
            ));
        }
        self.assumed_model()
            .map(drop)
            .map_err(|error| error.to_string())
    }
}
