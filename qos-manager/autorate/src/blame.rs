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
const ONE_TRIAL: Duration = Duration::from_millis(120);
const BOTH_TRIAL: Duration = Duration::from_millis(700);
const DOWNLOAD_TRIAL: Duration = Duration::from_secs(8);
/// What the delay must fall to, as a part of its last peak, to count as falling.
const PROGRESS: f64 = 0.9;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Suspect {
    /// The direction whose turn it is to grow.
    Usual,
    Other,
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
}

/// What the directions are doing.
#[derive(Debug, Clone, Copy)]
pub struct Evidence {
    pub can_cut_both: bool,
    pub is_upload_full: bool,
    /// Whether the download's queue could stand whatever we cut it to.
    pub may_download_ignore_cuts: bool,
    /// Whether less arrives than we would pass, so that the download is held up elsewhere, while
    /// the upload is not.
    pub is_download_alone_held_up: bool,
    pub feedback: Duration,
}

#[derive(Debug, Default)]
pub struct Blame {
    usual: Direction,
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
    /// The direction that was cut for a queue which was gone by `sent`, before the cut could tell.
    pub fn cut_in_vain(&self, sent: Time) -> Option<Direction> {
        let trial = self.trial.filter(|trial| trial.suspect == Suspect::Usual)?;
        (sent < trial.first_effect).then_some(self.usual)
    }

    /// There is no queue now. Returns the directions that may grow, of those that want to.
    pub fn handle_clear(&mut self, now: Time, wants_more: Both<bool>) -> Both<bool> {
        let trial = self.trial.take();
        let had_queue = trial.is_some_and(|trial| trial.suspect != Suspect::Other);
        let is_over = had_queue || now - self.turn_began > TURN || !wants_more[self.usual];
        if is_over && wants_more[opposite(self.usual)] {
            self.usual = opposite(self.usual);
            self.turn_began = now;
        }
        Both::from_fn(|direction| direction == self.usual)
    }

    pub fn judge(&mut self, sample: Sample, evidence: Evidence) -> Verdict {
        let begin = |suspect| Trial {
            suspect,
            since: sample.sent,
            peak: sample.queue,
            first_effect: sample.sent + evidence.feedback,
        };
        if self.trial.is_none() && evidence.is_download_alone_held_up {
            self.usual = Direction::In;
        }
        let trial = self.trial.get_or_insert(begin(match evidence.can_cut_both {
            true => Suspect::Usual,
            false => Suspect::Both,
        }));
        if sample.queue < PROGRESS * trial.peak {
            trial.since = sample.sent;
            trial.peak = sample.queue;
        }
        trial.peak = trial.peak.max(sample.queue);

        let waited = (sample.sent - trial.since).saturating_sub(evidence.feedback);
        let mut acquitted = None;
        match trial.suspect {
            Suspect::Usual if waited > ONE_TRIAL => {
                acquitted = Some(self.usual);
                *trial = begin(Suspect::Other);
            }
            Suspect::Other if waited > 2 * ONE_TRIAL => *trial = begin(Suspect::Both),
            Suspect::Both
                if waited > BOTH_TRIAL
                    && evidence.is_upload_full
                    && evidence.may_download_ignore_cuts =>
            {
                acquitted = Some(Direction::Out);
                *trial = begin(Suspect::Download);
            }
            Suspect::Download if waited > DOWNLOAD_TRIAL => *trial = begin(Suspect::Both),
            _ => {}
        }
        let blamed = Both::from_fn(|direction| match trial.suspect {
            Suspect::Usual => direction == self.usual,
            Suspect::Other => direction != self.usual,
            Suspect::Both => true,
            Suspect::Download => direction == Direction::In,
        });
        Verdict { blamed, acquitted }
    }
}
