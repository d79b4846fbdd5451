//! The thread that moves packets: from the TAPs, through the scheduler, to the link.

use std::{
    collections::HashMap,
    iter,
    ops::ControlFlow,
    os::fd::AsFd,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use intserv::{Protocol, Time};
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::{eventfd::EventFd, prctl},
};
use qos_sched::{
    Control, Header, Packet, Policy, Scheduler, SessionId, classify::Classifier, policy::Filters,
};
use qos_shape::{Mapping, sys::now};

use super::{
    arrivals::Arrivals,
    frame,
    inlet::Inlet,
    intake::{self, HEARTBEAT},
    output::Output,
    ports::Tap,
    pulse::Pulse,
};
use crate::engine::{LinkModel, Slot, control_slot};

/// Packets that are read from a TAP before the link gets a turn: reserved ones, and best effort.
const RESERVED_READS: usize = 256;
const BEST_EFFORT_READS: usize = 32;
/// The shortest sleep. On a fast link, packets then leave in batches.
const NAP: Duration = Duration::from_micros(100);
/// `Header::note` of a packet that is not IP; else it is where the IP header starts.
const NOT_IP: u64 = 0;

/// A session's page, and what it was last told.
pub struct Feedback(pub Arc<Mapping>, pub bool);

/// What the thread shares with the control side.
pub struct State {
    pub scheduler: Scheduler,
    pub classifier: Classifier<SessionId>,
    pub filters: Filters,
    pub slots: HashMap<Slot, SessionId>,
    pub feedback: HashMap<SessionId, Feedback>,
    pub model: LinkModel,
    /// Packets that the kernel would not send.
    pub refused: u64,
}

pub struct Path {
    state: Mutex<State>,
    /// Control calls that wait for the state. A busy thread would take the lock straight back.
    waiting: AtomicUsize,
    pub inlet: Inlet,
    pub output: Output,
    pub bell: EventFd,
    pub stop: AtomicBool,
    pub pulse: Pulse,
}

/// A TAP, as the thread sees it.
struct Source<'a> {
    tap: &'a Tap,
    /// `None` for best effort.
    ring: Option<usize>,
    /// It has not been found empty since it woke the thread.
    readable: bool,
}

impl Path {
    pub fn new(state: State, inlet: Inlet, output: Output, bell: EventFd) -> Self {
        Self {
            state: state.into(),
            waiting: 0.into(),
            inlet,
            output,
            bell,
            stop: false.into(),
            pulse: Pulse::new(now()),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.waiting.fetch_add(1, Relaxed);
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        self.waiting.fetch_sub(1, Relaxed);
        state
    }

    pub fn run(&self) {
        // Both only make timers more punctual, so a refusal is no error.
        let _ = prctl::set_timerslack(1000);
        // SAFETY: it takes no pointer. On Linux it applies to this thread.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
        while self.serve_taps().is_continue() {}
    }

    /// Moves packets until the TAPs change. It breaks when the engine has stopped or failed.
    fn serve_taps(&self) -> ControlFlow<()> {
        let version = self.inlet.version();
        let taps = self.inlet.taps();
        let source = |(number, tap)| Source {
            tap,
            ring: (number < taps.len() - 1).then_some(number),
            readable: true,
        };
        let mut sources: Vec<_> = taps
            .iter()
            .map(Arc::as_ref)
            .enumerate()
            .map(source)
            .collect();
        let mut fds: Vec<_> = iter::once(self.bell.as_fd())
            .chain(taps.iter().map(|tap| tap.file.as_fd()))
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let mut arrivals = Arrivals::new();
        let mut batch = Vec::with_capacity(Scheduler::BATCH);
        let mut next_sweep = now();
        while !self.stop.load(Relaxed) {
            let time = now();
            self.inlet.intake.note_alive(time);
            self.pulse.beat(time);
            if self.inlet.version() != version {
                self.empty_retired(&mut sources, &mut arrivals);
                return ControlFlow::Continue(());
            }
            // The sweep ends the round of a ring whose packets were counted by the intake and
            // then lost, so that none of them woke us.
            if time >= next_sweep {
                next_sweep = time + 4 * HEARTBEAT;
                sources.iter_mut().for_each(|source| source.readable = true);
            }

            let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
            if !sources.iter().any(|source| source.readable) {
                state.send_out(&self.output, &mut batch);
            }
            for source in sources.iter_mut().filter(|source| source.readable) {
                self.read(source, &mut state, &mut arrivals);
                state.send_out(&self.output, &mut batch);
            }
            let time = now();
            let wait = match state.scheduler.next_wake(time) {
                // Only a read finds a ring empty, and until then a session may have no place in
                // it to wake us with.
                _ if sources.iter().any(|source| source.readable) => Duration::ZERO,
                Some(due) if due <= time => Duration::ZERO,
                Some(due) => (due - time).clamp(NAP, HEARTBEAT),
                None => HEARTBEAT,
            };
            drop(state);
            self.pulse.expect(time + wait);
            if self.waiting.load(Relaxed) > 0 {
                std::thread::sleep(NAP / 4);
            }

            let _ = ppoll(&mut fds, Some(wait.into()), None);
            // A TAP that somebody has removed or taken down would wake us for ever.
            let has_failed = |fd: &PollFd| {
                (fd.revents()).is_some_and(|events| events.contains(PollFlags::POLLERR))
            };
            if fds.iter().any(has_failed) {
                break;
            }
            let mut woken = fds.iter().map(|fd| fd.any() == Some(true));
            if woken.next() == Some(true) {
                let _ = self.bell.read();
            }
            for (source, woken) in sources.iter_mut().zip(woken) {
                source.readable |= woken;
            }
        }
        ControlFlow::Break(())
    }

    /// Takes in what is left in a ring that has been retired.
    fn empty_retired(&self, sources: &mut [Source], arrivals: &mut Arrivals) {
        let version = self.inlet.version();
        let rings_left = self.inlet.taps().len() - 1;
        for source in sources
            .iter_mut()
            .filter(|one| one.ring >= Some(rings_left))
        {
            source.readable = true;
            // It may be put back in use meanwhile, and then it need never be empty.
            while source.readable && self.inlet.version() == version {
                self.read(source, &mut self.lock(), arrivals);
            }
        }
    }

    /// Takes in one turn's packets.
    fn read(&self, source: &mut Source, state: &mut State, arrivals: &mut Arrivals) {
        let turn = source.ring.map_or(BEST_EFFORT_READS, |_| RESERVED_READS);
        source.readable = state.take_in(source.tap, turn, arrivals);
        if let Some(ring) = source.ring.filter(|_| !source.readable) {
            self.inlet.intake.note_emptied(ring);
        }
    }

    /// Sends at once all that is still in the TAPs and in the queues.
    pub fn flush(&self) {
        let mut state = self.lock();
        let mut arrivals = Arrivals::new();
        for tap in self.inlet.taps() {
            while state.take_in(&tap, RESERVED_READS, &mut arrivals) {}
        }
        state.scheduler.drain(now(), |packet| {
            self.output.send([packet]);
        });
        state
            .feedback
            .values()
            .for_each(|feedback| feedback.0.set_crowded(false));
    }
}

impl State {
    /// Gives the scheduler up to `most` packets from `tap`. Returns false if it found it empty.
    fn take_in(&mut self, tap: &Tap, most: usize, arrivals: &mut Arrivals) -> bool {
        let time = now();
        for _ in 0..most {
            let room = arrivals.room();
            let Some(len) = tap.read(room) else {
                self.offer(time, arrivals);
                return false;
            };
            let Some((slot, bytes)) = frame::untag(&mut room[..len]) else {
                continue;
            };
            let header = self.classify(slot, bytes);
            let start = len - bytes.len();
            if let Some(id) = header.session {
                self.scheduler.prefetch(id);
            }
            arrivals.push(header, start..len);
            if arrivals.is_full() {
                self.offer(time, arrivals);
            }
        }
        self.offer(time, arrivals);
        true
    }

