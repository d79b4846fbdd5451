//! A client's connection as the byte stream that the gRPC server reads and writes.

use std::{
    io::{self, ErrorKind, IoSliceMut},
    os::fd::AsRawFd,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use intserv::Rate;
use nix::sys::socket::{MsgFlags, Shutdown, recv, recvmsg, send, shutdown};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf, unix::AsyncFd},
    time::{Instant, sleep},
};
use tonic::transport::server::Connected;

use super::authority::Authority;
use crate::{
    Caller, Connection,
    user::{Pacer, User},
};

/// The most that is read from an ordinary user at once, so that connections take short turns.
const QUANTUM: usize = 2048;
/// How fast we read from all ordinary users together.
static ALL_USERS: Pacer = Pacer::new(Rate::from_mbit(8));

/// Is told of each connection that ends.
pub type OnClose = Arc<dyn Fn(&Caller) + Send + Sync>;

pub struct Transport {
    connection: AsyncFd<Connection>,
    authority: Authority,
    /// Bytes at the head of the socket that carry no descriptor.
    cleared: usize,
    /// Ends when they may be read.
    turn: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    on_close: OnClose,
}

type Polled<T> = Poll<io::Result<T>>;

impl Transport {
    pub fn new(connection: Connection, on_close: OnClose) -> io::Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        Ok(Self {
            // SAFETY: `connection` owns the descriptor, and keeps it until it is dropped.
            connection: unsafe { AsyncFd::register_with_interest(connection, interest) }?,
            authority: Authority::new(),
            cleared: 0,
            turn: None,
            on_close,
        })
    }

    fn check_eviction(&mut self, cx: &mut Context) -> io::Result<()> {
        let slot = self.connection.get_mut().slot.as_mut();
        if slot.is_some_and(|slot| slot.is_evicted(cx)) {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        Ok(())
    }

    /// Waits for bytes, and counts them. It fails if they carry a descriptor: reading them would
    /// close that on this thread, while a peek leaves it in the socket for the closer.
    fn poll_peek(&self, cx: &mut Context, scratch: &mut [u8]) -> Polled<usize> {
        let mut peek = |connection: &AsyncFd<Connection>| {
            let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
            let mut parts = [IoSliceMut::new(scratch)];
            let message = recvmsg::<()>(connection.as_raw_fd(), &mut parts, None, flags)?;
            if message.flags.contains(MsgFlags::MSG_CTRUNC) {
                return Err(io::Error::other("the client sent a descriptor"));
            }
            Ok(message.bytes)
        };
        loop {
            let mut ready = ready!(self.connection.poll_read_ready(cx))?;
            if let Ok(outcome) = ready.try_io(&mut peek) {
                return Poll::Ready(outcome);
            }
        }
    }
}

/// Waits until `bytes` of an ordinary user may be read. They join the queue of all users only
/// after their own user's, so that one user's backlog delays nobody else.
async fn take_turn(user: Arc<User>, bytes: usize) {
    for pacer in [&user.reads, &ALL_USERS] {
        let wait = pacer.book(Instant::now(), bytes);
        if !wait.is_zero() {
            sleep(wait).await;
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        let this = self.get_mut();
        this.check_eviction(cx)?;
        let caller = &this.connection.get_ref().caller;
        let room = match caller.privileged {
            true => buffer.initialize_unfilled(),
            false => buffer.initialize_unfilled_to(buffer.remaining().min(QUANTUM)),
        };
        if this.cleared == 0 {
            this.cleared = ready!(this.poll_peek(cx, room))?;
            if this.cleared == 0 {
                return Poll::Ready(Ok(()));
            }
            if !caller.privileged {
                this.turn = Some(Box::pin(take_turn(caller.user.clone(), this.cleared)));
            }
        }
        if let Some(turn) = &mut this.turn {
            ready!(turn.as_mut().poll(cx));
            this.turn = None;
        }
        let wanted = this.cleared.min(room.len());
        let socket = this.connection.as_raw_fd();
        let count = recv(socket, &mut room[..wanted], MsgFlags::MSG_DONTWAIT)?;
        this.authority.mend(&mut room[..count]);
        this.cleared -= count;
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.check_eviction(cx)?;
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        loop {
            let mut ready = ready!(self.connection.poll_write_ready(cx))?;
            if let Ok(outcome) = ready.try_io(|socket| Ok(send(socket.as_raw_fd(), bytes, flags)?))
            {
                return Poll::Ready(outcome);
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Polled<()> {
        Poll::Ready(Ok(shutdown(self.connection.as_raw_fd(), Shutdown::Write)?))
    }
}

impl Connected for Transport {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.connection.get_ref().caller.clone()
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        let caller = &self.connection.get_ref().caller;
        caller.mark_closed();
        (self.on_close)(caller);
    }
}
