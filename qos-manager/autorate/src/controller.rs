//! One interface: it turns replies into samples for each direction, and says when to probe.

use std::{net::IpAddr, time::Duration};

use intserv::{Direction, Time};

use crate::{
    Both, Counts, DIRECTIONS, Decision, Limits, Probe, Reply, Settings,
    blame::{Blame, Evidence},
    lane::{Lane, Sample},
    pause::{Outcome, Pause},
    settling::Settling,
    target::Measurement,
    targets::{Finding, Targets},
};

/// The time between probes on a busy link, and on an idle one.
const BUSY_SPACING: Duration = Duration::from_millis(25);
const IDLE_SPACING: Duration = Duration::from_millis(500);
/// Traffic that has stopped for less than this is likely to come back.
const STAYS_BUSY: Duration = Duration::from_millis(1500);
/// How soon an idle link's load is looked at again.
const IDLE_TICK: Duration = Duration::from_millis(100);
/// With no reply for this long, rates fall back to their floors.
const BLIND_AFTER: Duration = Duration::from_secs(4);
/// The time from a pause that found a queue to the next, and from any other.
const PAUSE_SPACING: Duration = Duration::from_secs(10);
const PAUSE_AGAIN: Duration = Duration::from_secs(2);
/// Acknowledgements take about this part of what they acknowledge.
const ACKNOWLEDGEMENTS: f64 = 0.025;

/// The controller of one interface.
#[derive(Debug)]
pub struct Autorate {
    settings: Settings,
    /// A direction that is not scheduled has one too, to tell whether a queue is its own.
    lanes: Both<Lane>,
    targets: Targets,
    blame: Blame,
    settling: Settling,
    /// The pause that is going on, or whose probes are yet to return.
    pause: Option<Pause>,
    next_pause: Time,
    busy_until: Time,
    probed_at: Time,
    heard_at: Time,
    now: Time,
}

/// What the latest replies show of each direction.
#[derive(Default)]
struct Findings {
    /// `None` leaves its rate as it is.
    samples: Both<Option<Sample>>,
    may_grow: Both<bool>,
}

/// A download that is not scheduled is taken to be fixed at the upload's floor.
fn limits(settings: &Settings, direction: Direction) -> Limits {
    let unscheduled = Limits {
        ceiling: settings.upload.floor,
        best_effort: 1.0,
        ..settings.upload
    };
    match direction {
        Direction::Out => settings.upload,
        Direction::In => settings.download.unwrap_or(unscheduled),
    }
}

impl Autorate {
    /// Each direction starts at its floor.
    pub fn new(now: Time, settings: Settings) -> Self {
        let mut targets = Targets::default();
        targets.set_addresses(now, &settings.addresses);
        Self {
            lanes: Both::from_fn(|direction| Lane::new(limits(&settings, direction))),
            settings,
            targets,
            blame: Blame::default(),
            settling: Settling::default(),
            pause: None,
            next_pause: now,
            busy_until: now,
            probed_at: Time::ZERO,
            heard_at: now,
            now,
        }
    }

