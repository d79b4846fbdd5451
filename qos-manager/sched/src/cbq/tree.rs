//! From the configured classes to a tree whose packets are all in leaves.

use std::time::Duration;

use intserv::{Bytes, Rate};

use super::{Class, LEVELS, Red};
use crate::{
    Link,
    discipline::Pace,
    policy::{self, check_classes, check_limit},
};

const DEFAULT_LIMIT: u32 = 64;

/// Deep enough that a class loses nothing while it waits for the link, or for a late timer.
fn bucket(rate: Rate, link: &Link) -> Bytes {
    rate.bytes_in(Duration::from_millis(20))
        .saturating_add((2 * link.frame).into())
}

/// A tiny class needs several rounds to save up for a packet, but not hundreds.
pub fn quantum(rate: Rate, scale: f64) -> i64 {
    if scale == 0.0 {
        0
    } else {
        ((rate.bps() as f64 * scale) as i64).max(4)
    }
}

impl Class {
    pub(super) fn leaf(parent: usize, priority: u8, rate: Rate, link: &Link) -> Self {
        Self {
            parent: Some(parent),
            level: 0,
            priority,
            borrows: true,
            may_exceed: false,
            quantum: 0,
            pace: Pace::new(rate, bucket(rate, link)),
            queue: Default::default(),
            limit: 0,
            red: None,
            borrowers: Default::default(),
        }
    }
}

fn check(policy: &policy::Cbq, link: Rate) -> Result<Vec<Option<usize>>, String> {
    let (all, mut parents, mut depths) = (&policy.class, Vec::new(), Vec::new());
    let mut spare: Vec<Rate> = all.iter().map(|class| class.rate_on(link)).collect();
    check_classes(
        all,
        |class| &class.name,
        |at, class| {
            let parent = class.parent.as_ref().map(|name| {
                all[..at]
                    .iter()
                    .position(|other| other.name == *name)
                    .ok_or(format!("its parent {name:?} must come before it"))
            });
            let (parent, rate) = (parent.transpose()?, class.rate_on(link));
            let (room, depth) =
                parent.map_or((link, 0), |parent| (spare[parent], depths[parent] + 1));
            let again =
                |flag: fn(&policy::CbqClass) -> bool| flag(class) && all[..at].iter().any(flag);
            Err(match () {
                () if parent.is_none() && at > 0 => {
                    "only the first class may have no parent".into()
                }
                () if class.share.is_some() == class.rate.is_some() => {
                    "give it a share or a rate".into()
                }
                () if class
                    .share
                    .is_some_and(|share| !(0.0..=100.0).contains(&share)) =>
                {
                    "share is a percentage from 0 to 100".into()
                }
                () if rate > room => format!("it has {rate}, and only {room} is left above it"),
                () if class.priority > Some(7) => "priority must be from 0 to 7".into(),
                () if depth > LEVELS - 2 => format!("the tree may have {} levels", LEVELS - 1),
                () if again(|class| class.admission) || again(|class| class.control) => {
                    "only one class may have that role".into()
                }
                () if parent.is_some_and(|parent| all[parent].admission) => {
                    "the admission class keeps its rate for reservations, so it has no children"
                        .into()
                }
                () => {
                    parent.inspect(|&parent| spare[parent] = room.saturating_sub(rate));
                    parents.push(parent);
                    depths.push(depth);
                    return check_limit(class.qlimit);
                }
            })
        },
    )?;
    Ok(parents)
}

/// The classes, the leaf of each configured one, and the bytes of quantum for each bit a second.
///
/// A class that has children gets one more for its own packets, with what they leave of its rate.
pub fn build(policy: &policy::Cbq, link: &Link) -> Result<(Vec<Class>, Vec<usize>, f64), String> {
    let parents = check(policy, link.bandwidth)?;
    let mut rates: Vec<Rate> = policy
        .class
        .iter()
        .map(|class| class.rate_on(link.bandwidth))
        .collect();
    let mut classes: Vec<Class> = (policy.class.iter().zip(&parents).zip(&rates))
        .map(|((class, &parent), &rate)| Class {
            parent,
            borrows: class.borrow,
            may_exceed: class.borrow,
            pace: Pace::new(rate, class.burst.unwrap_or(bucket(rate, link))),
            ..Class::leaf(0, class.priority.unwrap_or(1), rate, link)
        })
        .collect();
    let (mut leaves, mut spare) = (vec![0; classes.len()], rates.clone());
    for (at, config) in policy.class.iter().enumerate().rev() {
        leaves[at] = at;
        if classes[at].level > 0 || config.admission {
            let rate = if config.admission {
                Rate::ZERO
            } else {
                spare[at]
            };
            leaves[at] = classes.len();
            classes[at].level = classes[at].level.max(1);
            classes.push(Class {
                may_exceed: config.borrow,
                ..Class::leaf(at, classes[at].priority, rate, link)
            });
            rates.push(rate);
        }
        let (leaf, limit) = (
            &mut classes[leaves[at]],
            config.qlimit.unwrap_or(DEFAULT_LIMIT),
        );
        leaf.limit = limit;
        leaf.red = (config.red || config.ecn)
            .then(|| Red::new(limit, config.ecn, rates[at].time_for(link.frame.into())));
        if let Some(parent) = parents[at] {
            spare[parent] = spare[parent].saturating_sub(rates[at]);
            classes[parent].level = classes[parent].level.max(classes[at].level + 1);
        }
    }
    // A leaf of the mean rate sends a frame in each turn.
    let mean = rates[0].bps().max(1) as f64 / leaves.len() as f64;
    let scale = if policy.packet_round_robin {
        0.0
    } else {
        f64::from(link.frame) / mean
    };
    classes
        .iter_mut()
        .zip(rates)
        .for_each(|(class, rate)| class.quantum = quantum(rate, scale));
    Ok((classes, leaves, scale))
}
