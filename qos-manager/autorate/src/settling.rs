//! Baselines that were taken while a queue stood, as when the manager starts under load.
//!
//! Such a queue shows only as a baseline that falls. Nothing may grow until that has stopped.

use std::time::Duration;

use intserv::Time;

/// What is left of the baselines' recent fall after each reply.
const DECAY: f64 = 0.8;
/// In seconds. A queue that drains at a lane's margin falls by twice this.
const FALLING: f64 = 0.003;
/// A shorter first round trip can hide no queue that matters.
const SUSPECT_ROUND_TRIP: Duration = Duration::from_millis(15);
/// How long the first pause lasts at least, beside the round trip.
const FIRST_PAUSE: Duration = Duration::from_millis(300);

#[derive(Debug, Default, Clone, Copy)]
enum Start {
    #[default]
    Unheard,
    /// The link was in use at the first reply. If it is below its floor, only a pause drains it.
    PausedAt(Time),
    Over,
}

#[derive(Debug, Default)]
pub struct Settling {
    fall: f64,
    start: Start,
}

impl Settling {
    /// Takes by how much a reply has lowered its baseline, and what the baselines are now.
    pub fn handle_reply(&mut self, now: Time, fell: f64, round_trip: Duration, is_in_use: bool) {
        self.fall = DECAY * self.fall + fell;
        self.start = match self.start {
            Start::Unheard if is_in_use && round_trip > SUSPECT_ROUND_TRIP => Start::PausedAt(now),
            Start::PausedAt(then) if self.is_falling() || now - then < FIRST_PAUSE + round_trip => {
                Start::PausedAt(then)
            }
            _ => Start::Over,
        };
    }

    pub fn is_falling(&self) -> bool {
        self.fall > FALLING
    }

    /// A pause ends by itself, since the replies that would end it may stop.
    pub fn is_paused(&self, now: Time) -> bool {
        const LONGEST: Duration = Duration::from_secs(5);
        matches!(self.start, Start::PausedAt(then) if now - then < LONGEST)
    }
}
