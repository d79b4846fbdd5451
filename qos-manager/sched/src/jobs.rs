//! JoBS: joint buffer management and scheduling, as in Quantitative Assured Forwarding.
//!
//! Each backlogged class has a rate, and the link serves the class that is furthest behind its
//! own. `rates` keeps the rates above what the bounds need and steers them toward the delay
//! ratios. `loss` chooses whom to drop from.

mod loss;
mod rates;

use std::time::Duration;

use intserv::{Rate, Time};

use crate::{
    Discipline, Link, Packet,
    policy::{self, Bound, JobsClass, check_classes, check_limit},
    queue::{Queue, Store},
};

const MAX_CLASSES: usize = 16;

/// A class's place in a run of neighbours that have ratios.
#[derive(Debug, Clone, Copy)]
struct Ratio {
    /// The first class of the run.
    group: usize,
    /// What its delay or loss is multiplied by to make all of the run's equal.
    weight: f64,
}

fn ratios(classes: &[JobsClass], ratio: fn(&JobsClass) -> Option<f64>) -> Vec<Ratio> {
    let mut last = Ratio {
        group: 0,
        weight: 1.0,
    };
    let next = |at: usize| {
        let step = at.checked_sub(1).and_then(|before| ratio(&classes[before]));
        last = step.map_or(
            Ratio {
                group: at,
                weight: 1.0,
            },
            |step| Ratio {
                weight: last.weight / step,
                ..last
            },
        );
        last
    };
    (0..classes.len()).map(next).collect()
}

/// Sizes are in bytes on the link, times in seconds, and rates in parts of the link.
struct Class {
    queue: Queue,
    limit: u32,
    max_delay: Option<f64>,
    max_loss: Option<f64>,
    min_rate: f64,
    delay_ratio: Ratio,
    loss_ratio: Ratio,
    /// When its first packet came.
    oldest: Time,
    rate: f64,
    /// The least rate that its bounds allow.
    floor: f64,
    /// How far it is behind its rate, and behind its rate bound.
    credit: f64,
    owed: f64,
    /// In this busy period.
    arrived: f64,
    lost: f64,
    /// How often its rate, delay and loss bounds and its ratio have given way.
    relaxed: [u64; 4],
}

pub struct Jobs {
    names: Vec<String>,
    classes: Vec<Class>,
    store: Store,
    /// The link's bytes a second.
    capacity: f64,
    frame: f64,
    /// `None` if each class has a buffer of its own.
    shared_limit: Option<u32>,
    len: u32,
    /// When the last packet is off the link.
    link_free: Time,
    /// The place of each kind of bound in the order of relaxation.
    rank: [usize; 3],
    sample: u32,
    /// Arrivals since the rates were updated, and departures since either.
    unsampled: [u32; 2],
    /// The arrivals that the loss rates are taken over, and those so far.
    history: (f64, f64),
}

