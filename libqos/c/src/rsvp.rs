//! RSVP sessions, in the shape of RAPI.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    os::fd::{AsFd, AsRawFd},
    ptr, slice,
    time::Duration,
};

use libc::{sockaddr, sockaddr_storage};
use libqos::{
    Endpoint, Flowspec, Health, Protocol, Rate,
    rsvp::{Accept, Conditions, EventKind, Session, Style},
};

use crate::{
    socket::{qos_socket, wrap},
    values::{Failure, create, destroy, endpoint, given, qos_spec, report, storage, text},
};

/// FF: a reservation for each named sender.
pub const QOS_STYLE_FIXED: u32 = 0;
/// SE: one for the named senders together.
pub const QOS_STYLE_SHARED: u32 = 1;
/// WF: one for all senders together.
pub const QOS_STYLE_WILDCARD: u32 = 2;

/// To a receiver: a sender is new or has changed.
pub const QOS_RSVP_PATH: u32 = 1;
/// To a receiver: a sender has gone.
pub const QOS_RSVP_PATH_GONE: u32 = 2;
/// To a receiver: its request is in place, or its path has changed. See `partial`.
pub const QOS_RSVP_CONFIRMED: u32 = 3;
/// To a sender: a reservation is in place, or it or its path has changed. See `partial`.
pub const QOS_RSVP_RESERVED: u32 = 4;
/// To a sender: the reservation has gone.
pub const QOS_RSVP_UNRESERVED: u32 = 5;
/// A hop has refused the request. It is tried again at each refresh.
pub const QOS_RSVP_REFUSED: u32 = 6;
/// Some other error.
pub const QOS_RSVP_ERROR: u32 = 7;
/// rsvpd has stopped. The session is opened again when it is back.
pub const QOS_RSVP_DISCONNECTED: u32 = 8;
/// To a receiver: a hop has shrunk its reservation to `spec`, until QOS_RSVP_CONFIRMED.
pub const QOS_RSVP_REDUCED: u32 = 9;
/// After qos_rsvp_watch_health(): it carries traffic, and the promise holds.
pub const QOS_RSVP_KEPT: u32 = 10;
/// After qos_rsvp_watch_health(): no packet has matched it for a few seconds.
pub const QOS_RSVP_IDLE: u32 = 11;
/// After qos_rsvp_watch_health(): the traffic exceeds the Tspec at a hop. See `message`.
pub const QOS_RSVP_OVERRUN: u32 = 12;
/// After qos_rsvp_watch_health(): at a hop, traffic is late or lost, or passes it by. See `message`.
pub const QOS_RSVP_BROKEN: u32 = 13;

/// This program's part in an RSVP session.
pub struct qos_session(Session);

/// What has happened. It lasts until the callback returns; later releases may add fields at its end.
#[repr(C)]
pub struct qos_rsvp_event {
    /// A QOS_RSVP_* value.
    pub kind: u32,
    /// For a failure: the error code of RFC 2205, appendix B.
    pub error_code: u16,
    /// And its value.
    pub error_value: u16,
    /// For a failure: where and why, in words. Never null.
    pub message: *const c_char,
    /// The senders that it is about.
    pub senders: *const sockaddr_storage,
    /// Their number.
    pub sender_count: usize,
    /// The sender's traffic, or what is reserved or has failed.
    pub spec: qos_spec,
    /// With QOS_RSVP_CONFIRMED or QOS_RSVP_RESERVED: the end-to-end delay bound, or 0 if the path
    /// is partial or the service is not guaranteed.
    pub delay_bound_us: u64,
    /// With those: null if every hop reserves; else why the path is partial, in words.
    pub partial: *const c_char,
    /// With those: null, or the receiver proxy that asked for the reservation.
    pub proxy: *const sockaddr_storage,
    /// Where the data goes. It is null with QOS_RSVP_DISCONNECTED.
    pub destination: *const sockaddr_storage,
    /// With those: the hops that are known to reserve.
    pub hops: u32,
    /// With QOS_RSVP_RESERVED: 1 if a hop has shrunk the rate, until it has room again.
    pub reduced: u32,
}

/// What a sender asks of its path. A field left at 0 asks nothing.
#[repr(C)]
pub struct qos_rsvp_conditions {
    /// The most that the end-to-end delay bound may be.
    pub delay_us: u64,
    /// What a hop may shrink the rate to, before it preempts the reservation.
    pub min_rate_bps: u64,
    /// Up to 255. The higher wins when a hop has no room for both.
    pub priority: u32,
    /// 1 if a path that is not known to be reserved on every hop is a refusal.
    pub whole_path: u32,
}

