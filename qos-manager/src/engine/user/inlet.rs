//! The way in for packets: the intake, and the TAPs that it sends them to.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Context, Result};
use qos_netlink::Link;
use qos_sched::Control;

use super::{
    intake::{self, Intake},
    places::{MAX_RINGS, Places, RING_SIZE},
    ports::Tap,
};
use crate::engine::{Slot, control_slot};

/// Short, since a packet that waits there is out of the AQM's sight.
const BEST_EFFORT_RING_SIZE: u32 = 1024;
/// The places for packets whose session only the manager can tell.
const UNSURE_PLACES: u32 = 4096;

pub struct Inlet {
    link: Link,
    pub intake: Intake,
    pub best_effort: Tap,
    /// For reserved and control packets. They are made in order, as they are needed, and stay.
    rings: Box<[OnceLock<Tap>]>,
    places: Mutex<Places>,
}

impl Inlet {
    /// With `keeps_offload`, the kernel leaves best effort's GSO packets whole.
    pub fn open(link: &Link, header_len: u32, keeps_offload: bool) -> Result<Self> {
        let best_effort = Tap::open(link, "b", BEST_EFFORT_RING_SIZE, keeps_offload)?;
        let intake = Intake::load(header_len, best_effort.index)
            .context("the user engine needs eBPF, which the kernel engine does not")?;
        let inlet = Self {
            link: link.clone(),
            intake,
            best_effort,
            rings: (0..MAX_RINGS).map(|_| OnceLock::new()).collect(),
            places: Mutex::default(),
        };
        inlet.book(intake::UNSURE, UNSURE_PLACES)?;
        for kind in Control::ALL {
            // Twice its queue, since on an idle link some leave while the rest are being read.
            inlet.book(control_slot(kind), 2 * kind.limit())?;
        }
        Ok(inlet)
    }

    fn places(&self) -> MutexGuard<'_, Places> {
        self.places.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives a slot this many places in some ring. A failure leaves it those that it had.
    pub fn book(&self, slot: Slot, count: u32) -> Result<()> {
        let mut places = self.places();
        let booking = (places.find(slot, count)).context(
            "the user engine's rings are full: ask for a smaller burst or larger packets",
        )?;
        let ring = &self.rings[booking.ring];
        if ring.get().is_none() {
            let role = match booking.ring {
                0 => "r".into(),
                number => format!("r{number}"),
            };
            let tap = Tap::open(&self.link, &role, RING_SIZE, false)?;
            self.intake.set_ring(booking.ring, tap.index);
            ring.get_or_init(|| tap);
        }
        places.book(slot, booking);
        self.intake.set_booking(slot, booking);
        Ok(())
    }

    pub fn release(&self, slot: Slot) {
        self.intake.clear_booking(slot);
        self.places().release(slot);
    }

    /// The TAPs for reserved and control packets, by their ring's number.
    pub fn rings(&self) -> impl Iterator<Item = &Tap> {
        self.rings.iter().map_while(OnceLock::get)
    }

    /// Those, and then best effort's.
    pub fn taps(&self) -> impl Iterator<Item = &Tap> {
        self.rings().chain([&self.best_effort])
    }
}