    fn offer(&mut self, now: Time, arrivals: &mut Arrivals) {
        arrivals.drain(|header, bytes| {
            self.scheduler.offer(now, header, bytes, |_| {});
            self.report_fill(header.session);
        });
    }

    fn classify(&mut self, slot: Slot, bytes: &[u8]) -> Header {
        let start = frame::ip_start(bytes, self.model.header > 0);
        let parsed = start.and_then(|start| self.classifier.parse(bytes.get(start..)?));
        let (count, len) = frame::datagrams(
            bytes,
            start.unwrap_or(frame::VIRTIO + self.model.header as usize),
            parsed.as_ref(),
        );
        let control = (Control::ALL.into_iter()).find(|&kind| control_slot(kind) == slot);
        let session = match slot {
            _ if control.is_some() => None,
            intake::BEST_EFFORT | intake::TRUSTED => None,
            intake::UNSURE => parsed.and_then(|parsed| self.classifier.find(&parsed.key)),
            slot => self.slots.get(&slot).copied(),
        };
        let tcp = parsed.is_some_and(|parsed| parsed.key.protocol == Protocol::TCP.0);
        Header {
            len,
            wire: len + count * self.model.framing,
            flow: parsed.map_or(0, |parsed| self.classifier.hash(&parsed.key)),
            session,
            class: self.filters.class(parsed.as_ref()),
            trusted: slot == intake::TRUSTED,
            label: start
                .filter(|_| parsed.is_some())
                .and_then(|start| frame::label(&bytes[start..])),
            control,
            tcp,
            backpressure: tcp && session.is_some_and(|id| self.feedback.contains_key(&id)),
            markable: parsed.is_some_and(|parsed| parsed.tos & 3 != 0),
            note: start
                .filter(|_| parsed.is_some())
                .map_or(NOT_IP, |start| start as u64),
            ..Header::default()
        }
    }

    fn send_out(&mut self, output: &Output, batch: &mut Vec<Packet>) {
        let time = now();
        batch.extend((0..Scheduler::BATCH).map_while(|_| self.scheduler.poll(time, |_| {})));
        for packet in batch.iter_mut() {
            let Header {
                note,
                class,
                marked,
                label,
                control,
                ..
            } = packet.header;
            if note != NOT_IP && matches!(self.model.policy, Some(Policy::Csfq(_))) {
                frame::set_label(
                    &mut packet.bytes_mut()[note as usize..],
                    label.filter(|_| control.is_none()),
                );
            }
            let dscp = self.model.dscp.get(usize::from(class)).copied().flatten();
            if note != NOT_IP && (marked || dscp.is_some()) {
                frame::mark(&mut packet.bytes_mut()[note as usize..], dscp, marked);
            }
        }
        if !batch.is_empty() {
            self.refused += output.send(batch.iter());
        }
        for packet in batch.drain(..) {
            let session = packet.header.session;
            self.scheduler.recycle(packet);
            self.report_fill(session);
        }
    }

    /// Tells a session's senders to wait while its pool is half full. What they have sent
    /// already may still be in the TAP, and needs the rest.
    fn report_fill(&mut self, session: Option<SessionId>) {
        if let Some((id, Feedback(page, told))) =
            session.and_then(|id| Some((id, self.feedback.get_mut(&id)?)))
        {
            let pool = self.scheduler.session(id).1;
            let crowded = 2 * pool.in_use() > pool.count();
            if std::mem::replace(told, crowded) != crowded {
                page.set_crowded(crowded);
            }
        }
    }
}
