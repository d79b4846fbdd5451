//! The settings of the disciplines, as config and scenario files have them.

mod filter;
mod slip;

use std::{collections::HashSet, time::Duration};

pub use filter::{Family, Filter, Filters};
use intserv::{Rate, duration};
use serde::{Deserialize, Serialize};
pub use slip::{Part, Slip};

use crate::{Discipline, Fifo, Link, cbq, csfq, jobs, priq};

const MAX_CLASSES: usize = 4096;
/// Packets that all of a discipline's queues together may hold.
const MAX_PACKETS: usize = 1 << 18;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A discipline other than the three queues. `docs/disciplines.md` describes each key.
#[allow(missing_docs)]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    Fifo(FifoPolicy),
    Priq(Priq),
    Cbq(Cbq),
    Jobs(Jobs),
    Csfq(Csfq),
}

/// Declares a table whose keys can all be left out, and are not written when they are.
macro_rules! tables {
    ($($(#[$doc:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$doc])*
        #[allow(missing_docs)]
        #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        pub struct $name {
            $(#[serde(skip_serializing_if = "is_default")] $(#[$field_meta])* pub $field: $type),*
        }
    )*};
}

tables! {
    /// One queue.
    FifoPolicy { qlimit: Option<u32> }
    /// Strict priority.
    Priq { class: Vec<PriqClass>, filter: Vec<Filter> }
    /// A class of [`Priq`].
    PriqClass { name: String, priority: u8, default: bool, qlimit: Option<u32> }
    /// Class-based queueing.
    Cbq { packet_round_robin: bool, efficient: bool, class: Vec<CbqClass>, filter: Vec<Filter> }
    /// A class of [`Cbq`].
    CbqClass {
        name: String,
        parent: Option<String>,
        priority: Option<u8>,
        share: Option<f64>,
        rate: Option<Rate>,
        borrow: bool,
        default: bool,
        control: bool,
        admission: bool,
        red: bool,
        ecn: bool,
        qlimit: Option<u32>,
        burst: Option<intserv::Bytes>,
    }
    /// Joint buffer management and scheduling.
    Jobs {
        qlimit: Option<u32>,
        separate: bool,
        relax: Option<[Bound; 3]>,
        sample: Option<u32>,
        #[serde(with = "duration::option")]
        loss_history: Option<Duration>,
        class: Vec<JobsClass>,
        filter: Vec<Filter>,
    }
    /// A class of [`Jobs`]. The ratios are those of the next class to this one.
    JobsClass {
        name: String,
        default: bool,
        #[serde(with = "duration::option")]
        max_delay: Option<Duration>,
        max_loss: Option<f64>,
        min_rate: Option<Rate>,
        delay_ratio: Option<f64>,
        loss_ratio: Option<f64>,
        qlimit: Option<u32>,
    }
    /// Core-stateless fair queueing.
    Csfq {
        role: Role,
        trust: Vec<String>,
        last_hop: bool,
        estimator: Estimator,
        #[serde(with = "duration::option")]
        window: Option<Duration>,
        #[serde(with = "duration::option")]
        averaging: Option<Duration>,
        qlimit: Option<u32>,
        class: Vec<CsfqClass>,
        filter: Vec<Filter>,
    }
    /// Traffic that [`Csfq`] treats as one flow.
    CsfqClass { name: String, weight: Option<f64> }
}

/// The kinds of absolute bound of [`Jobs`].
#[allow(missing_docs)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Bound {
    Rate,
    Delay,
    Loss,
}

/// Whether a CSFQ router labels packets.
#[allow(missing_docs)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    #[default]
    Edge,
    Core,
}

/// How CSFQ finds the fair share of a link that is not congested.
#[allow(missing_docs)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Estimator {
    #[default]
    Modified,
    Original,
}

impl Csfq {
    /// The interfaces that `trust` may name.
    pub const MAX_TRUSTED: usize = 4;
}

impl CbqClass {
    /// Its rate on a link of this bandwidth.
    pub fn rate_on(&self, link: Rate) -> Rate {
        self.rate.unwrap_or(link.scale(
            (self.share.unwrap_or(0.0) * 1e6).round() as u64,
            100_000_000,
        ))
    }
}

pub(crate) fn check_limit(limit: Option<u32>) -> Result<(), String> {
    match limit {
        Some(limit) if !(1..=MAX_PACKETS).contains(&(limit as usize)) => {
            Err(format!("qlimit must be from 1 to {MAX_PACKETS}"))
        }
        _ => Ok(()),
    }
}