fn style(number: u32) -> Result<Style, Failure> {
    match number {
        QOS_STYLE_FIXED => Ok(Style::Fixed),
        QOS_STYLE_SHARED => Ok(Style::Shared),
        QOS_STYLE_WILDCARD => Ok(Style::Wildcard),
        _ => Err(Failure::invalid("the style is unknown")),
    }
}

/// Opens the session of the data that goes to `destination`, such as IPPROTO_UDP. A receiver may
/// give the wildcard address. `interface` is for a multicast group, and may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_open(
    protocol: u8,
    destination: *const sockaddr,
    interface: *const c_char,
    out: *mut *mut qos_session,
) -> c_int {
    unsafe {
        create(out, || {
            let interface =
                (!interface.is_null()).then(|| CStr::from_ptr(interface).to_string_lossy());
            Ok(qos_session(Session::open(
                Protocol(protocol),
                endpoint(destination)?,
                interface.as_deref(),
            )?))
        })
    }
}

/// Opens a receiver proxy, on a router and as root. qos_rsvp_accept() then answers the senders to
/// hosts in `prefix`, such as "192.0.2.0/24". A `protocol` or a `port` of 0 is any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_proxy(
    prefix: *const c_char,
    protocol: u8,
    port: u16,
    out: *mut *mut qos_session,
) -> c_int {
    unsafe {
        create(out, || {
            let prefix = CStr::from_ptr(given(prefix).map(|_| prefix)?).to_string_lossy();
            let protocol = (protocol != 0).then_some(Protocol(protocol));
            let port = (port != 0).then_some(port);
            Ok(qos_session(Session::proxy(&[&prefix], protocol, port)?))
        })
    }
}

/// Declares what this program sends from `source`, which may be null for any port.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_sender(
    session: *const qos_session,
    source: *const sockaddr,
    spec: *const qos_spec,
) -> c_int {
    unsafe { qos_rsvp_sender_with(session, source, spec, ptr::null()) }
}

/// As qos_rsvp_sender(), with `conditions`, which may be null. One that is not met is a
/// QOS_RSVP_REFUSED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_sender_with(
    session: *const qos_session,
    source: *const sockaddr,
    spec: *const qos_spec,
    conditions: *const qos_rsvp_conditions,
) -> c_int {
    report(|| unsafe {
        let mut asked = Conditions::default();
        if let Some(given) = conditions.as_ref() {
            asked.whole_path = given.whole_path != 0;
            asked.delay = (given.delay_us != 0).then(|| Duration::from_micros(given.delay_us));
            asked.min_rate = (given.min_rate_bps != 0).then(|| Rate::from_bps(given.min_rate_bps));
            asked.priority = u8::try_from(given.priority)
                .map_err(|_| Failure::invalid("the priority is above 255"))?;
        }
        let source = if source.is_null() {
            Endpoint::ANY
        } else {
            endpoint(source)?
        };
        Ok(given(session)?
            .0
            .sender_with(source, given(spec)?.flowspec()?, asked)?)
    })
}

/// Asks for a reservation. The fixed style takes a spec for each sender, and the others one spec.
/// A second call replaces the first, and one with null `specs` withdraws it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_reserve(
    session: *const qos_session,
    style: u32,
    senders: *const sockaddr_storage,
    sender_count: usize,
    specs: *const qos_spec,
) -> c_int {
    report(|| unsafe {
        let style = self::style(style)?;
        let senders = if sender_count == 0 {
            &[]
        } else {
            slice::from_raw_parts(given(senders)?, sender_count)
        };
        let senders: Vec<_> = senders
            .iter()
            .map(|one| endpoint(ptr::from_ref(one).cast()))
            .collect::<Result<_, _>>()?;
        let groups: Vec<_> = if style == Style::Fixed {
            senders.chunks(1).collect()
        } else {
            vec![&senders[..]]
        };
        let request = |(at, group)| Ok((given(specs.add(at))?.flowspec()?, group));
        let requests: Result<Vec<_>, Failure> = groups
            .into_iter()
            .filter(|_| !specs.is_null())
            .enumerate()
            .map(request)
            .collect();
        Ok(given(session)?.0.reserve(style, &requests?)?)
    })
}

