//! A guaranteed session's part in the round robin of its level, and how that follows from a bound.
//!
//! If its first turn ends within `wait`, and each later one within `round` more, then a packet
//! with y bytes of its own session ahead of it has left after `wait` + ⌈y / `quantum`⌉ · `round`.

use std::{iter, time::Duration};

use intserv::{Bytes, Rate, mean_rate};

use super::charge::Charge;

/// The rounds that a session at rate R allows for its first turn: one for the others' quanta, one
/// for the packet by which each can overdraw, and one for framing.
pub const ROUNDS_TO_FIRST_TURN: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Turn {
    pub charge: Charge,
    /// What it may send in one turn.
    pub quantum: Bytes,
    /// The longest that a round of its level may take.
    pub round: Duration,
    /// The longest that the end of its first turn may be away.
    pub wait: Duration,
    /// The bucket within which it goes at its level. What it sends beyond that is borrowed, and
    /// delays no other guaranteed session.
    pub bucket: Bytes,
}

impl Turn {
    /// Service at R, with a latency of four rounds and `ahead`, which is for higher levels.
    pub fn at_rate(charge: Charge, ahead: Duration, round: Duration) -> Self {
        let wait = ahead + ROUNDS_TO_FIRST_TURN * round;
        Self {
            charge,
            quantum: charge.rate.bytes_in(round).max(charge.max_packet.into()),
            round,
            wait,
            // HTB charges a packet as it leaves. With this much it can make up for any wait.
            bucket: charge.rate.bytes_in(wait + round),
        }
    }

    /// Turns that hurry a whole burst through within `bound`, the cheapest first. Each allows at
    /// least `least_wait` for its first turn.
    pub fn hurried(
        charge: Charge,
        bound: Duration,
        blocking: Duration,
        least_wait: Duration,
    ) -> Vec<Self> {
        const ROUNDS_TRIED: usize = 24;
        let longest = bound.saturating_sub(blocking) / 2;
        // With this round, one packet a turn is just its rate.
        let one_packet = charge.rate.time_for(charge.max_packet.into());
        let mut turns: Vec<Self> = iter::successors(Some(longest), |round| Some(*round * 5 / 6))
            .take(ROUNDS_TRIED)
            .chain((one_packet < longest).then_some(one_packet))
            .filter(|round| !round.is_zero())
            .filter_map(|round| {
                // A full level needs a round for its quanta, and one for its overdrafts.
                let least_wait = least_wait.max(blocking + 2 * round);
                Self::with_round(charge, bound, least_wait, round)
            })
            .collect();
        turns.sort_by_cached_key(|turn| turn.share());
        turns
    }

    fn with_round(
        charge: Charge,
        bound: Duration,
        least_wait: Duration,
        round: Duration,
    ) -> Option<Self> {
        let allowed = bound.checked_sub(least_wait)?;
        let least = charge.rate.bytes_in(round);
        let mut size = quantum(charge, least);
        if later_turns(charge, size, round) > allowed {
            // One round is kept for what arrives while the burst drains.
            let rounds = (allowed.as_nanos() / round.as_nanos()).checked_sub(1)?;
            let rounds = u64::try_from(rounds).ok().filter(|&rounds| rounds > 0)?;
            let part = Bytes::new(charge.burst.get().div_ceil(rounds));
            size = quantum(charge, part.max(least));
        }
        let wait = bound.checked_sub(later_turns(charge, size, round))?;
        // A conformant sender must never wait for tokens, however late its packets leave.
        let catching_up = charge.rate.bytes_in(bound.min(wait + round));
        // HTB lets a packet leave on any tokens at all, so the last one needs none.
        let burst = charge.burst.saturating_sub(charge.min_packet.into());
        Some(Self {
            charge,
            quantum: size,
            round,
            wait,
            bucket: burst.saturating_add(catching_up),
        })
    }

    /// The rate that its turns give it.
    pub fn share(&self) -> Rate {
        mean_rate(self.quantum, self.round)
    }

    /// Whether a round at its rate fills a packet, so that its turns need give it no more.
    pub fn is_frugal(&self) -> bool {
        self.charge.rate.bytes_in(self.round) >= self.charge.max_packet.into()
    }

    /// It is served at R or better after this long.
    pub fn latency(&self) -> Duration {
        self.wait + self.round
    }

    /// The most that it can send at once at its level.
    pub fn burst(&self) -> Bytes {
        self.bucket.saturating_add(self.charge.max_packet.into())
    }

    /// The most that a conformant sender has waiting.
    pub fn backlog(&self) -> Bytes {
        let arriving = self.charge.rate.bytes_in(self.latency());
        self.charge.burst.saturating_add(arriving)
    }
}

/// A turn of `wanted` bytes or more. HTB sends one packet a turn whatever the quantum, so a
/// smaller one would mean nothing.
fn quantum(charge: Charge, wanted: Bytes) -> Bytes {
    let size = wanted.get().max(charge.max_packet.into());
    if charge.is_uniform {
        return Bytes::new(size.next_multiple_of(charge.min_packet.into()));
    }
    Bytes::new(size)
}

/// The most that a conformant packet waits after its session's first turn.
fn later_turns(charge: Charge, quantum: Bytes, round: Duration) -> Duration {
    let min_packet = u64::from(charge.min_packet);
    let mut ahead = charge.burst.get().saturating_sub(min_packet);
    if charge.is_uniform {
        ahead -= ahead % min_packet;
    }
    let rounds = ahead.div_ceil(quantum.get());
    let last_of_burst = round.saturating_mul(rounds.try_into().unwrap_or(u32::MAX));

    // The first packet to need one round more has had to wait for tokens before it was sent.
    // Those after it fare no worse, since a round serves at least what it lets in.
    let spill = if charge.is_uniform { min_packet } else { 0 };
    let charged = Bytes::new(rounds * quantum.get() + spill + min_packet);
    let sent_after = charge.rate.time_for(charged.saturating_sub(charge.burst));
    let next = last_of_burst
        .saturating_add(round)
        .saturating_sub(sent_after);
    last_of_burst.max(next)
}
