//! The signs of trouble between two readings of one session.

use std::time::Duration;

use intserv::{Bytes, Rate, Service, Tspec, mean_rate};

use super::{Breach, Excess, LinkFaults, Oversize, Promise, Reading, Standing, Traffic};

/// A queue that stands for less than this is put down to late timers.
const LATE_TIMER: Duration = Duration::from_millis(50);
/// Likewise for a stall of the engine's thread.
const LONG_STALL: Duration = Duration::from_millis(150);
/// The looks that must all find a queue before it counts as standing.
const GLANCES: u32 = 5;
/// The packets that must wait for tokens to start an overrun. One keeps it going.
const WAITING_PACKETS: u64 = 4;
/// The part of its packets that a session may have demoted, since waiting bunches them up.
const DEMOTED_PERCENT: u64 = 2;

pub struct Interval<'a> {
    promise: &'a Promise,
    envelope: Tspec,
    length: Duration,
    start: &'a Reading,
    end: &'a Reading,
    sent: Traffic,
    demoted: u64,
    dropped: u64,
}

impl<'a> Interval<'a> {
    pub fn new(
        promise: &'a Promise,
        length: Duration,
        start: &'a Reading,
        end: &'a Reading,
    ) -> Self {
        Self {
            promise,
            envelope: promise.flowspec.envelope(),
            length: length.max(Duration::from_millis(1)),
            start,
            end,
            sent: end.sent.since(start.sent),
            demoted: end.demoted.saturating_sub(start.demoted),
            dropped: end.dropped.saturating_sub(start.dropped),
        }
    }

    pub fn has_traffic(&self) -> bool {
        self.sent.packets > 0 || self.dropped > 0 || self.end.backlog.packets > 0
    }

    /// Whether it ends with a queue, though the session had less than its rate.
    pub fn may_be_starved(&self) -> bool {
        self.end.backlog.packets > 0 && self.weight(self.sent) < self.percent_of_rate(95)
    }

    pub fn breach(&self, link: &LinkFaults, standing: Option<Standing>) -> Option<Breach> {
        if let Some(arriving) = link.arrivals.flood {
            let arriving = two_digits(arriving);
            return Some(Breach::Flooded { arriving });
        }
        if let Some(sending) = link.overload {
            let sending = two_digits(sending);
            return Some(Breach::Overloaded { sending });
        }
        if link.drops_below {
            return Some(Breach::DroppedBelow);
        }
        if link.wait_below > self.latency() {
            let wait = link.wait_below;
            return Some(Breach::QueuedBelow { wait });
        }
        if link.stall > self.promise.delay_bound.max(LONG_STALL) {
            let longest = link.stall;
            return Some(Breach::Stalled { longest });
        }
        if self.is_underserved() && self.has_stood(standing) {
            return Some(Breach::Starved {
                served: self.rate_of(self.sent.bytes),
                promised: self.envelope.rate,
            });
        }
        self.has_lost_conformant().then_some(Breach::Lost)
    }

    pub fn excess(&self, is_overrun: bool) -> Option<Excess> {
        let least_waiting = if is_overrun { 1 } else { WAITING_PACKETS };
        let is_held = self.end.held.saturating_sub(self.start.held) >= self.length * 3 / 4;
        let conformant = self.percent_of_rate(110) + self.envelope.burst.get();
        // A full session has tokens for a moment after each late timer, and is no less full.
        let is_still_full = is_overrun
            && self.end.backlog.packets >= WAITING_PACKETS
            && self.weight(self.sent) >= self.percent_of_rate(90);
        // A burst can come and go between two readings, and so leave no queue to see.
        let has_drained_burst = self.end.shaped.saturating_sub(self.start.shaped)
            >= WAITING_PACKETS
            && self.weight(self.sent) < self.percent_of_rate(90);
        let is_exceeded = is_held
            || has_drained_burst
            || is_still_full
            || self.dropped > 0
            || 100 * self.demoted > DEMOTED_PERCENT * self.sent.packets
            || self.packets_without_tokens() >= least_waiting
            || self.weight(self.offered()) > conformant;
        is_exceeded.then(|| self.likely_excess(is_held))
    }

