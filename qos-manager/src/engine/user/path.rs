//! The thread that moves packets: from the TAPs, through the scheduler, to the link.

use std::{
    collections::HashMap,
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
    Header, Packet, Policy, Scheduler, SessionId, classify::Classifier, policy::Filters,
};
use qos_shape::{Mapping, sys::now};

use super::{
    frame,
    intake::{self, Intake},
    ports::{Output, Tap},
};
use crate::{admission::LinkModel, engine::Slot};

/// Packets that are read from each TAP before the link gets a turn.
const READS: [usize; 2] = [256, 32];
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
    pub intake: Intake,
    /// For reserved and control packets, and for the rest.
    pub taps: [Tap; 2],
    pub output: Output,
    pub bell: EventFd,
    pub stop: AtomicBool,
}

impl Path {
    pub fn new(
        state: State,
        intake: Intake,
        taps: [Tap; 2],
        output: Output,
        bell: EventFd,
    ) -> Self {
        Self {
            state: state.into(),
            waiting: 0.into(),
            intake,
            taps,
            output,
            bell,
            stop: false.into(),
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
        let (mut buffer, mut batch) = (vec![0; 1 << 17], Vec::with_capacity(Scheduler::BATCH));
        let mut readable = [true; 2];
        while !self.stop.load(Relaxed) {
            self.intake.note_alive();
            let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
            let wanted = readable;
            for which in [0, 1].into_iter().filter(|&which| wanted[which]) {
                let time = now();
                let count = (0..READS[which])
                    .map_while(|_| {
                        self.taps[which]
                            .read(&mut buffer)
                            .map(|len| state.take_in(time, &mut buffer[..len]))
                    })
                    .count();
                readable[which] = count == READS[which];
                if which == 0 && !readable[0] {
                    self.intake.note_emptied();
                }
                state.send_out(&self.output, &mut batch);
            }
            if wanted == [false; 2] {
                state.send_out(&self.output, &mut batch);
            }
            let time = now();
            // Only a read finds the ring empty, and until then a session may have no quota to wake us with.
            let due = if readable[0] {
                Some(time)
            } else {
                state.scheduler.next_wake(time)
            };
            let wait = due.map(|due| {
                if due <= time {
                    Duration::ZERO
                } else {
                    (due - time).max(NAP)
                }
            });
            drop(state);
            if self.waiting.load(Relaxed) > 0 {
                std::thread::sleep(NAP / 4);
            }
            let mut fds = [
                self.taps[0].file.as_fd(),
                self.taps[1].file.as_fd(),
                self.bell.as_fd(),
            ]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = ppoll(&mut fds, wait.map(Into::into), None);
            // A TAP that somebody has removed or taken down would wake us for ever.
            if fds.iter().any(|fd| {
                fd.revents()
                    .is_some_and(|events| events.contains(PollFlags::POLLERR))
            }) {
                return;
            }
            readable = [0, 1].map(|which| readable[which] || fds[which].any() == Some(true));
            if fds[2].any() == Some(true) {
                let _ = self.bell.read();
            }
        }
    }

    /// Sends at once all that is still in the TAPs and in the queues.
    pub fn flush(&self) {
        let (mut state, mut buffer) = (self.lock(), vec![0; 1 << 17]);
        for tap in &self.taps {
            while let Some(len) = tap.read(&mut buffer) {
                state.take_in(now(), &mut buffer[..len]);
            }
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
    fn take_in(&mut self, now: Time, bytes: &mut [u8]) {
        let Some((slot, bytes)) = frame::untag(bytes) else {
            return;
        };
        let start = frame::ip_start(bytes, self.model.header > 0);
        let parsed = start.and_then(|start| self.classifier.parse(bytes.get(start..)?));
        let (count, len) = frame::datagrams(
            bytes,
            start.unwrap_or(frame::VIRTIO + self.model.header as usize),
            parsed.as_ref(),
        );
        let session = match slot {
            intake::BEST_EFFORT | intake::TRUSTED | intake::CONTROL => None,
            intake::UNSURE => parsed.and_then(|parsed| self.classifier.find(&parsed.key)),
            slot => self.slots.get(&slot).copied(),
        };
        let header = Header {
            len,
            wire: len + count * self.model.framing,
            flow: parsed.map_or(0, |parsed| self.classifier.hash(&parsed.key)),
            session,
            class: self.filters.class(parsed.as_ref()),
            trusted: slot == intake::TRUSTED,
            label: start
                .filter(|_| parsed.is_some())
                .and_then(|start| frame::label(&bytes[start..])),
            control: slot == intake::CONTROL
                || parsed.is_some_and(|parsed| parsed.control && session.is_none()),
            tcp: parsed.is_some_and(|parsed| parsed.key.protocol == Protocol::TCP.0),
            markable: parsed.is_some_and(|parsed| parsed.tos & 3 != 0),
            note: start
                .filter(|_| parsed.is_some())
                .map_or(NOT_IP, |start| start as u64),
            ..Header::default()
        };
        self.scheduler.offer(now, header, bytes, |_| {});
        self.report_fill(session);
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
                    label.filter(|_| !control),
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
