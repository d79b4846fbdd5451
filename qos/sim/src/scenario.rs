//! Scenario files. `docs/simulator.md` describes each key.

use std::{collections::HashSet, time::Duration};

use intserv::{Bytes, Flowspec, Rate, Service, Tspec, duration};
use qos_daemon::{check_name, config::Version};
use qos_sched::Policy;
use serde::Deserialize;

/// The papers' experiments, by name.
pub const BUILT_IN: [(&str, &str); 5] = [
    ("jobs", include_str!("../scenarios/jobs.toml")),
    ("cbq", include_str!("../scenarios/cbq.toml")),
    ("csfq-single", include_str!("../scenarios/csfq-single.toml")),
    ("csfq-gfc", include_str!("../scenarios/csfq-gfc.toml")),
    (
        "reservations",
        include_str!("../scenarios/reservations.toml"),
    ),
];

const MAX_FLOWS: u64 = 100_000;
const MAX_POINTS: u128 = 10_000_000;
/// The packets that all links together could carry, which bounds the time that a run takes.
const MAX_PACKETS: f64 = 1e10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Span(#[serde(with = "duration")] pub Duration);

/// A network, its traffic, and how long to run it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Scenario {
    #[serde(default, rename = "version")]
    _version: Version,
    pub(crate) duration: Span,
    #[serde(default)]
    pub(crate) warm_up: Span,
    interval: Option<Span>,
    /// What its random numbers come from.
    #[serde(default)]
    pub seed: u64,
    #[serde(rename = "link")]
    pub(crate) links: Vec<LinkConfig>,
    #[serde(rename = "source")]
    pub(crate) sources: Vec<SourceConfig>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct LinkConfig {
    pub name: String,
    pub bandwidth: Rate,
    #[serde(default)]
    pub delay: Span,
    pub discipline: Option<Policy>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Constant,
    OnOff,
    Tcp,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SourceConfig {
    pub name: String,
    pub kind: Kind,
    pub path: Option<Vec<String>>,
    pub class: Option<String>,
    pub count: Option<u32>,
    pub size: Option<u16>,
    pub rate: Option<Rate>,
    #[serde(default)]
    pub delay: Span,
    #[serde(default)]
    pub start: Span,
    pub stop: Option<Span>,
    pub burst: Option<u32>,
    pub pause: Option<Span>,
    pub greedy: Option<Vec<[Span; 2]>>,
    pub window: Option<Bytes>,
    pub timeout: Option<Span>,
    #[serde(default)]
    pub jitter: Span,
    #[serde(default)]
    pub ecn: bool,
    reserve: Option<Rate>,
    service: Option<Service>,
}

impl SourceConfig {
    pub fn size(&self) -> u32 {
        self.size.map_or(1500, u32::from)
    }

    pub fn flowspec(&self) -> Option<Flowspec> {
        let tspec = |rate| {
            Tspec {
                max_packet: self.size(),
                min_packet: self.size(),
                ..Tspec::new(rate)
            }
            .clamp_to_link(self.size())
        };
        self.reserve
            .map(|rate| Flowspec::new(self.service.unwrap_or(Service::ControlledLoad), tspec(rate)))
    }

    fn check(&self) -> Result<(), String> {
        let (is_tcp, paced) = (
            self.kind == Kind::Tcp,
            self.burst.is_some() || self.pause.is_some(),
        );
        Err(match self.kind {
            Kind::Constant | Kind::OnOff if self.rate.is_none() => "it needs a rate",
            Kind::Constant if paced => "burst and pause are for on-off and tcp sources",
            _ if (paced || self.kind == Kind::OnOff)
                && !(self.burst > Some(0)
                    && self.pause.is_some_and(|pause| !pause.0.is_zero())) =>
            {
                "it needs a burst and a pause, both above zero"
            }
            _ if !is_tcp
                && (self.greedy.is_some() || self.window.is_some() || self.timeout.is_some()) =>
            {
                "greedy, window and timeout are for tcp sources"
            }
            _ if self.size() < 20 || self.count == Some(0) => {
                "its size must be 20 or more, and its count 1 or more"
            }
            _ if self.service.is_some() && self.reserve.is_none() => {
                "service needs a rate in `reserve`"
            }
            _ => {
                return self.flowspec().map_or(Ok(()), |flowspec| {
                    flowspec.validate().map_err(|error| error.to_string())
                });
            }
        }
        .into())
    }
}

impl Scenario {
    /// The length of each step of the series.
    pub fn interval(&self) -> Duration {
        self.interval
            .map_or(Duration::from_millis(500), |span| span.0)
    }

    /// The links that a source crosses, in order.
    pub(crate) fn path(&self, source: &SourceConfig) -> Result<Vec<usize>, String> {
        let find = |name: &String| {
            self.links
                .iter()
                .position(|link| link.name == *name)
                .ok_or(format!("there is no link {name:?}"))
        };
        match &source.path {
            None => Ok((0..self.links.len()).collect()),
            Some(path) if path.is_empty() || path.len() > 255 => {
                Err("a path has 1 to 255 links".into())
            }
            Some(path) => path.iter().map(find).collect(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let (duration, mut names) = (self.duration.0, HashSet::new());
        if self.warm_up.0 >= duration
            || self.interval().is_zero()
            || self.links.is_empty()
            || self.links.len() > 255
        {
            return Err(
                "it needs 1 to 255 links, an interval above zero, and a duration above its warm-up"
                    .into(),
            );
        }
        for (kind, name) in (self.links.iter().map(|link| ("link", &link.name)))
            .chain(self.sources.iter().map(|one| ("source", &one.name)))
        {
            check_name(name)?;
            if !names.insert((kind, name)) {
                return Err(format!("{kind} {name:?} is named twice"));
            }
        }
        for source in &self.sources {
            source
                .check()
                .and(self.path(source))
                .map_err(|fault| format!("source {:?}: {fault}", source.name))?;
        }
        let flows: u64 = self
            .sources
            .iter()
            .map(|source| u64::from(source.count.unwrap_or(1)))
            .sum();
        let queues: usize = self
            .links
            .iter()
            .map(|link| {
                link.discipline
                    .as_ref()
                    .map_or(3, |policy| policy.classes().len())
            })
            .sum();
        let rate = |source: &SourceConfig| {
            let fastest = self
                .links
                .iter()
                .map(|link| link.bandwidth)
                .max()
                .unwrap_or_default();
            source
                .rate
                .filter(|_| source.kind != Kind::Tcp)
                .map_or(fastest.bps() as f64, |rate| {
                    rate.bps() as f64 * f64::from(source.count.unwrap_or(1))
                })
        };
        let packets: f64 = self
            .sources
            .iter()
            .map(|source| rate(source) / 8.0 / f64::from(source.size()) * duration.as_secs_f64())
            .sum();
        let points = duration.as_nanos() / self.interval().as_nanos()
            * (queues + self.sources.len()) as u128;
        if flows > MAX_FLOWS || points > MAX_POINTS || packets > MAX_PACKETS {
            return Err(format!(
                "it is too large: the limits are {MAX_FLOWS} flows, {MAX_POINTS} points in all series, and {MAX_PACKETS} packets"
            ));
        }
        Ok(())
    }
}
