//! The loss loop: which class loses a packet.

use super::{Class, Jobs};
use crate::{Packet, policy::Bound};

impl Class {
    fn may_lose(&self, bytes: f64) -> bool {
        self.max_loss
            .is_none_or(|bound| self.lost + bytes <= self.arrived * bound)
    }
}

impl Jobs {
    /// With a bounded history, old arrivals and losses count for less and less.
    pub(super) fn count_arrival(&mut self, at: usize, bytes: f64) {
        self.classes[at].arrived += bytes;
        self.history.1 += bytes;
        if self.history.1 > self.history.0 {
            self.scale_history(0.875);
        }
    }

    pub(super) fn end_busy_period(&mut self) {
        self.scale_history(0.0);
    }

    fn scale_history(&mut self, factor: f64) {
        self.history.1 *= factor;
        for class in &mut self.classes {
            (class.arrived, class.lost) = (class.arrived * factor, class.lost * factor);
        }
    }

    fn drop_last(&mut self, at: usize, drops: &mut Vec<Packet>) {
        let class = &mut self.classes[at];
        if let Some(packet) = self.store.pop_back(&mut class.queue) {
            let bytes = f64::from(packet.header.wire);
            class.relaxed[Bound::Loss as usize] += u64::from(!class.may_lose(bytes));
            class.lost += bytes;
            self.len -= 1;
            drops.push(packet);
        }
    }

    /// Drops a packet if the arrival to `at` has overflowed a buffer.
    pub(super) fn make_room(&mut self, at: usize, drops: &mut Vec<Packet>) {
        if self.classes[at].queue.len > self.classes[at].limit {
            self.drop_last(at, drops);
        } else if self.shared_limit.is_some_and(|limit| self.len > limit) {
            self.drop_last(self.victim().unwrap_or(at), drops);
        }
    }

    /// Of the group that fills the buffer most, the class whose weighted loss rate is lowest. If
    /// every class is at its loss bound, the one that is least beyond it.
    fn victim(&self) -> Option<usize> {
        // A class cannot have its rate without a few packets to send.
        let keeps = |class: &Class| {
            if class.min_rate > 0.0 && self.yields(Bound::Loss, Bound::Rate) {
                4
            } else {
                0
            }
        };
        let busy = || {
            self.classes
                .iter()
                .enumerate()
                .filter(|(_, class)| class.queue.len > keeps(class))
        };
        let allowed = || busy().filter(|(_, class)| class.may_lose(self.frame));
        let backlog = |group| {
            busy()
                .filter(|(_, class)| class.loss_ratio.group == group)
                .map(|(_, class)| class.queue.len)
                .sum::<u32>()
        };
        let lowest = |a: &(usize, f64), b: &(usize, f64)| a.1.total_cmp(&b.1);
        let loss = |class: &Class| (class.lost + self.frame / 2.0) / class.arrived;
        let chosen = match allowed()
            .map(|(_, class)| class.loss_ratio.group)
            .max_by_key(|&group| backlog(group))
        {
            Some(group) => (allowed().filter(|(_, class)| class.loss_ratio.group == group))
                .map(|(at, class)| (at, class.loss_ratio.weight * loss(class)))
                .min_by(lowest),
            None => busy()
                .map(|(at, class)| (at, loss(class) / class.max_loss.unwrap_or(1.0)))
                .min_by(lowest),
        };
        chosen.map(|(at, _)| at)
    }

    /// Drops the arrival to `at` if it could not leave within its delay bound, and may be lost.
    ///
    /// The paper drops as soon as the whole backlog cannot leave by the first packet's deadline,
    /// and from any class. Most of those drops help no packet to be in time.
    pub(super) fn drop_for_delay(&mut self, at: usize, drops: &mut Vec<Packet>) {
        let Some(bound) = self.classes[at].max_delay else {
            return;
        };
        let keeps_rates = self.yields(Bound::Delay, Bound::Rate);
        let others = self
            .classes
            .iter()
            .enumerate()
            .filter(|(other, class)| *other != at && !class.queue.is_empty());
        let need = |class: &Class| {
            let for_delay = class.max_delay.map_or(0.0, |bound| {
                class.queue.bytes as f64 / (bound * self.capacity)
            });
            for_delay.max(if keeps_rates { class.min_rate } else { 0.0 })
        };
        let room =
            (1.0 - others.map(|(_, class)| need(class)).sum::<f64>()) * bound * self.capacity;
        let must = self.yields(Bound::Loss, Bound::Delay);
        while let class = &self.classes[at]
            && class.queue.len > 1
            && class.queue.bytes as f64 + 2.0 * self.frame > room
            && (must || class.may_lose(self.frame))
        {
            self.drop_last(at, drops);
        }
    }
}
