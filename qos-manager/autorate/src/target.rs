//! One probe address: what to ask it, whether it answers, and what its answers mean.
//! Delays are in seconds.

use std::{collections::VecDeque, net::IpAddr, ops::Range, time::Duration};

use intserv::{Direction, Time};

use crate::{Kind, Probe, Reply};

/// A reply that takes longer counts as lost.
const HISTORY: Duration = Duration::from_secs(10);
/// An address is silent after this long with no reply, and this many probes.
const SILENT_AFTER: Duration = Duration::from_secs(2);
const SILENT_PROBES: u32 = 6;
/// After this many timestamp requests with no answer, most probes are echoes.
const STAMP_TRIES: u32 = 6;
/// Then one in this many asks again.
const STAMP_RETRY: u16 = 64;
/// What a stamp may be off by: it counts whole milliseconds.
const STAMP_ERROR: f64 = 0.004;
/// The stamps in a row that must fit before they are believed.
const FITS_TO_TRUST: u32 = 5;

#[derive(Debug, Clone, Copy)]
struct Exchange {
    sequence: u16,
    sent: Time,
    round_trip: Option<f64>,
    outward: Option<f64>,
}

/// What one reply shows.
#[derive(Debug, Clone, Copy)]
pub struct Measurement {
    pub address: IpAddr,
    pub sent: Time,
    pub returned: Time,
    /// By how much the round trip is above the baseline.
    pub queue: f64,
    /// The part of that which was on the way out, if the far end's clock tells.
    pub outward: Option<f64>,
    /// By how much it has lowered the baseline.
    pub fell: f64,
}

#[derive(Debug)]
pub struct Target {
    pub address: IpAddr,
    next_sequence: u16,
    exchanges: VecDeque<Exchange>,
    heard_at: Time,
    unanswered: u32,
    unanswered_stamps: u32,
    /// The round trip with no queue.
    baseline: Option<f64>,
    /// The far end's clock less ours, with the way out when that has no queue.
    clock_offset: f64,
    stamps_that_fit: u32,
}

impl Target {
    pub fn new(now: Time, address: IpAddr) -> Self {
        Self {
            address,
            next_sequence: 0,
            exchanges: VecDeque::new(),
            heard_at: now,
            unanswered: 0,
            unanswered_stamps: 0,
            baseline: None,
            clock_offset: 0.0,
            stamps_that_fit: 0,
        }
    }

    pub fn is_silent(&self, now: Time) -> bool {
        self.unanswered >= SILENT_PROBES && now - self.heard_at >= SILENT_AFTER
    }

    pub fn probed_at(&self) -> Option<Time> {
        self.exchanges.back().map(|last| last.sent)
    }

    pub fn baseline(&self) -> Option<f64> {
        self.baseline
    }

    pub fn probe(&mut self, now: Time) -> Probe {
        let sequence = self.next_sequence;
        self.next_sequence = sequence.wrapping_add(1);
        let asks_stamp = match self.unanswered_stamps {
            _ if self.address.is_ipv6() => false,
            0..STAMP_TRIES => true,
            // It may answer only one of the two kinds.
            _ if self.unanswered >= STAMP_TRIES => sequence % 2 == 1,
            _ => sequence.is_multiple_of(STAMP_RETRY),
        };
        self.unanswered = self.unanswered.saturating_add(1);
        self.unanswered_stamps = self.unanswered_stamps.saturating_add(asks_stamp.into());
        while (self.exchanges.front()).is_some_and(|first| now - first.sent > HISTORY) {
            self.exchanges.pop_front();
        }
        self.exchanges.push_back(Exchange {
            sequence,
            sent: now,
            round_trip: None,
            outward: None,
        });
        Probe {
            address: self.address,
            kind: if asks_stamp {
                Kind::Timestamp
            } else {
                Kind::Echo
            },
            sequence,
        }
    }

    /// `None` for a duplicate, or a reply to no probe. `known_queue` is what other addresses have
    /// shown last: a first reply must not take it into its baseline.
    pub fn handle_reply(&mut self, reply: &Reply, known_queue: f64) -> Option<Measurement> {
        let place = (self.exchanges.iter()).rposition(|one| one.sequence == reply.sequence)?;
        let exchange = &mut self.exchanges[place];
        if exchange.round_trip.is_some() {
            return None;
        }
        let sent = exchange.sent;
        let round_trip = (reply.received - sent).as_secs_f64();
        exchange.round_trip = Some(round_trip);
        self.heard_at = reply.received;
        self.unanswered = 0;

        let before = (self.baseline).unwrap_or((round_trip - known_queue).max(0.0));
        let baseline = before.min(round_trip);
        self.baseline = Some(baseline);
        let queue = round_trip - baseline;
        let outward = reply.stamp.and_then(|stamp| {
            self.unanswered_stamps = 0;
            self.split(sent, stamp, queue, before - baseline)
        });
        self.exchanges[place].outward = outward;
        Some(Measurement {
            address: self.address,
            sent,
            returned: reply.received,
            queue,
            outward,
            fell: before - baseline,
        })
    }

    /// The part of `queue` that was on the way out. That part is neither below zero nor above the
    /// whole, and the offset of the clocks is moved just enough to keep it so. This follows drift,
    /// steps and midnight alike. A clock that needs it all the time is not believed.
    fn split(&mut self, sent: Time, stamp: u32, queue: f64, baseline_fell: f64) -> Option<f64> {
        let difference = f64::from(stamp) / 1000.0 - (sent - Time::ZERO).as_secs_f64();
        let shown = difference - self.clock_offset;
        let outward = shown.clamp(0.0, queue);
        self.clock_offset += shown - outward;
        if (shown - outward).abs() > STAMP_ERROR + baseline_fell {
            self.stamps_that_fit = 0;
        }
        self.stamps_that_fit = self.stamps_that_fit.saturating_add(1);
        (self.stamps_that_fit > FITS_TO_TRUST).then_some(outward)
    }

    fn sent_within(&self, times: Range<Time>) -> impl Iterator<Item = &Exchange> {
        let exchanges = self.exchanges.iter();
        exchanges.filter(move |one| times.contains(&one.sent))
    }

    /// The queue that each answered probe of these times has met: in `direction`, where its stamp
    /// tells, and else in all.
    pub fn queues(
        &self,
        times: Range<Time>,
        direction: Option<Direction>,
    ) -> impl Iterator<Item = f64> {
        self.sent_within(times).filter_map(move |one| {
            let queue = (one.round_trip? - self.baseline?).max(0.0);
            Some(match direction.zip(one.outward) {
                Some((Direction::Out, outward)) => outward,
                Some((Direction::In, outward)) => queue - outward,
                None => queue,
            })
        })
    }

    pub fn least_queue(&self, times: Range<Time>, direction: Option<Direction>) -> Option<f64> {
        self.queues(times, direction).reduce(f64::min)
    }

    pub fn has_lost(&self, times: Range<Time>) -> bool {
        self.sent_within(times).any(|one| one.round_trip.is_none())
    }

    /// The path has become longer.
    pub fn raise_baseline(&mut self, by: f64) {
        self.baseline = self.baseline.map(|baseline| baseline + by);
    }
}
