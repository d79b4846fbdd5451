//! The priority levels of Q1, and the test that each session in them gets its turns in time.

use std::{collections::BTreeMap, time::Duration};

use intserv::{Bytes, Rate};

use super::turn::Turn;

/// HTB has eight priorities. The first is for control traffic, and the last for Q2 and Q3.
pub const LEVELS: usize = 6;

/// What sessions can take of the link, summed.
#[derive(Debug, Clone, Copy, Default)]
struct Usage {
    quanta: Bytes,
    /// The packet by which each can overdraw its turns.
    overdrafts: Bytes,
    burst: Bytes,
    rate: Rate,
    /// The round robin does not count framing, so only their buckets bound it.
    framing_burst: Bytes,
    framing_rate: Rate,
}

impl Usage {
    fn of(turn: &Turn, framing: u32) -> Self {
        let min_packet = u64::from(turn.charge.min_packet);
        let framing = u64::from(framing);
        Self {
            quanta: turn.quantum,
            overdrafts: turn.charge.max_packet.into(),
            burst: turn.burst(),
            rate: turn.charge.rate,
            framing_burst: Bytes::new((turn.burst().get() * framing).div_ceil(min_packet)),
            framing_rate: turn.charge.rate.scale(framing, min_packet),
        }
    }

    fn plus(self, other: Self) -> Self {
        self.combine(other, Bytes::saturating_add, Rate::saturating_add)
    }

    fn minus(self, other: Self) -> Self {
        self.combine(other, Bytes::saturating_sub, Rate::saturating_sub)
    }

    fn combine(
        self,
        other: Self,
        sizes: fn(Bytes, Bytes) -> Bytes,
        rates: fn(Rate, Rate) -> Rate,
    ) -> Self {
        Self {
            quanta: sizes(self.quanta, other.quanta),
            overdrafts: sizes(self.overdrafts, other.overdrafts),
            burst: sizes(self.burst, other.burst),
            rate: rates(self.rate, other.rate),
            framing_burst: sizes(self.framing_burst, other.framing_burst),
            framing_rate: rates(self.framing_rate, other.framing_rate),
        }
    }
}

/// Limits that sessions have set, with the number of sessions for each.
#[derive(Debug, Default)]
struct Limits(BTreeMap<Duration, usize>);

impl Limits {
    fn insert(&mut self, limit: Duration) {
        *self.0.entry(limit).or_default() += 1;
    }

    fn remove(&mut self, limit: Duration) {
        if let Some(count @ 2..) = self.0.remove(&limit) {
            self.0.insert(limit, count - 1);
        }
    }

    fn least_with(&self, added: Option<Duration>) -> Option<Duration> {
        self.0.keys().next().copied().into_iter().chain(added).min()
    }
}

#[derive(Debug, Default)]
struct Level {
    usage: Usage,
    rounds: Limits,
    waits: Limits,
}

/// How much of what sessions allow may be in use once another has joined.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Whole,
    /// A tenth stays free, so that a later request for a low delay can go ahead.
    Most,
    /// Likewise, and a third of its own level's round. It is for a session that takes more than
    /// its share: the rest is for those that do not.
    Third,
}

impl Fill {
    fn of(self, allowed: Duration) -> Duration {
        match self {
            Self::Whole => allowed,
            Self::Most | Self::Third => allowed * 9 / 10,
        }
    }
}

/// The guaranteed sessions of one link, from the first level to be served to the last.
#[derive(Debug)]
pub struct Levels {
    /// What control traffic leaves of the link.
    rate: Rate,
    /// What may be ahead of even the first level.
    blocking: Bytes,
    framing: u32,
    levels: [Level; LEVELS],
}

impl Levels {
    pub fn new(rate: Rate, blocking: Bytes, framing: u32) -> Self {
        Self {
            rate,
            blocking,
            framing,
            levels: Default::default(),
        }
    }

    /// The time that what may be ahead of the first level takes.
    pub fn blocking(&self) -> Duration {
        self.rate.time_for(self.blocking)
    }

    /// The time that all that may be ahead of level `place` takes, as things stand.
    pub fn ahead_of(&self, place: usize) -> Duration {
        let higher = self.levels[..place].iter().map(|level| level.usage);
        let usage = higher.fold(Usage::default(), Usage::plus);
        let ahead = (self.blocking)
            .saturating_add(usage.burst)
            .saturating_add(usage.framing_burst);
        let rate = (self.rate)
            .saturating_sub(usage.rate)
            .saturating_sub(usage.framing_rate);
        rate.time_for(ahead)
    }

    /// Whether `turn`, at level `place`, and all that it would delay get their turns in time.
    pub fn admits(&self, place: usize, turn: &Turn, fill: Fill) -> bool {
        let mut ahead = self.blocking;
        let mut rate = self.rate;
        for (index, level) in self.levels.iter().enumerate() {
            let added = Some(turn).filter(|_| index == place);
            let usage = match added {
                Some(turn) => level.usage.plus(Usage::of(turn, self.framing)),
                None => level.usage,
            };
            ahead = ahead.saturating_add(usage.framing_burst);
            rate = rate.saturating_sub(usage.framing_rate);
            if index >= place
                && let Some(round) = level.rounds.least_with(added.map(|turn| turn.round))
                && let Some(wait) = level.waits.least_with(added.map(|turn| turn.wait))
            {
                let round = match fill {
                    Fill::Third if index == place => round / 3,
                    _ => fill.of(round),
                };
                let wait = fill.of(wait);
                let first_round = usage.quanta.saturating_add(usage.overdrafts);
                let keeps_rounds = usage.quanta <= rate.bytes_in(round);
                let keeps_waits = ahead.saturating_add(first_round) <= rate.bytes_in(wait);
                if !(keeps_rounds && keeps_waits) {
                    return false;
                }
            }
            ahead = ahead.saturating_add(usage.burst);
            rate = rate.saturating_sub(usage.rate);
        }
        true
    }

    pub fn insert(&mut self, place: usize, turn: &Turn) {
        let level = &mut self.levels[place];
        level.usage = level.usage.plus(Usage::of(turn, self.framing));
        level.rounds.insert(turn.round);
        level.waits.insert(turn.wait);
    }

    pub fn remove(&mut self, place: usize, turn: &Turn) {
        let level = &mut self.levels[place];
        level.usage = level.usage.minus(Usage::of(turn, self.framing));
        level.rounds.remove(turn.round);
        level.waits.remove(turn.wait);
    }
}
