//! Refreshing a session in which nothing has changed or expired, without a pass over all its state.
//! That is nearly all that a steady router does.

use intserv::Time;

use crate::{
    Host, Node,
    advertise::{next_refresh, summary},
    state::{Advert, State, Topic},
    table::Slot,
};

/// With more adverts than this, the whole pass is as quick to match them with their messages.
const FEW_ADVERTS: usize = 4;

impl<H: Host> Node<H> {
    /// Sends the refreshes that are due in `slot`, and returns when its timer is next due. `None` if
    /// it needs a pass.
    pub(crate) fn refresh(&mut self, slot: Slot) -> Option<Time> {
        if self.sessions.at(slot)?.expiry <= self.now {
            return None;
        }
        if !self.refresh_by_summary(slot)? {
            let mut state = self.sessions.lend(slot)?;
            self.refresh_in_full(&mut state);
            self.sessions.give_back(state);
        }
        let state = self.sessions.at(slot)?;
        // Reading the leases takes several misses of the cache, so it waits until it matters.
        if state.expiry <= state.next_advert() {
            state.expiry = state.next_expiry();
        }
        Some(state.wake()).filter(|&wake| self.now < wake && wake < Time::MAX)
    }

    /// False if summaries are not enough.
    fn refresh_by_summary(&mut self, slot: Slot) -> Option<bool> {
        let (now, state) = (self.now, self.sessions.at(slot)?);
        let is_plain =
            |advert: &Advert| advert.repeats == 0 && summary(advert, &self.neighbors).is_some();
        let is_due = |advert: &&Advert| advert.due <= now;
        if !state.adverts.iter().filter(is_due).all(is_plain) {
            return Some(false);
        }
        for advert in state.adverts.iter_mut().filter(|advert| advert.due <= now) {
            self.outbox
                .summarize(advert.interface, advert.topic.neighbor(), advert.number()?);
            advert.is_deferred = false;
            advert.due = next_refresh(now, &self.settings, &mut self.rng);
        }
        Some(true)
    }

    /// Builds and sends only the messages that are due. Any that it cannot stay due.
    fn refresh_in_full(&mut self, state: &mut State) {
        let is_settled =
            |advert: &Advert| advert.repeats == 0 && !advert.retiring && !advert.awaited;
        if state.adverts.len() > FEW_ADVERTS || !state.adverts.iter().all(is_settled) {
            return;
        }
        let now = self.now;
        let mut wanted = Vec::new();
        let mut has_due_resv = false;
        for advert in state.adverts.iter().filter(|advert| advert.due <= now) {
            match advert.topic {
                Topic::Path { sender, via } => {
                    let path = state.path(sender);
                    wanted.extend(
                        path.and_then(|one| self.path_for(state, one, advert.interface, via)),
                    );
                }
                Topic::Resv { .. } => has_due_resv = true,
            }
        }
        if has_due_resv {
            wanted.extend(self.merge_upstream(state));
        }
        let mut adverts = std::mem::take(&mut state.adverts);
        for one in wanted {
            let is_its = |advert: &&mut Advert| {
                advert.topic == one.topic && advert.interface == one.envelope.interface
            };
            if let Some(advert) = adverts.iter_mut().find(is_its) {
                self.keep_up(state, advert, one);
            }
        }
        state.adverts = adverts;
        let confirmed = std::mem::take(&mut self.confirmed_here);
        self.confirm_receivers(state, &confirmed);
    }
}
