//! What the kernel engine can promise: priority levels, with a round robin in each.
//! `docs/delay.md` derives it.

use std::time::Duration;

use intserv::{Bytes, Delay, ErrorTerms, Rate, Service, pool_size};
use qos_core::{Capacity, Grant, Load, Model, Plan, PlanError, Refusal, Schedule};

use super::{
    charge::Charge,
    level::{Fill, LEVELS, Levels},
    tree,
    turn::{ROUNDS_TO_FIRST_TURN, Turn},
};
use crate::engine::{LinkError, LinkModel, regulation};

/// The longest that HTB saves tokens for.
const LONGEST_BUCKET: Duration = Duration::from_secs(60);
/// The rounds in the latency of service at R.
const ROUNDS: u32 = ROUNDS_TO_FIRST_TURN + 1;
/// The usual round holds this many frames, and takes at least this long.
const ROUND_FRAMES: u32 = 10;
const SHORTEST_ROUND: Duration = Duration::from_micros(1200);
/// For each level but the last: the longest wait, in usual rounds, of the sessions that it is for.
const LEVEL_WAITS: [u32; LEVELS - 1] = [2, 5, 14, 40, 150];
/// The round, in usual rounds, that sessions with no condition have at each level. As they agree
/// on it, they can fill a level together. The first level is kept for those that ask for it.
const LEVEL_ROUNDS: [Option<u32>; LEVELS] = [None, Some(1), Some(2), Some(7), Some(32), Some(128)];

/// How the kernel engine serves a session.
#[derive(Debug, Clone, Copy)]
pub enum Class {
    Guaranteed {
        level: usize,
        turn: Turn,
    },
    ControlledLoad(Charge),
    /// A mere limit, or background.
    Unreserved(Charge),
}

impl Class {
    pub fn charge(&self) -> Charge {
        match self {
            Self::Guaranteed { turn, .. } => turn.charge,
            Self::ControlledLoad(charge) | Self::Unreserved(charge) => *charge,
        }
    }
}

pub struct KernelModel {
    link: LinkModel,
    capacity: Capacity,
    terms: ErrorTerms,
    /// The round that the default D term allows for.
    usual_round: Duration,
    levels: Levels,
}

impl KernelModel {
    pub fn new(link: &LinkModel) -> Result<Self, LinkError> {
        if link.dscp.iter().any(Option::is_some) {
            return Err(LinkError::Marking);
        }
        if let Some(policy) = &link.policy {
            return Err(LinkError::NoDisciplines(policy.name()));
        }
        let time = |bytes: Bytes| link.bandwidth.time_for(bytes);
        let frame = time(link.frame().into());
        let unit = time(link.unit(link.bandwidth).into());
        // Config files of format 1 may name any D from here on. One that is too low for the
        // blocking below is raised.
        link.check_delay(
            time(tree::link_burst(link)) + unit + time((2 * link.frame()).into()) + 6 * frame,
        )?;

        let capacity = Capacity {
            bandwidth: tree::link_rate(link),
            ..link.capacity()
        };
        let rate = capacity.bandwidth.saturating_sub(capacity.control);
        let levels = Levels::new(rate, tree::blocking(link), link.framing);
        let usual_round = (ROUND_FRAMES * frame).max(SHORTEST_ROUND);
        let usual = levels.blocking() + (ROUNDS + 1) * usual_round;
        let least = levels.blocking() + frame;
        Ok(Self {
            link: link.clone(),
            capacity,
            terms: ErrorTerms {
                c: (ROUNDS * link.mtu).into(),
                d: link.delay.map_or(usual, |given| given.max(least)),
            },
            usual_round,
            levels,
        })
    }

    /// The round that D allows for. D holds the blocking, one such round for higher levels, and
    /// the rounds of service at R.
    fn shortest_round(&self) -> Duration {
        self.terms.d.saturating_sub(self.levels.blocking()) / (ROUNDS + 1)
    }

    /// What service at R allows for all that is ahead of its level, if that is little.
    fn usual_ahead(&self) -> Duration {
        self.levels.blocking() + self.shortest_round()
    }

