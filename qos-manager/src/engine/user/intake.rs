//! The manager's side of the intake: the eBPF program, in `bpf/intake.c`, that takes an
//! interface's packets from the kernel. `bpf/intake.h` describes the numbers and structs here.

use std::{
    fs,
    hash::{BuildHasher, RandomState},
    os::fd::OwnedFd,
    sync::{
        Mutex, PoisonError,
        atomic::{
            AtomicU32, AtomicU64,
            Ordering::{Relaxed, Release},
        },
    },
    time::Duration,
};

use aya::maps::{HashMap, MapData, MapError};
use intserv::{Flow, Time};
use qos_core::health::Traffic;
use qos_sched::{classify::Key, policy::Csfq};

use super::places::{Booking, MAX_RINGS};
use crate::{
    bpf::{self, Shared, SharedArray},
    engine::Slot,
};

/// Fragments and IPv6 extension headers: the manager has to look.
pub const UNSURE: Slot = Slot(0);
/// The manager's own packets on their way out.
pub const OWN: Slot = Slot(1);
pub const BEST_EFFORT: Slot = Slot(3);
/// Best effort from an interface whose CSFQ labels count.
pub const TRUSTED: Slot = Slot(4);
/// What passes the engine by.
pub const EXEMPT: Slot = Slot(13);

/// How long after the manager's last sign of life the intake lets packets pass.
pub const LEASE: Duration = Duration::from_millis(750);
/// The longest that the manager goes without giving one.
pub const HEARTBEAT: Duration = Duration::from_millis(250);

const SLOTS: usize = 1 << 16;
/// No interface has this index, and a packet that came in by none has 0.
const NO_INTERFACE: u32 = u32::MAX;

#[repr(C)]
struct LinkState {
    alive_until: AtomicU64,
    drops: AtomicU64,
    exempt_packets: AtomicU64,
    exempt_bytes: AtomicU64,
    header_len: AtomicU32,
    best_effort_tap: AtomicU32,
    shapes: AtomicU32,
    source: AtomicU32,
    returned_hash: AtomicU32,
    unused: AtomicU32,
    trusted: [AtomicU32; Csfq::MAX_TRUSTED],
}

#[repr(C)]
struct RingState {
    round: AtomicU64,
    spare_taken: AtomicU32,
    tap: AtomicU32,
}

#[repr(C)]
struct SlotState {
    round: AtomicU64,
    drops: AtomicU64,
    taken: AtomicU32,
    booked: AtomicU32,
    limit: AtomicU32,
    ring: AtomicU32,
}

// SAFETY: it is `repr(C)`, and all atomics.
unsafe impl Shared for LinkState {}
// SAFETY: as above.
unsafe impl Shared for RingState {}
// SAFETY: as above.
unsafe impl Shared for SlotState {}

/// The bytes of a `struct flow`.
type FlowKey = [u8; 40];

fn flow_key(key: Key) -> FlowKey {
    let mut bytes = [0; _];
    bytes[..32].copy_from_slice(key.addresses.map(u128::to_be_bytes).as_flattened());
    bytes[32..36].copy_from_slice(key.ports.map(u16::to_be_bytes).as_flattened());
    bytes[36..38].copy_from_slice(&[key.protocol, key.shape]);
    bytes
}

/// The nanoseconds that a time namespace adds to our monotonic clock, and not to the program's.
fn clock_offset() -> Option<i64> {
    let offsets = fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let monotonic = (offsets.lines()).find_map(|line| line.strip_prefix("monotonic"))?;
    let mut fields = monotonic.split_whitespace();
    let seconds: i64 = fields.next()?.parse().ok()?;
    let nanos: i64 = fields.next()?.parse().ok()?;
    seconds.checked_mul(1_000_000_000)?.checked_add(nanos)
}

pub struct Intake {
    pub program: OwnedFd,
    link: SharedArray<LinkState>,
    rings: SharedArray<RingState>,
    slots: SharedArray<SlotState>,
    flows: Mutex<HashMap<MapData, FlowKey, u32>>,
    clock_offset: i64,
}