/// Runs `check` on each class, and names the one that fails.
pub(crate) fn check_classes<T>(
    classes: &[T],
    name: fn(&T) -> &str,
    mut check: impl FnMut(usize, &T) -> Result<(), String>,
) -> Result<(), String> {
    let one =
        |(at, class)| check(at, class).map_err(|fault| format!("class {:?}: {fault}", name(class)));
    classes.iter().enumerate().try_for_each(one)
}

impl Policy {
    /// Such as `cbq`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Fifo(_) => "fifo",
            Self::Priq(_) => "priq",
            Self::Cbq(_) => "cbq",
            Self::Jobs(_) => "jobs",
            Self::Csfq(_) => "csfq",
        }
    }

    /// The name of each class, with whether it takes what no filter matches.
    pub fn classes(&self) -> Vec<(&str, bool)> {
        match self {
            Self::Fifo(_) => vec![("fifo", true)],
            Self::Priq(priq) => priq
                .class
                .iter()
                .map(|class| (&*class.name, class.default))
                .collect(),
            Self::Cbq(cbq) => cbq
                .class
                .iter()
                .map(|class| (&*class.name, class.default))
                .collect(),
            Self::Jobs(jobs) => jobs
                .class
                .iter()
                .map(|class| (&*class.name, class.default))
                .collect(),
            Self::Csfq(csfq) => csfq
                .class
                .iter()
                .map(|class| (&*class.name, false))
                .chain([(csfq::FLOWS, true)])
                .collect(),
        }
    }

    /// Its filters, as they are written.
    pub fn filter_list(&self) -> &[Filter] {
        match self {
            Self::Fifo(_) => &[],
            Self::Priq(Priq { filter, .. })
            | Self::Cbq(Cbq { filter, .. })
            | Self::Jobs(Jobs { filter, .. })
            | Self::Csfq(Csfq { filter, .. }) => filter,
        }
    }

    /// What chooses a packet's class.
    pub fn filters(&self) -> Result<Filters, String> {
        let control = if let Self::Cbq(cbq) = self {
            cbq.class.iter().position(|class| class.control)
        } else {
            None
        };
        Filters::new(self.filter_list(), &self.classes(), control)
    }

    /// If it serves controlled load: the queue that reservations are in, and the most that they
    /// may take. No discipline here serves guaranteed service.
    pub fn admission(&self, link: Rate) -> Option<(&str, Rate)> {
        match self {
            Self::Cbq(cbq) => cbq
                .class
                .iter()
                .find(|class| class.admission)
                .map(|class| (&*class.name, class.rate_on(link))),
            Self::Csfq(_) => Some((csfq::FLOWS, link)),
            _ => None,
        }
    }

    /// Checks the settings, and makes the discipline.
    pub fn build(&self, link: &Link, seed: u64) -> Result<Box<dyn Discipline>, String> {
        let (classes, mut names) = (self.classes(), HashSet::new());
        if classes.is_empty() {
            let name = self.name();
            return Err(format!(
                "{name} needs classes, one of them the default: write discipline.{name}.class = \
                 [{{ name = \"all\", {}default = true }}], and add your own",
                if name == "cbq" { "share = 100, " } else { "" }
            ));
        }
        if classes.len() > MAX_CLASSES {
            return Err(format!("there may be {MAX_CLASSES} classes at most"));
        }
        let plain = |name: &str| {
            (1..=64).contains(&name.len())
                && name
                    .chars()
                    .all(|c| c.is_alphanumeric() || "-_.".contains(c))
        };
        check_classes(
            &classes,
            |class| class.0,
            |_, &(name, _)| match names.insert(name) {
                _ if name == "control" => {
                    Err("that is the name of the protected class: choose another".into())
                }
                _ if !plain(name) => {
                    Err("a name has 1 to 64 letters, digits, dots, dashes or underscores".into())
                }
                false => Err("it is named twice".into()),
                true => Ok(()),
            },
        )?;
        self.filters()?;
        let discipline: Box<dyn Discipline> = match self {
            Self::Fifo(fifo) => check_limit(fifo.qlimit)
                .map(|()| Box::new(Fifo::new(fifo.qlimit.unwrap_or(200))))?,
            Self::Priq(policy) => Box::new(priq::Priq::new(policy)?),
            Self::Cbq(policy) => Box::new(cbq::Cbq::new(policy, link, seed)?),
            Self::Jobs(policy) => Box::new(jobs::Jobs::new(policy, link)?),
            Self::Csfq(policy) => Box::new(csfq::Csfq::new(policy, link, seed)?),
        };
        match discipline.capacity() {
            ..=MAX_PACKETS => Ok(discipline),
            packets => Err(format!(
                "the queues hold {packets} packets in all, and the limit is {MAX_PACKETS}: lower qlimit"
            )),
        }
    }
}
