//! poll and select: a socket is not writable while its reservation has no tokens.
//!
//! The program's own call is made first. Only if all that it finds is such sockets does the shim
//! go on waiting, without them, until they have tokens or the time is up.

use std::{ptr, slice, sync::atomic::Ordering::Relaxed, time::Duration};

use intserv::Time;
use libc::{c_int, c_short, c_ulong, fd_set, nfds_t, pollfd, sigset_t, timespec, timeval};
use qos_shape::sys;

use crate::{
    real, run,
    table::{self, Shaped},
};

const OUT: c_short = libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND;
/// Bits of `events` that the kernel ignores. Interest in writing is parked there.
const PARKED: [(c_short, c_short); 3] = [
    (libc::POLLOUT, 0x4000),
    (libc::POLLWRNORM, 0x1000),
    (libc::POLLWRBAND, 0x0800),
];
const WORD: usize = c_ulong::BITS as usize;
/// The words of the largest set that is shaped exactly.
const WORDS: usize = libc::FD_SETSIZE / WORD;

/// When a wait that starts now is over.
pub fn deadline(timeout: Option<Duration>) -> Time {
    timeout.map_or(Time::MAX, |timeout| sys::now() + timeout)
}

pub fn millis(timeout: c_int) -> Option<Duration> {
    u64::try_from(timeout).ok().map(Duration::from_millis)
}

pub unsafe fn duration(timeout: *const timespec) -> Option<Duration> {
    let time = unsafe { timeout.as_ref() }?;
    Some(Duration::new(
        time.tv_sec.max(0) as u64,
        time.tv_nsec.clamp(0, 999_999_999) as u32,
    ))
}

/// How long `fd`, which the kernel finds writable, is to count as not.
fn closed_for(fd: c_int) -> Option<Duration> {
    let shaped = Shaped::waited_for(fd)?;
    shaped.entry.polled.store(1, Relaxed);
    shaped.closed_for()
}

fn note_wait(fd: c_int) {
    table::entry(fd).inspect(|entry| entry.registration.note_nested(fd));
}

unsafe fn shape_poll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: Option<Duration>,
    mask: *const sigset_t,
    first: impl FnOnce() -> c_int,
) -> c_int {
    if run::current().is_none() || fds.is_null() || count > 1 << 20 {
        return first();
    }
    let deadline = deadline(timeout);
    let all = || unsafe { slice::from_raw_parts_mut(fds, count as usize) };
    all().iter().for_each(|one| note_wait(one.fd));
    let mut ready = first();
    let mut shaping = false;
    while ready >= 0 {
        let mut wait = None;
        for one in all().iter_mut().filter(|one| {
            one.revents & OUT != 0 && one.revents & (libc::POLLERR | libc::POLLHUP) == 0
        }) {
            if let Some(closed) = closed_for(one.fd) {
                wait = Some(wait.map_or(closed, |wait: Duration| wait.min(closed)));
                one.revents &= !OUT;
                ready -= c_int::from(one.revents == 0);
                swap(one, PARKED);
            }
        }
        let now = sys::now();
        let over = ready > 0 || now >= deadline || !(shaping || wait.is_some());
        if !over {
            let time = sys::timespec(wait.unwrap_or(Duration::MAX).min(deadline - now));
            ready = unsafe { real::ppoll(fds, count, &time, mask) };
        }
        if wait.is_some() {
            all()
                .iter_mut()
                .for_each(|one| swap(one, PARKED.map(|(bit, parked)| (parked, bit))));
        }
        if over {
            break;
        }
        shaping = true;
    }
    ready
}

