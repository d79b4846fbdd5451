//! Booking places in the TAPs' rings, so that no session can fill a ring that another one needs.
//!
//! The intake lets a slot put its booked number of packets in its ring in each round, and a round
//! ends when the manager finds the ring empty. No ring is overbooked: a session that fits in none
//! gets a new one.

use std::collections::HashMap;

use intserv::{Flowspec, stalled_backlog};

use crate::engine::Slot;

/// The packets in a ring. Stock kernels refuse a `txqueuelen` above this.
pub const RING_SIZE: u32 = 32_767;
pub const MAX_RINGS: usize = 256;
/// The places that can be booked in one ring.
const BOOKABLE: u32 = 12_288;
/// `SPARE_PLACES` in `intake.h`. They go to whoever comes first, for packets beyond a booking.
const SPARE: u32 = 3072;
// A whole round's packets can come between finding the ring empty and telling the intake so.
const _: () = assert!(2 * (BOOKABLE + SPARE) <= RING_SIZE);

/// With spare places a session may have this many, so that a small one takes a burst of excess.
const LEAST_LIMIT: u32 = 64;

/// The places for a session whose pool has `buffers`: all that it can send and conform, in a
/// round that a stall or the others' floods have made long.
pub fn needed(flowspec: &Flowspec, buffers: u64) -> u32 {
    let tspec = flowspec.tspec();
    let bytes = stalled_backlog(&tspec);
    let packets = bytes.get().div_ceil(tspec.min_packet.max(1).into());
    packets.max(buffers).clamp(1, BOOKABLE.into()) as u32
}

/// The places for a session that promises nothing: its pool, and a few of TCP's GSO packets.
pub fn for_unreserved(buffers: u64) -> u32 {
    buffers.clamp(256, 2048) as u32
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Booking {
    pub ring: usize,
    pub places: u32,
}

impl Booking {
    /// The most that its slot may take in a round, with spare places.
    pub fn limit(self) -> u32 {
        self.places.max(LEAST_LIMIT)
    }
}

#[derive(Debug, Default)]
pub struct Places {
    /// How many are booked in each ring.
    booked: Vec<u32>,
    bookings: HashMap<Slot, Booking>,
}

impl Places {
    /// Where `slot` could have this many, in place of those that it has. The ring may be a new
    /// one. `None` if all rings are full.
    pub fn find(&self, slot: Slot, places: u32) -> Option<Booking> {
        let old = self.bookings.get(&slot);
        let fits = |&ring: &usize| {
            let own = old.filter(|old| old.ring == ring);
            let booked = self.booked.get(ring).copied().unwrap_or(0);
            booked - own.map_or(0, |own| own.places) + places <= BOOKABLE
        };
        // Its own ring is tried first, since a move can put its packets out of order.
        let mut rings = old.map(|old| old.ring).into_iter().chain(0..MAX_RINGS);
        rings.find(fits).map(|ring| Booking { ring, places })
    }

    /// Books what [`Self::find`] gave.
    pub fn book(&mut self, slot: Slot, booking: Booking) {
        self.release(slot);
        if self.booked.len() <= booking.ring {
            self.booked.resize(booking.ring + 1, 0);
        }
        self.booked[booking.ring] += booking.places;
        self.bookings.insert(slot, booking);
    }

    pub fn is_booked(&self, ring: usize) -> bool {
        self.booked.get(ring).is_some_and(|&places| places > 0)
    }

    pub fn release(&mut self, slot: Slot) {
        if let Some(booking) = self.bookings.remove(&slot) {
            self.booked[booking.ring] -= booking.places;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

    use super::*;

    fn book(all: &mut Places, slot: u16, places: u32) -> Option<usize> {
        let booking = all.find(Slot(slot), places)?;
        all.book(Slot(slot), booking);
        Some(booking.ring)
    }

    #[test]
    fn a_session_stays_in_its_ring_while_it_fits() {
        let mut all = Places::default();
        assert_eq!(book(&mut all, 1, BOOKABLE), Some(0));
        assert_eq!(book(&mut all, 2, 10), Some(1));
        all.release(Slot(1));
        assert_eq!(book(&mut all, 2, BOOKABLE), Some(1));
    }

    #[test]
    fn a_session_is_refused_when_all_rings_are_full() {
        let mut all = Places::default();
        for ring in 0..MAX_RINGS {
            assert_eq!(book(&mut all, ring as u16, BOOKABLE), Some(ring));
        }
        assert_eq!(book(&mut all, 1000, 1), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_ring_is_overbooked(changes in vec((0..20u16, option::of(1..=BOOKABLE)), 0..100)) {
            let mut all = Places::default();
            for (slot, places) in changes {
                match places {
                    Some(places) => prop_assert!(book(&mut all, slot, places).is_some()),
                    None => all.release(Slot(slot)),
                }
                for (ring, &booked) in all.booked.iter().enumerate() {
                    let here = all.bookings.values().filter(|booking| booking.ring == ring);
                    prop_assert_eq!(here.map(|booking| booking.places).sum::<u32>(), booked);
                    prop_assert!(booked <= BOOKABLE);
                }
            }
        }
    }
}
