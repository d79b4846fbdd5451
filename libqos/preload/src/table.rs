//! What is known about each descriptor. An entry is filled in at its first use, so it does not
//! matter how the descriptor came to be.

use std::{
    net::{IpAddr, SocketAddr},
    sync::atomic::{AtomicI32, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use intserv::Time;
use libc::c_int;
use qos_shape::{
    Gate, Observer, Sizes,
    sys::{self, Description},
};

use crate::{
    epoll::Registration,
    run::{self, Run},
};

/// Higher descriptors are left to the engine. Pages of the table that are not used take no memory.
pub const LIMIT: usize = 1 << 16;

const UNKNOWN: u8 = 0;
/// A file, a pipe, a Unix socket, or a connection that is not covered.
const OTHER: u8 = 1;
const CONNECTED: u8 = 2;
/// UDP with no peer, or with one that is not covered.
const UNCONNECTED: u8 = 3;

/// This many refusals in a row, each soon after the last, are a program that spins.
const SPIN: (u8, Duration) = (8, Duration::from_micros(500));

pub struct Entry {
    kind: AtomicU8,
    /// The program waits for it with a poll or select that we see.
    pub polled: AtomicU8,
    refusals: AtomicU8,
    sizes: AtomicU32,
    cookie: AtomicU64,
    /// A digest of the last destination that was named, and in the lowest bit whether it is covered.
    destination: AtomicU64,
    refused_at: AtomicU64,
    pub registration: Registration,
}

// All zeros is a valid entry, and keeps the table out of the file.
static TABLE: [Entry; LIMIT] = unsafe { std::mem::zeroed() };
static HIGHEST: AtomicI32 = AtomicI32::new(-1);

#[inline]
pub fn entry(fd: c_int) -> Option<&'static Entry> {
    TABLE.get(usize::try_from(fd).ok()?)
}

/// The entry of `fd`, which is about to hold something.
pub fn use_entry(fd: c_int) -> Option<&'static Entry> {
    entry(fd).inspect(|_| {
        HIGHEST.fetch_max(fd, Relaxed);
    })
}

/// Each entry that may hold something.
pub fn entries() -> impl Iterator<Item = (c_int, &'static Entry)> {
    (0..=HIGHEST.load(Relaxed)).zip(&TABLE)
}

/// The descriptor has been closed, or is new.
pub fn forget(fd: c_int) {
    let Some(entry) = entry(fd) else {
        return;
    };
    if entry.kind.load(Relaxed) != UNKNOWN {
        entry.kind.store(UNKNOWN, Relaxed);
    }
    if (entry.polled.load(Relaxed) != 0 || entry.registration.is_used()) && !run::borrows_memory() {
        entry.polled.store(0, Relaxed);
        entry.registration.clear(fd);
    }
}

/// The socket has a new peer.
pub fn reconsider(fd: c_int) {
    entry(fd).inspect(|entry| entry.kind.store(UNKNOWN, Relaxed));
}

