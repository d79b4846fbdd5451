//! The delay loop: the rate of each class.

use intserv::Time;

use super::{Class, Jobs, MAX_CLASSES, seconds};
use crate::policy::Bound;

/// No backlogged class has less, so that the loop can always raise it again.
const LEAST: f64 = 1e-4;
/// The part of the stability limit that the gain is set to.
const GAIN: f64 = 0.9;
/// The time in which a class that fell behind its rate bound is to catch up.
const CATCH_UP: f64 = 0.02;

fn is_busy(class: &Class) -> bool {
    !class.queue.is_empty()
}

impl Jobs {
    /// A class that has become backlogged gets an equal share. The paper gives every class one
    /// then, which throws away what the loop has learnt each time a bursty class returns.
    pub(super) fn admit(&mut self, at: usize) {
        self.classes[at].rate = 0.0;
        let (count, sum) = self
            .classes
            .iter()
            .filter(|class| is_busy(class))
            .fold((0.0, 0.0), |all, class| (all.0 + 1.0, all.1 + class.rate));
        self.classes[at].rate = if count > 1.0 {
            sum / (count - 1.0)
        } else {
            1.0
        };
    }

    pub(super) fn update_rates(&mut self, now: Time) {
        self.unsampled = [0; 2];
        self.set_floors(now);
        self.steer(now);
        // What the floors leave goes to the classes in proportion to how far they were above theirs.
        let (mut floors, mut above) = (0.0, 0.0);
        for class in self.classes.iter().filter(|class| is_busy(class)) {
            (floors, above) = (
                floors + class.floor,
                above + (class.rate - class.floor).max(LEAST),
            );
        }
        let scale = (1.0 - floors).max(0.0) / above;
        for class in self.classes.iter_mut().filter(|class| is_busy(class)) {
            class.rate = class.floor + (class.rate - class.floor).max(LEAST) * scale;
        }
    }

    /// max(B / (d − D), f). If they add up to more than the link, one kind of bound gives way.
    fn set_floors(&mut self, now: Time) {
        let (per_byte, frame) = (1.0 / self.capacity, self.frame);
        let needs = |class: &Class| {
            let for_rate = if class.min_rate > 0.0 {
                class.min_rate + class.owed * per_byte / CATCH_UP
            } else {
                0.0
            };
            // The packet on the link, and one that may be ahead in the order, take their time too.
            let left = class
                .max_delay
                .map(|bound| bound - seconds(class.oldest, now) - 2.0 * frame * per_byte);
            let for_delay = left.map_or(0.0, |left| {
                class.queue.bytes as f64 * per_byte / left.max(1e-9)
            });
            [for_rate.min(1.0), for_delay.min(1.0)]
        };
        let (first, mut all, mut kept) = (
            usize::from(self.yields(Bound::Rate, Bound::Delay)),
            0.0,
            0.0,
        );
        for class in self.classes.iter_mut().filter(|class| is_busy(class)) {
            let needs = needs(class);
            class.floor = needs[0].max(needs[1]);
            (all, kept) = (all + class.floor, kept + needs[first]);
        }
        if all > 1.0 {
            let (of_kept, of_rest) = (
                1.0 / kept.max(1.0),
                (1.0 - kept).max(0.0) / (all - kept).max(LEAST),
            );
            for class in self.classes.iter_mut().filter(|class| is_busy(class)) {
                let own = needs(class)[first];
                class.floor = own * of_kept + (class.floor - own) * of_rest;
                class.relaxed[Bound::Rate as usize] += u64::from(class.floor < class.min_rate);
            }
        }
    }

    /// Δr = K e in each group, where e is a class's distance from the mean weighted delay.
    ///
    /// The paper lowers K until no class falls below its floor, so that one class at its floor
    /// freezes its whole group. Here that class alone stops, and the others go on.
    fn steer(&mut self, now: Time) {
        let per_byte = 1.0 / self.capacity;
        for group in self
            .classes
            .chunk_by_mut(|a, b| a.delay_ratio.group == b.delay_ratio.group)
            .filter(|group| group.len() > 1)
        {
            let (mut delays, mut sum, mut count, mut steepest) =
                ([0.0; MAX_CLASSES], 0.0, 0.0, f64::MIN_POSITIVE);
            for (class, weighted) in group
                .iter()
                .zip(&mut delays)
                .filter(|(class, _)| is_busy(class))
            {
                // What its first packet will have waited when it leaves. The wait so far would be
                // too low for a class that is seldom served.
                let to_go =
                    (self.frame / 2.0 - class.credit).max(0.0) * per_byte / class.rate.max(LEAST);
                let delay = seconds(class.oldest, now) + to_go;
                *weighted = class.delay_ratio.weight * delay;
                (sum, count) = (sum + *weighted, count + 1.0);
                steepest = steepest.max(*weighted * delay / class.queue.bytes as f64);
            }
            if count < 2.0 || sum == 0.0 {
                continue;
            }
            // The loop is stable while −K ≤ 2 min B / (w D²).
            let (gain, mean) = (2.0 * GAIN * per_byte / steepest, sum / count);
            for (class, weighted) in group
                .iter_mut()
                .zip(delays)
                .filter(|(class, _)| is_busy(class))
            {
                class.rate += gain * (weighted - mean);
                class.relaxed[3] += u64::from(class.floor > 0.0 && class.rate < class.floor);
            }
        }
    }

    pub(super) fn furthest_behind(&self) -> Option<usize> {
        let busy = self
            .classes
            .iter()
            .enumerate()
            .filter(|(_, class)| is_busy(class));
        let behind = |class: &Class| class.credit + class.rate * self.frame;
        busy.reduce(|best, next| {
            if behind(next.1) > behind(best.1) {
                next
            } else {
                best
            }
        })
        .map(|(at, _)| at)
    }

    /// The link has sent `bytes` of the class `at`. Time is counted in the link's bytes, so a
    /// late timer puts no class behind.
    pub(super) fn account(&mut self, at: usize, bytes: f64) {
        let (limit, most_owed) = (2.0 * self.frame, self.capacity * CATCH_UP);
        for (other, class) in self
            .classes
            .iter_mut()
            .enumerate()
            .filter(|(_, class)| is_busy(class))
        {
            let served = if other == at { bytes } else { 0.0 };
            class.credit = (class.credit + class.rate * bytes - served).clamp(-limit, limit);
            class.owed = (class.owed + class.min_rate * bytes - served).clamp(0.0, most_owed);
        }
    }
}
