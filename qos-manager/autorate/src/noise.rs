//! How much a path's delay varies with no standing queue, as that of a radio does.

use std::collections::VecDeque;

/// About five seconds of a busy link.
const SAMPLES: usize = 200;
/// Until there are this many, the missing ones count as quiet. One spike then proves nothing.
const LEAST_SAMPLES: usize = 20;

/// A queue fills and drains along straight lines, and jitter does not. So this measures how far
/// each delay is from the line through the two before it.
#[derive(Debug, Default)]
pub struct Noise {
    last: [f64; 2],
    bends: VecDeque<f64>,
    level: f64,
}

impl Noise {
    pub fn push(&mut self, delay: f64) {
        let [older, newer] = self.last;
        self.last = [newer, delay];
        if self.bends.len() == SAMPLES {
            self.bends.pop_front();
        }
        self.bends.push_back((delay - 2.0 * newer + older).abs());
        let mut bends = Vec::from(self.bends.clone());
        bends.resize(bends.len().max(LEAST_SAMPLES), 0.0);
        let rank = bends.len() * 7 / 10;
        self.level = *bends.select_nth_unstable_by(rank, f64::total_cmp).1;
    }

    /// In seconds.
    pub fn level(&self) -> f64 {
        self.level
    }
}
