//! Packets that have been read and classified, and are about to be offered to the scheduler.
//!
//! While the next few are read, the processor fetches the state of these packets' sessions.

use std::ops::Range;

use qos_sched::{Header, Scheduler};

/// Room for the largest GSO packet.
const LARGEST_READ: usize = 1 << 17;
/// What may wait before a read. It is small enough to stay in the processor's first cache.
const MOST_BYTES: usize = 1 << 14;
const CACHE_LINE: usize = 64;

struct Arrival {
    header: Header,
    /// Where its bytes are in the buffer.
    place: Range<usize>,
}

pub struct Arrivals {
    buffer: Vec<u8>,
    used: usize,
    waiting: Vec<Arrival>,
}

impl Arrivals {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; MOST_BYTES + LARGEST_READ],
            used: 0,
            waiting: Vec::with_capacity(Scheduler::LOOKAHEAD),
        }
    }

    /// Whether they have to be drained before the next read.
    pub fn is_full(&self) -> bool {
        self.used > MOST_BYTES || self.waiting.len() == Scheduler::LOOKAHEAD
    }

    /// Where to read the next packet to.
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.buffer[self.used..]
    }

    /// Keeps the packet that is at `place` in [`Self::room`].
    pub fn push(&mut self, header: Header, place: Range<usize>) {
        let place = self.used + place.start..self.used + place.end;
        self.used = place.end.next_multiple_of(CACHE_LINE);
        self.waiting.push(Arrival { header, place });
    }

    /// Hands them over in the order of their arrival.
    pub fn drain(&mut self, mut each: impl FnMut(Header, &[u8])) {
        for Arrival { header, place } in self.waiting.drain(..) {
            each(header, &self.buffer[place]);
        }
        self.used = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_of_any_size_come_out_whole_and_in_order() {
        let sizes = [60, 1500, MOST_BYTES - 1700, LARGEST_READ, 70_000];
        let sizes = sizes.into_iter().chain([61; 40]).chain([1500; 40]);
        let sent: Vec<Vec<u8>> = (1..).zip(sizes).map(|(n, size)| vec![n; size]).collect();
        let mut arrivals = Arrivals::new();
        let mut received = Vec::new();
        for packet in &sent {
            arrivals.room()[..packet.len()].copy_from_slice(packet);
            arrivals.push(Header::default(), 0..packet.len());
            if arrivals.is_full() {
                arrivals.drain(|_, bytes| received.push(bytes.to_vec()));
            }
        }
        arrivals.drain(|_, bytes| received.push(bytes.to_vec()));
        assert!(received == sent);
    }
}
