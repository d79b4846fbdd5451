//! The rate of one direction. Rates are in bits a second, and delays in seconds.
//!
//! While a queue stands in the bottleneck, what was sent between two probes has left it in the
//! time between their own departures. That gives the link's capacity, and the rate is set below it
//! by enough to drain the queue. While there is no queue and the rate is in use, it grows: slowly
//! near the last capacity, and faster the further that is left behind.

use std::{collections::VecDeque, time::Duration};

use intserv::{Rate, Time};

use crate::{Limits, meter::Meter, noise::Noise};

/// The least delay that counts as a queue. A scheduler's own burst takes about that long.
const LEAST_THRESHOLD: f64 = 0.003;
const JITTER_IN_THRESHOLD: f64 = 1.5;
/// More jitter than this excuses no more delay.
const MOST_JITTER: f64 = 0.040;
const STAMP_GRAIN: f64 = 0.001;
/// On a slow link a frame's time would swallow all the jitter, so no more than this is taken off.
const LONGEST_FRAME: f64 = 0.003;

/// Capacity is measured over this time, and over more where frames or jitter would blur it.
const LEAST_WINDOW: f64 = 0.05;
const WINDOW_FRAMES: f64 = 8.0;
const JITTER_IN_WINDOW: f64 = 6.0;
/// After a queue, the rate stays below the capacity by this part of it.
const MARGIN: f64 = 0.06;
/// A queue is drained in about this time, at no less than this part of the capacity.
const DRAIN_TIME: f64 = 0.35;
const DEEPEST_CUT: f64 = 0.4;

/// Growth, in parts of the rate each second. The first is for the last capacity of a steady link.
const SLOWEST_GROWTH: f64 = 0.1;
const FASTEST_GROWTH: f64 = 2.5;
/// What is added for each part by which the rate is above the last capacity.
const GROWTH_BY_DISTANCE: f64 = 4.0;
/// What is added for each second of jitter. A radio's last capacity says little about its next.
const GROWTH_BY_JITTER: f64 = 40.0;
/// Growth is made for news of a queue that take this long, and is slower if they take longer.
const USUAL_FEEDBACK: f64 = 0.120;
/// The most growth that one reply earns, as a time.
const LONGEST_STEP: f64 = 0.100;

/// The part of its rate from which a direction is full.
const FULL: f64 = 0.75;
const HELD_UP: f64 = 0.92;
const FLOODED: f64 = 1.2;
/// Growth stops at this many times the load.
const HEADROOM: f64 = 1.5;
/// A link that has slowed down looks underused, so a direction counts as full for this much longer.
const FULL_LATELY: Duration = Duration::from_secs(1);
/// The part of its floor below which a direction is idle.
const IDLE: f64 = 0.125;
const LOAD_WINDOW: Duration = Duration::from_millis(150);
const LOAD_FRAMES: f64 = 8.0;
/// A queue stands once it has lasted this long after a cut could have shown.
const STANDING: Duration = Duration::from_millis(500);
/// A standing queue below this is no harm to any promise.
const HARMLESS: f64 = 0.015;
const MAX_SAMPLES: usize = 128;

/// The queue that one probe met.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub sent: Time,
    pub returned: Time,
    pub queue: f64,
}

impl Sample {
    /// How long after `earlier` it left the bottleneck.
    fn since(&self, earlier: &Self) -> f64 {
        (self.sent - earlier.sent).as_secs_f64() + self.queue - earlier.queue
    }
}

/// What a wrong cut has to put back.
#[derive(Debug, Clone, Copy)]
struct Estimate {
    rate: f64,
    capacity: f64,
}

/// A queue that has lasted through every sample since it was first seen.
#[derive(Debug, Clone, Copy)]
struct Episode {
    stands_from: Time,
    before: Estimate,
}

#[derive(Debug)]
pub struct Lane {
    limits: Limits,
    estimate: Estimate,
    /// What has left the scheduler.
    pub meter: Meter,
    /// Of a download: what has come from the link.
    pub received: Option<Meter>,
    pub noise: Noise,
    samples: VecDeque<Sample>,
    episode: Option<Episode>,
    full_at: Option<Time>,
}

