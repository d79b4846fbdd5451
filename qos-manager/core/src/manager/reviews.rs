//! The queue of reservations that may not be where they belong.

use std::{cmp::Reverse, collections::VecDeque};

use intserv::Handle;

use super::{Reason, table::Table};
use crate::{FlowIndex, Reservation, State, selector::overrules};

pub struct Review {
    pub handle: Handle,
    pub reason: Reason,
}

#[derive(Default)]
pub struct Reviews {
    queue: VecDeque<Review>,
    /// The flows of the privileged ones that have been queued since the queue was last empty.
    /// Only an ordinary user's review needs them, so they are not filed until then.
    privileged: FlowIndex<Handle>,
    unfiled: Vec<Handle>,
}

impl Reviews {
    pub fn push(&mut self, handle: Handle, reason: Reason) {
        self.unfiled.push(handle);
        self.queue.push_back(Review { handle, reason });
    }

    pub fn push_all<'a>(&mut self, all: impl Iterator<Item = &'a Reservation>, reason: &Reason) {
        let mut all: Vec<_> = all.collect();
        // In any other order, one could be given room only to lose it to the next.
        all.sort_by_key(|one| {
            (
                Reverse(one.priority()),
                one.state != State::InForce,
                one.handle,
            )
        });
        for one in all {
            self.push(one.handle, reason.clone());
        }
    }

    pub fn pop(&mut self) -> Option<Review> {
        let review = self.queue.pop_front();
        if review.is_none() {
            *self = Self::default();
        }
        review
    }

    /// The place of a privileged reservation that could take a flow from this one.
    pub fn find_overruler(&mut self, reservation: &Reservation, table: &Table) -> Option<usize> {
        reservation.user()?;
        let privileged = |handle: Handle| table.get(&handle).filter(|one| one.user().is_none());
        for one in self.unfiled.drain(..).filter_map(privileged) {
            for selector in one.selectors() {
                self.privileged.insert(&selector.flow, one.handle);
            }
        }
        let selectors = reservation.selectors();
        let near = selectors
            .iter()
            .flat_map(|one| self.privileged.near(&one.flow));
        let overrulers: Vec<Handle> = (near.filter_map(privileged))
            .filter(|one| overrules(&one.selectors(), &selectors))
            .map(|one| one.handle)
            .collect();
        if overrulers.is_empty() {
            return None;
        }
        let mut waiting = self.queue.iter();
        waiting.position(|review| overrulers.contains(&review.handle))
    }

    /// Makes the review at `place` the next, and `after` the one after it.
    pub fn bring_forward(&mut self, place: usize, after: Review) {
        let first = self.queue.remove(place);
        for review in [Some(after), first].into_iter().flatten() {
            self.queue.push_front(review);
        }
    }
}
