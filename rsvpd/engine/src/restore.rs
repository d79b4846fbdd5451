//! Going through the sessions of one next hop, no faster than it can take them: to give it its
//! Paths after a restart, or to tell their senders what has become of it.
//!
//! Only Paths are sent. A Resv would be refused where there is no path state yet, so each waits for
//! its Path to come from the restarted node.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::Duration,
};

use intserv::Time;

use crate::{
    Host, Node,
    state::{Advert, Resv, Topic},
    table::Slot,
};

/// Finding a neighbour's sessions takes a pass over all, so there is this long between two.
const BETWEEN_SEARCHES: Duration = Duration::from_millis(100);
const BETWEEN_BATCHES: Duration = Duration::from_millis(10);
/// The Paths that may await an Ack. They fit a socket's default buffer, and a node that is slow to
/// reserve gets through them before they are repeated.
const WINDOW: u32 = 64;
/// With no Ack for this long, those of the window are taken to be lost.
const STALL: Duration = Duration::from_millis(500);

/// The sessions of one neighbour that are still to come.
#[derive(Debug)]
struct Backlog {
    slots: VecDeque<Slot>,
    resends_paths: bool,
    /// Up to when its rate has been used.
    paced: Time,
    unacknowledged: u32,
    /// When the window last opened.
    progressed: Time,
}

#[derive(Debug, Default)]
pub struct Restoration {
    /// The neighbours whose sessions have yet to be found, and whether each needs its Paths.
    wanted: BTreeMap<IpAddr, bool>,
    next_search: Time,
    backlogs: BTreeMap<IpAddr, Backlog>,
    next_batch: Time,
}

impl Restoration {
    pub fn next_timeout(&self) -> Option<Time> {
        let search = (!self.wanted.is_empty()).then_some(self.next_search);
        let batch = (!self.backlogs.is_empty()).then_some(self.next_batch);
        search.into_iter().chain(batch).min()
    }

    /// Has a neighbour's sessions brought up to date.
    pub fn revisit(&mut self, neighbor: IpAddr) {
        // That must not cut short the Paths that it is being sent.
        let backlog = self.backlogs.get(&neighbor);
        let resends_paths = backlog.is_some_and(|one| one.resends_paths);
        *self.wanted.entry(neighbor).or_default() |= resends_paths;
    }

    /// The same, and has their Paths sent as new.
    pub fn resend_paths(&mut self, neighbor: IpAddr) {
        self.wanted.insert(neighbor, true);
    }

    pub fn is_pending(&self, neighbor: IpAddr) -> bool {
        self.wanted.contains_key(&neighbor) || self.backlogs.contains_key(&neighbor)
    }

    pub fn acknowledged(&mut self, now: Time, neighbor: IpAddr) {
        if let Some(backlog) = self.backlogs.get_mut(&neighbor) {
            backlog.unacknowledged = backlog.unacknowledged.saturating_sub(1);
            backlog.progressed = now;
        }
    }
}

/// The nodes that an advert is a Path for. The next RSVP node may lie beyond the gateway, or go by
/// another address.
fn next_hops<'a>(advert: &'a Advert, resvs: &'a [Resv]) -> impl Iterator<Item = IpAddr> + 'a {
    let gateway = match advert.topic {
        Topic::Path { via, .. } if !advert.retiring => Some(via),
        _ => None,
    };
    let answers = resvs
        .iter()
        .filter(move |resv| gateway.is_some() && resv.interface == advert.interface);
    let beyond = answers.filter_map(|resv| Some(resv.origin.hop()?.address));
    beyond.chain(gateway)
}

impl<H: Host> Node<H> {
    pub(crate) fn handle_restoration_timeout(&mut self) {
        if !self.restoration.wanted.is_empty() && self.restoration.next_search <= self.now {
            self.restoration.next_search = self.now + BETWEEN_SEARCHES;
            self.find_sessions();
        }
        if !self.restoration.backlogs.is_empty() && self.restoration.next_batch <= self.now {
            self.restoration.next_batch = self.now + BETWEEN_BATCHES;
            let mut backlogs = std::mem::take(&mut self.restoration.backlogs);
            backlogs.retain(|&neighbor, backlog| {
                self.serve_batch(neighbor, backlog);
                !backlog.slots.is_empty()
            });
            self.restoration.backlogs = backlogs;
        }
    }

    fn find_sessions(&mut self) {
        let wanted = std::mem::take(&mut self.restoration.wanted);
        let mut found: BTreeMap<IpAddr, VecDeque<Slot>> = BTreeMap::new();
        for state in self.sessions.range(..) {
            let adverts = state.adverts.iter();
            let neighbors = adverts.flat_map(|advert| next_hops(advert, &state.resvs));
            for neighbor in neighbors.filter(|one| wanted.contains_key(one)) {
                let slots = found.entry(neighbor).or_default();
                if slots.back() != Some(&state.slot) {
                    slots.push_back(state.slot);
                }
            }
        }
        for (neighbor, slots) in found {
            let backlog = Backlog {
                slots,
                resends_paths: wanted[&neighbor],
                paced: self.now - BETWEEN_BATCHES,
                unacknowledged: 0,
                progressed: self.now,
            };
            self.restoration.backlogs.insert(neighbor, backlog);
        }
    }

    fn serve_batch(&mut self, neighbor: IpAddr, backlog: &mut Backlog) {
        // Its limit on messages is taken to be like ours, and a quarter of that is left for all else.
        let gap = Duration::from_secs(4) / 3 / self.settings.limits.neighbor_messages.max(1);
        let known = self.neighbors.table.get(&neighbor);
        let acknowledges = known.is_some_and(|one| one.takes_ids() && one.acknowledged.is_some());
        if !(backlog.resends_paths && acknowledges) || self.now - backlog.progressed >= STALL {
            backlog.unacknowledged = 0;
            backlog.progressed = self.now;
        }
        backlog.paced = backlog.paced.max(self.now - gap * WINDOW);
        while backlog.paced < self.now
            && backlog.unacknowledged < WINDOW
            && let Some(slot) = backlog.slots.pop_front()
        {
            backlog.paced += gap;
            backlog.unacknowledged += 1;
            self.edit_at(slot, |_, state| {
                for advert in state.adverts.iter_mut().filter(|_| backlog.resends_paths) {
                    if next_hops(advert, &state.resvs).any(|one| one == neighbor) {
                        advert.digest = 0;
                    }
                }
            });
        }
    }
}
