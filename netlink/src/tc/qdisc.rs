//! Adding, changing and removing qdiscs.

use std::time::Duration;

use intserv::{Bytes, Rate};
use netlink_packet_route::{
    RouteNetlinkMessage::{DelQueueDiscipline, NewQueueDiscipline},
    tc::{TcAttribute, TcHandle},
};

use super::{
    Sizing,
    encode::{message, nested, options, rate64, ratespec, saturate, words},
};
use crate::{Netlink, Result, socket::CREATE};

/// A token bucket filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tbf {
    /// The rate.
    pub rate: Rate,
    /// The bucket.
    pub burst: Bytes,
    /// The size of its own FIFO.
    pub limit: Bytes,
    /// A GSO packet above this size is split, and any other packet above it dropped.
    /// `None` leaves that size at `burst`.
    pub split_above: Option<Bytes>,
    /// Bytes added to each packet's size.
    pub overhead: u16,
    /// Only a root qdisc may have other than the default.
    pub sizing: Sizing,
}

impl Tbf {
    /// A rate so high that no packet takes a nanosecond.
    pub const UNLIMITED: Rate = Rate::from_bps(1 << 56);

    /// A plain filter.
    pub fn new(rate: Rate, burst: Bytes, limit: Bytes) -> Self {
        Self {
            rate,
            burst,
            limit,
            split_above: None,
            overhead: 0,
            sizing: Sizing::default(),
        }
    }

    fn attributes(&self) -> Vec<TcAttribute> {
        const PARMS: u16 = 1;
        const RATE64: u16 = 4;
        const PRATE64: u16 = 5;
        const BURST: u16 = 6;
        const PBURST: u16 = 7;
        // The peak bucket's size is where TBF splits; an endless peak rate leaves it no other effect.
        let peak = self.split_above.map_or(Rate::ZERO, |_| Self::UNLIMITED);
        let parameters = [
            ratespec(self.rate, self.overhead, 0),
            ratespec(peak, 0, 0),
            words(&[saturate(self.limit.get()), 0, 0]),
        ];
        let mut list = vec![
            (PARMS, parameters.concat()),
            (RATE64, rate64(self.rate)),
            (BURST, words(&[saturate(self.burst.get())])),
        ];
        if let Some(size) = self.split_above {
            list.extend([
                (PRATE64, rate64(peak)),
                (PBURST, words(&[saturate(size.get())])),
            ]);
        }
        let mut attributes = options("tbf", nested(list));
        attributes.extend(self.sizing.attribute());
        attributes
    }
}

/// A qdisc and its settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Qdisc {
    /// A token bucket filter.
    Tbf(Tbf),
    /// A hierarchy of token buckets.
    Htb {
        /// The minor number of the class that takes unclassified packets.
        default: u16,
        /// As [`Tbf::sizing`].
        sizing: Sizing,
    },
    /// A FIFO of this many bytes.
    Bfifo(Bytes),
    /// A FIFO of this many packets.
    Pfifo(u32),
    /// Flow queueing with CoDel, at the kernel's defaults.
    FqCodel,
    /// The same with another target for the delay.
    FqCodelWithTarget(Duration),
    /// The hooks for ingress and egress filters; its parent is `TcHandle::CLSACT`.
    Clsact,
}

impl Qdisc {
    fn attributes(&self) -> Vec<TcAttribute> {
        const FQ_CODEL_TARGET: u16 = 1;
        const HTB_INIT: u16 = 2;
        const HTB_DIRECT_QLEN: u16 = 5;
        const HTB_VERSION: u32 = 3;
        match *self {
            Self::Tbf(tbf) => tbf.attributes(),
            // A packet whose priority names the qdisc itself skips every class; give it no room.
            Self::Htb { default, sizing } => {
                let init = words(&[HTB_VERSION, 10, default.into(), 0, 0]);
                let settings = nested([(HTB_INIT, init), (HTB_DIRECT_QLEN, words(&[0]))]);
                let mut attributes = options("htb", settings);
                attributes.extend(sizing.attribute());
                attributes
            }
            Self::Bfifo(limit) => options("bfifo", words(&[saturate(limit.get())])),
            Self::Pfifo(limit) => options("pfifo", words(&[limit])),
            Self::FqCodel => vec![TcAttribute::Kind("fq_codel".into())],
            Self::FqCodelWithTarget(target) => {
                let micros = saturate(target.as_micros() as u64);
                options("fq_codel", nested([(FQ_CODEL_TARGET, words(&[micros]))]))
            }
            Self::Clsact => vec![TcAttribute::Kind("clsact".into())],
        }
    }
}

impl Netlink {
    /// Adds a qdisc under `parent`, in place of the kernel's default there.
    ///
    /// `ENOENT` means that the kernel lacks this kind, and `EEXIST` that somebody has set one.
    pub fn add_qdisc(
        &mut self,
        index: u32,
        parent: TcHandle,
        handle: TcHandle,
        qdisc: &Qdisc,
    ) -> Result<()> {
        self.send_qdisc(index, parent, handle, qdisc, CREATE)
    }

    /// Changes the settings of the qdisc under `parent`, and keeps its packets.
    pub fn change_qdisc(&mut self, index: u32, parent: TcHandle, qdisc: &Qdisc) -> Result<()> {
        self.send_qdisc(index, parent, TcHandle::UNSPEC, qdisc, 0)
    }

    fn send_qdisc(
        &mut self,
        index: u32,
        parent: TcHandle,
        handle: TcHandle,
        qdisc: &Qdisc,
        flags: u16,
    ) -> Result<()> {
        let mut message = message(index, parent, handle);
        message.attributes = qdisc.attributes();
        self.request(NewQueueDiscipline(message), flags).map(drop)
    }

    /// Removes the qdisc under `parent` and all below it, provided that it has this `handle`.
    pub fn delete_qdisc(&mut self, index: u32, parent: TcHandle, handle: TcHandle) -> Result<()> {
        self.request(DelQueueDiscipline(message(index, parent, handle)), 0)
            .map(drop)
    }
}
