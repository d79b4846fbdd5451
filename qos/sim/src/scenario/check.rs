//! What a scenario must meet.

use std::{collections::HashSet, fmt::Display};

use intserv::duration;
use qos_daemon::check_name;

use super::{Kind, Period, Scenario, SourceConfig, Span};

const MAX_LINKS: usize = 255;
const MAX_PERIODS: usize = 16;
const MAX_SPANS: usize = 100;
const MAX_FLOWS: u64 = 100_000;
const MAX_POINTS: u128 = 10_000_000;
/// The packets that all links together could carry, which bounds the time that a run takes.
const MAX_PACKETS: f64 = 1e10;

/// Something wrong with a scenario.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    /// The key that it is about, such as `source.2.rate`.
    pub(crate) place: String,
    pub(crate) message: String,
}

impl Fault {
    pub(crate) fn new(place: &str, message: impl Into<String>) -> Self {
        Self {
            place: place.into(),
            message: message.into(),
        }
    }

    /// A fault of the link, source or period that has this index and name.
    pub(crate) fn of(table: &str, index: usize, name: &str, message: impl Display) -> Self {
        Self {
            place: format!("{table}.{index}"),
            message: format!("{table} {name:?}: {message}"),
        }
    }

    /// Narrows it to a key of its table.
    pub(crate) fn at(mut self, key: &str) -> Self {
        self.place = format!("{}.{key}", self.place);
        self
    }
}

fn check_names<'a>(table: &str, names: impl Iterator<Item = &'a String>) -> Result<(), Fault> {
    let mut seen = HashSet::new();
    for (index, name) in names.enumerate() {
        let place = format!("{table}.{index}.name");
        check_name(name).map_err(|fault| Fault::new(&place, fault))?;
        if !seen.insert(name) {
            return Err(Fault::new(
                &place,
                format!("{table} {name:?} is named twice"),
            ));
        }
    }
    Ok(())
}

impl SourceConfig {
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
    pub(crate) fn check(&self) -> Result<(), Fault> {
        if self.duration.0.is_zero() {
            return Err(Fault::new("duration", "the duration must be above zero"));
        }
        if self.warm_up.0 >= self.duration.0 {
            let message = "the warm-up is part of the duration, so it must be shorter";
            return Err(Fault::new("warm-up", message));
        }
        if self.interval().is_zero() {
            return Err(Fault::new("interval", "the interval must be above zero"));
        }
        if !(1..=MAX_LINKS).contains(&self.links.len()) {
            return Err(Fault::new(
                "link",
                format!("it needs 1 to {MAX_LINKS} links"),
            ));
        }
        if self.periods.len() > MAX_PERIODS {
            return Err(Fault::new(
                "period",
                format!("it may have {MAX_PERIODS} periods"),
            ));
        }
        check_names("link", self.links.iter().map(|link| &link.name))?;
        check_names("source", self.sources.iter().map(|source| &source.name))?;
        check_names("period", self.periods.iter().map(|period| &period.name))?;
        for (index, source) in self.sources.iter().enumerate() {
            let fault = |message| Fault::of("source", index, &source.name, message);
            source.check().map_err(fault)?;
            self.path(source)
                .map_err(|message| fault(message).at("path"))?;
        }
        for (index, period) in self.periods.iter().enumerate() {
            let fault = |message| Fault::of("period", index, &period.name, message).at("spans");
            self.check_period(period).map_err(fault)?;
        }
        self.check_size()
            .map_err(|message| Fault::new("duration", message))
    }

    /// A period's figures are sums of steps, so its spans must not cut one.
    fn check_period(&self, period: &Period) -> Result<(), String> {
        if !(1..=MAX_SPANS).contains(&period.spans.len()) {
            return Err(format!(
                "it needs 1 to {MAX_SPANS} spans, as in [[\"0s\", \"10s\"]]"
            ));
        }
        let cuts_step = |time: &&Span| {
            **time != self.duration && !time.0.as_nanos().is_multiple_of(self.interval().as_nanos())
        };
        for span @ [from, to] in &period.spans {
            if from.0 >= to.0 || to.0 > self.duration.0 {
                return Err(format!(
                    "a span must end after it starts, and within the duration of {}",
                    duration::show(self.duration.0)
                ));
            }
            if let Some(time) = span.iter().find(cuts_step) {
                return Err(format!(
                    "{} is not a multiple of the interval, {}: change one of them",
                    duration::show(time.0),
                    duration::show(self.interval())
                ));
            }
        }
        Ok(())
    }

    fn check_size(&self) -> Result<(), String> {
        let duration = self.duration.0;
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