impl Jobs {
    pub fn new(policy: &policy::Jobs, link: &Link) -> Result<Self, String> {
        let all = &policy.class;
        let order = policy
            .relax
            .unwrap_or([Bound::Rate, Bound::Delay, Bound::Loss]);
        let rank = [Bound::Rate, Bound::Delay, Bound::Loss]
            .map(|kind| order.iter().position(|&one| one == kind));
        let [Some(rate), Some(delay), Some(loss)] = rank else {
            return Err("relax must name rate, delay and loss once each".into());
        };
        if all.len() > MAX_CLASSES
            || policy.sample == Some(0)
            || policy
                .loss_history
                .is_some_and(|time| time < Duration::from_millis(10))
        {
            return Err(format!(
                "JoBS takes up to {MAX_CLASSES} classes, a sample of 1 or more, and a loss-history of 10 ms or more"
            ));
        }
        check_limit(policy.qlimit)?;
        let mut free = link.bandwidth;
        check_classes(
            all,
            |class| &class.name,
            |at, class| {
                let (mut ratios, rate) = (
                    class.delay_ratio.iter().chain(&class.loss_ratio),
                    class.min_rate.unwrap_or(Rate::ZERO),
                );
                Err(match () {
                    () if ratios.clone().count() > 0 && at + 1 == all.len() => {
                        "it is the last class, so it has no ratio to a next".into()
                    }
                    () if ratios.any(|ratio| !(0.001..=1000.0).contains(ratio)) => {
                        "a ratio must be from 0.001 to 1000".into()
                    }
                    () if class
                        .max_loss
                        .is_some_and(|loss| !(0.0..=1.0).contains(&loss)) =>
                    {
                        "max-loss is a fraction from 0 to 1".into()
                    }
                    () if class.max_delay == Some(Duration::ZERO) => {
                        "max-delay must be above zero".into()
                    }
                    () if class.qlimit.is_some() && !policy.separate => {
                        "a qlimit of its own needs `separate`".into()
                    }
                    () if rate > free => {
                        format!("its min-rate is {rate}, and the others leave {free}")
                    }
                    () => {
                        free = free.saturating_sub(rate);
                        return check_limit(class.qlimit);
                    }
                })
            },
        )?;
        let (capacity, limit) = (
            link.bandwidth.bps() as f64 / 8.0,
            policy.qlimit.unwrap_or(200),
        );
        let (delay_ratios, loss_ratios) = (
            ratios(all, |class| class.delay_ratio),
            ratios(all, |class| class.loss_ratio),
        );
        let class = |(at, class): (usize, &JobsClass)| Class {
            queue: Queue::default(),
            limit: if policy.separate {
                class.qlimit.unwrap_or(limit)
            } else {
                u32::MAX
            },
            max_delay: class.max_delay.map(|delay| delay.as_secs_f64()),
            max_loss: class.max_loss,
            min_rate: class
                .min_rate
                .map_or(0.0, |rate| rate.bps() as f64 / 8.0 / capacity),
            delay_ratio: delay_ratios[at],
            loss_ratio: loss_ratios[at],
            oldest: Time::ZERO,
            rate: 0.0,
            floor: 0.0,
            credit: 0.0,
            owed: 0.0,
            arrived: 0.0,
            lost: 0.0,
            relaxed: [0; 4],
        };
        let mut jobs = Self {
            names: all.iter().map(|class| class.name.clone()).collect(),
            classes: all.iter().enumerate().map(class).collect(),
            store: Store::default(),
            capacity,
            frame: link.frame.into(),
            shared_limit: (!policy.separate).then_some(limit),
            len: 0,
            link_free: Time::ZERO,
            rank: [rate, delay, loss],
            sample: policy.sample.unwrap_or(1),
            unsampled: [0; 2],
            history: (
                policy
                    .loss_history
                    .map_or(f64::INFINITY, |time| time.as_secs_f64() * capacity),
                0.0,
            ),
        };
        jobs.store.reserve(jobs.capacity() + 1);
        Ok(jobs)
    }

    /// Whether `first` gives way before `second`.
    fn yields(&self, first: Bound, second: Bound) -> bool {
        self.rank[first as usize] < self.rank[second as usize]
    }
}

fn seconds(from: Time, to: Time) -> f64 {
    to.as_nanos().saturating_sub(from.as_nanos()) as i64 as f64 * 1e-9
}

impl Discipline for Jobs {
    fn queues(&self) -> Vec<String> {
        self.names.clone()
    }

    fn capacity(&self) -> usize {
        self.shared_limit
            .unwrap_or_else(|| self.classes.iter().map(|class| class.limit).sum()) as usize
    }

    fn enqueue(&mut self, now: Time, packet: Packet, drops: &mut Vec<Packet>) {
        let at = usize::from(packet.header.class);
        if self.len == 0 && now >= self.link_free {
            self.end_busy_period();
        }
        self.count_arrival(at, packet.header.wire.into());
        let (was_empty, class) = (self.classes[at].queue.is_empty(), &mut self.classes[at]);
        self.store.push(&mut class.queue, packet);
        self.len += 1;
        if was_empty {
            (class.oldest, class.credit, class.owed) = (now, 0.0, 0.0);
            self.admit(at);
        }
        self.make_room(at, drops);
        self.unsampled[0] += 1;
        if was_empty || self.unsampled[0] >= self.sample {
            self.drop_for_delay(at, drops);
            self.update_rates(now);
        }
    }

    fn dequeue(&mut self, now: Time, _: &mut Vec<Packet>) -> Option<Packet> {
        if self.len == 0 {
            return None;
        }
        // Deadlines come nearer even when nothing arrives.
        self.unsampled[1] += 1;
        if self.unsampled[1] > self.sample {
            self.update_rates(now);
        }
        let at = self.furthest_behind()?;
        let class = &mut self.classes[at];
        let packet = self.store.pop(&mut class.queue)?;
        class.oldest = self
            .store
            .front(&class.queue)
            .map_or(now, |next| next.arrived);
        class.relaxed[Bound::Delay as usize] += u64::from(
            class
                .max_delay
                .is_some_and(|bound| seconds(packet.arrived, now) > bound),
        );
        self.len -= 1;
        self.link_free = Time::from_nanos(
            now.as_nanos() + (f64::from(packet.header.wire) * 1e9 / self.capacity) as u64,
        );
        self.account(at, packet.header.wire.into());
        Some(packet)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        (self.len > 0).then_some(now)
    }

    fn relaxed(&self, queue: usize) -> Vec<(&'static str, u64)> {
        ["rate", "delay", "loss", "ratio"]
            .into_iter()
            .zip(self.classes[queue].relaxed)
            .collect()
    }
}
