//! Reservations on this host's link.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use libqos::{
    EndpointPattern, Event, FlowPattern, Handle, Health, ProtocolPattern, Request, Reservation, Who,
};

use crate::{
    socket::{borrow, qos_socket, wrap},
    values::{Failure, create, destroy, given, parsed, qos_spec, report, text},
};

/// It has been modified, has moved, or has another rate or delay bound. See qos_rate().
pub const QOS_EVENT_CHANGED: u32 = 1;
/// It is out of force for now.
pub const QOS_EVENT_SUSPENDED: u32 = 2;
/// It is in force again.
pub const QOS_EVENT_RESUMED: u32 = 3;
/// Somebody has deleted it.
pub const QOS_EVENT_ENDED: u32 = 4;
/// After qos_watch_health(): it carries traffic, and the promise holds.
pub const QOS_EVENT_KEPT: u32 = 5;
/// After qos_watch_health(): no packet has matched it for a few seconds.
pub const QOS_EVENT_IDLE: u32 = 6;
/// After qos_watch_health(): its senders exceed the Tspec.
pub const QOS_EVENT_OVERRUN: u32 = 7;
/// After qos_watch_health(): conformant traffic is late or lost, or passes it by.
pub const QOS_EVENT_BROKEN: u32 = 8;
/// With the option "watch-sockets": a socket that it covers is connected. The cause is its flow.
pub const QOS_EVENT_CONNECTED: u32 = 9;
/// With the option "watch-sockets": that socket no longer is.
pub const QOS_EVENT_DISCONNECTED: u32 = 10;

/// A process and its descendants, by its id in decimal.
pub const QOS_WHO_PID: u32 = 1;
/// A systemd unit.
pub const QOS_WHO_UNIT: u32 = 2;
/// A cgroup v2, by its path.
pub const QOS_WHO_CGROUP: u32 = 3;
/// A network namespace, by its name or its path.
pub const QOS_WHO_NETNS: u32 = 4;

/// A reservation on this host's link.
pub struct qos_reservation(pub(crate) Reservation);

/// What a reservation has.
#[repr(C)]
pub struct qos_grant {
    /// As installed, with the rate in force. All 0 for a cap and for background service.
    pub spec: qos_spec,
    /// Its number in `qos status`.
    pub handle: u64,
    /// Guaranteed service: the most that a conformant packet queues on this host.
    pub delay_bound_us: u64,
    /// Packets sent under it.
    pub sent_packets: u64,
    /// Their size.
    pub sent_bytes: u64,
    /// Packets dropped because its pool was full.
    pub dropped_packets: u64,
    /// 1 while it is out of force.
    pub suspended: u32,
}

/// Reserves. If `fd` is a connected socket, its flow is covered and chooses the interface; else
/// give -1. `interface` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_reserve(
    fd: c_int,
    interface: *const c_char,
    spec: *const qos_spec,
    out: *mut *mut qos_reservation,
) -> c_int {
    unsafe { qos_reserve_within(fd, interface, spec, 0, out) }
}

/// The same with a delay bound of `delay_us` at most, or any if that is 0. The condition stays
/// through changes. With no burst in `spec`, the manager chooses one that suits the delay.
/// After a refusal, qos_error() names the lowest delay that could be had.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_reserve_within(
    fd: c_int,
    interface: *const c_char,
    spec: *const qos_spec,
    delay_us: u64,
    out: *mut *mut qos_reservation,
) -> c_int {
    unsafe {
        create(out, || {
            let spec = given(spec)?;
            let mut request = Request::new(spec.flowspec()?);
            if delay_us != 0 {
                request = request.delay(Duration::from_micros(delay_us));
            }
            if delay_us != 0 && spec.burst_bytes == 0 {
                request = request.any_burst();
            }
            if let Ok(socket) = borrow(fd) {
                request = request.flow_of(socket);
            }
            if !interface.is_null() {
                request = request.interface(CStr::from_ptr(interface).to_string_lossy());
            }
            Ok(qos_reservation(request.reserve()?))
        })
    }
}

/// Reserves for a flow, whoever sends or forwards it. `proto`, `from` and `to` are written as for
/// `qos reserve`, such as "udp" and "192.0.2.0/24:5000-5010". All but `proto` may be null, as may
/// `interface`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_reserve_flow(
    proto: *const c_char,
    from: *const c_char,
    to: *const c_char,
    interface: *const c_char,
    spec: *const qos_spec,
    out: *mut *mut qos_reservation,
) -> c_int {
    unsafe {
        create(out, || {
            let protocol: Option<ProtocolPattern> = parsed(proto)?;
            let protocol = protocol.ok_or_else(|| Failure::invalid("the protocol is null"))?;
            let from: EndpointPattern = parsed(from)?.unwrap_or_default();
            let to: EndpointPattern = parsed(to)?.unwrap_or_default();
            let interface: String = parsed(interface)?.unwrap_or_default();
            let request = Request::new(given(spec)?.flowspec()?)
                .pattern(FlowPattern::new(protocol, from, to))
                .interface(interface);
            Ok(qos_reservation(request.reserve()?))
        })
    }
}

