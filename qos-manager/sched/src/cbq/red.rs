//! Random early detection.

use std::time::Duration;

use intserv::Time;
use rand::{Rng, RngExt};

use crate::Header;

const WEIGHT: f32 = 1.0 / 64.0;
const MOST: f32 = 0.1;

pub struct Red {
    ecn: bool,
    /// Packets are lost from the one average length on, and all from twice the other.
    thresholds: (f32, f32),
    average: f32,
    since_loss: f32,
    last: Time,
    packet_time: Duration,
}

impl Red {
    pub fn new(limit: u32, ecn: bool, packet_time: Duration) -> Self {
        let thresholds = (limit as f32 / 8.0, limit as f32 * 3.0 / 8.0);
        Self {
            ecn,
            thresholds,
            average: 0.0,
            since_loss: 0.0,
            last: Time::ZERO,
            packet_time,
        }
    }

    /// Whether an arrival to a queue of `len` packets is to be dropped. It may be marked instead.
    pub fn drops(&mut self, now: Time, len: u32, header: &mut Header, rng: &mut impl Rng) -> bool {
        // An idle queue counts as one that packets have kept finding empty.
        let idle = if len == 0 {
            (now - self.last).div_duration_f32(self.packet_time)
        } else {
            0.0
        };
        self.average = self.average / (1.0 + WEIGHT * idle) * (1.0 - WEIGHT) + WEIGHT * len as f32;
        self.last = now;
        let (low, high) = self.thresholds;
        let chance = match self.average {
            average if average < low || len < 2 => 0.0,
            average if average < high => MOST * (average - low) / (high - low),
            average => MOST + (1.0 - MOST) * (average - high) / high,
        };
        // Counting since the last loss spreads the losses evenly.
        self.since_loss = if chance > 0.0 {
            self.since_loss + 1.0
        } else {
            0.0
        };
        if chance == 0.0 || rng.random::<f32>() * (1.0 - self.since_loss * chance) >= chance {
            return false;
        }
        self.since_loss = 0.0;
        header.marked = self.ecn && header.markable && chance < 1.0;
        !header.marked
    }
}
