//! Buffers that are allocated once and used again.

/// A fixed number of buffers of one size.
#[derive(Debug, Default)]
pub struct Pool {
    free: Vec<Box<[u8]>>,
    count: usize,
    size: usize,
    /// Buffers that are in use, those of an earlier size included.
    out: usize,
    /// The most that may be in use: `count`, or more for a while after the pool has shrunk.
    limit: usize,
    /// The buffers that must come back before the limit is `count` again.
    inherited: usize,
}

impl Pool {
    /// Allocates them all. That takes a while, so do it away from the packets' path.
    pub fn new(count: usize, size: usize) -> Self {
        Self {
            free: (0..count).map(|_| vec![0; size].into()).collect(),
            count,
            size,
            out: 0,
            limit: count,
            inherited: 0,
        }
    }

    /// The number of buffers.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Those in use.
    pub fn in_use(&self) -> usize {
        self.out
    }

    pub(crate) fn fits(&self, len: usize) -> bool {
        len <= self.size && self.count > 0
    }

    pub(crate) fn has_free(&self) -> bool {
        self.out < self.limit && !self.free.is_empty()
    }

    pub(crate) fn take(&mut self) -> Option<Box<[u8]>> {
        let buffer = self.free.pop_if(|_| self.out < self.limit)?;
        self.out += 1;
        Some(buffer)
    }

    /// Counts one more buffer as in use, if there is room, for a packet that has another pool's.
    pub(crate) fn book(&mut self) -> bool {
        let has_room = self.out < self.limit;
        self.out += usize::from(has_room);
        has_room
    }

    /// Undoes [`Self::book`].
    pub(crate) fn unbook(&mut self) {
        self.out -= 1;
        self.inherited = self.inherited.saturating_sub(1);
        if self.inherited == 0 {
            self.limit = self.count;
        }
    }

    pub(crate) fn give(&mut self, buffer: Box<[u8]>) {
        self.unbook();
        if buffer.len() == self.size && self.free.len() < self.count {
            self.free.push(buffer);
        }
    }

    /// Takes on the buffers of `new`, and returns the old free ones. Packets keep their buffers.
    /// Until they have left, a smaller pool has the old one's limit, so that they crowd nothing out.
    pub(crate) fn replace(&mut self, new: Self) -> Self {
        let out = self.out;
        let limit = match out {
            0 => new.count,
            _ => new.count.max(self.limit),
        };
        let new = Self {
            out,
            limit,
            inherited: out,
            ..new
        };
        std::mem::replace(self, new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(pool: &mut Pool) -> Vec<Box<[u8]>> {
        std::iter::from_fn(|| pool.take()).collect()
    }

    #[test]
    fn a_pool_that_shrinks_has_room_while_its_backlog_leaves_and_never_more_than_it_had() {
        let mut pool = Pool::new(10, 1);
        let backlog: Vec<_> = (0..6).filter_map(|_| pool.take()).collect();
        let mut later = Vec::new();
        for expected in [3, 1, 0] {
            pool.replace(Pool::new(3, 1));
            let taken = take_all(&mut pool);
            assert_eq!(taken.len(), expected);
            later.extend(taken);
        }
        backlog
            .into_iter()
            .chain(later)
            .for_each(|one| pool.give(one));
        assert_eq!(take_all(&mut pool).len(), 3);
    }
}
