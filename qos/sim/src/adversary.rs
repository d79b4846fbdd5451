//! The worst traffic that still conforms. All sessions fall silent until their buckets are full,
//! and then all send at the same moment, as early as their Tspecs allow.

use std::time::Duration;

use intserv::{Policer, Time, Tspec};

/// The most segments, and the most bytes, that the kernel takes in one UDP GSO packet.
const GSO_SEGMENTS: u64 = 60;
const GSO_BYTES: u64 = 60_000;

/// How one session sends in a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    /// Its largest packets, evenly spaced and without a pause. The others' bursts hurt it most.
    Smooth,
    /// A full bucket of its largest packets.
    Largest,
    /// A full bucket of its smallest packets, which take the most framing.
    Smallest,
    /// A full bucket in GSO packets, and then half a bucket at a time.
    Segmented,
    /// Each of the three kinds of bucket in turn, from round to round.
    Rotating,
}

/// Datagrams of one size, which one session sends with one call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Volley {
    /// Which session.
    pub session: usize,
    /// The size of each IP datagram.
    pub size: u32,
    /// More than one is a GSO packet.
    pub count: u32,
}

#[derive(Debug)]
struct Session {
    tspec: Tspec,
    pattern: Pattern,
    policer: Policer,
}

/// Sends for a set of sessions. Its times count from the start of the first round.
#[derive(Debug)]
pub struct Adversary {
    sessions: Vec<Session>,
    /// The part of a round in which bursting sessions send.
    attack: Duration,
    round: Duration,
    /// The session to look at first, so that each drains its bucket in one go.
    cursor: usize,
}

impl Adversary {
    /// In each round the sessions send for `attack`, which should outlast their bounds.
    pub fn new(sessions: &[(Tspec, Pattern)], attack: Duration) -> Self {
        let refill = |(tspec, _): &(Tspec, Pattern)| tspec.rate.time_for(tspec.burst);
        let pause = sessions.iter().map(refill).max().unwrap_or_default();
        let session = |&(tspec, pattern): &(Tspec, Pattern)| {
            let mut paced = tspec;
            if pattern == Pattern::Smooth {
                // Two packets let it make up for a late timer.
                paced.burst = tspec.burst.min((2 * tspec.max_packet).into());
            }
            Session {
                tspec,
                pattern,
                policer: Policer::new(&paced),
            }
        };
        Self {
            sessions: sessions.iter().map(session).collect(),
            attack,
            round: (attack + pause).max(Duration::from_nanos(1)),
            cursor: 0,
        }
    }

    /// The time from one round's start to the next.
    pub fn round(&self) -> Duration {
        self.round
    }

    /// What may be sent at `now`. Follow it with [`Adversary::charge`].
    pub fn poll(&mut self, now: Time) -> Option<Volley> {
        let count = self.sessions.len();
        let mut order = (0..count).map(|step| (self.cursor + step) % count);
        let session = order.find(|&session| self.due(session, now) <= now)?;
        self.cursor = session;
        Some(self.volley(session, now))
    }

    /// Counts a volley as sent at `at`. A real sender gives the time after its call, so that it
    /// conforms however long that took.
    pub fn charge(&mut self, volley: Volley, at: Time) {
        for _ in 0..volley.count {
            self.sessions[volley.session]
                .policer
                .charge(at, volley.size);
        }
    }

    /// When [`Adversary::poll`] may next have something.
    pub fn next_wake(&self, now: Time) -> Option<Time> {
        (0..self.sessions.len())
            .map(|session| self.due(session, now))
            .min()
    }

    fn round_at(&self, now: Time) -> u32 {
        (u128::from(now.as_nanos()) / self.round.as_nanos()) as u32
    }

    fn pattern(&self, session: usize, now: Time) -> Pattern {
        const BUCKETS: [Pattern; 3] = [Pattern::Largest, Pattern::Smallest, Pattern::Segmented];
        match self.sessions[session].pattern {
            Pattern::Rotating => BUCKETS[self.round_at(now) as usize % BUCKETS.len()],
            fixed => fixed,
        }
    }

    fn size(&self, session: usize, now: Time) -> u32 {
        let tspec = self.sessions[session].tspec;
        match self.pattern(session, now) {
            Pattern::Smallest => tspec.min_packet,
            _ => tspec.max_packet,
        }
    }

    /// What it waits to have tokens for. Sent as each token came, GSO would be single packets.
    fn least_bytes(&self, session: usize, now: Time) -> u32 {
        let tspec = self.sessions[session].tspec;
        let size = self.size(session, now);
        if self.pattern(session, now) != Pattern::Segmented || tspec.peak.is_some() {
            return size;
        }
        let segments = (tspec.burst.get() / 2 / u64::from(size)).clamp(1, GSO_SEGMENTS);
        size * segments as u32
    }

    fn due(&self, session: usize, now: Time) -> Time {
        let policer = &self.sessions[session].policer;
        let earliest = policer.earliest(now, self.least_bytes(session, now));
        let start = Time::ZERO + self.round * self.round_at(now);
        if self.sessions[session].pattern == Pattern::Smooth || earliest < start + self.attack {
            return earliest;
        }
        start + self.round
    }

    fn volley(&self, session: usize, now: Time) -> Volley {
        let size = self.size(session, now);
        let most = match self.pattern(session, now) {
            Pattern::Segmented => (GSO_BYTES / u64::from(size)).clamp(1, GSO_SEGMENTS),
            _ => 1,
        };
        let mut policer = self.sessions[session].policer;
        let count = (0..most).take_while(|_| policer.police(now, size)).count();
        Volley {
            session,
            size,
            count: count as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use intserv::Rate;

    use super::*;

    #[test]
    fn each_round_starts_with_every_full_bucket_and_all_of_it_conforms() {
        let tspec = Tspec {
            burst: 15_000.into(),
            min_packet: 100,
            ..Tspec::new(Rate::from_kbit(1200))
        };
        let sessions = [(tspec, Pattern::Rotating), (tspec, Pattern::Smooth)];
        let mut adversary = Adversary::new(&sessions, Duration::from_millis(100));
        assert_eq!(adversary.round(), Duration::from_millis(200));
        let mut policers = [Policer::new(&tspec); 2];
        let mut openings = [(0, 0); 3];
        let mut smooth = 0;
        let mut now = Time::ZERO;
        while now < Time::from_nanos(600_000_000) {
            while let Some(volley) = adversary.poll(now) {
                adversary.charge(volley, now);
                assert!(
                    (0..volley.count).all(|_| policers[volley.session].police(now, volley.size))
                );
                if volley.session == 1 {
                    smooth += 1;
                } else if now.as_nanos().is_multiple_of(200_000_000) {
                    let (calls, bytes) = &mut openings[adversary.round_at(now) as usize];
                    *calls += 1;
                    *bytes += volley.size * volley.count;
                }
            }
            now = adversary.next_wake(now).unwrap();
        }
        assert_eq!(openings, [(10, 15_000), (150, 15_000), (1, 15_000)]);
        assert_eq!(smooth, 61);
    }
}
