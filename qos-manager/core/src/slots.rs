//! Handing out slots.
//!
//! A socket keeps its tag after its reservation has ended, and nothing can take that back. So a
//! slot that an ordinary user has had goes to nobody else, and privileged callers' slots go round,
//! so that each returns as late as it can.

use std::{collections::HashMap, ops::Range};

use intserv::TAG_MAJOR;

/// A reservation's number in the engines, and the low half of its packets' tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u16);

impl Slot {
    /// The numbers that reservations get. The engines use the others for their own classes.
    pub const ALL: Range<u16> = 0x10..0xfe00;

    /// Those of them that go to privileged owners and to the config.
    pub const PRIVILEGED: Range<u16> = Self::ALL.start..0xc000;

    /// The priority of its tagged packets.
    pub fn tag(self) -> u32 {
        u32::from(TAG_MAJOR) << 16 | u32::from(self.0)
    }
}

const PRIVILEGED: Range<u16> = Slot::PRIVILEGED;
const ORDINARY: Range<u16> = PRIVILEGED.end..Slot::ALL.end;

pub struct Slots {
    /// By the slot's number.
    used: Vec<bool>,
    users: HashMap<Slot, u32>,
    next: usize,
}

fn starting_at(range: Range<u16>, start: usize) -> impl Iterator<Item = Slot> {
    range
        .clone()
        .cycle()
        .skip(start % range.len())
        .take(range.len())
        .map(Slot)
}

impl Slots {
    /// Starts anywhere, since sockets may still have the tags of the last manager.
    pub fn new(random: u64) -> Self {
        let next = random as usize % PRIVILEGED.len();
        Self {
            used: vec![false; Slot::ALL.end.into()],
            users: HashMap::new(),
            next,
        }
    }

    /// A free slot for an ordinary `user`, or for a privileged caller.
    pub fn find(&self, user: Option<u32>) -> Option<Slot> {
        let free = |slot: &Slot| {
            !self.used[usize::from(slot.0)]
                && self.users.get(slot).is_none_or(|&had| Some(had) == user)
        };
        match user {
            // The same user starts at the same place in each run.
            Some(uid) => starting_at(ORDINARY, uid as usize * 97).find(free),
            None => starting_at(PRIVILEGED, self.next).find(free),
        }
    }

    pub fn take(&mut self, slot: Slot, user: Option<u32>) {
        self.used[usize::from(slot.0)] = true;
        match user {
            Some(uid) => self.users.extend([(slot, uid)]),
            None => self.next = usize::from(slot.0 + 1 - PRIVILEGED.start),
        }
    }

    pub fn free(&mut self, slot: Slot) {
        self.used[usize::from(slot.0)] = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_that_a_user_has_had_stays_theirs() {
        let (mut slots, twin) = (Slots::new(0), 1000 + ORDINARY.len() as u32);
        let slot = slots.find(Some(1000)).unwrap();
        assert_eq!(slots.find(Some(twin)), Some(slot));
        slots.take(slot, Some(1000));
        slots.free(slot);
        assert_ne!(slots.find(Some(twin)), Some(slot));
        assert_eq!(slots.find(Some(1000)), Some(slot));
    }
}
