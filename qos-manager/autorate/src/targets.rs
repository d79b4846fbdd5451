//! All the probe addresses of an interface: whose turn it is, and what they agree on.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use intserv::Time;

use crate::{
    Probe, Reply,
    target::{Measurement, Target},
};

/// How often a silent address is tried while others answer.
const RETRY: Duration = Duration::from_secs(1);
/// How often the addresses' baselines are compared, and over what time.
const COMPARE_EVERY: Duration = Duration::from_secs(1);
/// The time over which a baseline follows a path that grows by less than a queue.
const DRIFT_WINDOW: Duration = Duration::from_secs(8);
/// With no reply for this long, and a delay that has leapt as much, the link has stood still.
const SILENCE: f64 = 0.2;
/// An older measurement says nothing about the next.
const FRESH: Duration = Duration::from_millis(1200);

/// A time in which the link stood still, as a radio does when it changes cells.
#[derive(Debug, Clone, Copy)]
struct Silence {
    ended: Time,
    /// The most that it explains: a little more than the delay of the first probe that it held.
    longest: f64,
}

/// What a reply comes to.
pub enum Finding {
    /// Its probe was held by a silence, and shows nothing of the link's rate.
    Held,
    Measured(Measurement),
}

#[derive(Debug, Default)]
pub struct Targets {
    pub all: Vec<Target>,
    /// The last three measurements, the latest last.
    recent: VecDeque<Measurement>,
    heard_at: Time,
    silence: Option<Silence>,
    compared_at: Time,
    drifted_at: Time,
}

impl Targets {
    /// Keeps what is known of the addresses that stay.
    pub fn set_addresses(&mut self, now: Time, addresses: &[IpAddr]) {
        self.all.retain(|one| addresses.contains(&one.address));
        for &address in addresses {
            if self.all.iter().all(|one| one.address != address) {
                self.all.push(Target::new(now, address));
            }
        }
    }

    pub fn are_silent(&self, now: Time) -> bool {
        self.all.iter().all(|one| one.is_silent(now))
    }

    /// The addresses take turns. A silent one has fewer, and never two in a row.
    pub fn probe(&mut self, now: Time) -> Option<Probe> {
        let last = self.all.iter().max_by_key(|one| one.probed_at());
        let may_retry = last.is_some_and(|last| !last.is_silent(now));
        let are_silent = self.are_silent(now);
        let is_due = |one: &&mut Target| {
            let has_rested = one.probed_at().is_none_or(|then| now - then >= RETRY);
            are_silent || !one.is_silent(now) || may_retry && has_rested
        };
        let due = self.all.iter_mut().filter(is_due);
        Some(due.min_by_key(|one| one.probed_at())?.probe(now))
    }

    pub fn handle_reply(&mut self, reply: &Reply) -> Option<Finding> {
        let known_queue = self.agreed(|one| Some(one.queue));
        let known_queue = known_queue.map_or(0.0, |agreed| agreed.queue);
        let target = (self.all.iter_mut()).find(|one| one.address == reply.address)?;
        let measured = target.handle_reply(reply, known_queue)?;
        let gap = (reply.received - self.heard_at).as_secs_f64();
        self.heard_at = reply.received;

        match self.silence.filter(|silence| measured.sent < silence.ended) {
            Some(silence) if measured.queue <= silence.longest => return Some(Finding::Held),
            // The delay goes on growing, so the link is slow and not silent.
            Some(_) => {}
            None if gap > SILENCE && measured.queue - known_queue > SILENCE => {
                self.recent.clear();
                self.silence = Some(Silence {
                    ended: reply.received,
                    longest: measured.queue + SILENCE / 2.0,
                });
                return Some(Finding::Held);
            }
            None => {}
        }
        self.recent.retain(|one| measured.sent - one.sent < FRESH);
        if self.recent.len() == 3 {
            self.recent.pop_front();
        }
        self.recent.push_back(measured);
        Some(Finding::Measured(measured))
    }

    /// The recent measurement whose `value` is believed, with that value as its queue. It is the
    /// middle one if three addresses have answered in turn, and else the lower of the last two.
    /// So neither one slow reply nor one slow address makes a queue.
    pub fn agreed(&self, value: impl Fn(&Measurement) -> Option<f64>) -> Option<Measurement> {
        let valued = self.recent.iter().filter_map(|one| {
            let queue = value(one)?;
            Some(Measurement { queue, ..*one })
        });
        let mut all: Vec<Measurement> = valued.collect();
        let are_distinct = matches!(&all[..], [a, b, c]
            if a.address != b.address && b.address != c.address && a.address != c.address);
        if all.len() == 3 && !are_distinct {
            all.remove(0);
        }
        all.sort_by(|a, b| a.queue.total_cmp(&b.queue));
        all.get(usize::from(are_distinct)).copied()
    }

    /// The mean baseline of the addresses that answer.
    pub fn round_trip(&self, now: Time) -> Duration {
        let answering = self.all.iter().filter(|one| !one.is_silent(now));
        let baselines: Vec<f64> = answering.filter_map(Target::baseline).collect();
        let total: f64 = baselines.iter().sum();
        Duration::from_secs_f64(total / baselines.len().max(1) as f64)
    }

    /// Follows paths that have become longer, as far as that can be told from a queue without a
    /// pause: one address alone has changed, or the change is below `threshold`.
    pub fn follow_paths(&mut self, now: Time, threshold: f64) {
        if now - self.compared_at < COMPARE_EVERY {
            return;
        }
        let times = self.compared_at..now;
        self.compared_at = now;
        let least = |one: &Target| one.least_queue(times.clone(), None);
        let mut queues: Vec<f64> = self.all.iter().filter_map(least).collect();
        queues.sort_by(f64::total_cmp);
        let middle = queues.get(queues.len().saturating_sub(1) / 2);
        if let Some(&common) = middle.filter(|&&common| common < threshold) {
            for target in &mut self.all {
                if let Some(own) = least(target).filter(|own| own - common > threshold) {
                    target.raise_baseline(own - common);
                }
            }
        }
        if now - self.drifted_at >= DRIFT_WINDOW {
            self.drifted_at = now;
            for target in &mut self.all {
                let drift = target.least_queue(now - DRIFT_WINDOW..now, None);
                target.raise_baseline(drift.filter(|&drift| drift < threshold).unwrap_or(0.0));
            }
        }
    }

    /// They were taken against baselines that have changed.
    pub fn forget_recent(&mut self) {
        self.recent.clear();
    }
}
