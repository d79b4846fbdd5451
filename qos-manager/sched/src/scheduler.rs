//! All that stands between a classified packet and the link: its buffer, the control classes, the
//! discipline, the link's pace, and the counts.

use std::time::Duration;

use intserv::{Flowspec, Rate, Time, stalled_backlog};

use crate::{
    Deadlines, Discipline, Header, Link, Packet, Pool, Regulation, SessionId, Tally, cache,
    control::ControlClasses,
    discipline::Pace,
    packet::Home,
    regulator::{Admission, Regulator},
};

/// Buffers that a driver may hold between `poll` and `recycle`, and one for an arrival.
const IN_HAND: usize = Scheduler::BATCH + 1;
/// Enough for the packets that pass straight through, beside a few sessions' backlogs.
const WARM_BUFFERS: usize = 256;

/// The buffers that belong to no session.
#[derive(Debug)]
pub struct Pools {
    control: Pool,
    frames: Pool,
    gso_packets: Pool,
    /// For sessions whose own pool a stall of the machine has filled.
    spare: Pool,
    /// Stand-ins for sessions' own buffers, which among many sessions have left the processor's
    /// cache. They add no room: a packet in one still counts in its session's pool.
    warm: Pool,
}

impl Pools {
    /// Enough for `discipline`: buffers of `frame` bytes, and if `gso_packet` is above that,
    /// some of that size.
    pub fn new(discipline: &dyn Discipline, frame: usize, gso_packet: usize) -> Self {
        Self {
            control: Pool::new(ControlClasses::capacity() + IN_HAND, frame),
            frames: Pool::new(discipline.capacity() + IN_HAND, frame),
            gso_packets: Pool::new(if gso_packet > frame { 256 } else { 0 }, gso_packet),
            spare: Pool::default(),
            warm: Pool::new(WARM_BUFFERS, frame),
        }
    }

    /// Adds buffers that sessions share once their own are used up, each up to its
    /// [`stalled_backlog`].
    pub fn with_spare(self, spare: Pool) -> Self {
        Self { spare, ..self }
    }
}

/// The fields are in this order so that what each packet needs is in the first cache lines.
#[derive(Debug)]
#[repr(C, align(64))]
struct Session {
    pool: Pool,
    min_packet: u32,
    max_packet: u32,
    stalled_backlog: u64,
    open: bool,
    /// Its packets that are anywhere in the scheduler.
    packets: usize,
    tally: Tally,
}

impl Session {
    /// All but the tally's bins for long delays.
    const HOT_BYTES: usize = 4 * cache::LINE;

    /// Whether its pool is used up, by no more than a stall can explain.
    fn needs_spare(&self) -> bool {
        if self.pool.in_use() < self.pool.count() {
            return false;
        }
        let policed = self.tally.backlog * u64::from(self.min_packet);
        policed.max(self.tally.backlog_bytes) < self.stalled_backlog
    }
}

/// One link's queues.
pub struct Scheduler {
    link: Link,
    discipline: Box<dyn Discipline>,
    pools: Pools,
    sessions: Vec<Session>,
    unused: Vec<SessionId>,
    pace: Pace,
    frame_time: Duration,
    control: ControlClasses,
    regulator: Regulator,
    /// The discipline's queues, and then the sum of the control classes.
    tallies: Vec<Tally>,
    drops: Vec<Packet>,
}

impl Scheduler {
    /// The packets that a driver may hold at once.
    pub const BATCH: usize = 64;

    /// How many packets a driver should [prefetch](Self::prefetch) for, before it offers them.
    pub const LOOKAHEAD: usize = 16;

    /// A scheduler with no sessions.
    pub fn new(link: Link, discipline: Box<dyn Discipline>, pools: Pools) -> Self {
        Self {
            link,
            tallies: vec![Tally::default(); discipline.queues().len() + 1],
            drops: Vec::with_capacity(discipline.capacity() + 1),
            discipline,
            pools,
            sessions: Vec::new(),
            unused: Vec::new(),
            pace: Pace::new(link.bandwidth, link.burst),
            frame_time: link.time_for(link.frame),
            control: ControlClasses::new(&link),
            regulator: Regulator::new(),
        }
    }

