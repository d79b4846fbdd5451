//! Limits and background service, in front of any discipline.
//!
//! A session that has either gets a FIFO here. With a limit, its packets go on to the discipline
//! as they get tokens. In the background they stay, and take the link when nothing else wants it.

use std::collections::VecDeque;

use intserv::{Bytes, Rate, Time, Treatment};

use crate::{
    Header, Packet, SessionId,
    calendar::Calendar,
    discipline::Pace,
    queue::{Queue, Store},
};

/// Beside busy best effort, background sessions together get one byte in this many.
pub const BACKGROUND_PART: u32 = 25;

/// How a session is held back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Regulation {
    /// Its service.
    pub treatment: Treatment,
    /// The most that it may send, counting datagrams.
    pub limit: Option<Rate>,
    /// The depth of the limit's bucket.
    pub burst: Bytes,
    /// What may wait.
    pub room: Bytes,
}

/// What becomes of a packet that arrives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Pass,
    Hold,
    Drop,
}

#[derive(Debug, Default)]
struct Lane {
    regulation: Option<Regulation>,
    ceiling: Option<Pace>,
    queue: Queue,
}

impl Lane {
    fn is_background(&self) -> bool {
        self.regulation
            .is_some_and(|regulation| regulation.treatment == Treatment::Background)
    }

    fn ready(&self) -> Time {
        self.ceiling.map_or(Time::ZERO, |ceiling| ceiling.ready())
    }

    fn charge(&mut self, now: Time, len: u32) {
        if let Some(ceiling) = &mut self.ceiling {
            ceiling.charge(now, len);
        }
    }
}

/// A lane that holds packets is in just one of `waiting`, `released` and `background`.
#[derive(Debug)]
pub struct Regulator {
    store: Store,
    lanes: Vec<Lane>,
    /// The lanes that have no tokens, by when they will.
    waiting: Calendar,
    /// Those whose first packet may go on to the discipline.
    released: VecDeque<usize>,
    /// Those whose first packet may take a free link.
    background: VecDeque<usize>,
    /// What best effort has sent while background waited, less [`BACKGROUND_PART`] − 1 times what
    /// background has sent out of turn.
    credit: i64,
}

impl Regulator {
    pub fn new() -> Self {
        Self {
            store: Store::default(),
            lanes: Vec::new(),
            waiting: Calendar::new(),
            released: VecDeque::new(),
            background: VecDeque::new(),
            credit: 0,
        }
    }

    /// Sets or ends a session's regulation. It keeps its packets, and its tokens or its debt.
    pub fn set(&mut self, now: Time, id: SessionId, regulation: Option<Regulation>) {
        let at = id.index();
        if self.lanes.len() <= at {
            if regulation.is_none() {
                return;
            }
            self.lanes.resize_with(at + 1, Lane::default);
            self.waiting.grow(at);
        }
        let lane = &mut self.lanes[at];
        lane.regulation = regulation;
        let old = lane.ceiling.take();
        if let Some(Regulation {
            limit: Some(limit),
            burst,
            ..
        }) = regulation
        {
            lane.ceiling
                .insert(old.unwrap_or_default())
                .set(limit, burst);
        }
        if !lane.queue.is_empty() {
            self.waiting.remove(at);
            self.released.retain(|&other| other != at);
            self.background.retain(|&other| other != at);
            self.schedule(now, at);
        }
    }

    /// Whether the discipline is to take this session's packets for anybody's.
    pub fn is_unreserved(&self, id: SessionId) -> bool {
        let regulation = self.lanes.get(id.index()).and_then(|lane| lane.regulation);
        regulation.is_some_and(|regulation| !regulation.treatment.is_reserved())
    }

    pub fn admit(&mut self, now: Time, header: &Header) -> Admission {
        let lane = header.session.and_then(|id| self.lanes.get_mut(id.index()));
        let Some(lane) = lane else {
            return Admission::Pass;
        };
        let Some(regulation) = lane.regulation else {
            // It must not overtake what was held while the session had a limit.
            return match lane.queue.is_empty() {
                true => Admission::Pass,
                false => Admission::Hold,
            };
        };
        // Excess datagrams that waited here would delay the conformant ones, and use up their pool.
        if regulation.treatment.is_reserved() && !header.tcp {
            if lane.ready() > now {
                return Admission::Drop;
            }
            lane.charge(now, header.len);
            return Admission::Pass;
        }
        match lane.queue.bytes < regulation.room.get() {
            true => Admission::Hold,
            false => Admission::Drop,
        }
    }

    /// Takes a packet of the session `id` that [`Self::admit`] has said to hold.
    pub fn hold(&mut self, now: Time, id: SessionId, packet: Packet) {
        let queue = &mut self.lanes[id.index()].queue;
        self.store.push(queue, packet);
        if queue.len == 1 {
            self.schedule(now, id.index());
        }
    }

    fn schedule(&mut self, now: Time, at: usize) {
        let lane = &self.lanes[at];
        if lane.queue.is_empty() {
            return;
        }
        if lane.ready() > now {
            self.waiting.insert(at, lane.ready());
        } else if lane.is_background() {
            self.background.push_back(at);
        } else {
            self.released.push_back(at);
        }
    }

    fn take(&mut self, now: Time, at: usize) -> Option<Packet> {
        let lane = &mut self.lanes[at];
        let packet = self.store.pop(&mut lane.queue)?;
        lane.charge(now, packet.header.len);
        self.schedule(now, at);
        Some(packet)
    }

    /// The next packet that has its tokens, and is for the discipline.
    pub fn release(&mut self, now: Time) -> Option<Packet> {
        while let Some(at) = self.waiting.pop(now) {
            self.schedule(now, at);
        }
        let at = self.released.pop_front()?;
        self.take(now, at)
    }

    /// Counts a best-effort packet that has left, toward background's part.
    pub fn note_best_effort(&mut self, wire: u32) {
        if !self.background.is_empty() {
            self.credit += i64::from(wire);
        }
    }

    /// Whether a background packet is to go ahead of best effort.
    pub fn is_owed(&self) -> bool {
        self.credit > 0 && !self.background.is_empty()
    }

    pub fn pop_background(&mut self, now: Time) -> Option<Packet> {
        let is_owed = self.is_owed();
        let at = self.background.pop_front()?;
        let packet = self.take(now, at)?;
        if is_owed {
            self.credit -= i64::from(packet.header.wire) * i64::from(BACKGROUND_PART - 1);
        }
        Some(packet)
    }

    pub fn next_wake(&self, now: Time) -> Option<Time> {
        let has_packet = !(self.released.is_empty() && self.background.is_empty());
        has_packet.then_some(now).or_else(|| self.waiting.due())
    }
}