    /// What it runs with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes on other settings, and keeps what it has found.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.targets.set_addresses(self.now, &settings.addresses);
        for direction in DIRECTIONS {
            self.lanes[direction].set_limits(limits(&settings, direction));
        }
        self.settings = settings;
    }

    /// Starts a tick. The other calls take it to be `now`.
    pub fn handle_tick(&mut self, now: Time, counts: Counts) {
        self.now = now;
        let received = self.lanes.download.received.get_or_insert_default();
        received.push(now, counts.received);
        let is_blind = self.is_blind();
        for direction in DIRECTIONS {
            let lane = &mut self.lanes[direction];
            lane.meter.push(now, counts.scheduled[direction]);
            lane.handle_tick(now);
            if is_blind {
                lane.fall_back();
            }
        }
        let is_paused = self.pause.is_some() || self.settling.is_paused(now);
        if is_paused || self.any(|lane| !lane.is_idle(now) || lane.has_queue()) {
            self.busy_until = now + STAYS_BUSY;
        }
        self.targets.follow_paths(now, self.threshold());
        let has_standing_queue = self.any(|lane| lane.has_standing_queue());
        if has_standing_queue && self.pause.is_none() && now >= self.next_pause && !is_blind {
            self.pause = Some(Pause::new(now, self.targets.round_trip(now), &self.lanes));
        }
    }

    /// The probe to send now.
    pub fn poll_probe(&mut self) -> Option<Probe> {
        if self.now < self.probed_at + self.spacing() {
            return None;
        }
        self.probed_at = self.now;
        self.targets.probe(self.now)
    }

    /// Takes a reply. Those of one tick must come in the order of their arrival.
    pub fn handle_reply(&mut self, reply: &Reply) {
        let Some(finding) = self.targets.handle_reply(reply) else {
            return;
        };
        self.heard_at = self.now;
        let Finding::Measured(latest) = finding else {
            self.lanes.upload.forget_samples();
            self.lanes.download.forget_samples();
            return;
        };
        if let Some(pause) = self.pause.take_if(|pause| latest.sent >= pause.end)
            && self.judge_pause(&pause)
        {
            return;
        }
        let round_trip = self.targets.round_trip(self.now);
        let is_in_use = self.any(|lane| !lane.is_idle(self.now));
        (self.settling).handle_reply(self.now, latest.fell, round_trip, is_in_use);
        let is_settled = !self.settling.is_falling();
        let feedback = self.feedback();
        let Findings { samples, may_grow } = self.interpret(&latest);
        for direction in DIRECTIONS {
            let lane = &mut self.lanes[direction];
            lane.noise
                .push(part(&latest, direction).unwrap_or(latest.queue));
            if let Some(sample) = samples[direction] {
                let may_grow = may_grow[direction] && is_settled;
                lane.handle_sample(self.now, sample, feedback, may_grow);
            }
        }
    }

    /// When to tick next. On a busy link that is between probes too, to read replies soon.
    pub fn next_tick(&self) -> Time {
        let spacing = self.spacing();
        (self.probed_at + spacing).min(self.now + (spacing / 2).min(IDLE_TICK))
    }

    /// How to run `direction` now.
    pub fn decision(&self, direction: Direction) -> Decision {
        let holds = |pause: Pause| pause.holds(self.now, direction);
        Decision {
            rate: self.lanes[direction].rate(),
            is_paused: self.pause.is_some_and(holds) || self.settling.is_paused(self.now),
        }
    }

    /// The delay in a queue that stands in `direction` though no more than the floor is sent.
    pub fn shortfall(&self, direction: Direction) -> Option<Duration> {
        self.lanes[direction].shortfall(self.now)
    }

    /// Whether `address` has stopped answering, or never has.
    pub fn is_silent(&self, address: IpAddr) -> bool {
        let mut targets = self.targets.all.iter();
        targets.any(|one| one.address == address && one.is_silent(self.now))
    }

    /// Whether no address has answered for so long that the rates are at their floors.
    pub fn is_blind(&self) -> bool {
        self.now - self.heard_at >= BLIND_AFTER && self.targets.are_silent(self.now)
    }

    /// Whether there is a queue whose direction it has to find by trial.
    pub fn is_guessing(&self) -> bool {
        self.blame.is_trying()
    }

    fn any(&self, test: impl Fn(&Lane) -> bool) -> bool {
        test(&self.lanes.upload) || test(&self.lanes.download)
    }

    fn spacing(&self) -> Duration {
        let is_urgent = self.now < self.busy_until && !self.is_blind();
        (self.settings.spacing).max(if is_urgent {
            BUSY_SPACING
        } else {
            IDLE_SPACING
        })
    }

    /// The time from a change of rate to the two replies that show its effect.
    fn feedback(&self) -> Duration {
        self.targets.round_trip(self.now) + 2 * self.settings.spacing.max(BUSY_SPACING)
    }

    /// For a round trip.
    fn threshold(&self) -> f64 {
        let Both { upload, download } = &self.lanes;
        upload.threshold().max(download.threshold())
    }

    fn interpret(&mut self, latest: &Measurement) -> Findings {
        let sample = |agreed: Measurement| Sample {
            sent: agreed.sent,
            returned: agreed.returned,
            queue: agreed.queue,
        };
        let Some(whole) = self.targets.agreed(|one| Some(one.queue)).map(sample) else {
            return Findings::default();
        };
        let parts = Both::from_fn(|direction| {
            let agreed = self.targets.agreed(|one| part(one, direction))?;
            // An address that only echoes has a say too.
            let queue = agreed.queue.min(whole.queue.max(latest.queue));
            Some(sample(Measurement { queue, ..agreed }))
        });
        if parts.upload.is_some() {
            self.blame = Blame::default();
            return Findings {
                samples: parts,
                may_grow: Both::from_fn(|_| true),
            };
        }
        if whole.queue <= self.threshold() {
            if let Some(direction) = self.blame.close(whole.sent) {
                self.lanes[direction].acquit();
            }
            let wants_more = Both::from_fn(|direction| self.lanes[direction].wants_more(self.now));
            let below = |lane: &Lane| Sample {
                queue: whole.queue.min(lane.threshold()),
                ..whole
            };
            return Findings {
                samples: Both::from_fn(|direction| Some(below(&self.lanes[direction]))),
                may_grow: self.blame.may_grow(self.now, wants_more),
            };
        }
        let blamed = self.blame_by_load(whole);
        Findings {
            samples: Both::from_fn(|direction| blamed[direction].then_some(whole)),
            ..Findings::default()
        }
    }

    fn blame_by_load(&mut self, sample: Sample) -> Both<bool> {
        let Both { upload, download } = &self.lanes;
        let load = Both::from_fn(|direction| self.lanes[direction].load(self.now));
        // A download that is not scheduled has no rate of its own to fill, so it must show more.
        let is_loaded = Both {
            upload: upload.was_full_lately(sample.sent)
                && load.upload >= ACKNOWLEDGEMENTS * load.download,
            download: download.was_full_lately(sample.sent)
                && load.download >= 4.0 * ACKNOWLEDGEMENTS * load.upload,
        };
        if is_loaded.upload != is_loaded.download {
            return is_loaded;
        }
        if !is_loaded.upload {
            let is_upload = load.upload / upload.floor() >= load.download / download.floor();
            return Both {
                upload: is_upload,
                download: !is_upload,
            };
        }
        let evidence = Evidence {
            may_download_ignore_cuts: self.settings.download.is_none()
                || download.is_flooded(self.now)
                || !download.moves() && download.is_held_up(self.now),
            is_download_alone_held_up: download.is_held_up(self.now)
                && !upload.is_held_up(self.now),
            can_cut_both: upload.moves() && download.moves(),
            is_upload_full: upload.is_full(self.now),
            feedback: self.feedback(),
        };
        let verdict = self.blame.judge(sample, evidence);
        if let Some(direction) = verdict.acquitted {
            self.lanes[direction].acquit();
        }
        verdict.blamed
    }

    /// Returns whether the delay was that of a longer path.
    fn judge_pause(&mut self, pause: &Pause) -> bool {
        let tolerance = self.threshold() / 2.0;
        let mut is_path = false;
        self.next_pause = self.now + PAUSE_AGAIN;
        for target in &mut self.targets.all {
            match pause.judge(target, &self.lanes, tolerance) {
                Outcome::Path(detour) => {
                    target.raise_baseline(detour);
                    is_path = true;
                }
                Outcome::Queue => self.next_pause = self.now + PAUSE_SPACING,
                Outcome::Unclear => {}
            }
        }
        if !is_path {
            return false;
        }
        self.targets.forget_recent();
        self.lanes.upload.acquit();
        self.lanes.download.acquit();
        true
    }
}

/// The part of a measured queue that is in `direction`, if that is known.
fn part(measured: &Measurement, direction: Direction) -> Option<f64> {
    let outward = measured.outward?;
    Some(match direction {
        Direction::Out => outward,
        Direction::In => measured.queue - outward,
    })
}