impl Lane {
    /// It starts at the floor, and nothing slows its first growth.
    pub fn new(limits: Limits) -> Self {
        let floor = limits.floor.bps() as f64;
        Self {
            limits,
            estimate: Estimate {
                rate: floor,
                capacity: floor / 2.0,
            },
            meter: Meter::default(),
            received: None,
            noise: Noise::default(),
            samples: VecDeque::new(),
            episode: None,
            full_at: None,
        }
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
        self.set_rate(self.estimate.rate);
    }

    pub fn rate(&self) -> Rate {
        Rate::from_bps(self.estimate.rate as u64).clamp(self.limits.floor, self.limits.ceiling)
    }

    pub fn floor(&self) -> f64 {
        self.limits.floor.bps() as f64
    }

    pub fn moves(&self) -> bool {
        self.limits.ceiling > self.limits.floor
    }

    fn set_rate(&mut self, rate: f64) {
        self.estimate.rate = rate.max(self.floor()).min(self.limits.ceiling.bps() as f64);
    }

    fn frame_time(&self) -> f64 {
        8.0 * self.limits.frame.get() as f64 / self.estimate.rate
    }

    /// The noise beyond what frames, and stamps in whole milliseconds, make on any link.
    fn jitter(&self) -> f64 {
        (self.noise.level() - self.frame_time().min(LONGEST_FRAME) - STAMP_GRAIN)
            .clamp(0.0, MOST_JITTER)
    }

    /// The delay above which there is a queue.
    pub fn threshold(&self) -> f64 {
        LEAST_THRESHOLD + self.frame_time() + JITTER_IN_THRESHOLD * self.jitter()
    }

    pub fn load(&self, now: Time) -> f64 {
        let frames = Duration::from_secs_f64(LOAD_FRAMES * self.frame_time());
        self.meter.rate(now, LOAD_WINDOW.max(frames))
    }

    pub fn wants_more(&self, now: Time) -> bool {
        self.rate() < self.limits.ceiling && self.is_full(now)
    }

    pub fn is_idle(&self, now: Time) -> bool {
        self.load(now) < IDLE * self.floor()
    }

    pub fn is_full(&self, now: Time) -> bool {
        self.load(now) >= FULL * self.limits.best_effort * self.estimate.rate
    }

    /// Whether something other than our scheduler limits it.
    pub fn is_held_up(&self, now: Time) -> bool {
        self.load(now) < HELD_UP * self.limits.best_effort * self.estimate.rate
    }

    /// Whether a download's senders go on sending far more than we pass.
    pub fn is_flooded(&self, now: Time) -> bool {
        let passed = self.meter.rate(now, STANDING);
        let received = self
            .received
            .as_ref()
            .map(|meter| meter.rate(now, STANDING));
        received > Some(FLOODED * passed)
    }

    /// Takes note of the load, once the meter has a new count.
    pub fn handle_tick(&mut self, now: Time) {
        if self.is_full(now) {
            self.full_at = Some(now);
        }
    }

    pub fn was_full_lately(&self, now: Time) -> bool {
        self.full_at.is_some_and(|then| now - then < FULL_LATELY)
    }

    /// Whether the last samples all met a queue.
    pub fn has_queue(&self) -> bool {
        self.episode.is_some()
    }

    pub fn has_standing_queue(&self) -> bool {
        let lasted = |(episode, last): (Episode, &Sample)| last.sent >= episode.stands_from;
        self.episode.zip(self.samples.back()).is_some_and(lasted)
    }

    /// The delay of a queue that stands though no more than the floor is sent.
    pub fn shortfall(&self, now: Time) -> Option<Duration> {
        let queue = self.samples.back()?.queue;
        let is_least = self.estimate.rate <= self.floor() || self.load(now) <= self.floor();
        let is_harmful = queue > HARMLESS.max(2.0 * self.threshold());
        (self.has_standing_queue() && is_least && is_harmful)
            .then(|| Duration::from_secs_f64(queue))
    }

    /// The estimate as far as the load at `time` bears it out. A full download's rate may have
    /// grown past its link's, and then that is nothing to go back to.
    fn estimate_at(&self, time: Time) -> Estimate {
        let mut estimate = self.estimate;
        if self.received.is_some() && self.is_full(time) {
            estimate.rate = estimate.rate.min(self.load(time) / self.limits.best_effort);
        }
        estimate
    }

