//! The functions that the shim stands in front of.

use std::{
    ffi::c_void,
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};

use libc::{
    FILE, c_int, c_uint, epoll_event, fd_set, iovec, mmsghdr, msghdr, nfds_t, off_t, off64_t,
    pollfd, sigset_t, sockaddr, socklen_t, timespec, timeval,
};

macro_rules! functions {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        #[allow(non_camel_case_types)]
        enum Function { $($name),* }
        const NAMES: &[&str] = &[$(concat!(stringify!($name), "\0")),*];
        $(
            #[inline]
            pub unsafe fn $name($($argument: $type),*) -> $result {
                let address = find(Function::$name as usize);
                if address.is_null() {
                    qos_shape::sys::set_errno(libc::ENOSYS);
                    return -1;
                }
                unsafe {
                    std::mem::transmute::<*mut c_void, unsafe extern "C" fn($($type),*) -> $result>(address)($($argument),*)
                }
            }
        )*
    };
}

functions! {
    send(fd: c_int, data: *const c_void, len: usize, flags: c_int) -> isize;
    sendto(fd: c_int, data: *const c_void, len: usize, flags: c_int, to: *const sockaddr, to_len: socklen_t) -> isize;
    sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize;
    sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int;
    write(fd: c_int, data: *const c_void, len: usize) -> isize;
    writev(fd: c_int, parts: *const iovec, count: c_int) -> isize;
    sendfile(fd: c_int, from: c_int, offset: *mut off_t, len: usize) -> isize;
    sendfile64(fd: c_int, from: c_int, offset: *mut off64_t, len: usize) -> isize;
    splice(from: c_int, from_offset: *mut off64_t, fd: c_int, offset: *mut off64_t, len: usize, flags: c_uint) -> isize;
    socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
    accept(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int;
    accept4(fd: c_int, address: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int;
    connect(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int;
    setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t) -> c_int;
    close(fd: c_int) -> c_int;
    fclose(file: *mut FILE) -> c_int;
    close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int;
    closefrom(first: c_int) -> c_int;
    dup(fd: c_int) -> c_int;
    dup2(fd: c_int, new: c_int) -> c_int;
    dup3(fd: c_int, new: c_int, flags: c_int) -> c_int;
    poll(fds: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int;
    ppoll(fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int;
    pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    epoll_ctl(epoll: c_int, op: c_int, fd: c_int, event: *mut epoll_event) -> c_int;
    epoll_pwait(epoll: c_int, events: *mut epoll_event, room: c_int, timeout: c_int, mask: *const sigset_t) -> c_int;
    epoll_pwait2(epoll: c_int, events: *mut epoll_event, room: c_int, timeout: *const timespec, mask: *const sigset_t) -> c_int;
}

static ADDRESSES: [AtomicPtr<c_void>; NAMES.len()] =
    [const { AtomicPtr::new(std::ptr::null_mut()) }; NAMES.len()];

#[inline]
fn find(function: usize) -> *mut c_void {
    let mut address = ADDRESSES[function].load(Relaxed);
    if address.is_null() {
        address = unsafe { libc::dlsym(libc::RTLD_NEXT, NAMES[function].as_ptr().cast()) };
        ADDRESSES[function].store(address, Relaxed);
    }
    address
}

/// Looks every function up now, since `dlsym` is not safe in a signal handler.
pub fn find_all() {
    for function in 0..NAMES.len() {
        find(function);
    }
    // A function that this C library lacks must not show in the program's next `dlerror`.
    unsafe { libc::dlerror() };
}
