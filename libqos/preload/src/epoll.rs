//! epoll. When the kernel reports a socket that has no tokens as writable, the shim "parks" it:
//! it takes `EPOLLOUT` out of the registration. Putting that back makes the kernel look again,
//! which gives an edge-triggered waiter its edge.
//!
//! That is exact only if the shim sees both the registration and the waits. A socket that is in
//! two sets, is one-shot or exclusive, or whose set is itself polled, is shaped at packet level.

use std::{
    ptr, slice,
    sync::atomic::{AtomicBool, AtomicI32, AtomicU8, AtomicU32, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use libc::{EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int, epoll_event, sigset_t, timespec};
use qos_shape::sys;

use crate::{
    poll::{deadline, duration, millis},
    real, run,
    table::{self, Shaped},
};

const OUT: u32 = (libc::EPOLLOUT | libc::EPOLLWRNORM | libc::EPOLLWRBAND) as u32;
const FAILED: u32 = (libc::EPOLLERR | libc::EPOLLHUP) as u32;
const INEXACT: u32 = (libc::EPOLLONESHOT | libc::EPOLLEXCLUSIVE) as u32;

/// What is known of a descriptor as a set: it has members, we see its waits, it is polled.
const SET: u8 = 1;
const WAITED: u8 = 2;
const NESTED: u8 = 4;

/// A descriptor's part in epoll, as a member and as a set.
pub struct Registration {
    /// The set that it is in, plus one; 0 for none.
    set: AtomicI32,
    events: AtomicU32,
    data: AtomicU64,
    /// Counts the program's changes.
    version: AtomicU32,
    parked: AtomicBool,
    inexact: AtomicBool,
    role: AtomicU8,
    has_parked: AtomicBool,
}

fn members(epoll: c_int) -> impl Iterator<Item = (c_int, &'static Registration)> {
    table::entries()
        .map(|(fd, entry)| (fd, &entry.registration))
        .filter(move |(_, one)| one.set.load(SeqCst) == epoll + 1)
}

fn of(fd: c_int) -> Option<&'static Registration> {
    table::entry(fd).map(|entry| &entry.registration)
}

impl Registration {
    pub fn is_used(&self) -> bool {
        self.set.load(SeqCst) != 0 || self.role.load(SeqCst) != 0 || self.inexact.load(SeqCst)
    }

    /// `fd` is about to be closed. A copy of it would keep the registration alive, and parked.
    pub fn clear(&self, fd: c_int) {
        self.set_parked(fd, false);
        if self.role.swap(0, SeqCst) != 0 {
            for (member, one) in members(fd) {
                one.set_parked(member, false);
                one.set.store(0, SeqCst);
            }
        }
        self.set.store(0, SeqCst);
        self.inexact.store(false, SeqCst);
    }

    /// `None` if it is in no set.
    pub fn is_exact(&self) -> Option<bool> {
        if self.inexact.load(SeqCst) {
            return Some(false);
        }
        Some(of(self.set.load(SeqCst) - 1)?.role.load(SeqCst) == SET | WAITED)
    }

    /// `fd` is being waited for. If it is a set, its waiter may not come to unpark its members.
    pub fn note_nested(&self, fd: c_int) {
        if self.role.load(SeqCst) & (SET | NESTED) == SET {
            self.role.fetch_or(NESTED, SeqCst);
            members(fd).for_each(|(member, one)| one.set_parked(member, false));
        }
    }

    /// A send has been refused. An edge-triggered waiter gets no event for that, so one is made;
    /// the waiter then parks the socket and knows when to wake.
    pub fn wake_waiter(&self, fd: c_int) {
        let wanted = OUT & self.events.load(SeqCst) != 0
            && self.events.load(SeqCst) & libc::EPOLLET as u32 != 0;
        if wanted && self.is_exact() == Some(true) && !self.parked.load(SeqCst) {
            self.apply(fd);
        }
    }

    fn set_parked(&self, fd: c_int, parked: bool) {
        if self.parked.swap(parked, SeqCst) != parked {
            self.apply(fd);
        }
    }

    /// Tells the kernel, and again if another thread changed the registration meanwhile.
    fn apply(&self, fd: c_int) {
        let saved = sys::errno();
        loop {
            let before = (self.version.load(SeqCst), self.parked.load(SeqCst));
            let events = self.events.load(SeqCst) & if before.1 { !OUT } else { u32::MAX };
            let mut event = epoll_event {
                events,
                u64: self.data.load(SeqCst),
            };
            unsafe { real::epoll_ctl(self.set.load(SeqCst) - 1, EPOLL_CTL_MOD, fd, &mut event) };
            if before == (self.version.load(SeqCst), self.parked.load(SeqCst)) {
                return sys::set_errno(saved);
            }
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_ctl(
    epoll: c_int,
    op: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    let result = unsafe { real::epoll_ctl(epoll, op, fd, event) };
    let Some(one) = table::use_entry(fd)
        .filter(|_| result == 0 && run::current().is_some())
        .map(|entry| &entry.registration)
    else {
        return result;
    };
    one.note_nested(fd);
    let event = unsafe { event.as_ref() }.filter(|_| op != EPOLL_CTL_DEL);
    let elsewhere = ![0, epoll + 1].contains(&one.set.load(SeqCst));
    match (event, table::use_entry(epoll)) {
        (Some(event), Some(set)) if !elsewhere && event.events & INEXACT == 0 => {
            set.registration.role.fetch_or(SET, SeqCst);
            one.events.store(event.events, SeqCst);
            one.data.store(event.u64, SeqCst);
            one.set.store(epoll + 1, SeqCst);
            one.version.fetch_add(1, SeqCst);
            // A waiter may have parked it with the old events just now.
            if one.parked.swap(false, SeqCst) {
                one.apply(fd);
            }
        }
        _ if elsewhere => {
            one.inexact.store(true, SeqCst);
            one.set_parked(fd, false);
        }
        _ => {
            one.inexact.fetch_or(event.is_some(), SeqCst);
            one.set.store(0, SeqCst);
            one.parked.store(false, SeqCst);
        }
    }
    result
}

/// Unparks the members that have tokens, and says how long the others have to wait.
fn unpark(epoll: c_int, set: &Registration) -> Option<Duration> {
    if !set.has_parked.swap(false, SeqCst) {
        return None;
    }
    let parked = members(epoll).filter(|(_, one)| one.parked.load(SeqCst));
    let waits = parked.filter_map(|(fd, one)| {
        let wait = Shaped::waited_for(fd).and_then(|shaped| shaped.closed_for());
        one.set_parked(fd, wait.is_some());
        wait
    });
    waits.min().inspect(|_| set.has_parked.store(true, SeqCst))
}

/// Takes writability out of the events of sockets that have no tokens, and returns what is left.
fn park(epoll: c_int, set: &Registration, events: &mut [epoll_event]) -> usize {
    let writable = |event: &epoll_event| event.events & OUT != 0 && event.events & FAILED == 0;
    let page = run::current().map(|run| &run.page);
    // No socket is closed while a stream is open, since only a datagram may overdraw.
    let any = qos_shape::Sizes {
        headers: 0,
        segment: 1,
    };
    let closed = page.is_some_and(|page| {
        page.closed_for(sys::now(), any, qos_shape::Shaping::Session)
            .is_some()
    });
    if !closed || !events.iter().any(writable) {
        return events.len();
    }
    for (fd, one) in members(epoll)
        .filter(|(_, one)| one.events.load(SeqCst) & OUT != 0 && one.is_exact() == Some(true))
    {
        let data = one.data.load(SeqCst);
        if let Some(event) = events
            .iter_mut()
            .find(|event| { event.u64 } == data && writable(event))
            && Shaped::waited_for(fd).is_some_and(|shaped| shaped.closed_for().is_some())
        {
            event.events &= !OUT;
            one.set_parked(fd, true);
            set.has_parked.store(true, SeqCst);
        }
    }
    let mut kept = 0;
    for at in 0..events.len() {
        if events[at].events != 0 {
            (events[kept], kept) = (events[at], kept + 1);
        }
    }
    kept
}

/// `wait` makes the call, with the program's own timeout or with the one that it is given.
unsafe fn shape(
    epoll: c_int,
    events: *mut epoll_event,
    timeout: Option<Duration>,
    wait: impl Fn(Option<Duration>) -> c_int,
) -> c_int {
    let Some(set) = table::use_entry(epoll)
        .filter(|_| run::current().is_some())
        .map(|entry| &entry.registration)
    else {
        return wait(None);
    };
    set.role.fetch_or(SET | WAITED, SeqCst);
    let (deadline, mut first) = (deadline(timeout), true);
    loop {
        let limit = unpark(epoll, set);
        let own = std::mem::take(&mut first) && limit.is_none();
        let found = wait((!own).then(|| limit.unwrap_or(Duration::MAX).min(deadline - sys::now())));
        if found < 0 || (found == 0 && own) {
            return found;
        }
        let kept = park(epoll, set, unsafe {
            slice::from_raw_parts_mut(events, found as usize)
        });
        if kept > 0 || sys::now() >= deadline {
            return kept as c_int;
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: c_int,
) -> c_int {
    unsafe { epoll_pwait(epoll, events, room, timeout, ptr::null()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_pwait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: c_int,
    mask: *const sigset_t,
) -> c_int {
    let whole_millis =
        |time: Duration| c_int::try_from(time.as_micros().div_ceil(1000)).unwrap_or(c_int::MAX);
    unsafe {
        shape(epoll, events, millis(timeout), |time| {
            real::epoll_pwait(
                epoll,
                events,
                room,
                time.map_or(timeout, whole_millis),
                mask,
            )
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_pwait2(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    unsafe {
        shape(epoll, events, duration(timeout), |time| {
            let time = time.map(sys::timespec);
            real::epoll_pwait2(
                epoll,
                events,
                room,
                time.as_ref().map_or(timeout, ptr::from_ref),
                mask,
            )
        })
    }
}
