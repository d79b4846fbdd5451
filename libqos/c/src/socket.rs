//! Sending under a reservation.

use std::{
    ffi::{c_int, c_void},
    os::fd::BorrowedFd,
    slice,
};

use libc::{sockaddr, ssize_t};
use libqos::{Error, Shaping, Socket};

use crate::values::{Failure, destroy, socket_address};

/// A send that is ahead of the reservation blocks.
pub const QOS_SHAPE_SESSION: u32 = 0;
/// It returns at once, unless the reservation's pool is full.
pub const QOS_SHAPE_PACKET: u32 = 1;

/// A socket under a reservation. It holds a copy of the descriptor, and keeps the reservation alive.
pub struct qos_socket(Socket<socket2::Socket>);

pub fn borrow(fd: c_int) -> Result<BorrowedFd<'static>, Failure> {
    if fd < 0 {
        Err(Failure::invalid("the descriptor is negative"))
    } else {
        Ok(unsafe { BorrowedFd::borrow_raw(fd) })
    }
}

pub fn wrap(
    fd: c_int,
    shaping: u32,
    attach: impl FnOnce(socket2::Socket, Shaping) -> Result<Socket<socket2::Socket>, Error>,
) -> Result<qos_socket, Failure> {
    let shaping = match shaping {
        QOS_SHAPE_SESSION => Shaping::Session,
        QOS_SHAPE_PACKET => Shaping::Packet,
        _ => return Err(Failure::invalid("the shaping is unknown")),
    };
    let copy = borrow(fd)?.try_clone_to_owned().map_err(Error::from)?;
    Ok(qos_socket(attach(copy.into(), shaping)?))
}

/// As send(2), or as sendto(2) if `to` is not null. It returns -1 and sets errno on failure.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_send(
    socket: *const qos_socket,
    data: *const c_void,
    len: usize,
    flags: c_int,
    to: *const sockaddr,
) -> ssize_t {
    let send = || {
        let socket = &unsafe { socket.as_ref() }
            .filter(|_| len == 0 || !data.is_null())
            .ok_or(libc::EFAULT)?
            .0;
        let data = if len == 0 {
            &[]
        } else {
            unsafe { slice::from_raw_parts(data.cast(), len) }
        };
        let sent = if to.is_null() {
            socket.send_with_flags(data, flags)
        } else {
            socket.send_to_with_flags(
                data,
                &unsafe { socket_address(to) }.map_err(|_| libc::EAFNOSUPPORT)?,
                flags,
            )
        };
        sent.map_err(|error| error.raw_os_error().unwrap_or(libc::EIO))
    };
    send().map(usize::cast_signed).unwrap_or_else(|errno| {
        unsafe { *libc::__errno_location() = errno };
        -1
    })
}

/// Takes the socket out of its reservation. The caller's descriptor stays open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_detach(socket: *mut qos_socket) {
    unsafe { destroy(socket) }
}
