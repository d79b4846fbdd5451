//! What the user engine has counted, for the judge of health.

use std::collections::HashMap;

use qos_core::health::{LinkReading, Oversize, Reading, Traffic};
use qos_shape::sys::now;

use super::{User, intake::LEASE, path::State};
use crate::engine::Slot;

/// The sessions that are read while the packets' thread waits.
const SESSIONS_A_LOCK: usize = 128;

fn tally(state: &State, slot: Slot) -> Option<Reading> {
    let id = *state.slots.get(&slot)?;
    let (tally, _) = state.scheduler.session(id);
    Some(Reading {
        sent: Traffic {
            packets: tally.sent,
            bytes: tally.sent_bytes,
        },
        demoted: tally.demoted,
        dropped: tally.dropped,
        shaped: state.scheduler.discipline().shaped(id),
        backlog: Traffic {
            packets: tally.backlog,
            bytes: tally.backlog_bytes,
        },
        oversize: Oversize::Demoted,
        ..Reading::default()
    })
}

impl User {
    pub(super) fn read_slots(&self, slots: &[Slot]) -> HashMap<Slot, Reading> {
        let mut readings = HashMap::with_capacity(slots.len());
        let mut tallies = Vec::new();
        for some in slots.chunks(SESSIONS_A_LOCK) {
            let state = self.path.lock();
            tallies.extend(some.iter().map(|&slot| tally(&state, slot)));
            drop(state);
            for (slot, tally) in some.iter().zip(tallies.drain(..)) {
                let Some((mut reading, session)) = tally.zip(self.sessions.get(slot)) else {
                    continue;
                };
                reading.dropped += self.path.inlet.intake.drops(*slot);
                reading.held = session.held();
                readings.insert(*slot, reading);
            }
        }
        readings
    }

    pub(super) fn read_path(&self) -> LinkReading {
        let lateness = self.path.pulse.take(now());
        let state = self.path.lock();
        let tallies = state.scheduler.tallies();
        let mut accounted = self.path.inlet.intake.exempted();
        for tally in tallies {
            accounted.packets += tally.sent;
            accounted.bytes += tally.sent_bytes;
        }
        LinkReading {
            scheduled: Some(accounted),
            dropped_below: state.refused,
            stall: lateness.stall,
            has_lapsed: lateness.gap > LEASE,
            ..LinkReading::default()
        }
    }
}
