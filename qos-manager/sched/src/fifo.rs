//! One queue that drops at its tail: the baseline.

use intserv::Time;

use crate::{
    Discipline, Header, Packet,
    queue::{Queue, Store},
};

/// First in, first out.
#[derive(Debug)]
pub struct Fifo {
    store: Store,
    queue: Queue,
    limit: u32,
}

impl Fifo {
    /// A queue of `limit` packets.
    pub fn new(limit: u32) -> Self {
        let mut store = Store::default();
        store.reserve(limit as usize);
        Self {
            store,
            queue: Queue::default(),
            limit,
        }
    }
}

impl Discipline for Fifo {
    fn queues(&self) -> Vec<String> {
        vec!["fifo".into()]
    }

    fn capacity(&self) -> usize {
        self.limit as usize
    }

    fn sort(&mut self, _: Time, header: &mut Header) {
        header.class = 0;
    }

    fn enqueue(&mut self, _: Time, packet: Packet, drops: &mut Vec<Packet>) {
        if self.queue.len < self.limit {
            self.store.push(&mut self.queue, packet)
        } else {
            drops.push(packet)
        }
    }

    fn dequeue(&mut self, _: Time, _: &mut Vec<Packet>) -> Option<Packet> {
        self.store.pop(&mut self.queue)
    }

    fn next_wake(&self, now: Time) -> Option<Time> {
        (!self.queue.is_empty()).then_some(now)
    }
}
