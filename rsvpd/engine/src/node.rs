//! The node: its sessions, its timers, and the pass that brings a session up to date.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    net::IpAddr,
};

use intserv::{Handle, Time};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rsvp_wire::{Descriptor, Object, Session};

use crate::{
    Denial, Event, Host, Settings,
    client::Clients,
    health::{AFTER_START, Newcomers},
    hello::Hellos,
    integrity::Security,
    neighbor::Neighbors,
    proxy::Lookout,
    quota::Quotas,
    restore::Restoration,
    state::{Grant, State},
    table::{Slot, Table},
    transmit::Outbox,
};

/// Sessions that one call of [`Node::handle_timeout`] serves, so that messages do not wait long.
const BATCH: usize = 256;
/// The same for requests to traffic control, each of which takes as long as a hundred sessions.
const REQUESTS_IN_A_BATCH: usize = 16;

/// What a node has counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Messages that came.
    pub received: u64,
    /// Messages sent.
    pub sent: u64,
    /// Messages that were malformed, unwanted or past a limit.
    pub dropped: u64,
    /// States that timed out.
    pub expired: u64,
    /// Restarts of neighbours that were noticed.
    pub restarts: u64,
    /// Sessions now.
    pub sessions: u64,
}

/// One RSVP node. Give it what happens, with the time; it acts through its [`Host`].
pub struct Node<H> {
    /// The machine.
    pub host: H,
    pub(crate) settings: Settings,
    pub(crate) now: Time,
    pub(crate) rng: StdRng,
    pub(crate) sessions: Table,
    timers: BTreeSet<(Time, Slot)>,
    pub(crate) hellos: Hellos,
    pub(crate) restoration: Restoration,
    pub(crate) newcomers: Newcomers,
    pub(crate) lookout: Lookout,
    pub(crate) neighbors: Neighbors,
    pub(crate) clients: Clients,
    pub(crate) quotas: Quotas,
    pub(crate) outbox: Outbox,
    /// The session of each advert's message number.
    pub(crate) advert_ids: HashMap<u32, Slot>,
    pub(crate) security: Security,
    pub(crate) counters: Counters,
    /// Those made of traffic control since the last batch of timers began.
    pub(crate) recent_requests: usize,
    pub(crate) last_error: Option<String>,
    /// The unknown objects of the ResvTear in hand, which go with the tears that it causes.
    pub(crate) passing: Vec<Object>,
    /// The requests of local receivers that the pass in hand has found to be in place.
    pub(crate) confirmed_here: Vec<Descriptor>,
}

impl<H: Host> Node<H> {
    /// A node with no state. The `seed` must be secret, and differ from run to run.
    pub fn new(host: H, settings: Settings, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        Self {
            host,
            settings,
            now: Time::ZERO,
            outbox: Outbox::new(rng.random()),
            hellos: Hellos::new(rng.random()),
            restoration: Restoration::default(),
            newcomers: Newcomers::default(),
            lookout: Lookout::default(),
            rng,
            sessions: Table::default(),
            timers: BTreeSet::new(),
            neighbors: Neighbors::default(),
            clients: Clients::default(),
            quotas: Quotas::default(),
            advert_ids: HashMap::new(),
            security: Security::default(),
            counters: Counters::default(),
            recent_requests: 0,
            last_error: None,
            passing: Vec::new(),
            confirmed_here: Vec::new(),
        }
    }

    /// Takes on other settings, and keeps its state.
    pub fn configure(&mut self, now: Time, settings: Settings) {
        self.neighbors
            .set_message_rate(now, settings.limits.neighbor_messages);
        self.settings = settings;
        self.host_changed(now);
    }

    /// When [`Node::handle_timeout`] is next needed.
    pub fn next_timeout(&self) -> Option<Time> {
        let session = self.timers.first().map(|timer| timer.0);
        let others = [
            self.outbox.next_timeout(),
            self.hellos.next_timeout(),
            self.restoration.next_timeout(),
            self.lookout.next_timeout(),
        ];
        others.into_iter().flatten().chain(session).min()
    }

