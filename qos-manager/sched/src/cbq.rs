//! Class-based queueing.
//!
//! Each class has a token bucket that counts bytes, in place of the original's estimate of idle
//! time, which depended on packet sizes and timer ticks. The next packet is paid for by the
//! lowest class in the tree that has tokens and something to send: a leaf for itself, or an
//! ancestor for a descendant that may borrow. So an agency's spare bandwidth goes to its own
//! classes before anybody else's. At each step, priority decides and then round robin.

mod red;
mod ring;
mod tree;

use intserv::{Flowspec, Rate, Time};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use red::Red;
use ring::{Members, Rings};

use crate::{
    Discipline, Header, Link, Packet, SessionId,
    calendar::Calendar,
    discipline::Pace,
    policy,
    queue::{Queue, Store},
};

pub const LEVELS: usize = 8;

struct Class {
    parent: Option<usize>,
    /// 0 for a leaf.
    level: usize,
    priority: u8,
    borrows: bool,
    /// The configured class that it stands for has `borrow`, so `efficient` may choose it. The
    /// leaves that we add always borrow from that class, which does not let them go beyond it.
    may_exceed: bool,
    /// The bytes of a turn; 0 is one packet.
    quantum: i64,
    pace: Pace,
    queue: Queue,
    limit: u32,
    red: Option<Red>,
    /// Its children that have something to send and may borrow.
    borrowers: Rings,
}

pub struct Cbq {
    names: Vec<String>,
    link: Link,
    classes: Vec<Class>,
    /// The leaf that holds the packets of each configured class.
    leaves: Vec<usize>,
    /// The class that sessions become leaves of, and where those leaves start.
    admission: Option<usize>,
    first_session: usize,
    capacity: usize,
    /// Bytes of quantum for each bit a second.
    quantum_scale: f64,
    /// At each level: the classes that have tokens and something to send.
    payers: [Rings; LEVELS],
    paying: Members,
    borrowing: Members,
    /// With `efficient`: the leaves that have something to send and may exceed their share.
    waiting: Option<(Rings, Members)>,
    /// Classes that have something to send and no tokens, by when they will.
    starved: Calendar,
    store: Store,
    rng: Xoshiro256PlusPlus,
}

impl Cbq {
    pub fn new(policy: &policy::Cbq, link: &Link, seed: u64) -> Result<Self, String> {
        let (classes, leaves, quantum_scale) = tree::build(policy, link)?;
        let mut cbq = Self {
            names: policy
                .class
                .iter()
                .map(|class| class.name.clone())
                .collect(),
            link: *link,
            admission: policy.class.iter().position(|class| class.admission),
            first_session: classes.len(),
            capacity: classes.iter().map(|class| class.limit as usize).sum(),
            classes,
            leaves,
            quantum_scale,
            payers: Default::default(),
            paying: Members::default(),
            borrowing: Members::default(),
            waiting: policy.efficient.then(Default::default),
            starved: Calendar::new(),
            store: Store::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        };
        cbq.grow();
        cbq.store.reserve(cbq.capacity.min(1 << 18));
        Ok(cbq)
    }

    fn grow(&mut self) {
        let count = self.classes.len();
        let waiting = self.waiting.as_mut().map(|waiting| &mut waiting.1);
        [&mut self.paying, &mut self.borrowing]
            .into_iter()
            .chain(waiting)
            .for_each(|members| members.grow(count));
        self.starved.grow(count);
    }

    /// Puts a class, and then its ancestors, in the rings that they now belong in.
    fn update(&mut self, now: Time, leaf: usize) {
        let mut next = Some(leaf);
        while let Some(at) = next {
            let class = &self.classes[at];
            let wants = if class.level == 0 {
                (!class.queue.is_empty()).then_some(class.priority)
            } else {
                class.borrowers.highest()
            };
            let (ready, borrows) = (class.pace.ready(), class.borrows);
            next = class.parent;
            self.paying.place(
                &mut self.payers[class.level],
                at,
                wants.filter(|_| ready <= now),
            );
            if wants.is_some() && ready > now && !self.starved.contains(at) {
                self.starved.insert(at, ready);
            }
            if let Some((rings, members)) = self.waiting.as_mut().filter(|_| class.level == 0) {
                members.place(rings, at, wants.filter(|_| class.may_exceed));
            }
            if let Some(parent) = next {
                self.borrowing.place(
                    &mut self.classes[parent].borrowers,
                    at,
                    wants.filter(|_| borrows),
                );
            }
        }
    }

