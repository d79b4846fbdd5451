//! What the connections of one user share, so that more connections buy no more of the daemon.

mod groups;
mod pacer;

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use groups::Groups;
use intserv::Rate;
pub use pacer::Pacer;
use tokio::sync::{Mutex, Semaphore};

/// Calls a second.
pub const CALL_RATE: NonZeroU32 = NonZeroU32::new(200).unwrap();
/// Calls under way: a stream of events and one more call, on every connection.
pub const MAX_CALLS: usize = 256;
/// New connections a second. `qos run` may make one for each socket of its program.
const CONNECTION_RATE: NonZeroU32 = NonZeroU32::new(1500).unwrap();
/// How fast we read: 250 kB a second. It bounds the work on HTTP/2 frames that are not calls.
const READ_RATE: Rate = Rate::from_mbit(2);
/// The bytes of answers and events that may wait to be read.
pub const MAX_UNREAD: usize = 4 << 20;
/// After this long, each of the rates above has its whole burst again.
pub const RECOVERY: Duration = Duration::from_secs(1);

/// One user of one socket. The limits are applied to ordinary users alone.
#[derive(Debug)]
pub struct User {
    pub connection_rate: DefaultDirectRateLimiter,
    pub call_rate: DefaultDirectRateLimiter,
    pub calls: Arc<Semaphore>,
    pub reads: Pacer,
    /// Held while a thread works for this user.
    pub turn: Arc<Mutex<()>>,
    pub groups: Groups,
    /// `[access]` has let this user in, so its connections may hold reservations.
    pub permitted: AtomicBool,
    unread: AtomicUsize,
}

impl Default for User {
    fn default() -> Self {
        Self {
            connection_rate: RateLimiter::direct(Quota::per_second(CONNECTION_RATE)),
            call_rate: RateLimiter::direct(Quota::per_second(CALL_RATE)),
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
            reads: Pacer::new(READ_RATE),
            turn: Arc::default(),
            groups: Groups::default(),
            permitted: AtomicBool::new(false),
            unread: AtomicUsize::new(0),
        }
    }
}

impl User {
    /// Counts `bytes` as waiting to be read, unless too many wait already.
    pub fn charge_unread(self: &Arc<Self>, bytes: usize) -> Option<Unread> {
        let before = self.unread.fetch_add(bytes, Relaxed);
        let charge = Unread {
            user: self.clone(),
            bytes,
        };
        (before < MAX_UNREAD).then_some(charge)
    }
}

/// Bytes that count against a user until this is dropped.
#[derive(Debug)]
pub struct Unread {
    user: Arc<User>,
    bytes: usize,
}

impl Drop for Unread {
    fn drop(&mut self) {
        self.user.unread.fetch_sub(self.bytes, Relaxed);
    }
}
