//! The settings of one interface.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use intserv::{Bytes, Direction, Rate};
use qos_core::{Model, Share, Shares};
use serde::{Deserialize, Serialize};

use qos_sched::Policy;

use super::{Exemption, LinkRate, Overhead, RateRange, is_default};
use crate::engine::{EngineKind, LinkError, LinkModel};

const MIN_BANDWIDTH: Rate = Rate::from_kbit(64);
/// What `link` counts as, in checks made without the interface.
const ASSUMED_SPEED: Rate = Rate::from_mbit(1000);
const MAX_PROBES: usize = 16;
/// Probes get a 25th of the floor, and no more than 40 a second need.
const PROBING_PART: u64 = 25;
const MAX_PROBING: Rate = Rate::from_kbit(36);
const MAX_EXEMPTIONS: usize = 256;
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
    pub bandwidth: LinkRate,
    /// `None` leaves what arrives alone.
    pub download: Option<LinkRate>,
    /// The addresses whose delay shows a bandwidth that moves.
    #[serde(default, skip_serializing_if = "is_default")]
    pub probe: Vec<IpAddr>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exempt: Vec<Exemption>,
    pub engine: Option<EngineKind>,
    /// By default none, or Ethernet's at the driver's speed.
    pub overhead: Option<Overhead>,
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
    pub fn new(name: &str, bandwidth: impl Into<LinkRate>) -> Self {
        Self {
            name: name.into(),
            bandwidth: bandwidth.into(),
            download: None,
            probe: Vec::new(),
            exempt: Vec::new(),
            engine: None,
            discipline: None,
            overhead: None,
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

    fn shares(&self, bandwidth: Rate) -> Shares {
        let share = |queue: QueueConfig, least| Share {
            min: queue.min_share.unwrap_or(least).of(bandwidth),
            max: queue.max_share.unwrap_or(Percent(100.0)).of(bandwidth),
        };
        Shares {
            guaranteed: share(self.guaranteed, Percent(0.0)),
            controlled_load: share(self.controlled_load, Percent(0.0)),
            best_effort: share(self.best_effort, Percent(5.0)),
        }
    }

    /// The bandwidth of one direction, if that is managed.
    pub fn rate(&self, direction: Direction) -> Option<LinkRate> {
        match direction {
            Direction::Out => Some(self.bandwidth),
            Direction::In => self.download,
        }
    }

    /// Whether either bandwidth is a range.
    pub fn moves(&self) -> bool {
        self.bandwidth.moves() || self.download.is_some_and(LinkRate::moves)
    }

    /// The directions that are managed.
    pub fn directions(&self) -> impl Iterator<Item = Direction> {
        let both = [Direction::Out, Direction::In].into_iter();
        both.filter(|&direction| self.rate(direction).is_some())
    }

    /// The bandwidth of a managed direction, for checks made without the interface.
    pub fn assumed_range(&self, direction: Direction) -> RateRange {
        let given = self.rate(direction).and_then(LinkRate::range);
        given.unwrap_or(ASSUMED_SPEED.into())
    }

    /// These settings for one direction of an interface with this bandwidth and MTU, whose header
    /// has `header` bytes.
    pub fn link_model(
        &self,
        direction: Direction,
        range: RateRange,
        mtu: u32,
        header: u32,
    ) -> LinkModel {
        let default_overhead = match self.rate(direction) {
            // The driver's figure is the wire's, which preambles and gaps take their part of.
            Some(LinkRate::Link) => Overhead::Ethernet,
            _ => Overhead::Bytes(0),
        };
        LinkModel {
            name: direction.link_name(&self.name),
            bandwidth: range.floor,
            ceiling: range.ceiling,
            // What arrives from an exempt address never reaches the engine.
            has_exempt: direction == Direction::Out && !self.exempt.is_empty(),
            probing: match self.moves() {
                true => range.floor.scale(1, PROBING_PART).min(MAX_PROBING),
                false => Rate::ZERO,
            },
            mtu,
            header,
            framing: self.overhead.unwrap_or(default_overhead).framing(header),
            shares: self.shares(range.floor),
            dscp: self.queues().map(|queue| queue.dscp),
            memory: self.memory,
            delay: self.delay,
            policy: self.discipline.clone(),
        }
    }

    /// The engine's model on plain Ethernet, for checks made without the interface.
    pub fn assumed_model(&self, direction: Direction) -> Result<Box<dyn Model>, LinkError> {
        let range = self.assumed_range(direction);
        let link = self.link_model(direction, range, ETHERNET_MTU, ETHERNET_HEADER);
        self.engine().model(&link)
    }

    pub fn check(&self) -> Result<(), String> {
        let odd = |c: char| c.is_control() || c.is_whitespace() || "/:".contains(c);
        if !(1..libc::IFNAMSIZ).contains(&self.name.len()) || self.name.contains(odd) {
            return Err("that cannot be the name of an interface: `ip link` lists them".into());
        }
        self.check_probes()?;
        if self.exempt.len() > MAX_EXEMPTIONS {
            return Err(format!("{MAX_EXEMPTIONS} exempt prefixes are the limit"));
        }
        self.directions().try_for_each(|one| self.check_link(one))
    }

    /// For settings that fail their check: the key without which they would pass, or else `name`.
    pub fn key_at_fault(&self) -> &'static str {
        type Reset = fn(&mut InterfaceConfig);
        let resets: [(&str, Reset); 9] = [
            ("discipline", |one| one.discipline = None),
            ("delay", |one| one.delay = None),
            ("download", |one| one.download = None),
            ("probe", |one| one.probe.clear()),
            ("exempt", |one| one.exempt.clear()),
            ("guaranteed", |one| one.guaranteed = QueueConfig::default()),
            ("controlled-load", |one| {
                one.controlled_load = QueueConfig::default()
            }),
            ("best-effort", |one| {
                one.best_effort = QueueConfig::default()
            }),
            ("bandwidth", |one| one.bandwidth = ASSUMED_SPEED.into()),
        ];
        let mends = |(_, reset): &(&str, Reset)| {
            let mut without = self.clone();
            reset(&mut without);
            without.check().is_ok()
        };
        resets
            .into_iter()
            .find(mends)
            .map_or("name", |(key, _)| key)
    }

    fn check_probes(&self) -> Result<(), String> {
        let is_one_host = |address: &&IpAddr| match address.to_canonical() {
            one if one.is_unspecified() || one.is_loopback() || one.is_multicast() => false,
            one => one != Ipv4Addr::BROADCAST && one == **address,
        };
        if let Some(odd) = self.probe.iter().find(|address| !is_one_host(address)) {
            return Err(format!(
                "{odd} cannot be probed: give the address of one host beyond the bottleneck"
            ));
        }
        let moves = self.moves();
        match self.probe.len() {
            0 if moves => Err(
                "a bandwidth that moves is found by probes: give `probe` (--probe) \
                               an address beyond the bottleneck that answers ping"
                    .into(),
            ),
            1.. if !moves => Err(
                "probes serve a bandwidth that moves: give a range, such as \
                                  5mbit..20mbit, or leave out `probe` (--probe)"
                    .into(),
            ),
            count if count > MAX_PROBES => Err(format!("{MAX_PROBES} probes are the limit")),
            _ => Ok(()),
        }
    }

    fn check_link(&self, direction: Direction) -> Result<(), String> {
        let bandwidth = self.assumed_range(direction).floor;
        if bandwidth < MIN_BANDWIDTH {
            let what = match direction {
                Direction::Out => "bandwidth",
                Direction::In => "download bandwidth",
            };
            return Err(format!(
                "the {what} is {bandwidth}; the least is {MIN_BANDWIDTH}"
            ));
        }
        let shares = self.shares(bandwidth);
        let all = [
            shares.guaranteed,
            shares.controlled_load,
            shares.best_effort,
        ];
        if all.iter().any(|share| share.min > share.max) {
            return Err("a queue's min-share is above its max-share".into());
        }
        if shares.best_effort.min < bandwidth.scale(1, 1000) {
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
        self.assumed_model(direction)
            .map(drop)
            .map_err(|error| error.to_string())
    }
}
