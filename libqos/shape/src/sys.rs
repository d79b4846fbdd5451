//! System calls on a socket that somebody else owns.

use std::{
    io,
    mem::{size_of, zeroed},
    net::{Ipv6Addr, SocketAddr},
    os::fd::RawFd,
    time::Duration,
};

use intserv::{Flow, Protocol, Time};

use crate::Sizes;

pub(crate) fn check<T: Copy + Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// This thread's `errno`.
pub fn errno() -> i32 {
    io::Error::last_os_error().raw_os_error().unwrap_or(0)
}

/// Sets it.
pub fn set_errno(value: i32) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = value };
}

/// The monotonic clock, which all processes share.
#[inline]
pub fn now() -> Time {
    // SAFETY: a `timespec` is plain data, and the call fills it in.
    let time = unsafe {
        let mut time = zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// A duration as C has it.
pub fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().min(1 << 30) as _,
        tv_nsec: duration.subsec_nanos() as _,
    }
}

/// A socket option.
///
/// # Safety
/// Any bytes must be a valid `T`.
pub(crate) unsafe fn option<T>(fd: RawFd, level: i32, name: i32) -> Option<T> {
    // SAFETY: the call writes no more than the size that it is given.
    unsafe {
        let (mut value, mut len) = (zeroed::<T>(), size_of::<T>() as libc::socklen_t);
        (libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut len) == 0).then_some(value)
    }
}

fn number(fd: RawFd, level: i32, name: i32) -> Option<i32> {
    // SAFETY: any bytes are a number.
    unsafe { option(fd, level, name) }
}

/// A number that no other socket has had.
pub fn cookie(fd: RawFd) -> Option<u64> {
    // SAFETY: any bytes are a number.
    unsafe { option(fd, libc::SOL_SOCKET, libc::SO_COOKIE) }
}

/// The socket's `SO_PRIORITY`, which holds its tag.
pub fn priority(fd: RawFd) -> Option<u32> {
    number(fd, libc::SOL_SOCKET, libc::SO_PRIORITY).map(i32::cast_unsigned)
}

/// Reads an IPv4 or IPv6 socket address. A mapped address becomes IPv4.
///
/// # Safety
/// `address` must be null, or point to `len` readable bytes.
#[inline]
pub unsafe fn read_address(
    address: *const libc::sockaddr,
    len: libc::socklen_t,
) -> Option<SocketAddr> {
    // SAFETY: the caller's promise.
    let bytes = unsafe {
        std::slice::from_raw_parts(address.cast::<u8>().as_ref()?, (len as usize).min(24))
    };
    let (&[family0, family1, port0, port1], rest) = bytes.split_first_chunk()?;
    let ip = match i32::from(u16::from_ne_bytes([family0, family1])) {
        libc::AF_INET => (*rest.first_chunk::<4>()?).into(),
        libc::AF_INET6 => Ipv6Addr::from(*rest.get(4..)?.first_chunk::<16>()?).to_canonical(),
        _ => return None,
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes([port0, port1])))
}

/// A TCP or UDP socket as it is now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Description {
    /// TCP or UDP.
    pub protocol: Protocol,
    /// Its own address; port 0 if it is not bound.
    pub local: SocketAddr,
    /// Its peer, once it has begun to connect.
    pub peer: Option<SocketAddr>,
    segment: u16,
}

