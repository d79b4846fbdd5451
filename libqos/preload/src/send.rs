//! The calls that send.

use std::{ffi::c_void, ptr, slice};

use libc::{c_int, c_uint, iovec, mmsghdr, msghdr, off_t, off64_t, sockaddr, socklen_t};
use qos_shape::sys::{self, read_address};

use crate::{real, table::Shaped};

/// The most parts that the kernel takes, and the most of them that go in one piece of a send.
const MAX_PARTS: usize = 1024;
const WINDOW: usize = 32;

/// Sends `len` bytes with `send(offset, len)`.
#[inline]
fn shape(
    shaped: Option<Shaped>,
    len: usize,
    flags: c_int,
    once: bool,
    mut send: impl FnMut(usize, usize) -> isize,
) -> isize {
    match shaped {
        Some(shaped) => shaped.gate.send(len, flags, once, &shaped, send),
        None => send(0, len),
    }
}

/// Once some bytes have gone, the kernel reports a broken connection by a short count alone.
fn flags_at(offset: usize, flags: c_int) -> c_int {
    if offset == 0 {
        flags
    } else {
        flags | libc::MSG_NOSIGNAL
    }
}

/// Urgent data marks the last byte of a send, so that must stay in one piece.
#[inline]
unsafe fn find(fd: c_int, flags: c_int, to: *const sockaddr, len: socklen_t) -> Option<Shaped> {
    Shaped::find(fd, unsafe { read_address(to, len) }).filter(|_| flags & libc::MSG_OOB == 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(fd: c_int, data: *const c_void, len: usize) -> isize {
    shape(Shaped::find(fd, None), len, 0, false, |at, len| unsafe {
        if at == 0 {
            real::write(fd, data, len)
        } else {
            real::send(fd, data.byte_add(at), len, flags_at(at, 0))
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn send(fd: c_int, data: *const c_void, len: usize, flags: c_int) -> isize {
    let shaped = unsafe { find(fd, flags, ptr::null(), 0) };
    shape(shaped, len, flags, false, |at, len| unsafe {
        real::send(fd, data.byte_add(at), len, flags_at(at, flags))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendto(
    fd: c_int,
    data: *const c_void,
    len: usize,
    flags: c_int,
    to: *const sockaddr,
    to_len: socklen_t,
) -> isize {
    shape(
        unsafe { find(fd, flags, to, to_len) },
        len,
        flags,
        false,
        |at, len| unsafe {
            real::sendto(fd, data.byte_add(at), len, flags_at(at, flags), to, to_len)
        },
    )
}

/// The parts of a message and their total size, unless the kernel is going to refuse them.
unsafe fn parts(message: &msghdr) -> Option<(&[iovec], usize)> {
    let count: usize = message.msg_iovlen as _;
    let parts = unsafe {
        slice::from_raw_parts(
            message.msg_iov.as_ref().filter(|_| count <= MAX_PARTS)?,
            count,
        )
    };
    Some((
        parts,
        parts
            .iter()
            .try_fold(0usize, |sum, part| sum.checked_add(part.iov_len))?,
    ))
}

/// Sends `len` bytes of a message, from `offset` on.
unsafe fn send_piece(
    fd: c_int,
    message: &msghdr,
    parts: &[iovec],
    offset: usize,
    len: usize,
    flags: c_int,
) -> isize {
    let mut sent = 0;
    while sent < len {
        let mut window = [iovec {
            iov_base: ptr::null_mut(),
            iov_len: 0,
        }; WINDOW];
        let (mut skip, mut wanted, mut used) = (offset + sent, 0, 0);
        for part in parts {
            let iov_len = part.iov_len.saturating_sub(skip).min(len - sent - wanted);
            if iov_len > 0 && used < WINDOW {
                window[used] = iovec {
                    iov_base: unsafe { part.iov_base.byte_add(skip) },
                    iov_len,
                };
                (used, wanted) = (used + 1, wanted + iov_len);
            }
            skip = skip.saturating_sub(part.iov_len);
        }
        let mut piece = *message;
        (piece.msg_iov, piece.msg_iovlen) = (window.as_mut_ptr(), used as _);
        if offset + sent > 0 {
            (piece.msg_control, piece.msg_controllen) = (ptr::null_mut(), 0);
        }
        match unsafe { real::sendmsg(fd, &piece, flags_at(offset + sent, flags)) } {
            ..0 if sent == 0 => return -1,
            done if done < wanted as isize => return sent as isize + done.max(0),
            _ => sent += wanted,
        }
    }
    sent as isize
}

/// `whole` makes the program's own call.
unsafe fn send_message(
    shaped: Option<Shaped>,
    message: &msghdr,
    flags: c_int,
    whole: impl Fn() -> isize,
) -> isize {
    let Some((shaped, (parts, total))) =
        shaped.and_then(|shaped| Some((shaped, unsafe { parts(message) }?)))
    else {
        return whole();
    };
    shape(Some(shaped), total, flags, false, |at, len| {
        if len == total {
            whole()
        } else {
            unsafe { send_piece(shaped.gate.fd, message, parts, at, len, flags) }
        }
    })
}

unsafe fn find_for(fd: c_int, flags: c_int, message: &msghdr) -> Option<Shaped> {
    unsafe { find(fd, flags, message.msg_name.cast(), message.msg_namelen) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
    let whole = || unsafe { real::sendmsg(fd, message, flags) };
    match unsafe { message.as_ref() } {
        Some(message) => unsafe {
            send_message(find_for(fd, flags, message), message, flags, whole)
        },
        None => whole(),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    let mut message: msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (parts.cast_mut(), count as _);
    unsafe {
        send_message(Shaped::find(fd, None), &message, 0, || {
            real::writev(fd, parts, count)
        })
    }
}

/// Datagrams go in runs, as far as they conform. The one after a run waits by itself.
#[unsafe(no_mangle)]
unsafe extern "C" fn sendmmsg(
    fd: c_int,
    messages: *mut mmsghdr,
    count: c_uint,
    flags: c_int,
) -> c_int {
    if messages.is_null() || count == 0 {
        return unsafe { real::sendmmsg(fd, messages, count, flags) };
    }
    let all = unsafe { slice::from_raw_parts_mut(messages, (count as usize).min(MAX_PARTS)) };
    let weigh = |one: &mmsghdr| unsafe {
        Some((
            find_for(fd, flags, &one.msg_hdr)?.gate,
            parts(&one.msg_hdr)?.1,
        ))
    };
    let mut sent = 0;
    while let Some(rest) = all.get_mut(sent..).filter(|rest| !rest.is_empty()) {
        let conforms = |one: &&mmsghdr| {
            weigh(one).is_none_or(|(gate, len)| {
                !gate.sizes.is_stream()
                    && gate
                        .page
                        .claim(sys::now(), gate.sizes, gate.shaping, len)
                        .is_ok()
            })
        };
        let run = rest.iter().take_while(conforms).count();
        let done = if run > 0 {
            unsafe { real::sendmmsg(fd, rest.as_mut_ptr(), run as c_uint, flags) }
        } else {
            let len = unsafe { sendmsg(fd, &rest[0].msg_hdr, flags) };
            rest[0].msg_len = len.max(0) as c_uint;
            if len < 0 { -1 } else { 1 }
        };
        for (gate, len) in rest[..run]
            .iter()
            .skip(done.max(0) as usize)
            .filter_map(weigh)
        {
            gate.page.refund(gate.sizes, gate.shaping, len);
        }
        sent += done.max(0) as usize;
        let cut =
            run == 0 && weigh(&rest[0]).is_some_and(|(_, len)| len > rest[0].msg_len as usize);
        if done < run.max(1) as c_int || cut {
            break;
        }
    }
    if sent == 0 { -1 } else { sent as c_int }
}

/// The size of what a file or a pipe holds is not known, so only a stream is shaped here.
fn stream(fd: c_int) -> Option<Shaped> {
    Shaped::find(fd, None).filter(|shaped| shaped.gate.sizes.is_stream())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendfile(fd: c_int, from: c_int, offset: *mut off_t, len: usize) -> isize {
    shape(stream(fd), len, 0, false, |_, len| unsafe {
        real::sendfile(fd, from, offset, len)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendfile64(fd: c_int, from: c_int, offset: *mut off64_t, len: usize) -> isize {
    shape(stream(fd), len, 0, false, |_, len| unsafe {
        real::sendfile64(fd, from, offset, len)
    })
}

/// In one piece: a second would wait for the pipe, which the kernel's call would not.
#[unsafe(no_mangle)]
unsafe extern "C" fn splice(
    from: c_int,
    from_offset: *mut off64_t,
    fd: c_int,
    offset: *mut off64_t,
    len: usize,
    flags: c_uint,
) -> isize {
    shape(stream(fd), len, 0, true, |_, len| unsafe {
        real::splice(from, from_offset, fd, offset, len, flags)
    })
}