    /// Service at R within C/R + D. The longer that is, the more others can go ahead of it.
    fn plan_advertised(&self, load: &Load, charge: Charge) -> Option<Plan> {
        let one_packet = load.flowspec.rate().time_for(self.link.mtu.into());
        let least = self.shortest_round();
        let rounds = [least.max(one_packet), least + one_packet];
        rounds.into_iter().find_map(|round| {
            let turn = Turn::at_rate(charge, self.usual_ahead(), round);
            let bound = load.fluid_delay() + turn.latency();
            let mut levels = self.levels_for(&turn, load.delay);
            levels.find_map(|level| self.plan_at(level, load, turn, bound, Fill::Whole))
        })
    }

    /// The round of sessions with no condition at `level`, if it takes them.
    fn round_at(&self, level: usize) -> Option<Duration> {
        Some(match LEVEL_ROUNDS[level]? {
            1 => self.shortest_round(),
            rounds => self.shortest_round().max(rounds * self.usual_round),
        })
    }

    /// Service at R, at the first level that has room for it.
    fn plan_any(&self, load: &Load, charge: Charge) -> Option<Plan> {
        let one_packet = charge.rate.time_for(charge.max_packet.into());
        let try_level = |level: usize, is_last_resort: bool| {
            let mut round = self.round_at(level)?;
            if level == LEVELS - 1 {
                round = round.max(one_packet);
            }
            // Twice what is ahead now, so that this level can fill, and higher ones can grow.
            let higher = self
                .levels
                .ahead_of(level)
                .saturating_sub(self.levels.blocking());
            let ahead = self.usual_ahead() + 2 * higher;
            // Much framing takes more of the wait. That costs less than the next level would.
            [0, 2, 4].into_iter().find_map(|more_rounds| {
                let turn = Turn::at_rate(charge, ahead + more_rounds * round, round);
                let fill = match (is_last_resort, turn.is_frugal()) {
                    (true, _) => Fill::Whole,
                    (false, true) => Fill::Most,
                    (false, false) => Fill::Third,
                };
                self.plan_at(level, load, turn, load.fluid_delay() + turn.latency(), fill)
            })
        };
        // The last level's bounds are many seconds, so the one before it is filled up first.
        let last = LEVELS - 1;
        let suits_one_before = one_packet <= self.round_at(last - 1)?;
        (0..last)
            .find_map(|level| try_level(level, false))
            .or_else(|| suits_one_before.then(|| try_level(last - 1, true))?)
            .or_else(|| try_level(last, false))
            .or_else(|| (0..LEVELS).rev().find_map(|level| try_level(level, true)))
            .or_else(|| self.plan_first_bound(load, charge))
    }

    /// The first of the bounds to try that can be had.
    fn plan_first_bound(&self, load: &Load, charge: Charge) -> Option<Plan> {
        let mut bounds = load.bounds_to_try(self.terms.d);
        bounds.find_map(|bound| self.plan_within(load, charge, bound))
    }

    fn plan_within(&self, load: &Load, charge: Charge, bound: Duration) -> Option<Plan> {
        let blocking = self.levels.blocking();
        let budget = bound.checked_sub(blocking)?;
        // Service at R does where it can, since it sends the least at once.
        let latency = bound.saturating_sub(load.fluid_delay());
        let round = latency.saturating_sub(self.usual_ahead()) / ROUNDS;
        let at_rate = Some(Turn::at_rate(charge, self.usual_ahead(), round))
            .filter(|turn| turn.is_frugal() && round >= self.usual_round);
        // The more of the bound is left for the first turn, the more others can join it.
        let parts: &[u32] = match load.delay {
            Delay::AtMost(_) => &[2, 4, 8],
            Delay::Any | Delay::Advertised => &[],
        };
        let hurried = (parts.iter())
            .flat_map(|&part| Turn::hurried(charge, bound, blocking, blocking + budget / part));
        at_rate.into_iter().chain(hurried).find_map(|turn| {
            let mut levels = self.levels_for(&turn, load.delay);
            levels.find_map(|level| self.plan_at(level, load, turn, bound, Fill::Whole))
        })
    }

