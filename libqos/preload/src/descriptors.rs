//! The calls that make, change and close descriptors.

use std::ffi::c_void;

use libc::{FILE, c_int, c_uint, sockaddr, socklen_t};
use qos_shape::sys::{Description, errno, set_errno};

use crate::{real, run, table};

fn show(fd: c_int) {
    let saved = errno();
    if let Some(run) =
        run::current().filter(|run| run.page.wants_sockets() && Description::of(fd).is_some())
    {
        run.show(fd, None, true);
    }
    set_errno(saved);
}

fn fresh(fd: c_int) -> c_int {
    table::forget(fd);
    fd
}

fn fresh_socket(fd: c_int) -> c_int {
    if fresh(fd) >= 0 {
        show(fd);
    }
    fd
}

#[unsafe(no_mangle)]
unsafe extern "C" fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int {
    fresh_socket(unsafe { real::socket(domain, kind, protocol) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int {
    fresh_socket(unsafe { real::accept(fd, address, len) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> c_int {
    fresh_socket(unsafe { real::accept4(fd, address, len, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int {
    let result = unsafe { real::connect(fd, address, len) };
    table::reconsider(fd);
    if result == 0 || errno() == libc::EINPROGRESS {
        show(fd);
    }
    result
}

/// These options overwrite the socket's tag.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    let result = unsafe { real::setsockopt(fd, level, name, value, len) };
    if result == 0
        && matches!(
            (level, name),
            (libc::IPPROTO_IP, libc::IP_TOS) | (libc::SOL_SOCKET, libc::SO_PRIORITY)
        )
    {
        show(fd);
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close(fd: c_int) -> c_int {
    unsafe { real::close(fresh(fd)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fclose(file: *mut FILE) -> c_int {
    let saved = errno();
    table::forget(unsafe { libc::fileno(file) });
    set_errno(saved);
    unsafe { real::fclose(file) }
}

fn forget_range(first: c_uint, last: c_uint) {
    let within = table::entries().filter(|(fd, _)| (first..=last).contains(&fd.cast_unsigned()));
    within.for_each(|(fd, _)| table::forget(fd));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    if flags.cast_unsigned() & libc::CLOSE_RANGE_CLOEXEC == 0 {
        forget_range(first, last);
    }
    unsafe { real::close_range(first, last, flags) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn closefrom(first: c_int) {
    forget_range(first.max(0).cast_unsigned(), c_uint::MAX);
    unsafe { real::closefrom(first) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup(fd: c_int) -> c_int {
    fresh(unsafe { real::dup(fd) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup2(fd: c_int, new: c_int) -> c_int {
    unsafe { real::dup2(fd, if fd == new { new } else { fresh(new) }) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup3(fd: c_int, new: c_int, flags: c_int) -> c_int {
    unsafe { real::dup3(fd, if fd == new { new } else { fresh(new) }, flags) }
}
