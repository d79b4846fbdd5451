//! How a claim fares, in the words of its status and of its pods' events.

use std::time::{Duration, Instant};

use intserv::{Direction, Rate};
use qos_proto::v1;
use serde::{Deserialize, Serialize};

use crate::claim::{Share, capacity_name};

/// Whether a reservation is in force. A later one is worse.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Reserved,
    Suspended,
    Refused,
    /// The manager is not running.
    Lost,
}

/// The manager's four states. Of a claim's reservations, the one with the latest speaks for all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Idle,
    Kept,
    Overrun,
    Broken,
}

impl Health {
    pub fn is_good(self) -> bool {
        self <= Self::Kept
    }
}

/// How one reservation fares.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Verdict {
    pub state: State,
    pub health: Health,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub cause: String,
}

impl Verdict {
    pub fn failed(state: State, cause: impl ToString) -> Self {
        Self {
            state,
            health: Health::Broken,
            cause: cause.to_string(),
        }
    }

    pub fn of(held: &v1::Reservation) -> Self {
        if !held.suspended.is_empty() {
            return Self::failed(State::Suspended, &held.suspended);
        }
        Self {
            state: State::Reserved,
            health: match held.health() {
                v1::Health::Unspecified | v1::Health::Idle => Health::Idle,
                v1::Health::Kept => Health::Kept,
                v1::Health::Overrun => Health::Overrun,
                v1::Health::Broken => Health::Broken,
            },
            // The manager's mends name the flags of `qos reserve`.
            cause: (held.health_cause.replace("--rate", "the claim's rate"))
                .replace("--burst", "its burst"),
        }
    }

    /// Such as `overrun: its senders offer more than the rate`.
    pub fn describe(&self) -> String {
        let word = format!("{:?}", self.health).to_lowercase();
        match self.cause.as_str() {
            "" => word,
            cause => format!("{word}: {cause}"),
        }
    }
}

/// How one share of a claim fares. It is the `data` of that device's status.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// What it was promised, in words.
    pub promise: String,
    #[serde(flatten)]
    pub verdict: Verdict,
}

/// An event for the pods of a claim.
#[derive(Debug, PartialEq, Eq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

impl Report {
    /// `verdict` is the worst of those of its `pods`.
    pub fn new(share: &Share, pods: usize, verdict: Verdict) -> Self {
        let describe = |(direction, rate): (Direction, Rate)| {
            format!("{rate} of {}", capacity_name(direction))
        };
        let rates: Vec<_> = share.rates().map(describe).collect();
        let service = share.parameters.service();
        let mut promise = format!("{}, {service}, on {}", rates.join(" and "), share.device);
        if pods > 1 {
            promise += &format!(", in equal parts for {pods} pods");
        }
        Self { promise, verdict }
    }

    /// A cause has figures that move all the time, so a new one alone is no news.
    pub fn is_news(&self, before: &Self) -> bool {
        self.is_urgent(before) || self.verdict.health != before.verdict.health
    }

    /// Whether the promise has changed, or been broken or restored. The rest follows the traffic.
    pub fn is_urgent(&self, before: &Self) -> bool {
        let is_broken = |report: &Self| report.verdict.health == Health::Broken;
        self.promise != before.promise
            || self.verdict.state != before.verdict.state
            || is_broken(self) != is_broken(before)
    }

    pub fn notices(&self, before: Option<&Self>) -> Vec<Notice> {
        let Verdict { state, health, .. } = self.verdict;
        let mut notices = Vec::new();
        let same_state = before.filter(|old| old.verdict.state == state);
        if same_state.is_none_or(|old| old.promise != self.promise) {
            notices.push(Notice {
                is_warning: state != State::Reserved,
                reason: format!("Bandwidth{state:?}"),
                message: match state {
                    State::Reserved => format!("reserved {}", self.promise),
                    _ => self.verdict.describe(),
                },
            });
        }
        let old_health = same_state.map_or(Health::Idle, |old| old.verdict.health);
        let stays_good = health.is_good() && old_health.is_good();
        if state == State::Reserved && health != old_health && !stays_good {
            notices.push(Notice {
                is_warning: !health.is_good(),
                reason: format!("Bandwidth{health:?}"),
                message: self.verdict.describe(),
            });
        }
        notices
    }
}

/// Spares the API server a pod whose traffic comes and goes: a token bucket of status writes.
#[derive(Debug, Default)]
pub struct Pace {
    full_at: Option<Instant>,
}

impl Pace {
    const INTERVAL: Duration = Duration::from_secs(60);
    const BURST: u32 = 6;

    pub fn allows(&self, now: Instant) -> bool {
        let debt = self.full_at.map(|at| at.saturating_duration_since(now));
        debt.unwrap_or_default() <= Self::INTERVAL * (Self::BURST - 1)
    }

    /// An urgent write is made without a token, and leaves no debt.
    pub fn spend(&mut self, now: Instant) {
        if self.allows(now) {
            self.full_at = Some(self.full_at.map_or(now, |at| at.max(now)) + Self::INTERVAL);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(state: State, health: Health) -> Report {
        let cause = String::new();
        Report {
            promise: "12 Mbit/s".into(),
            verdict: Verdict {
                state,
                health,
                cause,
            },
        }
    }

    #[test]
    fn pods_hear_of_trouble_and_its_end_but_not_of_pauses() {
        use {Health::*, State::*};
        let mut before = None;
        for (state, health, expected) in [
            (Refused, Broken, "BandwidthRefused!"),
            (Refused, Broken, ""),
            (Reserved, Idle, "BandwidthReserved"),
            (Reserved, Kept, ""),
            (Reserved, Overrun, "BandwidthOverrun!"),
            (Reserved, Broken, "BandwidthBroken!"),
            (Reserved, Kept, "BandwidthKept"),
            (Lost, Broken, "BandwidthLost!"),
            (Reserved, Overrun, "BandwidthReservedBandwidthOverrun!"),
        ] {
            let now = report(state, health);
            let show = |one: Notice| one.reason + if one.is_warning { "!" } else { "" };
            let shown: String = now.notices(before.as_ref()).into_iter().map(show).collect();
            assert_eq!(shown, expected);
            // The next agent reads it back from the status.
            before = serde_json::from_value(serde_json::to_value(now).unwrap()).unwrap();
        }
    }

    #[test]
    fn only_what_follows_the_traffic_can_wait() {
        let kept = report(State::Reserved, Health::Kept);
        let overrun = report(State::Reserved, Health::Overrun);
        assert!(overrun.is_news(&kept) && !overrun.is_urgent(&kept));
        assert!(report(State::Reserved, Health::Broken).is_urgent(&kept));

        let start = Instant::now();
        let mut pace = Pace::default();
        let mut writes = 0;
        for now in (0..3600).map(|second| start + Duration::from_secs(second)) {
            if pace.allows(now) {
                pace.spend(now);
                writes += 1;
            }
        }
        assert_eq!(writes, Pace::BURST + 59);
    }
}
