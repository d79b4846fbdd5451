//! The way in for packets: the intake, and the TAPs that it sends them to.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use anyhow::{Context, Result};
use qos_netlink::Link;
use qos_sched::Control;

use super::{
    intake::{self, Intake},
    places::{Places, RING_SIZE},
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
    pub best_effort: Arc<Tap>,
    /// The TAPs for reserved and control packets, by their ring's number. The engine's thread
    /// takes this lock, so it is never held for long.
    rings: Mutex<Vec<Arc<Tap>>>,
    /// How often `rings` has changed.
    changes: AtomicUsize,
    places: Mutex<Places>,
    /// The TAP of the ring after the last, while the thread reads what was left in it.
    retired: Mutex<Option<Arc<Tap>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
            best_effort: best_effort.into(),
            rings: Mutex::default(),
            changes: AtomicUsize::default(),
            retired: Mutex::default(),
            places: Mutex::default(),
        };
        inlet.book(intake::UNSURE, UNSURE_PLACES)?;
        for kind in Control::ALL {
            // Twice its queue, since on an idle link some leave while the rest are being read.
            inlet.book(control_slot(kind), 2 * kind.limit())?;
        }
        Ok(inlet)
    }

    /// Gives a slot this many places in some ring. A failure leaves it those that it had.
    pub fn book(&self, slot: Slot, wanted: u32) -> Result<()> {
        let mut places = lock(&self.places);
        let booking = (places.find(slot, wanted)).context(
            "the user engine's rings are full: ask for a smaller burst or larger packets",
        )?;
        let count = lock(&self.rings).len();
        if booking.ring == count {
            self.add_ring(count)?;
        }
        places.book(slot, booking);
        self.intake.set_booking(slot, booking);
        Ok(())
    }

    pub fn release(&self, slot: Slot) {
        self.intake.clear_booking(slot);
        lock(&self.places).release(slot);
    }

    fn add_ring(&self, ring: usize) -> Result<()> {
        let role = match ring {
            0 => "r".into(),
            number => format!("r{number}"),
        };
        // A retired TAP still has the name.
        let tap = match lock(&self.retired).take() {
            Some(tap) => tap,
            None => Tap::open(&self.link, &role, RING_SIZE, false)?.into(),
        };
        self.intake.set_ring(ring, tap.index);
        lock(&self.rings).push(tap);
        self.changes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Takes one step toward closing the TAPs at the end that no session uses.
    pub fn shrink(&self) {
        let places = lock(&self.places);
        let mut retired = lock(&self.retired);
        // Closing a TAP takes milliseconds, so the thread must not be the last to hold it.
        retired.take_if(|tap| Arc::strong_count(tap) == 1);
        let mut rings = lock(&self.rings);
        // The first ring is always booked, for control traffic.
        if retired.is_none() && !places.is_booked(rings.len() - 1) {
            *retired = rings.pop();
            self.changes.fetch_add(1, Relaxed);
        }
    }

    /// A number that changes when [`Self::taps`] does.
    pub fn version(&self) -> usize {
        self.changes.load(Relaxed)
    }

    /// The TAP of each ring in order, and then best effort's.
    pub fn taps(&self) -> Vec<Arc<Tap>> {
        let mut taps = lock(&self.rings).clone();
        taps.push(self.best_effort.clone());
        taps
    }
}
