//! What enforces reservations on one interface. Each engine has a folder, with its model for
//! admission beside the code that it describes.

mod control_slot;
mod kernel;
mod link;
mod moving;
mod regulation;
mod user;

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use control_slot::control_slot;
use intserv::{Flow, Rate};
pub use kernel::is_root as is_kernel_root;
pub use link::{LinkError, LinkModel};
pub use qos_core::Slot;
use qos_core::health::{LinkReading, Reading, Traffic};
use qos_core::{Grant, Model, Selector};
use qos_netlink::{Link, Netlink};
use qos_proto::v1::{Counters, Queue};
use qos_shape::Mapping;
use serde::{Deserialize, Serialize};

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

impl EngineKind {
    /// What this engine can promise on `link`, with nothing booked. It touches nothing.
    pub fn model(self, link: &LinkModel) -> Result<Box<dyn Model>, LinkError> {
        let model: Box<dyn Model> = match self {
            Self::Kernel => Box::new(kernel::KernelModel::new(link)?),
            Self::User => Box::new(user::UserModel::new(link)?),
        };
        link::check_shares(model.capacity())?;
        Ok(model)
    }

    /// Starts this engine, once what a killed manager left on `link` is cleared.
    pub fn start(
        self,
        link: &Link,
        model: &LinkModel,
        replace_qdisc: bool,
    ) -> Result<Box<dyn Engine>> {
        kernel::clear(link, replace_qdisc)?;
        user::hook::clear(&mut Netlink::open()?, link.index);
        Ok(match self {
            Self::Kernel => Box::new(kernel::Kernel::start(link, model)?),
            Self::User => Box::new(
                user::User::start(link, None, model)
                    .with_context(|| format!("cannot take over {}", link.name))?,
            ),
        })
    }

    /// Starts this engine on a new `ifb`, for what arrives by `link`.
    pub fn start_incoming(
        self,
        ifb: &Link,
        link: &Link,
        model: &LinkModel,
    ) -> Result<Box<dyn Engine>> {
        Ok(match self {
            Self::Kernel => Box::new(kernel::Kernel::start(ifb, model)?),
            Self::User => Box::new(user::User::start(ifb, Some(link), model)?),
        })
    }
}

/// An admitted reservation, with what its clients have attached to it.
#[derive(Debug, Clone)]
pub struct Session {
    pub slot: Slot,
    pub grant: Grant,
    /// What the engine matches by itself. The rest of its packets come with its tag.
    pub flows: Vec<Flow>,
    /// Whether some of its packets may have no socket on this host.
    pub may_be_forwarded: bool,
    /// Where to tell its senders that the pool is filling.
    pub page: Option<Arc<Mapping>>,
}

impl Session {
    /// For how long in all its senders have been ahead of their rate. They can claim what they
    /// like, which changes only what they are told.
    pub fn held(&self) -> Duration {
        let held = self
            .page
            .as_ref()
            .map(|page| page.held(qos_shape::sys::now()));
        held.map_or(Duration::ZERO, |held| held.datagrams + held.streams)
    }

    pub fn new(admitted: &qos_core::Session, page: Option<Arc<Mapping>>) -> Self {
        let selectors = || admitted.selectors.iter();
        Self {
            slot: admitted.slot,
            grant: admitted.grant.clone(),
            flows: selectors().filter_map(Selector::plain_flow).collect(),
            may_be_forwarded: selectors().any(Selector::may_be_forwarded),
            page,
        }
    }
}

/// Dropping an engine leaves its interface as it was found.
pub trait Engine: Send {
    /// Adds a session, or changes the one in its slot. A failure leaves things as they were.
    fn set(&mut self, session: &Session) -> Result<()>;
    /// Removes a session, if it has one in `slot`. What that has queued is still sent.
    fn remove(&mut self, slot: Slot);
    /// Takes on another bandwidth, MTU or shares. Each session is then set again, or removed.
    fn retune(&mut self, model: &LinkModel) -> Result<()>;
    /// Runs the link at `rate`, from its floor to its ceiling. No session is touched and no packet
    /// is lost, and the cost does not depend on their number. A retune goes back to the floor.
    fn set_rate(&mut self, rate: Rate) -> Result<()>;
    /// Until the next `set_rate`, runs the link at its floor and gives what is not reserved only
    /// best effort's minimum share.
    fn hold_back(&mut self) -> Result<()>;
    /// Its totals, at a cost that does not depend on the number of sessions.
    fn throughput(&mut self) -> Option<Throughput>;
    /// The priority with which a probe waits for no other packet.
    fn probe_tag(&self) -> u32;
    /// The priority that takes a packet past it, if its link has exemptions.
    fn exempt_tag(&self) -> u32;
    /// Tidies up, about once a second. It fails if the engine is no longer in place.
    fn handle_tick(&mut self) -> Result<()>;
    /// Whether it first sees a packet in the qdisc, after the driver has chosen a queue.
    fn is_in_qdisc(&self) -> bool {
        false
    }
    fn counters(&mut self, slot: Slot) -> Option<Counters>;
    /// On a link with many sessions, its totals may be as old as the last `read_all`.
    fn report(&mut self) -> Report;
    /// Makes the next report fresh, at a cost for each session.
    fn refresh_totals(&mut self) {}
    /// What the judge of health needs of one session.
    fn read(&mut self, slot: Slot) -> Option<Reading>;
    /// The same for all, at a lower cost for each.
    fn read_all(&mut self) -> HashMap<Slot, Reading>;
    /// What it knows of the link as a whole. The driver adds what the kernel knows.
    fn read_link(&mut self) -> LinkReading {
        LinkReading::default()
    }
}

/// The IP datagrams of all queues together. A total may start again from zero.
#[derive(Debug, Clone, Copy, Default)]
pub struct Throughput {
    pub sent: Traffic,
    pub dropped: u64,
    pub backlog: Traffic,
}

/// What an engine has counted.
#[derive(Debug, Default)]
pub struct Report {
    /// The control class and then the others, by name.
    pub queues: Vec<Queue>,
    pub intake_drops: Option<u64>,
}

#[cfg(test)]
mod capacity_tests;
#[cfg(test)]
mod preemption_tests;
#[cfg(test)]
mod tests;
