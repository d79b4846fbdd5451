//! Whether a promise is being kept, judged from an engine's counters.
//!
//! Each interval between two readings may hold a sign of an overrun or of a broken promise. One
//! sign proves little, since any machine stalls now and then. So it takes three in five intervals
//! to raise a state, and three intervals in a row with none to end it.

mod arrivals;
mod cause;
mod interval;
mod link;
mod overload;

use std::time::Duration;

pub use arrivals::{ArrivalFaults, Arrivals};
pub use cause::{Breach, Excess};
use interval::Interval;
use intserv::{Bytes, Flowspec, Time};
pub use link::{LinkFaults, LinkReading, LinkWatch, Traffic};

const SIGNS_TO_RAISE: u32 = 3;
/// Masks of [`Signs::history`]: the last five intervals, and the last three.
const RAISING_WINDOW: u8 = 0b11111;
const CLEARING_WINDOW: u8 = 0b111;
/// A reservation is idle after this long with no packet.
const IDLE_AFTER: Duration = Duration::from_millis(3500);

/// How a reservation has fared over the last few seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    /// It carries traffic, and the promise holds.
    Kept,
    /// No packet has matched it.
    Idle,
    /// Its senders exceed the Tspec.
    Overrun(Excess),
    /// Conformant traffic is late or lost, or passes it by.
    Broken(Breach),
}

impl Health {
    /// Whether the two are the same state, whatever their causes.
    pub fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// The likely cause and its mend, for a reservation that has its full rate or `is_shrunk`.
    /// It is empty if nothing is wrong.
    pub fn explain(self, is_shrunk: bool) -> String {
        match self {
            Self::Kept | Self::Idle => String::new(),
            Self::Overrun(excess) => excess.explain(is_shrunk).to_string(),
            Self::Broken(breach) => breach.to_string(),
        }
    }
}

/// What a reservation was granted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Promise {
    /// As installed.
    pub flowspec: Flowspec,
    /// Zero for controlled load.
    pub delay_bound: Duration,
    /// A mere limit, or background, is meant to hold senders back. It fails only by not doing so.
    pub is_reserved: bool,
}

/// What an engine does with a session's datagram that is above M.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Oversize {
    /// It counts at its size.
    #[default]
    Counted,
    /// It is best effort.
    Demoted,
    /// It is lost.
    Dropped,
}

/// What an engine has counted for one session. A total may start again from zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reading {
    /// All that has left.
    pub sent: Traffic,
    /// The packets of those that left as excess.
    pub demoted: u64,
    /// The packets that were dropped.
    pub dropped: u64,
    /// The packets that the engine knows to have been held for want of tokens.
    pub shaped: u64,
    /// What waits now.
    pub backlog: Traffic,
    /// What was left in its bucket after its last packet, if the engine tells.
    pub tokens: Option<Bytes>,
    /// For how long in all its senders have been ahead of their rate, by their own account.
    pub held: Duration,
    /// What becomes of its datagrams above M.
    pub oversize: Oversize,
    /// Whether small GSO segments would be charged their link header.
    pub charges_headers: bool,
}

/// The recent signs of one kind of trouble.
#[derive(Debug, Clone)]
struct Signs<T> {
    /// A bit for each interval, the latest lowest.
    history: u8,
    /// The latest cause, while the state is raised.
    raised: Option<T>,
}

impl<T> Signs<T> {
    const NONE: Self = Self {
        history: 0,
        raised: None,
    };

    fn push(&mut self, sign: Option<T>) {
        self.history = self.history << 1 | u8::from(sign.is_some());
        let is_frequent = (self.history & RAISING_WINDOW).count_ones() >= SIGNS_TO_RAISE;
        if sign.is_some() && (is_frequent || self.raised.is_some()) {
            self.raised = sign;
        } else if self.history & CLEARING_WINDOW == 0 {
            *self = Self::NONE;
        }
    }

    /// Takes a sign that leaves no doubt.
    fn raise(&mut self, cause: T) {
        self.raised = Some(cause);
        self.history = self.history << 1 | 1;
    }
}

/// The least that was seen waiting since the last reading.
#[derive(Debug, Clone, Copy)]
struct Standing {
    packets: u64,
    glances: u32,
}