    /// Undoes the cuts for a delay that has turned out to be no queue of this direction.
    pub fn acquit(&mut self) {
        if let Some(episode) = self.episode.take() {
            self.estimate = episode.before;
            self.set_rate(self.estimate.rate);
        }
        self.samples.clear();
    }

    /// With no replies, only the floor is known to be safe. The capacity is kept for their return.
    pub fn fall_back(&mut self) {
        self.estimate.capacity = self.estimate.capacity.max(self.estimate.rate);
        self.set_rate(0.0);
    }

    /// Nothing may be measured across a time in which the link stood still.
    pub fn forget_samples(&mut self) {
        self.episode = None;
        self.samples.clear();
    }

    /// Takes the next sample. News of a queue take `feedback` to arrive.
    pub fn handle_sample(&mut self, now: Time, sample: Sample, feedback: Duration, may_grow: bool) {
        let last = self.samples.back().copied();
        if last.is_some_and(|last| sample.sent < last.sent) {
            return;
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        if sample.queue > self.threshold() {
            let episode = Episode {
                stands_from: sample.sent + STANDING + 2 * feedback,
                before: self.estimate_at(sample.sent),
            };
            self.episode.get_or_insert(episode);
            // A direction that is not full has caused no queue, unless the link has sunk below
            // its load. Then the queue stays.
            if self.was_full_lately(sample.sent) || self.has_standing_queue() && !self.is_idle(now)
            {
                self.drain(now, sample, feedback);
            }
            return;
        }
        self.episode = None;
        if self.is_full(now) {
            let since = last.filter(|_| may_grow);
            let step = since.map_or(Duration::ZERO, |last| sample.sent - last.sent);
            self.grow(now, step.as_secs_f64().min(LONGEST_STEP), feedback);
        }
    }

    fn drain(&mut self, now: Time, sample: Sample, feedback: Duration) {
        let window =
            LEAST_WINDOW + JITTER_IN_WINDOW * self.jitter() + WINDOW_FRAMES * self.frame_time();
        let mut earlier = self.samples.iter().rev();
        let Some(earlier) = earlier.find(|earlier| sample.since(earlier) >= window) else {
            return;
        };
        // A download is seen after the bottleneck, so its rate there needs no working out.
        let span = Duration::from_secs_f64(sample.since(earlier));
        let capacity = match &self.received {
            Some(received) => received.rate(sample.returned, span),
            None => self.meter.bits(earlier.sent, sample.sent) / span.as_secs_f64(),
        };
        // The capacity only scales growth, which must stay finite.
        let mut capacity = capacity.max(IDLE * self.floor());
        // If the link had time to spare in between, it can carry more than it did.
        if earlier.queue <= self.threshold() && !self.is_full(earlier.sent) {
            capacity = capacity.max(self.estimate.capacity.min(self.estimate.rate));
        }
        self.estimate.capacity = capacity;

        // The sample is old by its own delay. This is what has become of the queue since.
        let added = self.meter.bits(sample.sent, now) / capacity;
        let queue = (sample.queue + added - (now - sample.sent).as_secs_f64()).max(0.0);
        let drain_time = DRAIN_TIME.max(2.0 * feedback.as_secs_f64());
        let part = (1.0 - MARGIN - queue / drain_time).max(DEEPEST_CUT);
        self.set_rate(capacity * part);
    }

    fn grow(&mut self, now: Time, step: f64, feedback: Duration) {
        let Estimate { rate, capacity } = self.estimate;
        let rate = rate.max(capacity * (1.0 - MARGIN));
        let beyond = (rate / capacity - 1.0).max(0.0);
        let slow = SLOWEST_GROWTH + GROWTH_BY_JITTER * self.jitter();
        let growth = (slow + GROWTH_BY_DISTANCE * beyond).min(FASTEST_GROWTH);
        let caution = (USUAL_FEEDBACK / feedback.as_secs_f64()).min(1.0);
        let proven = HEADROOM * self.load(now) / self.limits.best_effort;
        self.set_rate((rate * (1.0 + growth * caution * step)).min(proven.max(rate)));
    }
}