    /// The levels that `turn` may have, the one that suits its wait first.
    fn levels_for(&self, turn: &Turn, delay: Delay) -> impl Iterator<Item = usize> + use<> {
        let wait = turn.wait.saturating_sub(self.levels.blocking());
        let is_too_short = |rounds: &&u32| wait > **rounds * self.usual_round;
        let suited = LEVEL_WAITS.iter().filter(is_too_short).count();
        let highest = match delay {
            Delay::AtMost(_) => 0,
            Delay::Any | Delay::Advertised => suited.min(1),
        };
        // A level can be no slower than its most hurried session, so none goes far down.
        let end = (suited + 2).min(LEVELS);
        (suited..end).chain((highest..suited).rev())
    }

    fn plan_at(
        &self,
        level: usize,
        load: &Load,
        turn: Turn,
        bound: Duration,
        fill: Fill,
    ) -> Option<Plan> {
        let has_bucket = turn.bucket <= turn.charge.rate.bytes_in(LONGEST_BUCKET);
        if !(has_bucket && self.levels.admits(level, &turn, fill)) {
            return None;
        }
        let tspec = load.flowspec.tspec();
        let terms = ErrorTerms {
            c: self.terms.c.saturating_add(load.reshaping),
            d: turn.latency().min(bound),
        };
        let burst_rate = match load.delay {
            Delay::AtMost(_) => turn.share(),
            Delay::Any | Delay::Advertised => Rate::ZERO,
        };
        Some(Plan {
            // Its queue counts bytes.
            buffers: pool_size(&tspec, terms, tspec.max_packet),
            delay_bound: bound,
            burst_rate,
            schedule: Schedule::new(Class::Guaranteed { level, turn }),
        })
    }

    fn check_bucket(&self, load: &Load) -> Result<(), Refusal> {
        let asked = load.flowspec.tspec().burst;
        let most = load.flowspec.rate().bytes_in(LONGEST_BUCKET);
        if asked <= most {
            return Ok(());
        }
        Err(Refusal::Burst {
            interface: self.capacity.interface.clone(),
            asked,
            most,
        })
    }
}

impl Model for KernelModel {
    fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    fn error_terms(&self) -> ErrorTerms {
        self.terms
    }

    fn queue_of(&self, service: Service) -> Result<String, Refusal> {
        Ok(service.to_string())
    }

    fn plan(&self, load: &Load) -> Result<Plan, PlanError> {
        let charge = Charge::new(&self.link, load);
        if !load.treatment.is_reserved() {
            let schedule = Schedule::new(Class::Unreserved(charge));
            return Ok(regulation::plan_unreserved(&self.link, load, schedule));
        }
        self.check_bucket(load).map_err(PlanError::Refused)?;
        let tspec = load.flowspec.tspec();
        if load.flowspec.service() == Service::ControlledLoad {
            return Ok(Plan {
                buffers: pool_size(&tspec, self.terms, tspec.max_packet),
                delay_bound: Duration::ZERO,
                burst_rate: Rate::ZERO,
                schedule: Schedule::new(Class::ControlledLoad(charge)),
            });
        }
        let plan = match load.delay {
            Delay::Advertised => self.plan_advertised(load, charge),
            Delay::Any => self.plan_any(load, charge),
            Delay::AtMost(_) => self.plan_first_bound(load, charge),
        };
        plan.ok_or(PlanError::Delay)
    }

    fn admits(&self, grant: &Grant) -> bool {
        match grant.schedule.get() {
            Some(Class::Guaranteed { level, turn }) => {
                self.levels.admits(*level, turn, Fill::Whole)
            }
            _ => true,
        }
    }

    fn book(&mut self, grant: &Grant) {
        if let Some(Class::Guaranteed { level, turn }) = grant.schedule.get() {
            self.levels.insert(*level, turn);
        }
    }

    fn release(&mut self, grant: &Grant) {
        if let Some(Class::Guaranteed { level, turn }) = grant.schedule.get() {
            self.levels.remove(*level, turn);
        }
    }
}
