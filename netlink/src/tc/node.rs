//! Reading qdiscs and classes, with their counters.

use std::time::Duration;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_ECHO};
use netlink_packet_route::{
    RouteNetlinkMessage::{self, GetQueueDiscipline, GetTrafficClass},
    tc::{TcHandle, TcHeader},
};

use super::encode::message;
use crate::{
    Error, Netlink, Result,
    socket::{attribute, text},
};

/// The counters of a qdisc or a class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stats {
    /// Bytes sent.
    pub bytes: u64,
    /// Packets sent.
    pub packets: u64,
    /// Packets dropped.
    pub drops: u32,
    /// Packets waiting.
    pub backlog_packets: u32,
    /// Bytes waiting.
    pub backlog_bytes: u32,
    /// For an HTB class: how often a packet has left it with no tokens for the next.
    pub overlimits: u32,
    /// For an HTB leaf: packets sent within its own rate.
    pub own: u32,
    /// For an HTB leaf: packets sent by borrowing.
    pub borrowed: u32,
    /// For an HTB class: what its last packet left of its own rate's bucket.
    pub tokens: Duration,
    /// The same for the bucket of its ceiling.
    pub ceil_tokens: Duration,
}

/// A qdisc or a class.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    /// Its interface.
    pub index: u32,
    /// Such as `htb`.
    pub kind: String,
    /// Its handle. A qdisc that the kernel put there by default has `0:`.
    pub handle: TcHandle,
    /// Its parent.
    pub parent: TcHandle,
    /// Its counters.
    pub stats: Stats,
}

fn field<const N: usize>(value: Option<&[u8]>, offset: usize) -> Option<[u8; N]> {
    value?.get(offset..)?.first_chunk().copied()
}

/// HTB counts tokens in signed ticks of 64 ns. A debt is none.
fn tokens(ticks: u32) -> Duration {
    Duration::from_nanos(64 * u64::try_from(ticks.cast_signed()).unwrap_or(0))
}

impl Node {
    /// Reads only what we need, so that the options of somebody else's qdisc cannot fail us.
    fn parse(reply: &[u8]) -> Result<Self> {
        const TCA_KIND: u16 = 1;
        const TCA_STATS2: u16 = 7;
        let payload = reply.get(16..).unwrap_or_default();
        let header = TcHeader::parse(payload).map_err(Error::malformed)?;
        let attributes = payload.get(20..).unwrap_or_default();
        let stats = attribute(attributes, TCA_STATS2).unwrap_or_default();
        let [basic, queue, app, packets64] = [1, 3, 4, 8].map(|kind| attribute(stats, kind));
        let word = |value, offset| field(value, offset).map_or(0, u32::from_ne_bytes);
        Ok(Self {
            index: header.index as u32,
            kind: attribute(attributes, TCA_KIND)
                .map(text)
                .unwrap_or_default(),
            handle: header.handle,
            parent: header.parent,
            stats: Stats {
                bytes: field(basic, 0).map_or(0, u64::from_ne_bytes),
                packets: field(packets64, 0).map_or(word(basic, 8).into(), u64::from_ne_bytes),
                backlog_packets: word(queue, 0),
                backlog_bytes: word(queue, 4),
                overlimits: word(queue, 16),
                drops: word(queue, 8),
                own: word(app, 0),
                borrowed: word(app, 4),
                tokens: tokens(word(app, 12)),
                ceil_tokens: tokens(word(app, 16)),
            },
        })
    }
}

impl Netlink {
    /// The qdiscs of an interface.
    pub fn qdiscs(&mut self, index: u32) -> Result<Vec<Node>> {
        let query = message(index, TcHandle::UNSPEC, TcHandle::UNSPEC);
        let mut nodes = self.nodes(GetQueueDiscipline(query), NLM_F_DUMP)?;
        nodes.retain(|node| node.index == index);
        Ok(nodes)
    }

    /// The classes of one qdisc.
    pub fn classes(&mut self, index: u32, qdisc: TcHandle) -> Result<Vec<Node>> {
        self.nodes(
            GetTrafficClass(message(index, qdisc, TcHandle::UNSPEC)),
            NLM_F_DUMP,
        )
    }

    /// The counters of one class.
    pub fn class_stats(&mut self, index: u32, class: TcHandle) -> Result<Stats> {
        let query = GetTrafficClass(message(index, TcHandle::UNSPEC, class));
        let node = self.nodes(query, NLM_F_ECHO)?.pop();
        node.map(|node| node.stats)
            .ok_or_else(|| Error::malformed("the kernel sent no class"))
    }

    /// The counters of the qdisc under `parent`.
    pub fn qdisc_stats(&mut self, index: u32, parent: TcHandle) -> Result<Stats> {
        self.qdisc(index, parent).map(|node| node.stats)
    }

    /// The qdisc under `parent`.
    pub fn qdisc(&mut self, index: u32, parent: TcHandle) -> Result<Node> {
        let query = GetQueueDiscipline(message(index, parent, TcHandle::UNSPEC));
        let node = self.nodes(query, NLM_F_ECHO)?.pop();
        node.ok_or_else(|| Error::malformed("the kernel sent no qdisc"))
    }

    fn nodes(&mut self, query: RouteNetlinkMessage, flags: u16) -> Result<Vec<Node>> {
        let mut nodes = Vec::new();
        self.exchange(query, flags, |reply| {
            Node::parse(reply).map(|node| nodes.push(node))
        })?;
        Ok(nodes)
    }
}
