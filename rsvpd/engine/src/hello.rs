//! Noticing that a neighbour has restarted or stopped, by its Hellos (RFC 3209, section 5) or its
//! epoch (RFC 2961, section 4.2).

use std::{collections::BTreeSet, net::IpAddr, time::Duration};

use intserv::Time;
use rsvp_wire::{Body, Hello, Message};

use crate::{Host, Node, receive::Heard, state::Lease, transmit::Envelope};

/// A neighbour that has never answered this many is taken to know no Hello, and gets one in each
/// refresh period.
const TRIES: u32 = 4;
/// One that has answered before is silent after this many. The RFC has 3.5, which a busy machine
/// would miss.
const MISSED: u32 = 8;
/// Hellos a second to all the neighbours that have never answered. Their addresses may be forged.
const TO_STRANGERS: u32 = 128;

/// What is known of a neighbour's present run.
#[derive(Debug, Default)]
pub struct Liveness {
    instance: Option<u32>,
    epoch: Option<u32>,
    /// The last time that either was seen.
    seen: Time,
    knows_hello: bool,
    /// Requests since its last Hello.
    unanswered: u32,
    is_watched: bool,
    is_silent: bool,
    /// When its last restart was noticed.
    restarted: Time,
    /// The last sign of the run before that.
    previous_run: Option<Time>,
    /// Until when it is given to send its requests again.
    recovering_until: Option<Time>,
}

impl Liveness {
    /// Whether it has restarted since it refreshed `lease`, as far as can be told.
    pub fn has_restarted_since(&self, lease: &Lease) -> bool {
        lease.renewed() < self.restarted
    }

    /// Whether the reservation that it refreshed with `lease` is to be taken for gone there.
    pub fn has_dropped(&self, lease: &Lease) -> bool {
        let is_from_before = self.previous_run.is_some_and(|end| lease.renewed() <= end);
        self.is_silent || (is_from_before && self.recovering_until.is_none())
    }
}

#[derive(Debug, Default)]
pub struct Hellos {
    /// This node's Src_Instance.
    instance: u32,
    timers: BTreeSet<(Time, IpAddr)>,
    stranger_budget: u32,
    next_budget: Time,
}

impl Hellos {
    pub fn new(random: u32) -> Self {
        Self {
            instance: random.max(1),
            ..Self::default()
        }
    }

    pub fn next_timeout(&self) -> Option<Time> {
        self.timers.first().map(|timer| timer.0)
    }

    fn allows_stranger(&mut self, now: Time) -> bool {
        if now >= self.next_budget {
            self.next_budget = now + Duration::from_secs(1);
            self.stranger_budget = TO_STRANGERS;
        }
        let allows = self.stranger_budget > 0;
        self.stranger_budget = self.stranger_budget.saturating_sub(1);
        allows
    }
}

impl<H: Host> Node<H> {
    pub(crate) fn liveness(&self, neighbor: IpAddr) -> Option<&Liveness> {
        self.neighbors.table.get(&neighbor).map(|one| &one.liveness)
    }

    /// Starts to send Hellos to a neighbour, if it keeps state here.
    pub(crate) fn watch(&mut self, address: IpAddr) {
        if let Some(neighbor) = self.neighbors.table.get_mut(&address)
            && self.settings.hello.is_some()
            && neighbor.states > 0
            && !neighbor.udp
            && !neighbor.liveness.is_watched
        {
            neighbor.liveness.is_watched = true;
            self.hellos.timers.insert((self.now, address));
        }
    }

    /// Looks for a restart in the epoch of a neighbour's message.
    pub(crate) fn note_epoch(&mut self, from: IpAddr, message: &Message) {
        let id = match &message.body {
            Body::Srefresh(ids) => ids.first().copied(),
            Body::Path { .. } | Body::Resv { .. } => message.id.map(|(id, _)| id),
            _ => None,
        };
        let (Some(id), Some(liveness)) = (id, self.liveness(from)) else {
            return;
        };
        if liveness.epoch.is_some_and(|known| known != id.epoch) {
            self.handle_restart(from);
        }
        if let Some(neighbor) = self.neighbors.table.get_mut(&from) {
            neighbor.liveness.epoch = Some(id.epoch);
            neighbor.liveness.seen = self.now;
        }
    }

