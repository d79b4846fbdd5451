//! Waiting on a descriptor that tokio has no type for.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use tokio::io::{Interest, unix::AsyncFd};

/// Registers `source`, which must own its descriptor, for reading.
pub fn readable<T: AsFd + AsRawFd + 'static>(source: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `source` owns the descriptor and moves into the result, so it stays open as long.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}
