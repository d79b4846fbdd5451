//! A send that waits for its reservation as the kernel's would wait for buffer space.

use std::{os::fd::RawFd, time::Duration};

use crate::{
    Page, Shaping, Sizes,
    sys::{self, set_errno},
};

/// A long wait is cut into these, so that a change to the reservation is soon seen.
const SLICE: Duration = Duration::from_millis(200);

/// What the owner of a socket knows about it. It is asked only when a send cannot go at once.
pub trait Observer {
    /// Whether the descriptor is still the socket that the gate was made for.
    fn is_current(&self) -> bool {
        true
    }

    /// Whether the program will be told exactly when to try again. If not, a non-blocking send
    /// is shaped at packet level.
    fn is_watched(&self) -> bool {
        false
    }

    /// The send is about to fail with `EAGAIN`, and would succeed after this long.
    fn refused(&self, _wait: Duration) {}
}

impl Observer for () {}

/// A socket under a reservation.
#[derive(Debug, Clone, Copy)]
pub struct Gate<'a> {
    /// The reservation.
    pub page: &'a Page,
    /// The socket.
    pub fd: RawFd,
    /// Its headers and segments.
    pub sizes: Sizes,
    /// Where its traffic waits.
    pub shaping: Shaping,
}

impl Gate<'_> {
    /// Sends `len` bytes with `send(offset, len)`, which returns what the system call does. So
    /// does this. A stream may go in several pieces, unless `once`.
    #[inline]
    pub fn send(
        self,
        len: usize,
        flags: i32,
        once: bool,
        observer: &impl Observer,
        mut send: impl FnMut(usize, usize) -> isize,
    ) -> isize {
        match self.page.claim(sys::now(), self.sizes, self.shaping, len) {
            Ok(all) if all == len => self.settle(len, send(0, len)),
            claim => {
                if let Ok(part) = claim {
                    self.page.refund(self.sizes, self.shaping, part);
                }
                self.send_slowly(len, flags, once, observer, &mut send)
            }
        }
    }

    /// Gives back what was claimed and not sent.
    #[inline]
    fn settle(self, claimed: usize, sent: isize) -> isize {
        match usize::try_from(sent) {
            Ok(sent) if sent >= claimed => {}
            sent => self
                .page
                .refund(self.sizes, self.shaping, claimed - sent.unwrap_or(0)),
        }
        sent
    }

    #[cold]
    fn send_slowly(
        mut self,
        len: usize,
        flags: i32,
        once: bool,
        observer: &impl Observer,
        send: &mut dyn FnMut(usize, usize) -> isize,
    ) -> isize {
        if !observer.is_current() || (len == 0 && self.sizes.is_stream()) {
            return send(0, len);
        }
        let nonblocking = sys::is_nonblocking(self.fd, flags);
        if nonblocking && !observer.is_watched() {
            self.shaping = Shaping::Packet;
        }
        let deadline = sys::send_timeout(self.fd).map(|timeout| sys::now() + timeout);
        let mut sent = 0;
        let errno = loop {
            let now = sys::now();
            let claim = if nonblocking {
                self.page
                    .claim_polled(now, self.sizes, self.shaping, len - sent)
            } else {
                self.page.claim(now, self.sizes, self.shaping, len - sent)
            };
            match claim {
                Ok(part) => {
                    let Ok(done) = usize::try_from(self.settle(part, send(sent, part))) else {
                        break sys::errno();
                    };
                    sent += done;
                    if sent >= len || done < part || once {
                        return sent as isize;
                    }
                }
                Err(wait) if nonblocking => {
                    observer.refused(wait);
                    break libc::EAGAIN;
                }
                Err(_) if deadline.is_some_and(|deadline| deadline <= now) => break libc::EAGAIN,
                Err(wait) => {
                    let wait = deadline.map_or(wait, |deadline| wait.min(deadline - now));
                    if !sys::sleep(wait.min(SLICE), sent == 0 && deadline.is_none()) {
                        break libc::EINTR;
                    }
                }
            }
        };
        if sent > 0 {
            return sent as isize;
        }
        set_errno(errno);
        -1
    }
}
