//! A socket whose sends keep to a reservation.

mod tokio;

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream, UdpSocket},
    ops::Deref,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    pin::Pin,
    sync::Arc,
};

use intserv::Handle;
use qos_shape::{
    Gate, Mapping, Shaping, Sizes,
    sys::{self, Description},
};
use socket2::{SockAddr, SockRef};

use crate::{Error, ErrorKind, Reservation, budget::Budget, rsvp};

/// What a socket keeps alive.
#[derive(Debug)]
pub enum Holder {
    Local(Reservation),
    Rsvp { _session: rsvp::Session },
}

/// Takes the tag off the socket when it leaves the reservation.
#[derive(Debug)]
struct Tagged {
    socket: Arc<OwnedFd>,
    /// A forked child that drops its copy must leave the parent's tag alone.
    pid: u32,
}

impl Drop for Tagged {
    fn drop(&mut self) {
        if self.pid == std::process::id() {
            let _ = SockRef::from(&self.socket).set_priority(0);
        }
    }
}

/// A std, socket2 or tokio socket under a reservation. It dereferences to that socket, and has
/// sending methods of the same names that wait for the reservation.
///
/// A blocking socket blocks, and a tokio socket yields. A non-blocking std or socket2 socket is
/// shaped at packet level, since `poll` knows nothing of the reservation.
#[derive(Debug)]
pub struct Socket<S> {
    tagged: Tagged,
    inner: S,
    page: Arc<Mapping>,
    sizes: Sizes,
    shaping: Shaping,
    timer: Option<Pin<Box<::tokio::time::Sleep>>>,
    holder: Holder,
}

impl<S: AsFd> Socket<S> {
    pub(crate) fn new(
        inner: S,
        shaping: Shaping,
        budget: &Budget,
        holder: Holder,
    ) -> Result<Self, Error> {
        let socket = Description::of(inner.as_fd().as_raw_fd()).ok_or_else(|| {
            Error::new(
                ErrorKind::Invalid,
                "only a TCP or UDP socket can have a reservation",
            )
        })?;
        let (page, copy) = (
            budget.page()?,
            Arc::new(inner.as_fd().try_clone_to_owned()?),
        );
        budget.add(&copy)?;
        let tagged = Tagged {
            socket: copy,
            pid: std::process::id(),
        };
        Ok(Self {
            tagged,
            inner,
            page,
            sizes: socket.sizes(socket.peer),
            shaping,
            timer: None,
            holder,
        })
    }

    /// Puts a socket under a reservation that another process of this user holds. It shares
    /// that reservation's rate, through restarts of the manager too. [`Socket::reservation`] has
    /// the events, which the sockets of one process share.
    pub fn join(handle: Handle, socket: S, shaping: Shaping) -> Result<Self, Error> {
        Reservation::join_once(handle)?.attach(socket, shaping)
    }

    fn shaped(
        &self,
        data: &[u8],
        flags: i32,
        send: impl Fn(&[u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let gate = Gate {
            page: &self.page,
            fd: self.inner.as_fd().as_raw_fd(),
            sizes: self.sizes,
            shaping: self.shaping,
        };
        let sent = gate.send(data.len(), flags, false, &(), |at, len| {
            match send(&data[at..at + len]) {
                Ok(sent) => sent as isize,
                Err(error) => {
                    sys::set_errno(error.raw_os_error().unwrap_or(libc::EINVAL));
                    -1
                }
            }
        });
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }
}

impl<S> Socket<S> {
    /// Its reservation, unless that is an RSVP session's.
    pub fn reservation(&self) -> Option<&Reservation> {
        match &self.holder {
            Holder::Local(reservation) => Some(reservation),
            Holder::Rsvp { .. } => None,
        }
    }

    /// Takes the socket out of the reservation.
    pub fn into_inner(self) -> S {
        drop(self.tagged);
        self.inner
    }
}

impl<S> Deref for Socket<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.inner
    }
}

impl<S: AsFd> AsFd for Socket<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl Socket<UdpSocket> {
    /// Sends a datagram to the peer.
    pub fn send(&self, data: &[u8]) -> io::Result<usize> {
        self.shaped(data, 0, |data| self.inner.send(data))
    }

    /// Sends a datagram to an address.
    pub fn send_to(&self, data: &[u8], to: SocketAddr) -> io::Result<usize> {
        self.shaped(data, 0, |data| self.inner.send_to(data, to))
    }
}

impl Socket<socket2::Socket> {
    /// Sends to the peer.
    pub fn send(&self, data: &[u8]) -> io::Result<usize> {
        self.send_with_flags(data, 0)
    }

    /// The same with `MSG_*` flags.
    pub fn send_with_flags(&self, data: &[u8], flags: i32) -> io::Result<usize> {
        self.shaped(data, flags, |data| self.inner.send_with_flags(data, flags))
    }

    /// Sends to an address.
    pub fn send_to(&self, data: &[u8], to: &SockAddr) -> io::Result<usize> {
        self.send_to_with_flags(data, to, 0)
    }

    /// The same with `MSG_*` flags.
    pub fn send_to_with_flags(&self, data: &[u8], to: &SockAddr, flags: i32) -> io::Result<usize> {
        self.shaped(data, flags, |data| {
            self.inner.send_to_with_flags(data, to, flags)
        })
    }
}

macro_rules! stream {
    ($($type:ty),*) => {$(
        impl Write for $type {
            fn write(&mut self, data: &[u8]) -> io::Result<usize> {
                self.shaped(data, 0, |data| (&self.inner).write(data))
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        impl Read for $type {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                (&self.inner).read(buffer)
            }
        }
    )*};
}
stream!(
    Socket<TcpStream>,
    &Socket<TcpStream>,
    Socket<socket2::Socket>,
    &Socket<socket2::Socket>
);