    /// Refreshes, repeats and expires what is due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        self.handle_hello_timeout();
        self.handle_restoration_timeout();
        self.handle_lookout_timeout();
        self.recent_requests = 0;
        for _ in 0..BATCH {
            match self.timers.first() {
                _ if self.recent_requests >= REQUESTS_IN_A_BATCH => break,
                Some(&(due, slot)) if due <= now => {
                    self.timers.pop_first();
                    match self.refresh(slot) {
                        Some(wake) => drop(self.timers.insert((wake, slot))),
                        None => self.edit_at(slot, |_, _| {}),
                    }
                }
                _ => break,
            }
        }
        self.repeat_unacknowledged();
        self.flush();
    }

    /// Routes, interfaces or traffic control have changed. Each session is looked at again, which
    /// is the local repair of RFC 2205, section 3.6, and what was denied is tried again.
    pub fn host_changed(&mut self, now: Time) {
        self.now = now;
        self.timers.clear();
        for state in self.sessions.iter_mut() {
            state
                .resvs
                .iter_mut()
                .for_each(|resv| resv.untried |= resv.problem.is_some());
            state.mark_stale();
            self.timers.insert((state.wake(), state.slot));
        }
    }

    /// Traffic control no longer holds these reservations. Their receivers are told.
    pub fn reservations_lost(&mut self, now: Time, handles: &HashSet<Handle>, why: &Denial) {
        self.now = now;
        let lost = |handle: Option<Handle>| handle.is_some_and(|handle| handles.contains(&handle));
        let hit = self
            .sessions
            .range(..)
            .filter(|state| state.installs.iter().any(|one| lost(one.handle)));
        for session in hit.map(|state| state.session).collect::<Vec<_>>() {
            self.edit(session, |node, state| {
                let gone: Vec<_> = state
                    .installs
                    .extract_if(.., |one| lost(one.handle))
                    .collect();
                for at in 0..state.resvs.len() {
                    if gone
                        .iter()
                        .any(|install| install.group == state.resvs[at].group())
                    {
                        state.resvs[at].grant = Grant::Nothing;
                        node.deny(state, at, why.clone());
                        node.await_return(state, at);
                    }
                }
            });
        }
        self.flush();
    }

    /// Runs `change` on a session's state, made if need be, and then does all that follows.
    pub(crate) fn edit<T>(
        &mut self,
        session: Session,
        change: impl FnOnce(&mut Self, &mut State) -> T,
    ) -> T {
        let mut state = self.sessions.take(session);
        self.timers.remove(&(state.wake(), state.slot));
        self.neighbors.unbook(&state);
        let result = change(self, &mut state);

        self.expire(&mut state);
        self.declare_activity(&mut state);
        let mut wanted = self.route_paths(&mut state);
        // RFC 2205, section 3.1.5: a reservation goes with its last sender, and no error is sent.
        state.resvs.retain(|resv| {
            resv.origin.hop().is_none() || state.paths.iter().any(|path| resv.covers(path))
        });
        self.apply_wishes(&mut state);
        self.admit(&mut state);
        self.expect_data(&mut state, AFTER_START);
        wanted.extend(self.merge_upstream(&mut state));
        self.tell_health(&mut state);
        self.advertise(&mut state, wanted);
        let confirmed = std::mem::take(&mut self.confirmed_here);
        self.confirm_receivers(&mut state, &confirmed);

        if !state.paths.is_empty() {
            self.neighbors.book(&state);
            state.expiry = state.next_expiry();
            if state.wake() != Time::MAX {
                self.timers.insert((state.wake(), state.slot));
            }
        }
        self.sessions.put_back(state);
        result
    }

    /// As [`Self::edit`], for the session in `slot`.
    pub(crate) fn edit_at(&mut self, slot: Slot, change: impl FnOnce(&mut Self, &mut State)) {
        if let Some(session) = self.sessions.at(slot).map(|state| state.session) {
            self.edit(session, change);
        }
    }

    fn expire(&mut self, state: &mut State) {
        let (now, session) = (self.now, state.session);
        for path in state.paths.extract_if(.., |path| path.lease.expires <= now) {
            self.counters.expired += 1;
            self.tell_receivers(session, &path, || Event::PathGone {
                session,
                sender: path.sender,
            });
        }
        self.counters.expired += state
            .resvs
            .extract_if(.., |resv| resv.lease.expires <= now)
            .count() as u64;
        for resv in &mut state.resvs {
            let filters = resv.ask.older_filters().iter();
            let lapsed = filters.filter(|filter| filter.lease.expires <= now);
            let lapsed: Vec<_> = lapsed.map(|filter| filter.sender).collect();
            if !lapsed.is_empty() {
                resv.ask.remove_senders(&lapsed);
            }
        }
        for path in state.paths.iter_mut().filter(|one| one.rare.is_some()) {
            path.edit(|rare| {
                rare.blockade.take_if(|blockade| blockade.1 <= now);
                rare.declined_until.take_if(|end| *end <= now);
            });
        }
    }

    /// Counts a message that is not acted on.
    pub(crate) fn drop_message(&mut self, from: IpAddr, why: impl std::fmt::Display) {
        self.counters.dropped += 1;
        self.last_error = Some(format!("from {from}: {why}"));
    }
}
