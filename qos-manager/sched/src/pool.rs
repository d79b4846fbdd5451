//! Buffers that are allocated once and used again.

/// A fixed number of buffers of one size.
#[derive(Debug, Default)]
pub struct Pool {
    free: Vec<Box<[u8]>>,
    count: usize,
    size: usize,
    /// Buffers that are in use, those of an earlier size included.
    out: usize,
}

impl Pool {
    /// Allocates them all. That takes a while, so do it away from the packets' path.
    pub fn new(count: usize, size: usize) -> Self {
        Self {
            free: (0..count).map(|_| vec![0; size].into()).collect(),
            count,
            size,
            out: 0,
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

    pub(crate) fn take(&mut self) -> Option<Box<[u8]>> {
        let buffer = self.free.pop_if(|_| self.out < self.count)?;
        self.out += 1;
        Some(buffer)
    }

    pub(crate) fn give(&mut self, buffer: Box<[u8]>) {
        self.out -= 1;
        if buffer.len() == self.size && self.free.len() < self.count {
            self.free.push(buffer);
        }
    }

    /// Takes on the buffers of `new`, and returns the old free ones. Packets keep their buffers,
    /// and count against the new number until they leave.
    pub(crate) fn replace(&mut self, new: Self) -> Self {
        let out = self.out;
        std::mem::replace(self, Self { out, ..new })
    }
}