    pub(crate) fn handle_hello(&mut self, heard: &Heard, hello: Hello) {
        let Some(liveness) = self.liveness(heard.from) else {
            return;
        };
        if self.settings.hello.is_none() || hello.source_instance == 0 {
            return;
        }
        let has_restarted = match liveness.instance {
            Some(known) => known != hello.source_instance,
            // It may have been down for the requests that it missed.
            None => liveness.unanswered > 1,
        };
        if has_restarted {
            self.handle_restart(heard.from);
        } else if liveness.instance.is_none() && !hello.is_request && self.lookout.has(heard.from) {
            self.restoration.resend_paths(heard.from);
        }
        if let Some(neighbor) = self.neighbors.table.get_mut(&heard.from) {
            let liveness = &mut neighbor.liveness;
            liveness.instance = Some(hello.source_instance);
            liveness.seen = self.now;
            liveness.knows_hello = true;
            liveness.unanswered = 0;
            if std::mem::take(&mut liveness.is_silent) {
                self.restoration.revisit(heard.from);
            }
        }
        if hello.is_request {
            self.send_hello(heard.from, false);
        }
    }

    fn handle_restart(&mut self, address: IpAddr) {
        let hello = self.settings.hello;
        let Some(neighbor) = self.neighbors.table.get_mut(&address) else {
            return;
        };
        let old = &neighbor.liveness;
        // The owners of one that was silent have been told already.
        let grace = hello
            .filter(|_| !old.is_silent)
            .map(|interval| interval * MISSED);
        // Its instance and its epoch are both learnt anew, so that one restart counts once.
        neighbor.liveness = Liveness {
            knows_hello: old.knows_hello,
            is_watched: old.is_watched,
            restarted: self.now,
            previous_run: Some(old.seen),
            recovering_until: grace.map(|grace| self.now + grace),
            ..Liveness::default()
        };
        neighbor.rejects_ids = false;
        self.counters.restarts += 1;
        self.restoration.resend_paths(address);
    }

    fn send_hello(&mut self, address: IpAddr, is_request: bool) {
        let Some(neighbor) = self.neighbors.table.get(&address) else {
            return;
        };
        let mut message = Message::from(Body::Hello(Hello {
            is_request,
            source_instance: self.hellos.instance,
            destination_instance: neighbor.liveness.instance.unwrap_or(0),
        }));
        if !neighbor.distant {
            message.ttl = 1;
        }
        self.transmit(&Envelope::direct(neighbor.interface, address), message);
    }

    /// Sends a request to a host on the link, which need not be a neighbour yet.
    pub(crate) fn ask_for_hello(&mut self, interface: u32, address: IpAddr) {
        let hello = Body::Hello(Hello {
            is_request: true,
            source_instance: self.hellos.instance,
            destination_instance: 0,
        });
        let message = Message {
            ttl: 1,
            ..hello.into()
        };
        self.transmit(&Envelope::direct(interface, address), message);
    }

    /// Sends the requests that are due.
    pub(crate) fn handle_hello_timeout(&mut self) {
        while let Some(&(due, address)) = self.hellos.timers.first()
            && due <= self.now
        {
            self.hellos.timers.pop_first();
            self.poll_neighbor(address);
        }
    }

    fn poll_neighbor(&mut self, address: IpAddr) {
        let Some(neighbor) = self.neighbors.table.get_mut(&address) else {
            return;
        };
        let liveness = &mut neighbor.liveness;
        let Some(interval) = self.settings.hello.filter(|_| neighbor.states > 0) else {
            liveness.is_watched = false;
            liveness.is_silent = false;
            liveness.unanswered = 0;
            return;
        };
        let is_quiet = self.now - neighbor.heard >= interval * MISSED;
        // One that misses so many while it sends other messages has had its Hellos turned off.
        if liveness.unanswered >= 2 * MISSED && !is_quiet {
            liveness.knows_hello = false;
        }
        let is_silent = liveness.knows_hello && liveness.unanswered >= MISSED && is_quiet;
        if let Some(end) = &mut liveness.recovering_until
            && self.restoration.is_pending(address)
        {
            *end = self.now + interval * MISSED;
        }
        let has_recovered = liveness.recovering_until.take_if(|end| *end <= self.now);
        if has_recovered.is_some() || is_silent != liveness.is_silent {
            self.restoration.revisit(address);
        }
        liveness.is_silent = is_silent;
        let wait = match liveness.knows_hello || liveness.unanswered < TRIES {
            true => interval,
            false => interval.max(self.settings.refresh),
        };
        self.hellos.timers.insert((self.now + wait, address));
        if liveness.knows_hello || self.hellos.allows_stranger(self.now) {
            liveness.unanswered = liveness.unanswered.saturating_add(1);
            self.send_hello(address, true);
        }
    }
}
