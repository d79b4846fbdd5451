//! Accepting clients on a Unix socket, on a thread of its own, so that a flood of connections
//! that we refuse costs the runtime nothing.

mod closer;
mod slots;

use std::{
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
        unix::net::{UnixListener, UnixStream},
    },
    thread,
    time::Duration,
};

use closer::Closer;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use slots::{Slot, Slots};
use tokio::sync::mpsc;

use crate::Caller;

/// The pause after a failure to accept. We are out of descriptors, most likely.
const RETRY: Duration = Duration::from_millis(100);

/// The clients of one socket that are within the limits on connections.
#[derive(Debug)]
pub struct Listener {
    /// The limits on connections bound it.
    pub(crate) admitted: mpsc::UnboundedReceiver<Connection>,
}

impl Listener {
    /// Starts to accept clients.
    pub fn new(listener: tokio::net::UnixListener) -> io::Result<Self> {
        let listener = listener.into_std()?;
        listener.set_nonblocking(false)?;
        let closer = Closer::start()?;
        let (sender, admitted) = mpsc::unbounded_channel();
        let thread = thread::Builder::new().name("accept".into());
        // The thread keeps the socket until the process exits, when no close lingers. So what
        // clients have left in the backlog cannot hold up our shutdown.
        thread.spawn(move || accept(&listener, &closer, &sender))?;
        Ok(Self { admitted })
    }

    /// Waits for the next client.
    pub async fn accept(&mut self) -> Option<Connection> {
        self.admitted.recv().await
    }
}

fn accept(listener: &UnixListener, closer: &Closer, admitted: &mpsc::UnboundedSender<Connection>) {
    let slots = Slots::default();
    let mut number = 0;
    while !admitted.is_closed() {
        closer.wait_for_room();
        let socket = match listener.accept() {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client");
                thread::sleep(RETRY);
                continue;
            }
        };
        number += 1;
        let Ok(mut caller) = prepare(&socket, number) else {
            closer.close(socket, None);
            continue;
        };
        let slot = slots.take(&mut caller);
        if slot.is_none() && !caller.privileged {
            tracing::debug!(uid = caller.uid, "too many connections");
            closer.close(socket, None);
            continue;
        }
        let _ = admitted.send(Connection {
            caller,
            socket: Some(socket),
            slot,
            closer: closer.clone(),
        });
    }
}

fn prepare(socket: &UnixStream, number: u64) -> io::Result<Caller> {
    // A read would otherwise discard an out-of-band byte, and close any descriptor on it.
    setsockopt(socket, sockopt::OobInline, &true)?;
    let peer = getsockopt(socket, sockopt::PeerCredentials)?;
    let pid = peer.pid().cast_unsigned();
    Ok(Caller::new(number, peer.uid(), peer.gid(), pid))
}

/// An admitted client. Its socket is in blocking mode. Dropping it never blocks.
#[derive(Debug)]
pub struct Connection {
    /// Who it is.
    pub caller: Caller,
    /// `None` only while it is dropped.
    socket: Option<UnixStream>,
    /// `None` for a privileged caller.
    pub(crate) slot: Option<Slot>,
    closer: Closer,
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        let socket = self.socket.as_ref();
        socket.expect("only `drop` takes the socket").as_fd()
    }
}

impl AsRawFd for Connection {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.caller.mark_closed();
        if let Some(socket) = self.socket.take() {
            self.closer.close(socket, self.slot.take());
        }
    }
}
