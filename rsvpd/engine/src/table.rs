//! The sessions of a node, by name and by slot.

use std::{collections::BTreeMap, mem, ops::RangeBounds};

use rsvp_wire::Session;
use slab::Slab;

use crate::state::State;

/// Where a session's state is. Timers and message numbers hold this, which is a fifth the size of
/// the session's name and needs no search. A later session may get the same slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u32);

#[derive(Debug, Default)]
pub struct Table {
    slots: BTreeMap<Session, Slot>,
    states: Slab<State>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.states.len()
    }

    pub fn get(&self, session: Session) -> Option<&State> {
        self.states.get(self.slots.get(&session)?.0 as usize)
    }

    pub fn get_mut(&mut self, session: Session) -> Option<&mut State> {
        self.at(*self.slots.get(&session)?)
    }

    pub fn at(&mut self, slot: Slot) -> Option<&mut State> {
        self.states.get_mut(slot.0 as usize)
    }

    /// In the order of their names.
    pub fn range(&self, names: impl RangeBounds<Session>) -> impl Iterator<Item = &State> {
        let slots = self.slots.range(names);
        slots.filter_map(|(_, slot)| self.states.get(slot.0 as usize))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut State> {
        self.states.iter_mut().map(|(_, state)| state)
    }

    /// Lends out a session's state, made if need be. It has no name here until [`Self::put_back`].
    pub fn take(&mut self, session: Session) -> State {
        let slot = self.slots.remove(&session).unwrap_or_else(|| {
            let slot = Slot(self.states.vacant_key() as u32);
            self.states.insert(State::new(session, slot));
            slot
        });
        mem::replace(&mut self.states[slot.0 as usize], State::new(session, slot))
    }

    /// Lends out the state in `slot`, for work that looks up no session and ends none.
    pub fn lend(&mut self, slot: Slot) -> Option<State> {
        let place = self.at(slot)?;
        Some(mem::replace(place, State::new(place.session, slot)))
    }

    /// Takes back what [`Self::lend`] gave.
    pub fn give_back(&mut self, state: State) {
        let index = state.slot.0 as usize;
        self.states[index] = state;
    }

    /// A session with no path state ends here.
    pub fn put_back(&mut self, state: State) {
        let index = state.slot.0 as usize;
        if state.paths.is_empty() {
            self.states.remove(index);
        } else {
            self.slots.insert(state.session, state.slot);
            self.states[index] = state;
        }
    }
}
