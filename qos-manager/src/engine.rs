//! What enforces reservations on one interface.

mod kernel;
mod user;

use anyhow::{Context, Result};
use intserv::Flow;
use qos_netlink::Link;
use qos_proto::v1::{Counters, Queue};

use crate::{
    admission::{Grant, LinkModel},
    config::{EngineKind, InterfaceConfig},
};

/// A reservation's number in the engines, and the low half of its packets' tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u16);

impl Slot {
    pub const ALL: std::ops::Range<u16> = 0x10..0xfe00;

    /// The priority of its tagged packets.
    pub fn tag(self) -> u32 {
        u32::from(qos_daemon::TAG_MAJOR) << 16 | u32::from(self.0)
    }
}

/// An admitted reservation.
#[derive(Debug, Clone)]
pub struct Session {
    pub slot: Slot,
    pub grant: Grant,
    pub flows: Vec<Flow>,
    /// Where to tell its senders that the pool is filling.
    pub page: Option<std::sync::Arc<qos_shape::Mapping>>,
}

/// Dropping an engine leaves its interface as it was found.
pub trait Engine: Send {
    /// Adds a session, or changes the one in its slot. A failure leaves things as they were.
    fn set(&mut self, session: &Session) -> Result<()>;
    /// Removes a session. What it has queued is still sent.
    fn remove(&mut self, slot: Slot);
    /// Takes on another bandwidth, MTU or shares. Each session is then set again, or removed.
    fn retune(&mut self, model: &LinkModel) -> Result<()>;
    /// Tidies up, about once a second. It fails if the engine is no longer in place.
    fn tend(&mut self) -> Result<()>;
    fn counters(&mut self, slot: Slot) -> Option<Counters>;
    fn report(&mut self) -> Report;
}

/// What an engine has counted.
#[derive(Debug, Default)]
pub struct Report {
    /// The control class and then the others, by name.
    pub queues: Vec<Queue>,
    pub intake_drops: Option<u64>,
}

/// Starts the engine that `config` asks for.
pub fn start(config: &InterfaceConfig, link: &Link, model: &LinkModel) -> Result<Box<dyn Engine>> {
    kernel::clear(link, config.replace_qdisc)?;
    user::hook::clear(&mut qos_netlink::Netlink::open()?, link.index);
    Ok(match model.engine {
        EngineKind::Kernel => Box::new(kernel::Kernel::start(link, model)?),
        EngineKind::User => Box::new(
            user::User::start(link, model)
                .with_context(|| format!("cannot take over {}", link.name))?,
        ),
    })
}