fn digest(to: SocketAddr) -> u64 {
    let ip = match to.ip() {
        IpAddr::V4(ip) => u64::from(ip.to_bits()),
        IpAddr::V6(ip) => {
            (ip.to_bits() as u64)
                ^ ((ip.to_bits() >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        }
    };
    (ip.wrapping_mul(0x1_0001_0001) ^ u64::from(to.port()) << 47) << 2 | 2
}

/// A socket whose sends are shaped.
#[derive(Clone, Copy)]
pub struct Shaped {
    pub gate: Gate<'static>,
    pub entry: &'static Entry,
}

impl Shaped {
    /// `None` if what `fd` sends, to `to` or to its peer, passes straight through.
    #[inline]
    pub fn find(fd: c_int, to: Option<SocketAddr>) -> Option<Self> {
        let (run, entry) = (run::current()?, entry(fd)?);
        let kind = match entry.kind.load(Relaxed) {
            UNKNOWN => entry.classify(run, fd),
            known => known,
        };
        let covered = match (kind, to) {
            (CONNECTED, _) if to.is_none() || entry.sizes().is_stream() => true,
            (CONNECTED | UNCONNECTED, Some(to)) => match entry.destination.load(Relaxed) {
                last if last & !1 == digest(to) => last & 1 == 1,
                _ => entry.consider(run, fd, to),
            },
            _ => false,
        };
        covered.then(|| Self::new(run, entry, fd))
    }

    /// The same for a wait, in which the destination is taken to be the last one.
    pub fn waited_for(fd: c_int) -> Option<Self> {
        let (run, entry) = (run::current()?, entry(fd)?);
        let last =
            entry.kind.load(Relaxed) == UNCONNECTED && entry.destination.load(Relaxed) & 1 == 1;
        if last {
            Some(Self::new(run, entry, fd))
        } else {
            Self::find(fd, None)
        }
    }

    #[inline]
    fn new(run: &'static Run, entry: &'static Entry, fd: c_int) -> Self {
        Self {
            gate: Gate {
                page: &run.page,
                fd,
                sizes: entry.sizes(),
                shaping: run.ticket.shaping,
            },
            entry,
        }
    }

    /// How long it is to count as not writable.
    pub fn closed_for(&self) -> Option<Duration> {
        let Gate {
            page,
            sizes,
            shaping,
            ..
        } = self.gate;
        page.closed_for(sys::now(), sizes, shaping)
            .filter(|_| self.is_current())
    }
}

impl Entry {
    #[inline]
    fn sizes(&self) -> Sizes {
        let both = self.sizes.load(Relaxed);
        Sizes {
            headers: both as u16,
            segment: (both >> 16) as u16,
        }
    }

    fn set_sizes(&self, sizes: Sizes) {
        self.sizes.store(
            u32::from(sizes.segment) << 16 | u32::from(sizes.headers),
            Relaxed,
        );
    }

    #[cold]
    fn classify(&self, run: &Run, fd: c_int) -> u8 {
        let saved = sys::errno();
        use_entry(fd);
        let kind = Description::of(fd).map_or(OTHER, |socket| {
            let sizes = socket.sizes(socket.peer);
            self.set_sizes(sizes);
            self.cookie.store(sys::cookie(fd).unwrap_or(0), Relaxed);
            self.destination.store(0, Relaxed);
            match socket.peer.map(|peer| run.covers(&socket, peer)) {
                _ if !sizes.is_stream() && socket.peer.is_none() => UNCONNECTED,
                Some(true) if sizes.is_stream() && !is_established(fd) => UNKNOWN,
                Some(true) => CONNECTED,
                Some(false) if !sizes.is_stream() => UNCONNECTED,
                Some(false) => OTHER,
                None => UNKNOWN,
            }
        });
        self.kind.store(kind, Relaxed);
        sys::set_errno(saved);
        kind
    }

    #[cold]
    fn consider(&self, run: &Run, fd: c_int, to: SocketAddr) -> bool {
        let saved = sys::errno();
        let socket = Description::of(fd).filter(|socket| run.covers(socket, to));
        self.destination
            .store(digest(to) | u64::from(socket.is_some()), Relaxed);
        if let Some(socket) = socket {
            self.set_sizes(socket.sizes(Some(to)));
            // A program that sends to many peers in turn must not pay for a message each time.
            let (now, last) = (sys::now(), Time::from_nanos(self.refused_at.load(Relaxed)));
            if now - last > Duration::from_millis(1) {
                self.refused_at.store(now.as_nanos(), Relaxed);
                run.show(fd, Some(to), false);
            }
        }
        sys::set_errno(saved);
        socket.is_some()
    }
}

/// Only then is its segment size known.
fn is_established(fd: c_int) -> bool {
    let (mut peer, mut len) = ([0u32; 7], 28);
    unsafe { libc::getpeername(fd, peer.as_mut_ptr().cast(), &mut len) == 0 }
}

impl Observer for Shaped {
    /// The C library closes some descriptors without our seeing it.
    fn is_current(&self) -> bool {
        let current = sys::cookie(self.gate.fd) == Some(self.entry.cookie.load(Relaxed));
        if !current {
            forget(self.gate.fd);
        }
        current
    }

    fn is_watched(&self) -> bool {
        self.entry
            .registration
            .is_exact()
            .unwrap_or(self.entry.polled.load(Relaxed) != 0)
    }

    fn refused(&self, wait: Duration) {
        self.entry.registration.wake_waiter(self.gate.fd);
        // A program that waits in some way that we cannot see finds the socket writable at once.
        let now = sys::now();
        let soon = now - Time::from_nanos(self.entry.refused_at.load(Relaxed)) < SPIN.1;
        let count = if soon {
            self.entry.refusals.load(Relaxed).saturating_add(1)
        } else {
            0
        };
        self.entry.refusals.store(count, Relaxed);
        if count >= SPIN.0 && !self.is_watched() {
            sys::sleep(wait.min(Duration::from_millis(2)), false);
        }
        self.entry.refused_at.store(sys::now().as_nanos(), Relaxed);
    }
}