    /// The leaf that sends next, and the class that pays for it.
    fn choose(&mut self) -> Option<(usize, Option<usize>)> {
        let Some(level) = self
            .payers
            .iter()
            .position(|rings| rings.highest().is_some())
        else {
            let (rings, members) = self.waiting.as_mut()?;
            return Some((members.turn(rings, |at| self.classes[at].quantum)?, None));
        };
        let payer = self
            .paying
            .turn(&mut self.payers[level], |at| self.classes[at].quantum)?;
        let mut at = payer;
        while self.classes[at].level > 0 {
            let mut rings = self.classes[at].borrowers;
            let child = self
                .borrowing
                .turn(&mut rings, |at| self.classes[at].quantum)?;
            (self.classes[at].borrowers, at) = (rings, child);
        }
        Some((at, Some(payer)))
    }

    fn leaf(&self, header: &Header) -> usize {
        match header
            .session
            .filter(|_| self.admission.is_some() && !header.demoted)
        {
            Some(id) => self.first_session + id.index(),
            None => self.leaves[usize::from(header.class)],
        }
    }
}

impl Discipline for Cbq {
    fn queues(&self) -> Vec<String> {
        self.names.clone()
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn sort(&mut self, _: Time, header: &mut Header) {
        if let Some(class) = self
            .admission
            .filter(|_| header.session.is_some() && !header.demoted)
        {
            header.class = class as u16;
        }
    }

    fn enqueue(&mut self, now: Time, mut packet: Packet, drops: &mut Vec<Packet>) {
        let at = self.leaf(&packet.header);
        let class = &mut self.classes[at];
        let early = class
            .red
            .as_mut()
            .is_some_and(|red| red.drops(now, class.queue.len, &mut packet.header, &mut self.rng));
        if early || class.queue.len >= class.limit {
            return drops.push(packet);
        }
        self.store.push(&mut class.queue, packet);
        if class.queue.len == 1 {
            self.update(now, at);
        }
    }

    fn dequeue(&mut self, now: Time, _: &mut Vec<Packet>) -> Option<Packet> {
        while let Some(at) = self.starved.pop(now) {
            self.update(now, at);
        }
        let (leaf, payer) = self.choose()?;
        let mut packet = self.store.pop(&mut self.classes[leaf].queue)?;
        let bytes = packet.header.wire;
        packet.header.demoted |= leaf >= self.first_session && payer != Some(leaf);
        let (mut next, mut paid) = (payer.map(|_| leaf), false);
        while let Some(at) = next {
            if Some(at) == payer {
                self.paying.spend(at, bytes);
                paid = true;
            }
            if paid {
                self.classes[at].pace.charge(now, bytes)
            } else {
                self.borrowing.spend(at, bytes)
            }
            next = self.classes[at].parent;
        }
        if let Some((_, members)) = self.waiting.as_mut().filter(|_| payer.is_none()) {
            members.spend(leaf, bytes);
        }
        self.update(now, leaf);
        Some(packet)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        let ready = self
            .payers
            .iter()
            .chain(self.waiting.as_ref().map(|waiting| &waiting.0));
        if ready.into_iter().any(|rings| rings.highest().is_some()) {
            Some(now)
        } else {
            self.starved.due()
        }
    }

    /// A session is a leaf with the reserved rate, which borrows for its excess.
    fn set_session(
        &mut self,
        now: Time,
        id: SessionId,
        flowspec: &Flowspec,
        link_rate: Rate,
        buffers: usize,
        _: Option<crate::Deadlines>,
    ) {
        let Some(parent) = self.admission else {
            return;
        };
        let (at, priority) = (
            self.first_session + id.index(),
            self.classes[parent].priority,
        );
        while self.classes.len() <= at {
            self.classes.push(Class {
                may_exceed: self.classes[parent].may_exceed,
                ..Class::leaf(parent, priority, Rate::ZERO, &self.link)
            });
        }
        self.grow();
        let class = &mut self.classes[at];
        if class.limit == 0 {
            class.pace = Pace::default();
        }
        class.pace.set(link_rate, flowspec.tspec().burst);
        (class.limit, class.quantum) = (
            u32::try_from(buffers).unwrap_or(u32::MAX),
            tree::quantum(link_rate, self.quantum_scale),
        );
        self.starved.remove(at);
        self.update(now, at);
    }

    fn end_session(&mut self, _: Time, id: SessionId) {
        let at = self.first_session + id.index();
        if let Some(class) = self
            .classes
            .get_mut(at)
            .filter(|_| self.admission.is_some())
        {
            class.pace.set(Rate::from_kbit(8), 0u32.into());
            class.limit = 0;
        }
    }
}
