//! What `qos reserve` and `qos run` say of a reservation's health.

use std::time::Duration;

use intserv::duration::show;
use libqos::{Grant, Health};
use qos_shape::Held;

/// A sender that catches up after a stall is ahead for a moment, which is not worth a word.
const DATAGRAMS_HELD: Duration = Duration::from_millis(500);
/// TCP is made to be slowed, so a short transfer is not either.
const STREAMS_HELD: Duration = Duration::from_secs(3);
/// Nor is the loss of protection for up to one packet in this many.
const RARE_EXCESS: u64 = 50;

/// The line for a reservation that has come to `health`, if that needs one.
pub fn warning(health: &Health) -> Option<String> {
    match health {
        Health::Overrun(cause) => Some(format!("overrun: {cause}")),
        Health::Broken(cause) => Some(format!("broken: {cause}")),
        _ => None,
    }
}

/// What the manager has said of a program's reservation.
#[derive(Debug, Default)]
pub struct History {
    was_overrun: bool,
    was_broken: bool,
}

impl History {
    /// Takes a health event, and prints its warning.
    pub fn report(&mut self, health: &Health) {
        self.was_overrun |= matches!(health, Health::Overrun(_));
        self.was_broken |= matches!(health, Health::Broken(_));
        if let Some(line) = warning(health) {
            tell!("{line}");
        }
    }

    /// What to say of a program that has ended, if it sent past its reservation.
    pub fn last_word(&self, grant: Option<&Grant>, held: Held) -> Option<String> {
        let mut signs = Vec::new();
        // What a broken promise has cost is not the program's doing.
        if self.was_broken && !self.was_overrun {
            return None;
        }
        if held.datagrams >= DATAGRAMS_HELD || held.streams >= STREAMS_HELD {
            let time = show(held.datagrams.max(held.streams));
            signs.push(format!("it was ahead of the rate and held back for {time}"));
        }
        if let Some(grant) = grant {
            let all = grant.sent_packets + grant.dropped_packets;
            for (count, fate) in [
                (grant.demoted_packets, "went as best effort"),
                (grant.dropped_packets, "were dropped"),
            ] {
                if count > all / RARE_EXCESS {
                    signs.push(format!("{count} of {all} packets {fate}"));
                }
            }
        }
        if signs.is_empty() && self.was_overrun {
            signs.push("it was overrun for a time".into());
        }
        (!signs.is_empty()).then(|| {
            format!(
                "the program sent past its reservation: {}; raise --rate, or --burst or \
                 --max-packet if it kept to the rate",
                signs.join(", and ")
            )
        })
    }
}
