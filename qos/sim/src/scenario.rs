//! Scenario files. `docs/simulator.md` describes each key.

mod check;
mod slips;

use std::time::Duration;

use intserv::{Bytes, Flowspec, Rate, Service, Tspec, duration};
use qos_daemon::config::{Document, TextError, Version, value};
use qos_sched::Policy;
use serde::Deserialize;

use crate::{Interval, Record};
pub use check::Fault;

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
    /// The parts of the run that get figures of their own.
    #[serde(default, rename = "period")]
    pub periods: Vec<Period>,
}

/// A part of the run, which may come in several spans.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// Its heading.
    pub name: String,
    spans: Vec<[Span; 2]>,
}

impl Period {
    /// The steps of a record's series that it covers.
    pub fn steps(&self, record: &Record) -> Vec<Interval> {
        record.steps(|start| {
            self.spans
                .iter()
                .any(|[from, to]| (from.0..to.0).contains(&start))
        })
    }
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
    #[serde(default, deserialize_with = "value::size")]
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
}

impl Scenario {
    /// Reads a scenario and checks it. The warnings name what is unlikely to be meant.
    pub fn parse(text: &str) -> Result<Document<Self>, TextError> {
        let mut document = Document::<Self>::parse(text)?;
        let locate = |fault: Fault| document.lines.at(&fault.place, fault.message);
        document.value.validate().map_err(locate)?;
        let slips = document.value.slips().into_iter().map(locate);
        document.warnings.extend(slips);
        document.warnings.sort_by_key(|warning| warning.line);
        Ok(document)
    }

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
                .ok_or_else(|| {
                    let names: Vec<_> = self.links.iter().map(|link| &*link.name).collect();
                    format!("there is no link {name:?}: a path is a list of {names:?}")
                })
        };
        match &source.path {
            None => Ok((0..self.links.len()).collect()),
            Some(path) if path.is_empty() || path.len() > 255 => {
                Err("a path has 1 to 255 links".into())
            }
            Some(path) => path.iter().map(find).collect(),
        }
    }
}
