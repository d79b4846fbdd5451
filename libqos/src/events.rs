//! A queue of events that can be waited for in any way.

use std::{
    collections::VecDeque,
    io::{self, Read, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::UnixStream,
    },
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::sync::Notify;

const CAPACITY: usize = 4096;

/// The events that have not been read. Past 4096, the oldest are dropped.
///
/// Its descriptor is readable exactly while there is one.
#[derive(Debug)]
pub struct Events<T> {
    queue: Mutex<VecDeque<T>>,
    blocked: Condvar,
    awaited: Notify,
    /// Holds one byte while the queue has anything.
    bell: (UnixStream, UnixStream),
}

impl<T> Events<T> {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            queue: Mutex::default(),
            blocked: Condvar::new(),
            awaited: Notify::new(),
            bell: UnixStream::pair()?,
        })
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, event: T) {
        let mut queue = self.lock();
        match queue.len() {
            0 => drop((&self.bell.1).write(&[0])),
            CAPACITY => drop(queue.pop_front()),
            _ => {}
        }
        queue.push_back(event);
        self.blocked.notify_one();
        self.awaited.notify_one();
    }

    /// The next event, if there is one within `timeout`. Zero does not wait.
    pub fn next_within(&self, timeout: Duration) -> Option<T> {
        let waited = self
            .blocked
            .wait_timeout_while(self.lock(), timeout, |queue| queue.is_empty());
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        let event = queue.pop_front()?;
        if queue.is_empty() {
            let _ = (&self.bell.0).read(&mut [0]);
        }
        Some(event)
    }

    /// Waits for the next event, under any async runtime. Dropping the future loses none.
    pub async fn next(&self) -> T {
        loop {
            let pushed = self.awaited.notified();
            match self.next_within(Duration::ZERO) {
                Some(event) => return event,
                None => pushed.await,
            }
        }
    }
}

impl<T> AsFd for Events<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.0.as_fd()
    }
}