impl Intake {
    /// `header_len` is the length of the link's header, and `best_effort_tap` an interface's index.
    pub fn load(header_len: u32, best_effort_tap: u32) -> Result<Self, bpf::Error> {
        let (program, mut object) = bpf::load_intake()?;
        let intake = Self {
            program,
            link: SharedArray::take(&mut object, "link_state", 1)?,
            rings: SharedArray::take(&mut object, "rings", MAX_RINGS)?,
            slots: SharedArray::take(&mut object, "slots", SLOTS)?,
            flows: Mutex::new(object.take_map("flows")?.try_into()?),
            clock_offset: clock_offset().unwrap_or(0),
        };
        let link = intake.link();
        link.header_len.store(header_len, Relaxed);
        link.best_effort_tap.store(best_effort_tap, Relaxed);
        intake.set_trusted(&[]);
        Ok(intake)
    }

    fn link(&self) -> &LinkState {
        &self.link[0]
    }

    fn slot(&self, slot: Slot) -> &SlotState {
        &self.slots[usize::from(slot.0)]
    }

    /// On an IFB: names the interface whose arrivals are sent to it, by its index.
    pub fn set_source(&self, index: u32) {
        let secret = RandomState::new().hash_one(index) as u32;
        // A packet that has no hash yet has zero.
        self.link().returned_hash.store(secret.max(1), Relaxed);
        self.link().source.store(index, Relaxed);
    }

    /// The frames that have passed by with the tag of [`EXEMPT`].
    pub fn exempted(&self) -> Traffic {
        Traffic {
            packets: self.link().exempt_packets.load(Relaxed),
            bytes: self.link().exempt_bytes.load(Relaxed),
        }
    }

    /// Names the TAP of a ring, by its interface's index.
    pub fn set_ring(&self, ring: usize, tap: u32) {
        self.rings[ring].tap.store(tap, Relaxed);
    }

    pub fn set_booking(&self, slot: Slot, booking: Booking) {
        let state = self.slot(slot);
        if state.booked.load(Relaxed) == 0 {
            state.drops.store(0, Relaxed);
        }
        if state.ring.swap(booking.ring as u32, Release) != booking.ring as u32 {
            state.taken.store(0, Relaxed);
        }
        state.limit.store(booking.limit(), Relaxed);
        // This comes last, since it puts the slot in use.
        state.booked.store(booking.places, Release);
    }

    pub fn clear_booking(&self, slot: Slot) {
        self.slot(slot).booked.store(0, Relaxed);
    }

    /// `None` removes the flow.
    pub fn set_flow(&self, flow: &Flow, slot: Option<Slot>) -> Result<(), MapError> {
        let key = flow_key(flow.into());
        let mut flows = self.flows.lock().unwrap_or_else(PoisonError::into_inner);
        match slot {
            Some(slot) => flows.insert(key, u32::from(slot.0), 0),
            None => flows.remove(&key),
        }
    }

    pub fn set_trusted(&self, indexes: &[u32]) {
        for (at, trusted) in self.link().trusted.iter().enumerate() {
            trusted.store(indexes.get(at).copied().unwrap_or(NO_INTERFACE), Relaxed);
        }
    }

    pub fn set_shapes(&self, shapes: u16) {
        self.link().shapes.store(shapes.into(), Relaxed);
    }

    /// The manager is reading. This must be called again within [`HEARTBEAT`].
    pub fn note_alive(&self, now: Time) {
        let until = (now + LEASE).as_nanos();
        let until = until.saturating_add_signed(-self.clock_offset);
        self.link().alive_until.store(until, Relaxed);
    }

    /// A ring is empty, so each of its slots has its places again.
    pub fn note_emptied(&self, ring: usize) {
        self.rings[ring].spare_taken.store(0, Relaxed);
        self.rings[ring].round.fetch_add(1, Relaxed);
    }

    /// The packets of a slot that found no place.
    pub fn drops(&self, slot: Slot) -> u64 {
        self.slot(slot).drops.load(Relaxed)
    }

    /// Those of all slots.
    pub fn all_drops(&self) -> u64 {
        self.link().drops.load(Relaxed)
    }
}
