//! Telling a standing queue from a longer path.
//!
//! At the floor the two look the same: a delay that stays. So all but reserved traffic is held
//! back for a moment. A queue then shrinks, and a path does not.

use std::{ops::Range, time::Duration};

use intserv::{Direction, Time};

use crate::{Both, DIRECTIONS, lane::Lane, target::Target};

/// How long a pause lasts, beside the round trip that senders need to notice it.
const LENGTH: Duration = Duration::from_millis(400);
/// The time before it that the delay must have been level for.
const LEAD: Duration = Duration::from_millis(500);
/// A path grows by less than this, nearly always, and a full queue is longer.
const USUAL_DETOUR: f64 = 0.1;

/// What a pause has done to the load on the link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Relief {
    /// What we dropped was sent all the same.
    Ignored,
    /// The load is reserved, so it stayed.
    None,
    /// It stayed, but is far below the floor.
    WasLight,
    Halved,
}

/// What a pause shows of the delay to one address.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outcome {
    /// The path has grown by this many seconds.
    Path(f64),
    Queue,
    Unclear,
}

#[derive(Debug, Clone, Copy)]
pub struct Pause {
    start: Time,
    pub end: Time,
    /// The directions whose delay it is to explain.
    suspects: Both<bool>,
    /// Those of them that have any load to hold back.
    holds: Both<bool>,
}

impl Pause {
    pub fn new(now: Time, round_trip: Duration, lanes: &Both<Lane>) -> Self {
        let suspects = Both::from_fn(|direction| lanes[direction].has_standing_queue());
        Self {
            start: now,
            end: now + round_trip + LENGTH,
            suspects,
            holds: Both::from_fn(|direction| suspects[direction] && !lanes[direction].is_idle(now)),
        }
    }

    pub fn holds(&self, now: Time, direction: Direction) -> bool {
        self.holds[direction] && now < self.end
    }

    fn before(&self) -> Range<Time> {
        self.start - LEAD..self.start
    }

    /// The part in which it has had its effect.
    fn settled(&self) -> Range<Time> {
        self.end - LENGTH / 2..self.end
    }

    fn relief(&self, lane: &Lane) -> Relief {
        let offered = lane.received.as_ref().unwrap_or(&lane.meter);
        let before = offered.rate(self.start, LEAD);
        let during = offered.rate(self.end, LENGTH / 2);
        if during < before / 2.0 {
            Relief::Halved
        } else if during > 1.5 * lane.meter.rate(self.end, LENGTH / 2) {
            Relief::Ignored
        } else if during < lane.floor() / 2.0 {
            Relief::WasLight
        } else {
            Relief::None
        }
    }

    /// Delays that differ by no more than `tolerance` count as level.
    pub fn judge(&self, target: &Target, lanes: &Both<Lane>, tolerance: f64) -> Outcome {
        let suspects = || DIRECTIONS.into_iter().filter(|&one| self.suspects[one]);
        let only = suspects().next().filter(|_| suspects().count() == 1);
        let last_before = target.queues(Time::ZERO..self.start, only).last();
        let Some((last_before, after)) = last_before.zip(target.least_queue(self.settled(), only))
        else {
            return Outcome::Unclear;
        };
        // An address that limits its answers may have given none in that time.
        let before = (target.least_queue(self.before(), only)).unwrap_or(last_before);
        if last_before - after > 3.0 * tolerance {
            return Outcome::Queue;
        }
        if (before - after).abs() > tolerance {
            return Outcome::Unclear;
        }
        let detour = before.min(after);
        // A queue that is always full is level too, but it overflows.
        let has_lost = target.has_lost(self.before().start..self.settled().start);
        let reliefs = suspects().map(|direction| self.relief(&lanes[direction]));
        match reliefs.min() {
            _ if detour <= tolerance => Outcome::Unclear,
            Some(Relief::Halved) => Outcome::Path(detour),
            Some(Relief::WasLight) if !has_lost => Outcome::Path(detour),
            Some(Relief::None) if !has_lost && detour < USUAL_DETOUR => Outcome::Path(detour),
            _ => Outcome::Queue,
        }
    }
}
