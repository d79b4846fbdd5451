//! The rate that one running engine is set to, and what has passed it.

use std::{collections::VecDeque, time::Duration};

use anyhow::Result;
use intserv::{Bytes, Rate, Time};
use qos_autorate::Decision;
use qos_core::health::Traffic;

use crate::engine::{Engine, LinkModel, Throughput};

/// A change of less than one part in this many waits for the next.
const LEAST_CHANGE: u64 = 250;
/// Health is judged over a second, and senders take a moment to follow a cut.
const RECENT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Pace {
    /// `None` while the engine is at its floor, as it was started or retuned.
    applied: Option<Decision>,
    /// The rates that have been given up lately, each with when that was.
    recent: VecDeque<(Time, Rate)>,
    last_count: Throughput,
    /// An estimate of the bytes that the engine has dropped.
    dropped: Bytes,
    /// See [`qos_autorate::Autorate::shortfall`].
    pub shortfall: Option<Duration>,
    /// The probes that have been sent.
    pub probes: Traffic,
}

/// Totals of bytes, as the link's rate counts them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Passed {
    pub sent: Bytes,
    pub offered: Bytes,
}

impl Pace {
    pub fn rate(&self, model: &LinkModel) -> Rate {
        self.applied.map_or(model.bandwidth, |applied| applied.rate)
    }

    /// The highest rate of the last few seconds.
    pub fn highest_rate(&self, now: Time, model: &LinkModel) -> Rate {
        let recent = self
            .recent
            .iter()
            .filter(|(until, _)| now - *until < RECENT);
        recent
            .map(|&(_, rate)| rate)
            .fold(self.rate(model), Rate::max)
    }

    pub fn note_retuned(&mut self) {
        self.applied = None;
    }

    pub fn apply(
        &mut self,
        now: Time,
        engine: &mut dyn Engine,
        model: &LinkModel,
        wanted: Decision,
    ) -> Result<()> {
        let rate = self.rate(model);
        let was_paused = self.applied.is_some_and(|applied| applied.is_paused);
        let change = wanted.rate.bps().abs_diff(rate.bps());
        let is_at_end = [model.bandwidth, model.ceiling].contains(&wanted.rate);
        let is_worth_it = change > rate.bps() / LEAST_CHANGE || change > 0 && is_at_end;
        if wanted.is_paused == was_paused && !is_worth_it {
            return Ok(());
        }
        match wanted.is_paused {
            true => engine.hold_back()?,
            false => engine.set_rate(wanted.rate)?,
        }
        self.recent.retain(|(until, _)| now - *until < RECENT);
        self.recent.push_back((now, rate));
        self.applied = Some(wanted);
        Ok(())
    }

    pub fn count(&mut self, engine: &mut dyn Engine, model: &LinkModel) -> Passed {
        let count = engine.throughput().unwrap_or(self.last_count);
        let last = std::mem::replace(&mut self.last_count, count);
        let framed = |traffic: Traffic| {
            Bytes::new(traffic.bytes + traffic.packets * u64::from(model.framing))
        };
        // Drops are counted in packets alone. They are taken to be like those that were sent.
        let sent = framed(count.sent);
        let bytes = sent.saturating_sub(framed(last.sent)).get();
        let packets = count.sent.packets.saturating_sub(last.sent.packets);
        let size = bytes.checked_div(packets).unwrap_or(model.frame().into());
        let dropped = count.dropped.saturating_sub(last.dropped);
        self.dropped = self.dropped.saturating_add(Bytes::new(dropped * size));
        Passed {
            sent,
            offered: sent
                .saturating_add(self.dropped)
                .saturating_add(framed(count.backlog)),
        }
    }
}