    /// Takes on another rate and burst, and keeps every packet. The discipline must have been
    /// built for this rate or a higher one.
    pub fn set_link(&mut self, link: Link) {
        self.link = link;
        self.pace.set(link.bandwidth, link.burst);
        self.frame_time = link.time_for(link.frame);
        self.discipline.set_link(&link);
    }

    /// Until the next [`Self::set_link`], holds what is not reserved to `rate`.
    pub fn hold_back(&mut self, rate: Rate) {
        let burst = self.link.frame.into();
        if !self.discipline.hold_back(rate, burst) {
            self.pace.set(rate, burst);
        }
    }

    /// Adds a session, or changes `id`. With a `pool`, that replaces its own, which is returned.
    pub fn set_session(
        &mut self,
        now: Time,
        id: Option<SessionId>,
        flowspec: &Flowspec,
        link_rate: Rate,
        pool: Option<Pool>,
    ) -> (SessionId, Option<Pool>) {
        self.set_session_with(now, id, flowspec, link_rate, pool, None)
    }

    /// The same for a guaranteed session whose deadlines may be other than a virtual clock's.
    pub fn set_session_with(
        &mut self,
        now: Time,
        id: Option<SessionId>,
        flowspec: &Flowspec,
        link_rate: Rate,
        pool: Option<Pool>,
        deadlines: Option<Deadlines>,
    ) -> (SessionId, Option<Pool>) {
        let id = id.unwrap_or_else(|| {
            let new = Session {
                pool: Pool::default(),
                min_packet: 0,
                max_packet: 0,
                stalled_backlog: 0,
                open: true,
                packets: 0,
                tally: Tally::default(),
            };
            let id = self
                .unused
                .pop()
                .unwrap_or(SessionId(self.sessions.len() as u32));
            match self.sessions.get_mut(id.index()) {
                Some(place) => *place = new,
                None => self.sessions.push(new),
            }
            self.unused.reserve(self.sessions.len() - self.unused.len());
            id
        });
        let session = &mut self.sessions[id.index()];
        let old = pool.map(|pool| session.pool.replace(pool));
        let tspec = flowspec.tspec();
        session.min_packet = tspec.min_packet;
        session.max_packet = tspec.max_packet;
        session.stalled_backlog = stalled_backlog(&tspec).get();
        self.discipline.set_session(
            now,
            id,
            flowspec,
            link_rate,
            session.pool.count(),
            deadlines,
        );
        (id, old)
    }

    /// Gives a session a limit or background service, or takes that away. No packet is lost.
    pub fn regulate(&mut self, now: Time, id: SessionId, regulation: Option<Regulation>) {
        self.regulator.set(now, id, regulation);
        if self.regulator.is_unreserved(id) {
            // The spare buffers are for promises.
            self.sessions[id.index()].stalled_backlog = 0;
        }
    }

    /// Ends a session, and returns its free buffers. Each of the others goes with its packet.
    pub fn end_session(&mut self, now: Time, id: SessionId) -> Pool {
        self.regulator.set(now, id, None);
        self.discipline.end_session(now, id);
        let session = &mut self.sessions[id.index()];
        session.open = false;
        self.unused.extend((session.packets == 0).then_some(id));
        session.pool.replace(Pool::default())
    }

    /// Starts to load the state of a session whose packet is about to be offered. Among many
    /// sessions it has left the processor's cache, and this lets the waits for several overlap.
    pub fn prefetch(&self, id: SessionId) {
        cache::prefetch(&self.sessions[id.index()], Session::HOT_BYTES);
        self.discipline.prefetch(id);
    }

