//! The recent history of a count of bytes.

use std::{collections::VecDeque, time::Duration};

use intserv::{Bytes, Time};

/// As far back as a reply can refer to.
const HISTORY: Duration = Duration::from_secs(12);

#[derive(Debug, Clone, Copy)]
struct Point {
    time: Time,
    bits: f64,
}

#[derive(Debug, Default)]
pub struct Meter {
    points: VecDeque<Point>,
    last_count: Option<Bytes>,
}

impl Meter {
    pub fn push(&mut self, now: Time, count: Bytes) {
        let before = self.last_count.replace(count).unwrap_or(count);
        let added = 8.0 * count.saturating_sub(before).get() as f64;
        let bits = self.points.back().map_or(0.0, |last| last.bits) + added;
        self.points.push_back(Point { time: now, bits });
        while self.points.len() > 2 && now - self.points[0].time > HISTORY {
            self.points.pop_front();
        }
    }

    fn at(&self, time: Time) -> f64 {
        let next = self.points.partition_point(|point| point.time <= time);
        let before = next.checked_sub(1).map(|index| self.points[index]);
        match (before, self.points.get(next)) {
            (Some(before), Some(after)) => {
                let part = (time - before.time).div_duration_f64(after.time - before.time);
                before.bits + part * (after.bits - before.bits)
            }
            (Some(point), None) | (None, Some(&point)) => point.bits,
            (None, None) => 0.0,
        }
    }

    pub fn bits(&self, from: Time, to: Time) -> f64 {
        self.at(to) - self.at(from)
    }

    /// In bits a second, over the `window` that ends at `end`.
    pub fn rate(&self, end: Time, window: Duration) -> f64 {
        self.bits(end - window, end) / window.as_secs_f64()
    }
}
