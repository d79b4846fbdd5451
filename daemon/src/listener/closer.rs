//! Closing clients' sockets, off the runtime's thread.
//!
//! Closing a Unix socket closes the descriptors that wait in it, and the client chooses how long
//! that takes: a TCP socket with `SO_LINGER` and unsent data waits for its peer. Before Linux 6.9
//! even an empty socket can block, as its close runs the collector of other sockets' descriptors.

use std::{
    io::{self, IoSlice},
    iter,
    net::Shutdown,
    os::{
        fd::AsRawFd,
        unix::net::{UnixDatagram, UnixStream},
    },
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use nix::sys::{
    resource::{Resource, getrlimit},
    socket::{ControlMessage, MsgFlags, recv, sendmsg},
};

use super::slots::Slot;
use crate::without_lingering;

/// The descriptors that fit in one message: `SCM_MAX_FD`.
const BATCH: usize = 253;
/// Sockets that wait to be closed may take one in this many of our descriptors.
const DESCRIPTOR_SHARE: u64 = 4;
const ROOM_POLL: Duration = Duration::from_millis(1);

#[derive(Debug, Clone)]
pub struct Closer {
    /// Sockets with nothing in them have a thread of their own, so that they wait for no others.
    empty: mpsc::Sender<Closing>,
    unread: mpsc::Sender<Closing>,
    waiting: Arc<AtomicU64>,
    max_waiting: u64,
}

struct Closing {
    socket: UnixStream,
    /// A connection counts against its user until it is closed.
    _slot: Option<Slot>,
}

impl Closer {
    /// Starts its threads, which end with the last copy.
    pub fn start() -> io::Result<Self> {
        let waiting = Arc::new(AtomicU64::new(0));
        let spawn = || {
            let (sender, queue) = mpsc::channel();
            let waiting = waiting.clone();
            let thread = thread::Builder::new().name("close".into());
            thread.spawn(move || run(&queue, &waiting)).map(|_| sender)
        };
        let (descriptors, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
        Ok(Self {
            empty: spawn()?,
            unread: spawn()?,
            waiting,
            max_waiting: descriptors / DESCRIPTOR_SHARE,
        })
    }

    /// Hangs up at once, and has the socket closed soon. It never blocks.
    pub fn close(&self, socket: UnixStream, slot: Option<Slot>) {
        // Nothing can arrive after this, so an empty socket stays empty.
        let _ = socket.shutdown(Shutdown::Both);
        let peek = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
        let queue = match recv(socket.as_raw_fd(), &mut [0], peek) {
            Ok(0) => &self.empty,
            _ => &self.unread,
        };
        self.waiting.fetch_add(1, Relaxed);
        let _ = queue.send(Closing {
            socket,
            _slot: slot,
        });
    }

    /// Blocks while so many sockets wait that more could leave the daemon without descriptors.
    pub fn wait_for_room(&self) {
        while self.waiting.load(Relaxed) > self.max_waiting {
            thread::sleep(ROOM_POLL);
        }
    }
}

fn run(queue: &mpsc::Receiver<Closing>, waiting: &AtomicU64) {
    while let Ok(first) = queue.recv() {
        let batch: Vec<_> = (iter::once(first).chain(queue.try_iter()).take(BATCH)).collect();
        let count = batch.len() as u64;
        without_lingering(|| {
            let bundle = (count > 1).then(|| bundle(&batch));
            drop(batch);
            drop(bundle);
        });
        waiting.fetch_sub(count, Relaxed);
    }
}

/// Returns a socket that holds a copy of each of `batch`. Their last closes then happen in one
/// system call, which one signal cuts short. A signal for each would not keep up with a flood.
fn bundle(batch: &[Closing]) -> io::Result<UnixDatagram> {
    let (sender, holder) = UnixDatagram::pair()?;
    let sockets: Vec<_> = batch.iter().map(|one| one.socket.as_raw_fd()).collect();
    sendmsg::<()>(
        sender.as_raw_fd(),
        &[IoSlice::new(&[0])],
        &[ControlMessage::ScmRights(&sockets)],
        MsgFlags::MSG_DONTWAIT,
        None,
    )?;
    Ok(holder)
}