    /// Copies a packet in. `dropped` is told of each packet that this costs, which may be itself.
    pub fn offer(
        &mut self,
        now: Time,
        mut header: Header,
        bytes: &[u8],
        mut dropped: impl FnMut(&Header),
    ) {
        let session = header.session.map(|id| &self.sessions[id.index()]);
        // RFC 2211 and 2212: a datagram above M does not conform.
        header.demoted =
            session.is_some_and(|one| header.len > one.max_packet || !one.pool.fits(bytes.len()));
        let mut admission = Admission::Pass;
        if header.control.is_some() {
            (header.session, header.class) = (None, self.tallies.len() as u16 - 1);
        } else {
            admission = self.regulator.admit(now, &header);
            match admission {
                Admission::Pass => self.discipline.sort(now, &mut header),
                _ => header.class = self.discipline.best_effort_class(&header),
            }
        }
        let home = match header.session.filter(|_| !header.demoted) {
            Some(id) if self.sessions[id.index()].needs_spare() => Home::Spare,
            Some(id) => Home::Session(id),
            None if header.control.is_some() => Home::Control,
            None if self.pools.frames.fits(bytes.len()) => Home::Frames,
            None => Home::GsoPackets,
        };
        let has_room = admission != Admission::Drop
            && (header.control).is_none_or(|kind| self.control.has_room(kind));
        let fits = has_room && self.pool(home).fits(bytes.len());
        let warm = &self.pools.warm;
        let has_warm_buffer =
            matches!(home, Home::Session(_)) && warm.fits(bytes.len()) && warm.has_free();
        let buffer = fits.then(|| self.take_buffer(home, has_warm_buffer));
        let Some(mut buffer) = buffer.flatten() else {
            self.count(&header, header.class, |tally| tally.dropped += 1);
            return dropped(&header);
        };
        buffer[..bytes.len()].copy_from_slice(bytes);
        header
            .session
            .inspect(|id| self.sessions[id.index()].packets += 1);
        self.count(&header, header.class, |tally| {
            tally.backlog += 1;
            tally.backlog_bytes += u64::from(header.len);
        });
        let packet = Packet {
            header,
            arrived: now,
            buffer,
            size: bytes.len() as u32,
            home,
            has_warm_buffer,
            entered: header.class,
            hidden: None,
        };
        if let Some(kind) = header.control {
            self.control.push(kind, packet);
        } else if let Some(id) = header.session.filter(|_| admission == Admission::Hold) {
            self.regulator.hold(now, id, packet);
        } else {
            self.discipline.enqueue(now, packet, &mut self.drops);
            self.discard(dropped);
        }
    }

    /// Gives the discipline the packets that a limit no longer holds.
    fn release_regulated(&mut self, now: Time, mut dropped: impl FnMut(&Header)) {
        while let Some(mut packet) = self.regulator.release(now) {
            let has_no_promise = |id: &mut SessionId| {
                self.regulator.is_unreserved(*id) || !self.sessions[id.index()].open
            };
            packet.hidden = packet.header.session.take_if(has_no_promise);
            // The discipline's AQM is to judge only the wait that the link causes.
            packet.arrived = now;
            self.discipline.sort(now, &mut packet.header);
            self.discipline.enqueue(now, packet, &mut self.drops);
            self.discard(&mut dropped);
        }
    }

    /// The discipline's next packet, or a background session's.
    fn dequeue(&mut self, now: Time) -> Option<Packet> {
        if self.regulator.is_owed() && !self.discipline.has_urgent(now) {
            return self.regulator.pop_background(now);
        }
        let Some(packet) = self.discipline.dequeue(now, &mut self.drops) else {
            return self.regulator.pop_background(now);
        };
        if packet.header.session.is_none() || packet.header.demoted {
            self.regulator.note_best_effort(packet.header.wire);
        }
        Some(packet.unhide())
    }

    fn pool(&mut self, home: Home) -> &mut Pool {
        match home {
            Home::Control => &mut self.pools.control,
            Home::Frames => &mut self.pools.frames,
            Home::GsoPackets => &mut self.pools.gso_packets,
            Home::Spare => &mut self.pools.spare,
            Home::Session(id) => &mut self.sessions[id.index()].pool,
        }
    }

    fn take_buffer(&mut self, home: Home, is_warm: bool) -> Option<Box<[u8]>> {
        if !is_warm {
            return self.pool(home).take();
        }
        let is_booked = self.pool(home).book();
        is_booked.then(|| self.pools.warm.take())?
    }

