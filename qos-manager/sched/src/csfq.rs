//! Core-stateless fair queueing.
//!
//! An edge labels each packet with its flow's rate over its weight. Every router drops a packet
//! with the probability 1 − share / label, and queues the rest in one FIFO. A reservation's
//! conformant packets have the label 0, and only a full queue drops those.

mod share;

use std::time::Duration;

use intserv::{Flowspec, Policer, Rate, Time};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use share::{Average, FairShare};

use crate::{
    Discipline, Header, Link, Packet, SessionId,
    policy::{self, Role, check_classes, check_limit},
    queue::{Queue, Store},
};

/// The name of the class in which each flow counts by itself.
pub const FLOWS: &str = "flows";
/// An edge tells flows apart by a hash into this many.
const HASHED: usize = 1 << 16;
/// A label is this many times the binary logarithm of a rate in bits a second.
const STEPS: f32 = 1536.0;

fn encode(bps: f32) -> u16 {
    ((bps.log2() * STEPS).round() as u16).max(1)
}

fn decode(label: u16) -> f32 {
    if label == 0 {
        0.0
    } else {
        (f32::from(label) / STEPS).exp2()
    }
}

pub struct Csfq {
    names: Vec<String>,
    /// The weight and the rate of each configured class.
    classes: Vec<(f32, Average)>,
    /// Empty in the core.
    flows: Vec<Average>,
    /// Each session's policer, and the rate of its excess.
    sessions: Vec<(Policer, Average)>,
    /// Trusted packets that have no label count as one flow.
    unlabelled: Average,
    averaging: f32,
    share: FairShare,
    last_hop: bool,
    store: Store,
    queue: Queue,
    limit: u32,
    rng: Xoshiro256PlusPlus,
}

impl Csfq {
    pub fn new(policy: &policy::Csfq, link: &Link, seed: u64) -> Result<Self, String> {
        let is_core = policy.role == Role::Core;
        if is_core && !(policy.class.is_empty() && policy.trust.is_empty()) {
            return Err(
                "a core router trusts every label and has no classes: make it an edge with `trust`"
                    .into(),
            );
        }
        let [window, averaging] = [policy.window, policy.averaging]
            .map(|time| time.unwrap_or(Duration::from_millis(100)));
        if window.min(averaging) < Duration::from_millis(1) {
            return Err("window and averaging must be 1 ms or more".into());
        }
        if policy.trust.len() > policy::Csfq::MAX_TRUSTED {
            return Err(format!(
                "trust may name {} interfaces",
                policy::Csfq::MAX_TRUSTED
            ));
        }
        check_limit(policy.qlimit)?;
        check_classes(
            &policy.class,
            |class| &class.name,
            |_, class| match class.weight {
                Some(weight) if !(0.001..=1000.0).contains(&weight) => {
                    Err("weight must be from 0.001 to 1000".into())
                }
                _ => Ok(()),
            },
        )?;
        let fitting =
            link.bandwidth.bytes_in(Duration::from_millis(50)).get() / u64::from(link.frame);
        let (limit, mut store) = (
            policy.qlimit.unwrap_or(fitting.clamp(64, 8192) as u32),
            Store::default(),
        );
        store.reserve(2 * limit as usize);
        Ok(Self {
            names: policy
                .class
                .iter()
                .map(|class| class.name.clone())
                .chain([FLOWS.into()])
                .collect(),
            classes: policy
                .class
                .iter()
                .map(|class| (class.weight.unwrap_or(1.0) as f32, Average::default()))
                .collect(),
            flows: vec![Average::default(); if is_core { 0 } else { HASHED }],
            sessions: Vec::new(),
            unlabelled: Average::default(),
            averaging: averaging.as_secs_f32(),
            share: FairShare::new(link.bandwidth, policy.estimator, window),
            last_hop: policy.last_hop,
            store,
            queue: Queue::default(),
            limit,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        })
    }
}

impl Discipline for Csfq {
    fn queues(&self) -> Vec<String> {
        self.names.clone()
    }

    fn capacity(&self) -> usize {
        2 * self.limit as usize
    }

    fn sort(&mut self, now: Time, header: &mut Header) {
        let trusted = header.trusted || self.flows.is_empty();
        let session = header
            .session
            .and_then(|id| self.sessions.get_mut(id.index()));
        let (weight, average) = match (session, self.classes.get_mut(usize::from(header.class))) {
            _ if trusted && header.label.is_some() => return,
            _ if trusted => (1.0, &mut self.unlabelled),
            (Some((policer, excess)), _) => {
                header.demoted = header.demoted || !policer.police(now, header.len);
                if !header.demoted {
                    header.label = Some(0);
                    return;
                }
                (1.0, excess)
            }
            (None, Some((weight, average))) => (*weight, average),
            (None, None) => (1.0, &mut self.flows[header.flow as usize % HASHED]),
        };
        header.label = Some(encode(
            average.add(now, header.wire, self.averaging) / weight,
        ));
    }

    fn enqueue(&mut self, now: Time, mut packet: Packet, drops: &mut Vec<Packet>) {
        let (label, share) = (decode(packet.header.label.unwrap_or(0)), self.share.bps());
        let fair = label <= share || self.rng.random::<f32>() * label < share;
        // While the share is still too high, a full queue must not fall on the flows that are
        // well within it.
        let room = if label <= share / 2.0 {
            2 * self.limit
        } else {
            self.limit
        };
        self.share.observe(
            now,
            packet.header.wire,
            label,
            fair,
            &self.queue,
            self.limit,
        );
        if fair && self.queue.len < room {
            packet.header.label = if label > share {
                Some(encode(share))
            } else {
                packet.header.label
            }
            .filter(|_| !self.last_hop);
            return self.store.push(&mut self.queue, packet);
        }
        if fair {
            self.share.overflowed();
        }
        drops.push(packet);
    }

    fn dequeue(&mut self, _: Time, _: &mut Vec<Packet>) -> Option<Packet> {
        self.store.pop(&mut self.queue)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        (!self.queue.is_empty()).then_some(now)
    }

    fn set_session(
        &mut self,
        now: Time,
        id: SessionId,
        flowspec: &Flowspec,
        _: Rate,
        _: usize,
        _: Option<crate::Deadlines>,
    ) {
        let tspec = flowspec.tspec();
        match self.sessions.get_mut(id.index()) {
            Some(session) => session.0.retune(&tspec, now),
            None => self
                .sessions
                .resize(id.index() + 1, (Policer::new(&tspec), Average::default())),
        }
    }
}