/// Reserves for what one sender sends. `kind` is a QOS_WHO_*, and `who` is written as for
/// `qos reserve`. With `proto` it covers only that sender's packets of a flow, given as for
/// qos_reserve_flow(). `proto`, `from`, `to` and `interface` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_reserve_who(
    kind: u32,
    who: *const c_char,
    proto: *const c_char,
    from: *const c_char,
    to: *const c_char,
    interface: *const c_char,
    spec: *const qos_spec,
    out: *mut *mut qos_reservation,
) -> c_int {
    unsafe {
        create(out, || {
            let who = match kind {
                QOS_WHO_PID => parsed(who)?.map(Who::Pid),
                QOS_WHO_UNIT => parsed(who)?.map(Who::Unit),
                QOS_WHO_CGROUP => parsed(who)?.map(Who::Cgroup),
                QOS_WHO_NETNS => parsed(who)?.map(Who::Netns),
                _ => return Err(Failure::invalid("the kind is no QOS_WHO_*")),
            };
            let who = who.ok_or_else(|| Failure::invalid("the sender is null"))?;
            let interface: String = parsed(interface)?.unwrap_or_default();
            let mut request = Request::new(given(spec)?.flowspec()?)
                .who(who)
                .interface(interface);
            let protocol: Option<ProtocolPattern> = parsed(proto)?;
            if let Some(protocol) = protocol {
                let from: EndpointPattern = parsed(from)?.unwrap_or_default();
                let to: EndpointPattern = parsed(to)?.unwrap_or_default();
                request = request.pattern(FlowPattern::new(protocol, from, to));
            } else if !(from.is_null() && to.is_null()) {
                return Err(Failure::invalid("a flow needs a protocol"));
            }
            Ok(qos_reservation(request.reserve()?))
        })
    }
}

/// Joins a reservation that another process of this user holds, by the handle that qos_query()
/// gives there. It takes sockets and has events like one of this process's own, through restarts
/// of the manager too. qos_release() leaves it to its holder.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_join(handle: u64, out: *mut *mut qos_reservation) -> c_int {
    unsafe {
        create(out, || {
            Ok(qos_reservation(Reservation::join(Handle(handle))?))
        })
    }
}

/// Puts a TCP or UDP socket under a reservation. All its sockets share one rate.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_attach(
    reservation: *const qos_reservation,
    fd: c_int,
    shaping: u32,
    out: *mut *mut qos_socket,
) -> c_int {
    unsafe {
        create(out, || {
            let reservation = &given(reservation)?.0;
            wrap(fd, shaping, |socket, shaping| {
                reservation.attach(socket, shaping)
            })
        })
    }
}

/// Changes a reservation. A refusal leaves it as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_modify(
    reservation: *const qos_reservation,
    spec: *const qos_spec,
) -> c_int {
    report(|| unsafe {
        Ok(given(reservation)?
            .0
            .modify(given(spec)?.flowspec()?)
            .map(drop)?)
    })
}

/// Asks the manager what a reservation has, and what it has sent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_query(
    reservation: *const qos_reservation,
    out: *mut qos_grant,
) -> c_int {
    report(|| unsafe {
        given(out.cast_const().cast::<u8>())?;
        let grant = given(reservation)?.0.query()?;
        out.write(qos_grant {
            spec: match grant.is_reserved {
                true => grant.flowspec.into(),
                false => qos_spec::default(),
            },
            handle: grant.handle.0,
            delay_bound_us: grant.delay_bound.unwrap_or_default().as_micros() as u64,
            sent_packets: grant.sent_packets,
            sent_bytes: grant.sent_bytes,
            dropped_packets: grant.dropped_packets,
            suspended: grant.suspended.is_some().into(),
        });
        Ok(())
    })
}

/// The rate in bit/s that a sender can count on now, which an elastic one should read at each
/// event. It is 0 while the reservation is out of force, or if it promises nothing. It asks no daemon.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rate(reservation: *const qos_reservation) -> u64 {
    unsafe { reservation.as_ref() }.map_or(0, |one| one.0.grant().rate().bps())
}

/// Adds an event for each change of a reservation's health, and one at once if it is not idle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_watch_health(reservation: *const qos_reservation) -> c_int {
    report(|| unsafe {
        given(reservation)?.0.watch_health();
        Ok(())
    })
}

/// A descriptor that is readable while qos_dispatch() has something to do. Do not read or close it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_fd(reservation: *const qos_reservation) -> c_int {
    unsafe { reservation.as_ref() }.map_or(-1, |one| one.0.events().as_fd().as_raw_fd())
}

/// Calls `callback` with each waiting QOS_EVENT_* and its cause, which may be empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_dispatch(
    reservation: *const qos_reservation,
    callback: Option<unsafe extern "C" fn(event: u32, cause: *const c_char, context: *mut c_void)>,
    context: *mut c_void,
) -> c_int {
    report(|| unsafe {
        // A clone, since the callback may release the caller's.
        let reservation = given(reservation)?.0.clone();
        while let Some(event) = reservation.events().next_within(Duration::ZERO) {
            let socket = match &event {
                Event::Connected(flow) | Event::Disconnected(flow) => flow.to_string(),
                _ => String::new(),
            };
            let (kind, cause) = match &event {
                Event::Connected(_) => (QOS_EVENT_CONNECTED, socket.as_str()),
                Event::Disconnected(_) => (QOS_EVENT_DISCONNECTED, socket.as_str()),
                Event::Suspended(why) => (QOS_EVENT_SUSPENDED, why.as_str()),
                Event::Ended(why) => (QOS_EVENT_ENDED, why.as_str()),
                Event::Resumed(_) => (QOS_EVENT_RESUMED, ""),
                Event::Health(Health::Kept) => (QOS_EVENT_KEPT, ""),
                Event::Health(Health::Idle) => (QOS_EVENT_IDLE, ""),
                Event::Health(Health::Overrun(why)) => (QOS_EVENT_OVERRUN, why.as_str()),
                Event::Health(Health::Broken(why)) => (QOS_EVENT_BROKEN, why.as_str()),
                _ => (QOS_EVENT_CHANGED, ""),
            };
            callback.inspect(|callback| callback(kind, text(cause).as_ptr(), context));
        }
        Ok(())
    })
}

/// Frees the object. The reservation ends once its sockets are detached too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_release(reservation: *mut qos_reservation) {
    unsafe { destroy(reservation) }
}