fn swap(one: &mut pollfd, moves: [(c_short, c_short); 3]) {
    for (from, to) in moves {
        if one.events & from != 0 {
            one.events = one.events & !from | to;
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn poll(fds: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int {
    unsafe {
        shape_poll(fds, count, millis(timeout), ptr::null(), || {
            real::poll(fds, count, timeout)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ppoll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    unsafe {
        shape_poll(fds, count, duration(timeout), mask, || {
            real::ppoll(fds, count, timeout, mask)
        })
    }
}

/// What `_FORTIFY_SOURCE` makes of a call.
#[unsafe(no_mangle)]
unsafe extern "C" fn __poll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: c_int,
    size: usize,
) -> c_int {
    assert!(
        count as usize <= size / size_of::<pollfd>(),
        "buffer overflow detected"
    );
    unsafe { poll(fds, count, timeout) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __ppoll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
    size: usize,
) -> c_int {
    assert!(
        count as usize <= size / size_of::<pollfd>(),
        "buffer overflow detected"
    );
    unsafe { ppoll(fds, count, timeout, mask) }
}

fn members(words: &[c_ulong]) -> impl Iterator<Item = usize> {
    (0..words.len() * WORD).filter(|fd| words[fd / WORD] >> (fd % WORD) & 1 == 1)
}

unsafe fn shape_select(
    count: c_int,
    sets: [*mut fd_set; 3],
    deadline: Time,
    mask: *const sigset_t,
    first: impl FnOnce() -> c_int,
) -> c_int {
    let words = usize::try_from(count).map_or(usize::MAX, |count| count.div_ceil(WORD));
    if run::current().is_none() || words > WORDS {
        return first();
    }
    let set = |which: usize| match sets[which].cast::<c_ulong>() {
        none if none.is_null() => &mut [],
        start => unsafe { slice::from_raw_parts_mut(start, words) },
    };
    let mut asked = [[0; WORDS]; 3];
    for (which, copy) in asked.iter_mut().enumerate() {
        copy[..set(which).len()].copy_from_slice(set(which));
    }
    members(set(0)).for_each(|fd| note_wait(fd as c_int));
    let (mut ready, mut shaping) = (first(), false);
    while ready >= 0 {
        let (mut wait, mut closed, mut writable) = (None, [0; WORDS], [0; WORDS]);
        writable[..set(1).len()].copy_from_slice(set(1));
        for fd in members(&writable[..words]).filter(|&fd| fd < count as usize) {
            if let Some(time) = closed_for(fd as c_int) {
                wait = Some(wait.map_or(time, |wait: Duration| wait.min(time)));
                closed[fd / WORD] |= 1 << (fd % WORD);
                ready -= 1;
            }
        }
        let now = sys::now();
        let over = ready > 0 || now >= deadline || !(shaping || wait.is_some());
        if !over {
            (0..3).for_each(|which| set(which).copy_from_slice(&asked[which][..set(which).len()]));
        }
        set(1)
            .iter_mut()
            .zip(closed)
            .for_each(|(word, closed)| *word &= !closed);
        if over {
            break;
        }
        let time = sys::timespec(wait.unwrap_or(Duration::MAX).min(deadline - now));
        (ready, shaping) = (
            unsafe { real::pselect(count, sets[0], sets[1], sets[2], &time, mask) },
            true,
        );
        if ready <= 0 {
            // The next round starts from what the program asked, and a failure leaves that there.
            (0..3).for_each(|which| set(which).copy_from_slice(&asked[which][..set(which).len()]));
        }
        if ready == 0 {
            ready = unsafe {
                real::pselect(
                    count,
                    sets[0],
                    sets[1],
                    sets[2],
                    &sys::timespec(Duration::ZERO),
                    mask,
                )
            };
        }
    }
    ready
}

#[unsafe(no_mangle)]
unsafe extern "C" fn select(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *mut timeval,
) -> c_int {
    let micros = |time: &timeval| {
        (time.tv_sec.max(0) as u64)
            .saturating_mul(1_000_000)
            .saturating_add(time.tv_usec.max(0) as u64)
    };
    let deadline =
        deadline(unsafe { timeout.as_ref() }.map(|time| Duration::from_micros(micros(time))));
    let first = || unsafe { real::select(count, read, write, except, timeout) };
    let ready = unsafe { shape_select(count, [read, write, except], deadline, ptr::null(), first) };
    // Linux leaves the time that was not slept there.
    if let Some(time) = unsafe { timeout.as_mut() } {
        let left = deadline - sys::now();
        (time.tv_sec, time.tv_usec) = (left.as_secs() as _, left.subsec_micros() as _);
    }
    ready
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    let first = || unsafe { real::pselect(count, read, write, except, timeout, mask) };
    unsafe {
        shape_select(
            count,
            [read, write, except],
            deadline(duration(timeout)),
            mask,
            first,
        )
    }
}
