//! Strict priority among classes.

use intserv::Time;

use crate::{
    Discipline, Packet,
    policy::{self, check_classes, check_limit},
    queue::{Queue, Store},
};

const PRIORITIES: usize = 16;

pub struct Priq {
    names: Vec<String>,
    /// Each class's priority and limit.
    classes: Vec<(usize, u32)>,
    store: Store,
    queues: [Queue; PRIORITIES],
}

impl Priq {
    pub fn new(policy: &policy::Priq) -> Result<Self, String> {
        check_classes(
            &policy.class,
            |class| &class.name,
            |at, class| match class.priority {
                16.. => Err("priority must be from 0 to 15".into()),
                own if policy.class[..at].iter().any(|other| other.priority == own) => {
                    Err(format!("another class has priority {own}"))
                }
                _ => check_limit(class.qlimit),
            },
        )?;
        let classes = policy
            .class
            .iter()
            .map(|class| (class.priority.into(), class.qlimit.unwrap_or(64)))
            .collect();
        let names = policy
            .class
            .iter()
            .map(|class| class.name.clone())
            .collect();
        let mut priq = Self {
            names,
            classes,
            store: Store::default(),
            queues: Default::default(),
        };
        priq.store.reserve(priq.capacity());
        Ok(priq)
    }
}

impl Discipline for Priq {
    fn queues(&self) -> Vec<String> {
        self.names.clone()
    }

    fn capacity(&self) -> usize {
        self.classes.iter().map(|class| class.1 as usize).sum()
    }

    fn enqueue(&mut self, _: Time, packet: Packet, drops: &mut Vec<Packet>) {
        let (priority, limit) = self.classes[usize::from(packet.header.class)];
        let queue = &mut self.queues[priority];
        if queue.len < limit {
            self.store.push(queue, packet)
        } else {
            drops.push(packet)
        }
    }

    fn dequeue(&mut self, _: Time, _: &mut Vec<Packet>) -> Option<Packet> {
        self.store
            .pop(self.queues.iter_mut().rfind(|queue| !queue.is_empty())?)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        self.queues
            .iter()
            .any(|queue| !queue.is_empty())
            .then_some(now)
    }
}
