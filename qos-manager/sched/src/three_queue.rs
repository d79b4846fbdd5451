//! Q1 for guaranteed service, before Q2 for conformant controlled load, before Q3 for the rest.
//!
//! A guaranteed session's first packet waits until it has tokens. Those that have are sent earliest
//! deadline first. [`Deadlines`] follow from the session's own arrivals alone, so each session gets
//! its service whatever the others do, with no limit on their number.
//!
//! The minimum shares need no work here: admission leaves them free, and Q1 and Q2 are policed.

use std::{collections::VecDeque, time::Duration};

use intserv::{Bytes, Flowspec, Policer, Rate, Service, Time, Tspec};

use crate::{
    Deadlines, Discipline, Header, Link, Packet, SessionId,
    aqm::{Aqm, Verdict},
    cache,
    calendar::Calendar,
    discipline::Pace,
    fair::{Fair, HASHED},
    queue::{Queue, Store},
};

const Q1: u16 = 0;
const Q2: u16 = 1;
const Q3: u16 = 2;
const MILLION: u64 = 1_000_000;

#[derive(Debug)]
#[repr(align(64))]
struct Session {
    policer: Policer,
    /// Guaranteed: all its packets. Controlled load: those that conformed, but for TCP's.
    queue: Queue,
    /// When a wire of rate R would have sent its last packet.
    finish: Time,
    /// When its last packet that had to wait for tokens got them.
    released: Time,
    /// How many have had to wait so.
    shaped: u64,
    deadlines: Deadlines,
    /// What `deadlines.burst` takes at R.
    lead: Duration,
    rate: Rate,
    buffers: usize,
    service: Option<Service>,
    in_q2: bool,
    aqm: Aqm,
}

impl Session {
    /// Moves its clock past a packet that has its tokens, and returns when that is due.
    fn stamp(&mut self, arrived: Time, len: u32) -> Time {
        let ready = arrived.max(self.released);
        self.finish = self.finish.max(ready) + self.rate.time_for(self.policer.weight(len).into());
        let regulated = ready + (self.finish - ready).saturating_sub(self.lead);
        regulated + self.deadlines.offset
    }
}

/// The three-queue non-preemptive priority discipline.
#[derive(Debug)]
pub struct ThreeQueue {
    store: Store,
    sessions: Vec<Session>,
    buffers: usize,
    /// Sessions whose first packet has no tokens yet, by when it will.
    shaped: Calendar,
    q1: Calendar,
    q2: VecDeque<u32>,
    q3: Fair,
    q3_ceiling: Option<Pace>,
    /// The most that Q3 may send, in millionths of the link.
    q3_share: u64,
    /// For a session that is given none.
    virtual_clock: Deadlines,
}

impl ThreeQueue {
    /// What the rounding of times adds to a guaranteed packet's delay.
    pub const ROUNDING: Duration = Calendar::GRAIN.saturating_mul(2);

    /// `latency` is the link's D term, and `best_effort` the most that Q3 may send.
    pub fn new(link: &Link, latency: Duration, best_effort: Rate) -> Self {
        let bandwidth = best_effort.min(link.bandwidth);
        let (mut store, q3) = (Store::default(), Fair::new(&Link { bandwidth, ..*link }));
        store.reserve(q3.limit + 1);
        Self {
            store,
            sessions: Vec::new(),
            buffers: q3.limit + 1,
            shaped: Calendar::new(),
            q1: Calendar::new(),
            q2: VecDeque::new(),
            q3,
            q3_ceiling: (best_effort < link.bandwidth).then(|| Pace::new(best_effort, link.burst)),
            q3_share: bandwidth.scale(MILLION, link.bandwidth.bps()).bps(),
            virtual_clock: Deadlines {
                burst: Bytes::ZERO,
                offset: Duration::ZERO,
                latency,
            },
        }
    }

    /// Lets a best-effort flow queue for at least `target` before CoDel acts on it.
    pub fn with_least_target(mut self, target: Duration) -> Self {
        self.q3.set_least_target(target);
        self
    }

