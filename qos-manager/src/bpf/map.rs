//! An eBPF array in this process's memory, so that using it takes no system call.

use std::{io, num::NonZeroUsize, ops::Deref, os::fd::AsFd, ptr::NonNull, slice};

use aya::maps::Map;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::{Error, Object};

/// An element that a program may write while this process reads it.
///
/// # Safety
/// The type must be `repr(C)`, and have only atomic integers in it.
pub unsafe trait Shared: Sync {}

/// The elements of a map that was made with `BPF_F_MMAPABLE`. The mapping keeps the map.
pub struct SharedArray<T> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: the elements are atomics, and the mapping belongs to no thread.
unsafe impl<T: Shared> Send for SharedArray<T> {}
// SAFETY: as above.
unsafe impl<T: Shared> Sync for SharedArray<T> {}

impl<T: Shared> SharedArray<T> {
    /// Maps the array `name`, which must have `len` elements of `T`'s size.
    pub fn take(object: &mut Object, name: &'static str, len: usize) -> Result<Self, Error> {
        // The kernel pads each element to 8 bytes.
        const { assert!(size_of::<T>().is_multiple_of(8)) };
        let Map::Array(map) = object.take_map(name)? else {
            return Err(Error::Mismatch(name));
        };
        let info = map.info()?;
        if info.value_size() as usize != size_of::<T>() || info.max_entries() as usize != len {
            return Err(Error::Mismatch(name));
        }
        let size = NonZeroUsize::new(len * size_of::<T>()).ok_or(Error::Mismatch(name))?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping of the map's own size overlaps nothing.
        let start = unsafe {
            mmap(
                None,
                size,
                access,
                MapFlags::MAP_SHARED,
                map.fd().as_fd(),
                0,
            )
        };
        Ok(Self {
            start: start.map_err(io::Error::from)?.cast(),
            len,
        })
    }
}

impl<T: Shared> Deref for SharedArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: they are mapped until `drop`, and any bits are a valid atomic.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for SharedArray<T> {
    fn drop(&mut self) {
        // SAFETY: no reference to an element outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), self.len * size_of::<T>()) };
    }
}
