//! Estimating rates, and a link's fair share.

use std::time::Duration;

use intserv::{Rate, Time};

use crate::{policy::Estimator, queue::Queue};

/// A rate, averaged with a weight that depends on the time between packets.
#[derive(Debug, Clone, Copy, Default)]
pub struct Average {
    last: Time,
    bps: f32,
}

impl Average {
    /// (1 − e^(−T/K)) L/T + e^(−T/K) × the old rate.
    pub fn add(&mut self, now: Time, bytes: u32, constant: f32) -> f32 {
        let age = ((now - self.last).as_secs_f32() / constant).max(1e-9);
        let gone = -(-age).exp_m1();
        self.bps += gone * (8.0 * bytes as f32 / (age * constant) - self.bps);
        self.last = now;
        self.bps
    }

    fn at(&self, now: Time, constant: f32) -> f32 {
        self.bps * (-(now - self.last).as_secs_f32() / constant).exp()
    }
}

pub struct FairShare {
    bandwidth: f32,
    estimator: Estimator,
    /// K_c.
    window: Duration,
    share: f32,
    /// What overflows may lower the share to in this window.
    lowest: f32,
    arrivals: Average,
    /// What is accepted within guarantees, and beyond them.
    accepted: [Average; 2],
    congested: bool,
    start: Time,
    /// The highest label in this window, and in the one before.
    highest: [f32; 2],
}

impl FairShare {
    pub fn new(bandwidth: Rate, estimator: Estimator, window: Duration) -> Self {
        let bandwidth = bandwidth.bps() as f32;
        Self {
            bandwidth,
            estimator,
            window,
            share: bandwidth,
            lowest: 0.0,
            arrivals: Average::default(),
            accepted: Default::default(),
            congested: false,
            start: Time::ZERO,
            highest: [0.0; 2],
        }
    }

    pub fn bps(&self) -> f32 {
        self.share
    }

    /// A link becomes congested only once its queue is half full.
    pub fn observe(
        &mut self,
        now: Time,
        bytes: u32,
        label: f32,
        accepted: bool,
        queue: &Queue,
        limit: u32,
    ) {
        let filling = queue.len > limit / 2;
        let constant = self.window.as_secs_f32();
        let congested = self.arrivals.add(now, bytes, constant) >= self.bandwidth
            && (self.congested || filling);
        if accepted {
            self.accepted[usize::from(label > 0.0)].add(now, bytes, constant);
        }
        // The original sees a packet after relabelling, so only a drop can raise its share.
        let relabelled = accepted && self.estimator == Estimator::Original;
        self.highest[0] = self.highest[0].max(if relabelled {
            label.min(self.share)
        } else {
            label
        });
        if congested == self.congested && now - self.start < self.window {
            return;
        }
        let [highest, before] = self.highest;
        self.share = match (self.congested, congested) {
            // Guaranteed traffic does not answer to the share, so it is left out of both sides.
            (true, true) => {
                let [guaranteed, excess] = self.accepted.map(|rate| rate.at(now, constant));
                // The paper aims at the link's rate, which leaves a full queue full, and its
                // drops fall on all flows alike. This also aims to halve what is above the mark.
                let above = queue.bytes as f32
                    * (1.0 - limit as f32 / 2.0 / queue.len.max(1) as f32).max(0.0);
                let target = self.bandwidth - guaranteed - 8.0 * above / (2.0 * constant);
                self.share * (target / excess.max(1.0)).clamp(0.25, 4.0)
            }
            // A share above every label would take many windows to have any effect.
            (false, true) => self.share.min(highest.max(before)),
            (true, false) => self.share,
            (false, false) if self.estimator == Estimator::Original => highest,
            (false, false) => self.share.max(highest),
        }
        .clamp(1.0, 1e13);
        (self.congested, self.start, self.highest, self.lowest) =
            (congested, now, [0.0, highest], 0.75 * self.share);
    }

    pub fn overflowed(&mut self) {
        self.share = (0.99 * self.share).max(self.lowest);
    }
}