    /// The buckets that a guaranteed session's output keeps to: (rate, depth) for the mean and
    /// the peak. Tokens are spent as a packet leaves, so a bucket must hold two packets and what
    /// comes in during `latency`, or a packet that waited for the link would cost the next its turn.
    pub fn output_buckets(flowspec: &Flowspec, latency: Duration) -> [Option<(Rate, Bytes)>; 2] {
        let tspec = flowspec.envelope();
        let least = |rate: Rate| {
            rate.bytes_in(latency)
                .saturating_add((2 * tspec.max_packet).into())
        };
        [
            Some((tspec.rate, tspec.burst.max(least(tspec.rate)))),
            tspec.peak.map(|peak| (peak, least(peak))),
        ]
    }

    fn policed(flowspec: &Flowspec, deadlines: Deadlines) -> Tspec {
        let tspec = flowspec.envelope();
        match (
            flowspec.service(),
            Self::output_buckets(flowspec, deadlines.latency),
        ) {
            // The peak bucket is as deep as the largest packet.
            (Service::Guaranteed, [Some((_, burst)), peak]) => {
                let max_packet = peak.map_or(tspec.max_packet, |(_, depth)| {
                    depth.get().min(u32::MAX.into()) as u32
                });
                // A burst that is due at once may be late by the latency, and so may leave
                // together with all that has come since.
                let hurried =
                    (deadlines.burst).saturating_add(tspec.rate.bytes_in(deadlines.latency));
                Tspec {
                    burst: burst.max(hurried),
                    max_packet,
                    ..tspec
                }
            }
            _ => tspec,
        }
    }