impl Description {
    /// `None` if `fd` is anything else.
    pub fn of(fd: RawFd) -> Option<Self> {
        let protocol = match (
            number(fd, libc::SOL_SOCKET, libc::SO_TYPE)?,
            number(fd, libc::SOL_SOCKET, libc::SO_PROTOCOL)?,
        ) {
            (libc::SOCK_STREAM, libc::IPPROTO_TCP) => Protocol::TCP,
            (libc::SOCK_DGRAM, libc::IPPROTO_UDP) => Protocol::UDP,
            _ => return None,
        };
        // SAFETY: each call is given a buffer and its size, and `read_address` the bytes written.
        let (local, peer) = unsafe {
            let (mut own, mut len) = (
                zeroed::<libc::sockaddr_in6>(),
                size_of::<libc::sockaddr_in6>() as u32,
            );
            check(libc::getsockname(fd, (&raw mut own).cast(), &mut len)).ok()?;
            // Unlike `getpeername`, this answers while a connection is still being made.
            let mut peer = zeroed::<libc::sockaddr_in6>();
            let known = libc::getsockopt(
                fd,
                libc::SOL_SOCKET,
                libc::SO_PEERNAME,
                (&raw mut peer).cast(),
                &mut len,
            ) == 0;
            (
                read_address((&raw const own).cast(), len)?,
                read_address((&raw const peer).cast(), len).filter(|_| known),
            )
        };
        let segment = (protocol == Protocol::TCP).then(|| {
            number(fd, libc::IPPROTO_TCP, libc::TCP_MAXSEG)
                .unwrap_or(0)
                .clamp(536, 65_000)
        });
        Some(Self {
            protocol,
            local,
            peer,
            segment: segment.unwrap_or(0) as u16,
        })
    }

    /// Its sizes toward `to`. TCP is taken to have timestamps, as it does by default.
    pub fn sizes(&self, to: Option<SocketAddr>) -> Sizes {
        let ip = if to.unwrap_or(self.local).is_ipv4() {
            20
        } else {
            40
        };
        Sizes {
            headers: ip + if self.segment > 0 { 32 } else { 8 },
            segment: self.segment,
        }
    }

    /// Whether what it sends to `to` stays on this host.
    pub fn stays_home(&self, to: SocketAddr) -> bool {
        to.ip().is_loopback() || to.ip().is_unspecified() || to.ip() == self.local.ip()
    }

    /// Its flow toward `to`.
    pub fn flow(&self, to: SocketAddr) -> Flow {
        Flow {
            protocol: self.protocol,
            from: self.local.into(),
            to: to.into(),
        }
    }
}

/// Whether a send on `fd` with these flags must not block.
pub(crate) fn is_nonblocking(fd: RawFd, flags: i32) -> bool {
    // SAFETY: it only reads the descriptor's flags.
    flags & libc::MSG_DONTWAIT != 0
        || unsafe { libc::fcntl(fd, libc::F_GETFL) } & libc::O_NONBLOCK != 0
}

/// `SO_SNDTIMEO`.
pub(crate) fn send_timeout(fd: RawFd) -> Option<Duration> {
    // SAFETY: a `timeval` is plain data.
    let time: libc::timeval = unsafe { option(fd, libc::SOL_SOCKET, libc::SO_SNDTIMEO) }?;
    Some(Duration::new(
        time.tv_sec as u64,
        time.tv_usec as u32 * 1000,
    ))
    .filter(|time| !time.is_zero())
}

/// Sleeps, and says whether no signal cut that short. If `restartable`, a handler with
/// `SA_RESTART` does not: the kernel restarts the read of a timer as it does a send.
pub fn sleep(duration: Duration, restartable: bool) -> bool {
    let time = timespec(duration.max(Duration::from_nanos(1)));
    // SAFETY: each pointer is to a live value of the right type, and the timer is ours alone.
    unsafe {
        let timer = if restartable {
            libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC)
        } else {
            -1
        };
        if timer < 0 {
            return libc::nanosleep(&time, std::ptr::null_mut()) == 0;
        }
        let setting = libc::itimerspec {
            it_interval: timespec(Duration::ZERO),
            it_value: time,
        };
        libc::timerfd_settime(timer, 0, &setting, std::ptr::null_mut());
        let interrupted =
            libc::read(timer, [0u8; 8].as_mut_ptr().cast(), 8) < 0 && errno() == libc::EINTR;
        libc::syscall(libc::SYS_close, timer);
        !interrupted
    }
}
