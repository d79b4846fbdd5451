//! A first-in, first-out queue that is served at some rate: a modem's, or our own.

use std::collections::VecDeque;

use crate::world::Packet;

#[derive(Default)]
pub struct Fifo {
    packets: VecDeque<Packet>,
    bytes: f64,
    credit: f64,
}

impl Fifo {
    /// Drops `packet` if it would take the queue above `limit` bytes.
    pub fn push(&mut self, packet: Packet, limit: f64) {
        if self.bytes + packet.size <= limit {
            self.bytes += packet.size;
            self.packets.push_back(packet);
        }
    }

    /// Charges for a packet that has gone ahead of the queue.
    pub fn charge(&mut self, bytes: f64) {
        self.credit -= bytes;
    }

    /// The packets that leave when it may send `bytes` more. It saves nothing up while empty.
    pub fn serve(&mut self, bytes: f64) -> Vec<Packet> {
        self.credit += bytes;
        let mut served = Vec::new();
        while let Some(packet) = self.packets.pop_front_if(|first| first.size <= self.credit) {
            self.credit -= packet.size;
            self.bytes -= packet.size;
            served.push(packet);
        }
        if self.packets.is_empty() {
            self.credit = self.credit.min(0.0);
        }
        served
    }
}
