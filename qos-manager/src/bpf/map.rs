//! eBPF maps.

use std::{
    io,
    num::NonZeroUsize,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    ptr::NonNull,
    slice,
    sync::atomic::AtomicU64,
};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::{call, open, pair};

const CREATE: u32 = 0;
const UPDATE: u32 = 2;
const DELETE: u32 = 3;

fn create(kind: u32, key: usize, value: usize, entries: usize, flags: u32) -> io::Result<OwnedFd> {
    // SAFETY: it is given no address.
    unsafe {
        open(
            CREATE,
            &[
                pair(kind, key as u32),
                pair(value as u32, entries as u32),
                pair(flags, 0),
            ],
        )
    }
}

/// Keys of `N` bytes, each with a number.
pub struct HashTable<const N: usize>(OwnedFd);

impl<const N: usize> HashTable<N> {
    pub fn new(entries: usize) -> io::Result<Self> {
        const HASH: u32 = 1;
        const NO_PREALLOC: u32 = 1;
        create(HASH, N, 4, entries, NO_PREALLOC).map(Self)
    }

    /// `None` removes the key.
    pub fn set(&self, key: &[u8; N], value: Option<u32>) -> io::Result<()> {
        let (command, value) = value.as_ref().map_or((DELETE, 0), |value| {
            (UPDATE, std::ptr::from_ref(value) as u64)
        });
        // SAFETY: the key and the value outlive the call, and have the map's sizes.
        unsafe {
            call(
                command,
                &[
                    pair(self.0.as_raw_fd() as u32, 0),
                    key.as_ptr() as u64,
                    value,
                ],
            )
        }
        .map(drop)
    }
}

impl<const N: usize> AsFd for HashTable<N> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Rows of `N` words, which this process and a program both read and write.
pub struct SharedArray<const N: usize> {
    map: OwnedFd,
    start: NonNull<[AtomicU64; N]>,
    rows: usize,
}

// SAFETY: the rows are atomics, and the mapping belongs to no thread.
unsafe impl<const N: usize> Send for SharedArray<N> {}
// SAFETY: as above.
unsafe impl<const N: usize> Sync for SharedArray<N> {}

impl<const N: usize> SharedArray<N> {
    pub fn new(rows: usize) -> io::Result<Self> {
        const ARRAY: u32 = 2;
        const MMAPABLE: u32 = 1 << 10;
        let map = create(ARRAY, 4, 8 * N, rows, MMAPABLE)?;
        let len = NonZeroUsize::new(8 * N * rows).ok_or(io::ErrorKind::InvalidInput)?;
        // SAFETY: a new mapping of the map's own size overlaps nothing.
        let start = unsafe {
            mmap(
                None,
                len,
                ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
                MapFlags::MAP_SHARED,
                &map,
                0,
            )
        }?;
        Ok(Self {
            map,
            start: start.cast(),
            rows,
        })
    }

    pub fn rows(&self) -> &[[AtomicU64; N]] {
        // SAFETY: they are mapped until `drop`, and any bits are a valid atomic.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.rows) }
    }
}

impl<const N: usize> AsFd for SharedArray<N> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

impl<const N: usize> Drop for SharedArray<N> {
    fn drop(&mut self) {
        // SAFETY: no reference to a row outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), 8 * N * self.rows) };
    }
}