/// Follows one reservation.
#[derive(Debug, Clone)]
pub struct Watch {
    last: Reading,
    read_at: Time,
    active_until: Time,
    /// Set while its queue may be one that never drains.
    standing: Option<Standing>,
    excess: Signs<Excess>,
    breach: Signs<Breach>,
}

impl Watch {
    /// For a session that had counted nothing at `since`.
    pub fn new(since: Time) -> Self {
        Self {
            last: Reading::default(),
            read_at: since,
            active_until: Time::ZERO,
            standing: None,
            excess: Signs::NONE,
            breach: Signs::NONE,
        }
    }

    /// As of the last reading.
    pub fn health(&self) -> Health {
        match (self.breach.raised, self.excess.raised) {
            (Some(breach), _) => Health::Broken(breach),
            (None, Some(excess)) => Health::Overrun(excess),
            (None, None) if self.is_active() => Health::Kept,
            (None, None) => Health::Idle,
        }
    }

    /// The same for one who knows that the session has sent this many packets by now.
    pub fn health_after(&self, sent_packets: u64) -> Health {
        match self.health() {
            Health::Idle if sent_packets > self.last.sent.packets => Health::Kept,
            health => health,
        }
    }

    /// Whether it has shown a sign lately, and so should be read each second.
    pub fn is_unsettled(&self) -> bool {
        self.excess.history != 0 || self.breach.history != 0 || self.wants_glance()
    }

    /// Whether to call [`Watch::glance`] a few times, at random, before the next reading.
    pub fn wants_glance(&self) -> bool {
        self.standing.is_some()
    }

    /// Takes the number of packets that wait now. Two readings alone cannot tell a queue that
    /// stands from bursts that come in step with them.
    pub fn glance(&mut self, backlog_packets: u64) {
        let still = self.standing.filter(|_| backlog_packets > 0);
        self.standing = still.map(|standing| Standing {
            packets: standing.packets.min(backlog_packets),
            glances: standing.glances + 1,
        });
    }

    /// Takes a reading, about a second after the last. It returns the health if that is now
    /// another state.
    pub fn observe(
        &mut self,
        now: Time,
        promise: &Promise,
        reading: Reading,
        link: &LinkFaults,
    ) -> Option<Health> {
        let before = self.health();
        self.glance(reading.backlog.packets);
        let interval = Interval::new(promise, now - self.read_at, &self.last, &reading);
        self.read_at = now;
        let has_traffic = interval.has_traffic();
        if has_traffic {
            self.active_until = now + IDLE_AFTER;
        }

        let is_judged = has_traffic && promise.is_reserved;
        let breach = match is_judged {
            true => interval.breach(link, self.standing),
            false => None,
        };
        // A link that is too slow fails the next packet too, so an idle owner is told as well.
        let shortfall = link.shortfall.filter(|_| promise.is_reserved);
        let breach = shortfall.map(|wait| Breach::BelowFloor { wait }).or(breach);
        // Traffic that passes the engine by is not counted, so it looks like none at all.
        let breach = link.is_bypassed.then_some(Breach::Bypassed).or(breach);
        let breach = (link.arrivals.is_diverted)
            .then_some(Breach::Diverted)
            .or(breach);
        if link.was_removed {
            self.breach.raise(Breach::Removed);
        } else if link.has_lapsed && (self.is_active() || link.is_bypassed) {
            self.breach.raise(Breach::Lapsed);
        } else {
            self.breach.push(breach);
        }

        // What piles up behind a fault of ours is not held against the senders.
        if self.breach.raised.is_some() {
            self.excess = Signs::NONE;
        } else if is_judged && breach.is_none() {
            let excess = interval.excess(self.excess.raised.is_some());
            self.excess.push(excess);
        } else {
            self.excess.push(None);
        }

        self.standing = (is_judged && interval.may_be_starved()).then_some(Standing {
            packets: reading.backlog.packets,
            glances: 0,
        });
        self.last = reading;
        Some(self.health()).filter(|after| !after.is_like(&before))
    }

    fn is_active(&self) -> bool {
        self.read_at < self.active_until
    }
}