/// Asks for what each sender declares, now and later. `delay_us` is the end-to-end delay to ask
/// for, or 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_accept(
    session: *const qos_session,
    style: u32,
    delay_us: u64,
) -> c_int {
    report(|| {
        let mut how = Accept::default();
        (how.style, how.delay) = (
            self::style(style)?,
            (delay_us != 0).then(|| Duration::from_micros(delay_us)),
        );
        Ok(unsafe { given(session) }?.0.accept(how)?)
    })
}

/// Shapes a sender's socket to what qos_rsvp_sender() has declared.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_attach(
    session: *const qos_session,
    fd: c_int,
    shaping: u32,
    out: *mut *mut qos_socket,
) -> c_int {
    unsafe {
        create(out, || {
            let session = &given(session)?.0;
            wrap(fd, shaping, |socket, shaping| {
                session.attach(socket, shaping)
            })
        })
    }
}

/// Adds an event for each change of health: for a sender, of the worst hop; for a receiver, of this
/// host's reservation.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_watch_health(session: *const qos_session) -> c_int {
    report(|| unsafe {
        given(session)?.0.watch_health();
        Ok(())
    })
}

/// A descriptor that is readable while qos_rsvp_dispatch() has something to do.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_fd(session: *const qos_session) -> c_int {
    unsafe { session.as_ref() }.map_or(-1, |one| one.0.events().as_fd().as_raw_fd())
}

/// Calls `callback` with each waiting event.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_dispatch(
    session: *const qos_session,
    callback: Option<unsafe extern "C" fn(event: *const qos_rsvp_event, context: *mut c_void)>,
    context: *mut c_void,
) -> c_int {
    report(|| unsafe {
        let session = given(session)?.0.clone();
        while let Some(event) = session.events().next_within(Duration::ZERO) {
            let message = match &event.health {
                Some(Health::Overrun(cause) | Health::Broken(cause)) => text(cause),
                _ => text(&event.message),
            };
            let (code, value) = event.code.unwrap_or_default();
            let senders: Vec<_> = event
                .senders
                .iter()
                .map(|&sender| storage(sender))
                .collect();
            let partial = event.partial.as_deref().map(text);
            let proxy = event.proxy.map(|one| storage(Endpoint::new(Some(one), 0)));
            let destination = event.destination.map(storage);
            let view = qos_rsvp_event {
                partial: partial.as_ref().map_or(ptr::null(), |why| why.as_ptr()),
                proxy: proxy.as_ref().map_or(ptr::null(), ptr::from_ref),
                destination: destination.as_ref().map_or(ptr::null(), ptr::from_ref),
                hops: event.hops,
                reduced: event.is_reduced.into(),
                kind: match event.kind {
                    EventKind::Path => QOS_RSVP_PATH,
                    EventKind::PathGone => QOS_RSVP_PATH_GONE,
                    EventKind::Confirmed => QOS_RSVP_CONFIRMED,
                    EventKind::Reserved => QOS_RSVP_RESERVED,
                    EventKind::Unreserved => QOS_RSVP_UNRESERVED,
                    EventKind::Refused => QOS_RSVP_REFUSED,
                    EventKind::Disconnected => QOS_RSVP_DISCONNECTED,
                    EventKind::Reduced => QOS_RSVP_REDUCED,
                    EventKind::Health => match event.health {
                        Some(Health::Kept) => QOS_RSVP_KEPT,
                        Some(Health::Overrun(_)) => QOS_RSVP_OVERRUN,
                        Some(Health::Broken(_)) => QOS_RSVP_BROKEN,
                        _ => QOS_RSVP_IDLE,
                    },
                    _ => QOS_RSVP_ERROR,
                },
                error_code: code.into(),
                error_value: value,
                message: message.as_ptr(),
                senders: senders.as_ptr(),
                sender_count: senders.len(),
                spec: event
                    .flowspec
                    .or(event.tspec.map(Flowspec::ControlledLoad))
                    .map(Into::into)
                    .unwrap_or_default(),
                delay_bound_us: event.delay_bound.unwrap_or_default().as_micros() as u64,
            };
            callback.inspect(|callback| callback(&view, context));
        }
        Ok(())
    })
}

/// Frees the object. What it held is torn down once its sockets are detached too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_rsvp_release(session: *mut qos_session) {
    unsafe { destroy(session) }
}