    fn likely_excess(&self, is_held: bool) -> Excess {
        let Tspec {
            rate: allowed,
            min_packet,
            max_packet,
            ..
        } = self.envelope;
        let size = self.mean_size();
        let offered = self.offered();
        let is_busy = self.weight(offered) >= self.percent_of_rate(90);
        let is_fast = offered.bytes > self.percent_of_rate(105);
        // Guaranteed service demotes for no other reason than size.
        let is_large =
            size > max_packet.into() || self.promise.flowspec.service() == Service::Guaranteed;
        match self.end.oversize {
            Oversize::Dropped if self.dropped > 0 && self.packets_without_tokens() == 0 => {
                Excess::LargeDropped { max_packet }
            }
            Oversize::Demoted if self.demoted > 0 && is_large => {
                Excess::LargeDemoted { max_packet }
            }
            _ if is_busy && !is_fast && 10 * size < 9 * u64::from(min_packet) => {
                Excess::SmallPackets { size, min_packet }
            }
            _ if is_held => Excess::Held { allowed },
            _ if is_fast => Excess::Rate {
                offered: self.rate_of(offered.bytes),
                allowed,
            },
            _ if is_busy && self.end.charges_headers && 2 * size < max_packet.into() => {
                Excess::SmallSegments { allowed, size }
            }
            _ if is_busy => Excess::Saturated { allowed },
            _ => Excess::Burst,
        }
    }

    /// Whether it had less than a session with packets waiting is owed.
    fn is_underserved(&self) -> bool {
        // The sizes are not known one by one, so this is the most that they can have counted as.
        let largest = self.mean_size().max(self.envelope.max_packet.into());
        let padded = self.sent.bytes + self.sent.packets * u64::from(self.envelope.min_packet);
        let served = padded.min(self.sent.packets * largest);
        let unused = |tokens: Bytes| tokens.get() > self.envelope.burst.get() / 2;
        if self.end.tokens.is_some_and(unused) {
            return self.may_be_starved();
        }
        // The next packet may be nearly due, and a noisy machine costs a full session some rate.
        served + largest < self.percent_of_rate(66)
    }

    /// Whether packets waited throughout, and for longer than the link may keep them.
    fn has_stood(&self, standing: Option<Standing>) -> bool {
        let is_stuck = self.sent.packets + self.dropped < self.start.backlog.packets;
        if is_stuck && self.end.backlog.packets > 0 {
            return self.length > self.latency();
        }
        standing.is_some_and(|Standing { packets, glances }| {
            // Little's law.
            let wait =
                self.length.as_nanos() * u128::from(packets) / u128::from(self.sent.packets.max(1));
            glances >= GLANCES && packets > 1 && wait > self.latency().as_nanos()
        })
    }

    /// Whether it dropped packets though all that came would have fitted in one burst.
    fn has_lost_conformant(&self) -> bool {
        self.dropped > 0
            && self.demoted == 0
            && self.start.backlog.packets == 0
            && self.end.oversize != Oversize::Dropped
            && self.weight(self.offered()) < self.envelope.burst.get() / 2
    }

    fn packets_without_tokens(&self) -> u64 {
        let most = || {
            let arriving = self.envelope.rate.bytes_in(self.latency());
            self.envelope.burst.saturating_add(arriving)
        };
        let tokens = self.end.tokens.unwrap_or_else(most).get();
        let waiting = self.weight(self.end.backlog);
        let short = waiting.saturating_sub(tokens);
        self.end.backlog.packets * short / waiting.max(1)
    }

    /// How long the link may keep a packet, apart from its own session's burst.
    fn latency(&self) -> Duration {
        let burst = self.envelope.rate.time_for(self.envelope.burst);
        let latency = self.promise.delay_bound.saturating_sub(burst);
        latency.max(LATE_TIMER)
    }

    /// What arrived, with the dropped packets taken to be of the usual size.
    fn offered(&self) -> Traffic {
        let accounted = Traffic {
            packets: self.sent.packets + self.dropped + self.end.backlog.packets,
            bytes: self.sent.bytes + self.dropped * self.mean_size() + self.end.backlog.bytes,
        };
        accounted.since(self.start.backlog)
    }

    fn mean_size(&self) -> u64 {
        let mean = self.sent.bytes.checked_div(self.sent.packets);
        mean.unwrap_or(self.envelope.max_packet.into())
    }

    /// The least that `traffic` counts as.
    fn weight(&self, traffic: Traffic) -> u64 {
        let padded = traffic.packets * u64::from(self.envelope.min_packet);
        traffic.bytes.max(padded)
    }

    /// The bytes that this part of the rate lets through in the interval.
    fn percent_of_rate(&self, percent: u64) -> u64 {
        self.envelope.rate.bytes_in(self.length).get() * percent / 100
    }

    fn rate_of(&self, bytes: u64) -> Rate {
        two_digits(mean_rate(Bytes::new(bytes), self.length))
    }
}

/// Two digits are all that an estimate has.
fn two_digits(rate: Rate) -> Rate {
    let bps = rate.bps();
    let step = 10_u64.pow(bps.max(1).ilog10().saturating_sub(1));
    Rate::from_bps((bps + step / 2) / step * step)
}