    /// Gives the session's first packet its place, if it has none.
    fn schedule(&mut self, now: Time, at: usize) {
        let session = &mut self.sessions[at];
        match (session.service, self.store.front(&session.queue)) {
            _ if self.shaped.contains(at) && session.service == Some(Service::Guaranteed) => {}
            (Some(Service::Guaranteed), Some(first)) if !self.q1.contains(at) => {
                let eligible = session.policer.earliest(now, first.header.len);
                if eligible > now {
                    session.released = eligible;
                    session.shaped += 1;
                    self.shaped.insert(at, eligible);
                } else {
                    let deadline = session.stamp(first.arrived, first.header.len);
                    self.q1.insert(at, deadline);
                }
            }
            (Some(Service::ControlledLoad), first) if !session.in_q2 => {
                let tcp = self.store.front(self.q3.queue(HASHED + at));
                match tcp.map(|packet| session.policer.earliest(now, packet.header.len)) {
                    eligible if first.is_some() || eligible == Some(now) => {
                        session.in_q2 = true;
                        self.q2.push_back(at as u32);
                    }
                    Some(eligible) if !self.shaped.contains(at) => self.shaped.insert(at, eligible),
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// Asks the session's AQM about a packet that has been sorted into Q1 or Q2.
    fn judge(&mut self, now: Time, at: usize, header: &Header) -> Verdict {
        let session = &mut self.sessions[at];
        let queue = match header.class {
            Q1 => &session.queue,
            _ if header.tcp => self.q3.queue(HASHED + at),
            // The policer has passed it.
            _ => return Verdict::Conforms,
        };
        let first = self.store.front(queue);
        let waited = first.map_or(Duration::ZERO, |first| now - first.arrived);
        session.aqm.judge(now, header, queue, waited)
    }

    fn release_shaped(&mut self, now: Time) {
        while let Some(at) = self.shaped.pop(now) {
            self.schedule(now, at);
        }
    }

    fn dequeue_reserved(&mut self, now: Time) -> Option<Packet> {
        if let Some(at) = self.q1.pop(Time::MAX) {
            let session = &mut self.sessions[at];
            let packet = self.store.pop(&mut session.queue)?;
            session.policer.charge(now, packet.header.len);
            self.schedule(now, at);
            return Some(packet);
        }
        while let Some(at) = self.q2.pop_front() {
            let (at, session) = (at as usize, &mut self.sessions[at as usize]);
            session.in_q2 = false;
            if session.service != Some(Service::ControlledLoad) {
                continue;
            }
            // TCP waits in one line, whose head leaves by Q2 if it has tokens and else by Q3.
            let packet = self.store.pop(&mut session.queue).or_else(|| {
                let len = self.store.front(self.q3.queue(HASHED + at))?.header.len;
                session
                    .policer
                    .police(now, len)
                    .then(|| self.q3.take(&mut self.store, HASHED + at))?
            });
            self.schedule(now, at);
            if packet.is_some() {
                return packet;
            }
        }
        None
    }

    fn q3_ready(&self) -> Time {
        self.q3_ceiling
            .map_or(Time::ZERO, |ceiling| ceiling.ready())
    }
}

impl Discipline for ThreeQueue {
    fn queues(&self) -> Vec<String> {
        ["guaranteed", "controlled-load", "best-effort"]
            .map(String::from)
            .into()
    }

    fn capacity(&self) -> usize {
        self.q3.limit
    }

    fn best_effort_class(&self, _: &Header) -> u16 {
        Q3
    }

    fn prefetch(&self, id: SessionId) {
        cache::prefetch(&self.sessions[id.index()], size_of::<Session>());
        self.shaped.prefetch(id.index());
        self.q1.prefetch(id.index());
    }

    fn sort(&mut self, now: Time, header: &mut Header) {
        header.class = match header
            .session
            .filter(|_| !header.demoted)
            .map(|id| &mut self.sessions[id.index()])
        {
            Some(session) if session.service == Some(Service::Guaranteed) => Q1,
            Some(session) => {
                header.demoted = !(header.tcp || session.policer.police(now, header.len));
                if header.demoted { Q3 } else { Q2 }
            }
            None => Q3,
        };
    }

    fn enqueue(&mut self, now: Time, mut packet: Packet, drops: &mut Vec<Packet>) {
        let Header {
            class,
            tcp,
            flow,
            session,
            ..
        } = packet.header;
        match session.filter(|_| class != Q3).map(SessionId::index) {
            Some(at) => {
                match self.judge(now, at, &packet.header) {
                    Verdict::Conforms => packet.header.conforms = true,
                    Verdict::Excess => {}
                    Verdict::Mark => packet.header.marked = true,
                    Verdict::Drop => return drops.push(packet),
                }
                if class == Q2 && tcp {
                    self.q3.push(&mut self.store, HASHED + at, packet);
                } else {
                    self.store.push(&mut self.sessions[at].queue, packet);
                }
                self.schedule(now, at);
            }
            None => {
                // A session's excess is one flow, however many it has.
                self.q3.push(
                    &mut self.store,
                    session.map_or(flow, |id| id.0.wrapping_mul(0x9e37_79b9) >> 8) as usize
                        % HASHED,
                    packet,
                );
                self.q3.trim(&mut self.store, drops);
            }
        }
    }

    fn dequeue(&mut self, now: Time, drops: &mut Vec<Packet>) -> Option<Packet> {
        self.release_shaped(now);
        if let Some(packet) = self.dequeue_reserved(now) {
            return Some(packet);
        }
        let mut packet =
            (self.q3_ready() <= now).then(|| self.q3.pop(now, &mut self.store, drops))??;
        self.q3_ceiling
            .iter_mut()
            .for_each(|ceiling| ceiling.charge(now, packet.header.wire));
        (packet.header.class, packet.header.demoted) = (Q3, packet.header.session.is_some());
        Some(packet)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        if !(self.q1.is_empty() && self.q2.is_empty()) {
            return Some(now);
        }
        self.shaped
            .due()
            .into_iter()
            .chain((self.q3.len > 0).then(|| self.q3_ready()))
            .min()
    }

    fn set_link(&mut self, link: &Link) {
        let bandwidth = link.bandwidth.scale(self.q3_share, MILLION);
        self.q3.set_link(&Link { bandwidth, ..*link });
        self.q3_ceiling.take_if(|_| self.q3_share == MILLION);
        if let Some(ceiling) = &mut self.q3_ceiling {
            ceiling.set(bandwidth, link.burst);
        }
    }

    fn hold_back(&mut self, rate: Rate, burst: Bytes) -> bool {
        self.q3_ceiling.get_or_insert_default().set(rate, burst);
        true
    }

    fn shaped(&self, id: SessionId) -> u64 {
        self.sessions
            .get(id.index())
            .map_or(0, |session| session.shaped)
    }

    fn has_urgent(&mut self, now: Time) -> bool {
        self.release_shaped(now);
        !(self.q1.is_empty() && self.q2.is_empty())
    }

    fn set_session(
        &mut self,
        now: Time,
        id: SessionId,
        flowspec: &Flowspec,
        _: Rate,
        buffers: usize,
        deadlines: Option<Deadlines>,
    ) {
        let deadlines = deadlines.unwrap_or(self.virtual_clock);
        let tspec = Self::policed(flowspec, deadlines);
        let (at, service) = (id.index(), Some(flowspec.service()));
        let (policer, rate) = (Policer::new(&tspec), flowspec.rate());
        let new = |queue, in_q2| Session {
            policer,
            queue,
            finish: now,
            released: Time::ZERO,
            shaped: 0,
            deadlines,
            lead: Duration::ZERO,
            rate,
            buffers: 0,
            service: None,
            in_q2,
            aqm: Aqm::default(),
        };
        while self.sessions.len() <= at {
            self.sessions.push(new(Queue::default(), false));
        }
        [&mut self.shaped, &mut self.q1]
            .into_iter()
            .for_each(|calendar| calendar.grow(at));
        self.q3.grow(HASHED + at);
        self.q2.reserve(self.sessions.len() - self.q2.len());
        let session = &mut self.sessions[at];
        if session.service.is_none() {
            *session = new(session.queue, session.in_q2);
        }
        session.policer.retune(&tspec, now);
        session.aqm.retune(now, &flowspec.envelope());
        session.released = session.released.min(now);
        session.deadlines = deadlines;
        session.lead = rate.time_for(deadlines.burst);
        // Its first packet is stamped again below, and must not be counted twice.
        if self.q1.contains(at)
            && let Some(first) = self.store.front(&session.queue)
        {
            let weight = session.policer.weight(first.header.len);
            let counted = session.rate.time_for(weight.into());
            session.finish = Time::ZERO + (session.finish - Time::ZERO).saturating_sub(counted);
        }
        self.buffers = self.buffers - session.buffers + buffers;
        self.store.reserve(self.buffers);
        // What it has queued keeps its order, and leaves as the new service would send it.
        if std::mem::replace(&mut session.service, service).is_some_and(|old| Some(old) != service)
        {
            while let Some(packet) = self.store.pop(&mut session.queue) {
                self.q3.push(&mut self.store, HASHED + at, packet);
            }
            while let Some(packet) = (flowspec.service() == Service::Guaranteed)
                .then(|| self.q3.take(&mut self.store, HASHED + at))
                .flatten()
            {
                self.store.push(&mut session.queue, packet);
            }
        }
        (session.rate, session.buffers, session.finish) = (
            rate,
            buffers,
            session.finish.min(now + rate.time_for(tspec.burst)),
        );
        [&mut self.shaped, &mut self.q1]
            .into_iter()
            .for_each(|calendar| calendar.remove(at));
        self.schedule(now, at);
    }

    fn end_session(&mut self, _: Time, id: SessionId) {
        let (at, session) = (id.index(), &mut self.sessions[id.index()]);
        self.buffers -= std::mem::take(&mut session.buffers);
        session.service = None;
        [&mut self.shaped, &mut self.q1]
            .into_iter()
            .for_each(|calendar| calendar.remove(at));
        while let Some(packet) = self.store.pop(&mut session.queue) {
            self.q3.push(&mut self.store, HASHED + at, packet);
        }
    }
}
