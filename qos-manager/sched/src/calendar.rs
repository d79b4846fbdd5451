//! Numbers ordered by time, at a cost that does not depend on how many there are: a ring of
//! short buckets, with three levels of bitmap to find the first one in use.

use std::time::Duration;

use intserv::Time;

use crate::cache;

const SHIFT: u32 = 16;
/// About 17 s of buckets. A time beyond that counts as the last of them.
const BUCKETS: u64 = 1 << 18;
const NONE: u32 = 0;

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    /// Numbers plus one, in a circle; `NONE` if it is not in the calendar.
    next: u32,
    previous: u32,
    bucket: u32,
}

#[derive(Debug)]
pub struct Calendar {
    heads: Vec<u32>,
    bits: [Vec<u64>; 3],
    entries: Vec<Entry>,
    /// No entry is before the one, or after the other.
    first: u64,
    last: u64,
    len: usize,
}

impl Calendar {
    /// Times within one grain are in the order of their adding.
    pub const GRAIN: Duration = Duration::from_nanos(1 << SHIFT);

    pub fn new() -> Self {
        let bits = [BUCKETS >> 6, BUCKETS >> 12, 1].map(|words| vec![0; words as usize]);
        Self {
            heads: vec![NONE; BUCKETS as usize],
            bits,
            entries: Vec::new(),
            first: 0,
            last: 0,
            len: 0,
        }
    }

    /// Makes room for the numbers up to `number`.
    pub fn grow(&mut self, number: usize) {
        if self.entries.len() < number + 2 {
            self.entries.resize(number + 2, Entry::default());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn contains(&self, number: usize) -> bool {
        self.entries[number + 1].next != NONE
    }

    pub fn prefetch(&self, number: usize) {
        cache::prefetch(&self.entries[number + 1], size_of::<Entry>());
    }

    /// `number` must not be in it.
    pub fn insert(&mut self, number: usize, time: Time) {
        let wanted = time.as_nanos() >> SHIFT;
        if self.len == 0 {
            (self.first, self.last) = (wanted, wanted);
        } else if wanted + BUCKETS <= self.last {
            self.pull_in(wanted + BUCKETS - 1);
        }
        let tick = wanted.min(self.first + BUCKETS - 1);
        (self.first, self.last) = (self.first.min(tick), self.last.max(tick));
        self.link(number as u32 + 1, (tick % BUCKETS) as usize);
    }

    /// Moves what is after the tick `end` to it.
    #[cold]
    fn pull_in(&mut self, end: u64) {
        // Those taken out form a list through `previous`, from the spare entry 0.
        let mut tail = NONE;
        let mut tick = (end + 1).max(self.first);
        while let Some(found) = self.next_tick(tick).filter(|&found| found <= self.last) {
            let number = self.heads[(found % BUCKETS) as usize];
            self.remove(number as usize - 1);
            self.entries[tail as usize].previous = number;
            tail = number;
            tick = found;
        }
        (self.first, self.last) = (self.first.min(end), end);
        let mut number = std::mem::take(&mut self.entries[0].previous);
        while number != NONE {
            let following = self.entries[number as usize].previous;
            self.link(number, (end % BUCKETS) as usize);
            number = following;
        }
    }

    fn link(&mut self, own: u32, bucket: usize) {
        let (next, previous) = match self.heads[bucket] {
            NONE => {
                self.heads[bucket] = own;
                for (level, words) in self.bits.iter_mut().enumerate() {
                    words[bucket >> (6 * level + 6)] |= 1 << (bucket >> (6 * level) & 63);
                }
                (own, own)
            }
            head => (head, self.entries[head as usize].previous),
        };
        self.entries[own as usize] = Entry {
            next,
            previous,
            bucket: bucket as u32,
        };
        self.entries[previous as usize].next = own;
        self.entries[next as usize].previous = own;
        self.len += 1;
    }

    pub fn remove(&mut self, number: usize) {
        let own = number as u32 + 1;
        let Entry {
            next,
            previous,
            bucket,
        } = std::mem::take(&mut self.entries[own as usize]);
        let bucket = bucket as usize;
        if next == NONE {
            return;
        }
        self.len -= 1;
        if next != own {
            self.entries[previous as usize].next = next;
            self.entries[next as usize].previous = previous;
            if self.heads[bucket] == own {
                self.heads[bucket] = next;
            }
            return;
        }
        self.heads[bucket] = NONE;
        for (level, words) in self.bits.iter_mut().enumerate() {
            let word = &mut words[bucket >> (6 * level + 6)];
            *word &= !(1 << (bucket >> (6 * level) & 63));
            if *word != 0 {
                break;
            }
        }
    }

    /// The first set bit of a level from `from` on.
    fn find(&self, level: usize, from: usize) -> Option<usize> {
        let words = self.bits.get(level)?;
        match words.get(from >> 6)? >> (from & 63) {
            0 => self
                .find(level + 1, (from >> 6) + 1)
                .map(|word| word << 6 | words[word].trailing_zeros() as usize),
            rest => Some(from + rest.trailing_zeros() as usize),
        }
    }

    fn next_tick(&self, from: u64) -> Option<u64> {
        let start = from % BUCKETS;
        let bucket = self.find(0, start as usize).or_else(|| self.find(0, 0))? as u64;
        Some(from + (bucket + BUCKETS - start) % BUCKETS)
    }

    /// The end of the first bucket in use.
    pub fn due(&self) -> Option<Time> {
        let tick = (self.len > 0).then(|| self.next_tick(self.first))??;
        Some(Time::from_nanos((tick + 1) << SHIFT))
    }

    /// Removes the first number, if its bucket has ended by `limit`.
    pub fn pop(&mut self, limit: Time) -> Option<usize> {
        self.first = (self.len > 0).then(|| self.next_tick(self.first))??;
        if (self.first + 1) << SHIFT > limit.as_nanos() {
            return None;
        }
        let number = self.heads[(self.first % BUCKETS) as usize] as usize - 1;
        self.remove(number);
        Some(number)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_gives_the_earliest_and_loses_nothing(far: bool, steps in vec((0..20usize, 0..1u64 << 40, 0..3u8), 1..200)) {
            let (mut calendar, mut model) = (Calendar::new(), BTreeMap::new());
            calendar.grow(20);
            for (number, time, action) in steps {
                let time = if far { time } else { (1 << 36) - (1 << 32) + time % (1 << 33) };
                calendar.remove(number);
                model.remove(&number);
                if action > 0 {
                    calendar.insert(number, Time::from_nanos(time));
                    model.insert(number, time >> SHIFT);
                } else if let Some(popped) = calendar.pop(Time::MAX) {
                    // Beyond the ring, times are cut short, but never made later.
                    let tick = model.remove(&popped).unwrap();
                    prop_assert!(far || model.values().all(|&other| other >= tick));
                }
                prop_assert_eq!(calendar.len, model.len());
                let earliest = model.values().min().map(|tick| Time::from_nanos((tick + 1) << SHIFT));
                prop_assert!(calendar.due() <= earliest);
            }
        }
    }
}