    fn count(&mut self, header: &Header, queue: u16, change: impl Fn(&mut Tally)) {
        change(&mut self.tallies[usize::from(queue)]);
        header
            .session
            .inspect(|id| change(&mut self.sessions[id.index()].tally));
    }

    fn leave(&mut self, packet: &Packet) {
        self.count(&packet.header, packet.entered, |tally| {
            tally.backlog -= 1;
            tally.backlog_bytes -= u64::from(packet.header.len);
        });
    }

    fn discard(&mut self, mut dropped: impl FnMut(&Header)) {
        while let Some(packet) = self.drops.pop().map(Packet::unhide) {
            self.leave(&packet);
            self.count(&packet.header, packet.entered, |tally| tally.dropped += 1);
            dropped(&packet.header);
            self.recycle(packet);
        }
    }

    /// The packet to put on the link now, if there is one and the link has room.
    pub fn poll(&mut self, now: Time, mut dropped: impl FnMut(&Header)) -> Option<Packet> {
        self.release_regulated(now, &mut dropped);
        let control_first = self.control.has_urgent(now);
        let wait = self.pace.ready() - now;
        if !wait.is_zero()
            && (wait > self.frame_time || !(control_first || self.discipline.has_urgent(now)))
        {
            return None;
        }
        let packet = if control_first {
            self.control.pop_urgent(now)
        } else {
            self.dequeue(now)
        };
        self.discard(dropped);
        // Past its rate, a control class gets what nothing else wants.
        let packet = packet.or_else(|| self.control.pop_spare())?;
        let header = packet.header;
        self.pace.charge(now, header.wire);
        self.leave(&packet);
        self.count(&header, header.class, |tally| {
            tally.count_sent(header.len, header.demoted, now - packet.arrived)
        });
        Some(packet)
    }

    /// Takes back the buffer of a packet that `poll` gave.
    pub fn recycle(&mut self, packet: Packet) {
        if packet.has_warm_buffer {
            self.pool(packet.home).unbook();
            self.pools.warm.give(packet.buffer);
        } else {
            self.pool(packet.home).give(packet.buffer);
        }
        if let Some(id) = packet.header.session {
            let session = &mut self.sessions[id.index()];
            session.packets -= 1;
            self.unused
                .extend((session.packets == 0 && !session.open).then_some(id));
        }
    }

    /// When `poll` may next give a packet, with no new arrival. `None` if nothing waits.
    pub fn next_wake(&self, now: Time) -> Option<Time> {
        let due = if self.control.is_empty() {
            let scheduled = self.discipline.next_wake(now).into_iter();
            scheduled.chain(self.regulator.next_wake(now)).min()?
        } else {
            now
        };
        Some(due.max(self.pace.ready()))
    }

    /// Hands over every packet that waits, whatever the pace. It is for the end of a scheduler.
    pub fn drain(&mut self, mut now: Time, mut each: impl FnMut(&Packet)) {
        while let Some(due) = self.next_wake(now) {
            now = due.max(now + Duration::from_nanos(1));
            while let Some(packet) = self.poll(now, |_| {}) {
                each(&packet);
                self.recycle(packet);
            }
        }
    }

    /// The link.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// The discipline.
    pub fn discipline(&self) -> &dyn Discipline {
        &*self.discipline
    }

    /// The counts of the discipline's queues, and then of the control classes together.
    pub fn tallies(&self) -> &[Tally] {
        &self.tallies
    }

    /// A session's counts and its pool.
    pub fn session(&self, id: SessionId) -> (&Tally, &Pool) {
        let session = &self.sessions[id.index()];
        (&session.tally, &session.pool)
    }

    /// The buffers that are in use, in all pools.
    pub fn buffers_in_use(&self) -> usize {
        let shared = [
            &self.pools.control,
            &self.pools.frames,
            &self.pools.gso_packets,
            &self.pools.spare,
        ];
        self.sessions
            .iter()
            .map(|session| &session.pool)
            .chain(shared)
            .map(Pool::in_use)
            .sum()
    }
}
