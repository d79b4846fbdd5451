//! Flow queueing with COBALT, for Q3. Flows take turns by deficit round robin, a flow that has
//! been quiet goes first, and a flow whose packets keep waiting too long loses some.

use std::{collections::VecDeque, time::Duration};

use intserv::Time;

use crate::{
    Link, Packet,
    cobalt::Cobalt,
    packet::Home,
    queue::{Queue, Store},
};

/// Flows that hashes are spread over. Those after them belong to one session each.
pub const HASHED: usize = 1024;

#[derive(Debug, Clone, Copy, Default)]
struct Flow {
    queue: Queue,
    deficit: i64,
    listed: bool,
    cobalt: Cobalt,
}

#[derive(Debug)]
pub struct Fair {
    flows: Vec<Flow>,
    /// Flows that have been quiet, and the others.
    lists: [VecDeque<u32>; 2],
    pub len: usize,
    /// Packets in buffers that are not a session's, and their bytes.
    shared: (usize, u64),
    pub limit: usize,
    byte_limit: u64,
    frame: u32,
    least_target: Duration,
    target: Duration,
    interval: Duration,
}

/// A path's largest packet is seldom more, even if the link's own is.
const ETHERNET_FRAME: u32 = 1514;

/// CoDel's interval, less its target.
const INTERVAL: Duration = Duration::from_millis(95);

fn target(link: &Link) -> Duration {
    (link.time_for(link.frame) * 3 / 2).max(Duration::from_millis(5))
}

fn byte_limit(link: &Link) -> u64 {
    let bytes = link.bandwidth.bytes_in(Duration::from_millis(200));
    bytes.get().clamp(256 * 1024, 12 << 20)
}

impl Fair {
    pub fn new(link: &Link) -> Self {
        let target = target(link);
        let byte_limit = byte_limit(link);
        Self {
            flows: vec![Flow::default(); HASHED],
            lists: [(); 2].map(|()| VecDeque::with_capacity(HASHED)),
            len: 0,
            shared: (0, 0),
            limit: (byte_limit / 1024) as usize,
            byte_limit,
            frame: link.frame,
            least_target: Duration::ZERO,
            target,
            interval: INTERVAL + target,
        }
    }

    /// Suits CoDel and the limit in bytes to another rate. The buffers stay as they are.
    pub fn set_link(&mut self, link: &Link) {
        self.target = target(link).max(self.least_target);
        self.interval = INTERVAL + self.target;
        self.byte_limit = byte_limit(link);
    }

    pub fn set_least_target(&mut self, least: Duration) {
        self.least_target = least;
        self.target = self.target.max(least);
        self.interval = INTERVAL + self.target;
    }

    pub fn grow(&mut self, flow: usize) {
        if self.flows.len() <= flow {
            self.flows.resize(flow + 1, Flow::default());
            self.lists
                .iter_mut()
                .for_each(|list| list.reserve(flow + 1 - list.len()));
        }
    }

    pub fn queue(&self, flow: usize) -> &Queue {
        &self.flows[flow].queue
    }

    pub fn push(&mut self, store: &mut Store, at: usize, packet: Packet) {
        if !matches!(packet.home, Home::Session(_)) {
            self.shared = (
                self.shared.0 + 1,
                self.shared.1 + u64::from(packet.header.wire),
            );
        }
        self.len += 1;
        let flow = &mut self.flows[at];
        store.push(&mut flow.queue, packet);
        if !flow.listed {
            (flow.listed, flow.deficit) = (true, self.frame.into());
            self.lists[0].push_back(at as u32);
        }
    }

    /// If it is over its limit, the longest flow loses packets: many, so that the search is rare.
    pub fn trim(&mut self, store: &mut Store, drops: &mut Vec<Packet>) {
        while self.shared.0 > self.limit || self.shared.1 > self.byte_limit {
            let weight = |at: &usize| {
                self.flows[*at].queue.bytes + 1024 * u64::from(self.flows[*at].queue.len)
            };
            let longest = (0..HASHED).max_by_key(weight).unwrap_or(0);
            let count = self.flows[longest].queue.len.div_ceil(2).min(32);
            drops.extend((0..count).filter_map(|_| self.take(store, longest)));
        }
    }

    /// Takes the first packet of a flow, out of turn.
    pub fn take(&mut self, store: &mut Store, at: usize) -> Option<Packet> {
        let packet = store.pop(&mut self.flows[at].queue)?;
        if !matches!(packet.home, Home::Session(_)) {
            self.shared = (
                self.shared.0 - 1,
                self.shared.1 - u64::from(packet.header.wire),
            );
        }
        self.len -= 1;
        Some(packet)
    }

    pub fn pop(&mut self, now: Time, store: &mut Store, drops: &mut Vec<Packet>) -> Option<Packet> {
        loop {
            let list = usize::from(self.lists[0].is_empty());
            let at = *self.lists[list].front()? as usize;
            if self.flows[at].deficit <= 0 {
                self.flows[at].deficit += i64::from(self.frame);
            } else if let Some(packet) = self.take_or_drop(now, store, at, drops) {
                self.flows[at].deficit -= i64::from(packet.header.wire);
                return Some(packet);
            } else if list == 1 {
                self.flows[at].listed = false;
            }
            // An empty new flow goes round once as an old one, or it could stay new for ever.
            self.lists[list].pop_front();
            if self.flows[at].listed {
                self.lists[1].push_back(at as u32);
            }
        }
    }

    /// The next packet of a flow, after those that its delay costs it.
    fn take_or_drop(
        &mut self,
        now: Time,
        store: &mut Store,
        at: usize,
        drops: &mut Vec<Packet>,
    ) -> Option<Packet> {
        loop {
            let packet = self.take(store, at);
            let flow = &mut self.flows[at];
            let late = packet.as_ref().is_some_and(|packet| {
                !packet.header.conforms && now - packet.arrived >= self.target
            });
            // Holding TCP to its least window takes many drops. A session's own AQM allows it more,
            // and so does a download's least target: there a dropped packet has used the line.
            let is_lenient = at >= HASHED || !self.least_target.is_zero();
            if !late || (is_lenient && flow.queue.bytes <= self.frame.into()) {
                flow.cobalt.relax(now);
                return packet;
            }
            let mut packet = packet?;
            // TCP learns of a loss from the next packet, and without one waits for a timeout. And
            // a few small packets are no queue worth a loss. The delay still counts as too long.
            let is_last = flow.queue.bytes < u64::from(self.frame.min(ETHERNET_FRAME) / 2);
            let is_spared = is_last && !packet.header.markable;
            if is_spared || !flow.cobalt.signal(now, self.interval) {
                return Some(packet);
            }
            if packet.header.markable {
                packet.header.marked = true;
                return Some(packet);
            }
            drops.push(packet);
        }
    }
}
