//! FIFO queues that share one store, so that a thousand empty ones take no room.

use crate::Packet;

const END: u32 = u32::MAX;

#[derive(Debug)]
struct Node {
    packet: Option<Packet>,
    next: u32,
    previous: u32,
}

/// A queue of packets in a [`Store`].
#[derive(Debug, Clone, Copy)]
pub struct Queue {
    head: u32,
    tail: u32,
    pub len: u32,
    /// On the link.
    pub bytes: u64,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            head: END,
            tail: END,
            len: 0,
            bytes: 0,
        }
    }
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

#[derive(Debug, Default)]
pub struct Store {
    nodes: Vec<Node>,
    free: Vec<u32>,
}

impl Store {
    /// Makes room for this many packets in all, so that queueing them allocates nothing.
    pub fn reserve(&mut self, packets: usize) {
        self.nodes.reserve(packets.saturating_sub(self.nodes.len()));
        self.free.reserve(packets.saturating_sub(self.free.len()));
    }

    pub fn push(&mut self, queue: &mut Queue, packet: Packet) {
        queue.len += 1;
        queue.bytes += u64::from(packet.header.wire);
        let node = Node {
            packet: Some(packet),
            next: END,
            previous: queue.tail,
        };
        let at = self.free.pop().unwrap_or(self.nodes.len() as u32);
        match self.nodes.get_mut(at as usize) {
            Some(place) => *place = node,
            None => self.nodes.push(node),
        }
        match std::mem::replace(&mut queue.tail, at) {
            END => queue.head = at,
            tail => self.nodes[tail as usize].next = at,
        }
    }

    pub fn front(&self, queue: &Queue) -> Option<&Packet> {
        self.nodes.get(queue.head as usize)?.packet.as_ref()
    }

    pub fn pop(&mut self, queue: &mut Queue) -> Option<Packet> {
        self.take(queue, queue.head)
    }

    pub fn pop_back(&mut self, queue: &mut Queue) -> Option<Packet> {
        self.take(queue, queue.tail)
    }

    /// `at` is the head or the tail.
    fn take(&mut self, queue: &mut Queue, at: u32) -> Option<Packet> {
        let node = self.nodes.get_mut(at as usize)?;
        let packet = node.packet.take()?;
        if queue.len == 1 {
            (queue.head, queue.tail) = (END, END);
        } else if at == queue.head {
            queue.head = node.next;
        } else {
            queue.tail = node.previous;
        }
        queue.len -= 1;
        queue.bytes -= u64::from(packet.header.wire);
        self.free.push(at);
        Some(packet)
    }
}
