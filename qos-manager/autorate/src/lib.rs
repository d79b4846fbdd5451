//! Finds the rate of a link that varies, in both directions, from the delay of probes and from the
//! load. `docs/autorate.md` describes the method.
//!
//! There is no I/O and no clock here. At each [`Autorate::next_tick`], the caller hands in the
//! byte counts and the replies that have come, sends the probe that is due, and applies each
//! direction's [`Decision`].

mod blame;
mod controller;
pub mod icmp;
mod lane;
mod meter;
mod noise;
mod pause;
mod settling;
mod target;
mod targets;

use std::{
    net::IpAddr,
    ops::{Index, IndexMut},
    time::Duration,
};

pub use controller::Autorate;
use intserv::{Bytes, Direction, Rate, Time};

/// One value for each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Both<T> {
    /// For [`Direction::Out`].
    pub upload: T,
    /// For [`Direction::In`].
    pub download: T,
}

const DIRECTIONS: [Direction; 2] = [Direction::Out, Direction::In];

impl<T> Both<T> {
    /// Asks `value` for each direction.
    pub fn from_fn(mut value: impl FnMut(Direction) -> T) -> Self {
        Self {
            upload: value(Direction::Out),
            download: value(Direction::In),
        }
    }
}

impl<T> Index<Direction> for Both<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        match direction {
            Direction::Out => &self.upload,
            Direction::In => &self.download,
        }
    }
}

impl<T> IndexMut<Direction> for Both<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::Out => &mut self.upload,
            Direction::In => &mut self.download,
        }
    }
}

/// One direction that is scheduled.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    /// The lowest rate.
    pub floor: Rate,
    /// The highest. For a fixed direction it is the floor.
    pub ceiling: Rate,
    /// The largest frame.
    pub frame: Bytes,
    /// The part of the rate that best effort may use, up to 1.
    pub best_effort: f64,
}

/// What an interface's config says.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// What is sent.
    pub upload: Limits,
    /// What arrives, if that is scheduled.
    pub download: Option<Limits>,
    /// The addresses to probe.
    pub addresses: Vec<IpAddr>,
    /// The shortest time between probes that their part of the link allows.
    pub spacing: Duration,
}

/// Totals of bytes. Each may start again from zero.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counts {
    /// What has left each direction's scheduler, or has passed if there is none.
    pub scheduled: Both<Bytes>,
    /// What has come from the link, before any of it was dropped.
    pub received: Bytes,
}

/// What a probe asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The round trip alone.
    Echo,
    /// The far end's clock too, which tells the directions apart. Only IPv4 has it.
    Timestamp,
}

/// A probe to send now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    /// One of [`Settings::addresses`].
    pub address: IpAddr,
    /// What it asks for.
    pub kind: Kind,
    /// Its number among the probes to this address.
    pub sequence: u16,
}

/// An answer to a probe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reply {
    /// Who answered.
    pub address: IpAddr,
    /// The probe's.
    pub sequence: u16,
    /// When it arrived.
    pub received: Time,
    /// When the probe arrived, in milliseconds on the far end's clock.
    pub stamp: Option<u32>,
}

/// How to run one direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decision {
    /// From the floor to the ceiling.
    pub rate: Rate,
    /// Whether all but reserved traffic is to be held back, for a moment.
    pub is_paused: bool,
}
