//! Which direction has the queue, when both are loaded and the probes give only the round trip.
//!
//! The directions take turns to grow, so a new queue is most likely that of the one whose turn it
//! is. They are cut one at a time, and if the delay does not answer, the cut is undone.

use std::time::Duration;

use intserv::{Direction, Time};

use crate::{Both, lane::Sample};

/// The longest turn to grow.
const TURN: Duration = Duration::from_secs(2);
/// How long each trial may go on without the delay falling, beside the time that news take.
/// A download's cut works only through its senders.
const ONE_TRIAL: Both<Duration> = Both {
    upload: Duration::from_millis(150),
    download: Duration::from_millis(250),
};
const BOTH_TRIAL: Duration = Duration::from_millis(700);
const DOWNLOAD_TRIAL: Duration = Duration::from_secs(8);
/// What the delay must fall to, as a part of its last peak, to count as falling.
const PROGRESS: f64 = 0.9;
/// A trial fails at once if the delay grows by this many seconds after its cut could tell.
const RUNAWAY: f64 = 0.020;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Suspect {
    First(Direction),
    Second(Direction),
    Both,
    /// Cuts do not help, and the upload sends all that it may. Only a download's senders can
    /// ignore a cut, so the queue is theirs.
    Download,
}

#[derive(Debug, Clone, Copy)]
struct Trial {
    suspect: Suspect,
    /// When it began, or the delay last fell.
    since: Time,
    peak: f64,
    /// The first probe that its first cut can bear on is sent then.
    first_effect: Time,
    /// The queue up to then.
    uncut: f64,
}

/// What the directions are doing.
#[derive(Debug, Clone, Copy)]
pub struct Evidence {
    pub can_cut_both: bool,
    /// Whether less arrives than we would pass, so that the download is held up elsewhere, while
    /// the upload is not.
    pub is_download_alone_held_up: bool,
    pub is_upload_full: bool,
    /// Whether the download's queue could stand whatever we cut it to.
    pub may_download_ignore_cuts: bool,
    pub feedback: Duration,
}

#[derive(Debug, Default)]
pub struct Blame {
    growing: Direction,
    turn_began: Time,
    trial: Option<Trial>,
}

pub struct Verdict {
    pub blamed: Both<bool>,
    /// The direction whose cut is to be undone.
    pub acquitted: Option<Direction>,
}

fn opposite(direction: Direction) -> Direction {
    Direction::from_incoming(direction == Direction::Out)
}

impl Blame {
    /// There is no queue now. Returns the direction that was cut for one which went by itself,
    /// before the cut could tell.
    pub fn close(&mut self, sent: Time) -> Option<Direction> {
        let trial = self.trial.take()?;
        let (Suspect::First(direction) | Suspect::Second(direction)) = trial.suspect else {
            return None;
        };
        if sent < trial.first_effect {
            return Some(direction);
        }
        if direction == self.growing {
            self.turn_began = Time::ZERO;
        }
        None
    }

    /// The directions that may grow, of those that want to.
    pub fn may_grow(&mut self, now: Time, wants_more: Both<bool>) -> Both<bool> {
        let is_over = now - self.turn_began > TURN || !wants_more[self.growing];
        if is_over && wants_more[opposite(self.growing)] {
            self.growing = opposite(self.growing);
            self.turn_began = now;
        }
        Both::from_fn(|direction| direction == self.growing)
    }

    fn first_suspect(&self, evidence: Evidence) -> Suspect {
        match evidence.can_cut_both {
            false => Suspect::Both,
            true if evidence.is_download_alone_held_up => Suspect::First(Direction::In),
            true => Suspect::First(self.growing),
        }
    }

    pub fn is_trying(&self) -> bool {
        self.trial.is_some()
    }

    pub fn judge(&mut self, sample: Sample, evidence: Evidence) -> Verdict {
        let begin = |suspect| Trial {
            suspect,
            since: sample.sent,
            peak: sample.queue,
            first_effect: sample.sent + evidence.feedback,
            uncut: sample.queue,
        };
        let first = begin(self.first_suspect(evidence));
        let trial = self.trial.get_or_insert(first);
        if sample.queue < PROGRESS * trial.peak {
            trial.since = sample.sent;
            trial.peak = sample.queue;
        }
        trial.peak = trial.peak.max(sample.queue);
        if sample.sent <= trial.first_effect {
            trial.uncut = trial.peak;
        }

        let waited = (sample.sent - trial.since).saturating_sub(evidence.feedback);
        let has_run_away = sample.queue > trial.uncut + RUNAWAY;
        let has_failed = |direction| has_run_away || waited > ONE_TRIAL[direction];
        let is_past_cutting = evidence.is_upload_full && evidence.may_download_ignore_cuts;
        let mut acquitted = None;
        match trial.suspect {
            Suspect::First(direction) if has_failed(direction) => {
                acquitted = Some(direction);
                *trial = begin(Suspect::Second(opposite(direction)));
            }
            Suspect::Second(direction) if waited > 2 * ONE_TRIAL[direction] => {
                *trial = begin(Suspect::Both);
            }
            Suspect::Both if waited > BOTH_TRIAL && is_past_cutting => {
                acquitted = Some(Direction::Out);
                *trial = begin(Suspect::Download);
            }
            Suspect::Download if waited > DOWNLOAD_TRIAL => *trial = begin(Suspect::Both),
            _ => {}
        }
        let blamed = Both::from_fn(|direction| match trial.suspect {
            Suspect::First(one) | Suspect::Second(one) => direction == one,
            Suspect::Both => true,
            Suspect::Download => direction == Direction::In,
        });
        Verdict { blamed, acquitted }
    }
}
