//! The `qos run` that this program is under.

use std::{
    net::SocketAddr,
    os::fd::{BorrowedFd, RawFd},
    sync::{
        OnceLock,
        atomic::{AtomicI32, Ordering::Relaxed},
    },
    time::Duration,
};

use qos_shape::{
    Mapping,
    attach::{Channel, Op, Request},
    run::Ticket,
    sys::{Description, errno, set_errno},
};

use crate::real;

/// After this, the program goes on without the answer.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Run {
    pub page: Mapping,
    pub ticket: Ticket,
}

static RUN: OnceLock<Run> = OnceLock::new();
static PID: AtomicI32 = AtomicI32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static LOAD: extern "C" fn() = load;

extern "C" fn load() {
    let saved = errno();
    real::find_all();
    let join = || {
        let ticket = Ticket::parse(&std::env::var(Ticket::VARIABLE).ok()?)?;
        let channel = ask(&ticket, Op::Share, None, None)?;
        let page = Mapping::open(channel.receive(&mut [0], PATIENCE).ok()?.1?).ok()?;
        RUN.set(Run { page, ticket }).ok()
    };
    if join().is_some() {
        note_process();
        unsafe { libc::pthread_atfork(None, None, Some(note_process)) };
    }
    set_errno(saved);
}

extern "C" fn note_process() {
    PID.store(unsafe { libc::getpid() }, Relaxed);
}

/// Whether this is a child of `vfork`, which has descriptors of its own and its parent's memory.
pub fn borrows_memory() -> bool {
    PID.load(Relaxed) != unsafe { libc::getpid() }
}

#[inline]
pub fn current() -> Option<&'static Run> {
    RUN.get()
}

fn ask(ticket: &Ticket, op: Op, fd: Option<BorrowedFd>, to: Option<SocketAddr>) -> Option<Channel> {
    // Once `qos run` has gone, anybody can take its name.
    let channel = Channel::connect(&ticket.socket)
        .ok()
        .filter(|one| one.peer_uid() == Some(ticket.uid))?;
    channel
        .request(
            Request {
                op,
                key: ticket.secret,
                to,
            },
            fd,
        )
        .ok()?;
    Some(channel)
}

impl Run {
    /// Whether what `socket` sends to `to` is under the reservation.
    pub fn covers(&self, socket: &Description, to: SocketAddr) -> bool {
        self.ticket.covers(socket, to) && !self.page.elsewhere().contains(to.ip())
    }

    /// Shows `qos run` a socket, to be tagged or signalled. A send does not `wait` for that.
    pub fn show(&self, fd: RawFd, to: Option<SocketAddr>, wait: bool) {
        if self.page.wants_sockets() {
            let saved = errno();
            let channel = ask(
                &self.ticket,
                Op::Tag,
                Some(unsafe { BorrowedFd::borrow_raw(fd) }),
                to,
            );
            if let Some(channel) = channel.filter(|_| wait) {
                let _ = channel.receive(&mut [0], PATIENCE);
            }
            set_errno(saved);
        }
    }
}
