//! The attach socket, over which clients hand us descriptors.
//!
//! Each request has a thread, because a client can make whatever we do with its descriptor block,
//! even closing it. The limits on connections bound the threads.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, OwnedFd},
    thread,
    time::Duration,
};

use intserv::Handle;
use nix::{
    sys::{
        socket::{setsockopt, sockopt},
        stat::fstat,
    },
    unistd::ftruncate,
};
use qos_daemon::{Caller, Connection, Listener, without_lingering};
use qos_shape::{
    attach::{Channel, Op, Request},
    sys::{self, Description},
};

use crate::{
    bpf,
    driver::{Mailbox, SharedPage, Stopped, Urgency},
    message::owner,
};

/// Each request of an ordinary user takes this long at least, which bounds their rate.
const PACE: Duration = Duration::from_millis(100);

const STACK: usize = 256 << 10;

pub async fn serve(mut listener: Listener, driver: Mailbox) {
    while let Some(connection) = listener.accept().await {
        let driver = driver.clone();
        let thread = thread::Builder::new()
            .name("attach".into())
            .stack_size(STACK);
        if let Err(error) = thread.spawn(move || answer(&driver, &connection)) {
            tracing::warn!(%error, "cannot serve an attach request");
        }
    }
}

fn answer(driver: &Mailbox, connection: &Connection) {
    let (channel, caller) = (Channel(connection), &connection.caller);
    channel.wait_for_request();
    let mut sent_page = false;
    if let Ok((request, fd)) = without_lingering(|| channel.take_request()) {
        let outcome = request.and_then(|request| {
            let fd = fd.as_ref().ok_or("the request needs a descriptor")?;
            carry_out(driver, caller, request, fd)
        });
        without_lingering(|| drop(fd));
        sent_page = matches!(outcome, Ok(Some(_)));
        let _ = channel.answer(outcome);
    }
    if !caller.privileged {
        thread::sleep(PACE);
        // A descriptor in flight counts against our own limit, so until the client has taken it,
        // the connection counts against the client's.
        while sent_page && channel.is_unread() {
            thread::sleep(PACE);
        }
    }
}

/// A copy of a page's file that is cheap to keep and to close. Its maker may have allocated any
/// amount of memory past its end, and truncating it to its own size frees that.
fn trimmed(page: &OwnedFd) -> io::Result<OwnedFd> {
    ftruncate(page, fstat(page)?.st_size)?;
    page.try_clone()
}

fn carry_out(
    driver: &Mailbox,
    caller: &Caller,
    request: Request,
    fd: &OwnedFd,
) -> Result<Option<OwnedFd>, String> {
    let handle = Handle(request.key);
    let owner = owner(caller);
    let urgency = Urgency::of(caller);
    let is_socket = request.op == Op::Tag;
    let current = is_socket.then(|| sys::priority(fd.as_raw_fd()));
    let tag = driver.call_blocking(urgency, move |driver| match current {
        Some(current) => driver.socket_tag(&owner, handle, current),
        None => driver.tag(&owner, handle),
    });
    let tag = in_words(tag)?;
    match request.op {
        Op::Share => {
            let page = qos_shape::Mapping::open(fd).map_err(|_| "the descriptor is not a page")?;
            let file = trimmed(fd).map_err(|error| format!("cannot keep the page: {error}"))?;
            let offered = SharedPage {
                file: file.into(),
                mapping: page.into(),
            };
            // A clone goes to the driver, so that a page which it does not keep is closed here.
            let theirs = offered.clone();
            let kept =
                driver.call_blocking(urgency, move |driver| driver.share(&owner, handle, theirs));
            let file = in_words(kept)?.file.try_clone();
            file.map(Some).map_err(|error| error.to_string())
        }
        Op::Tag => {
            Description::of(fd.as_raw_fd()).ok_or("only a TCP or UDP socket can be tagged")?;
            let tagged = setsockopt(fd, sockopt::Priority, &tag.cast_signed());
            tagged
                .map(|()| None)
                .map_err(|error| format!("cannot tag the socket: {error}"))
        }
        Op::Enroll => {
            if !(caller.privileged || fstat(fd).is_ok_and(|folder| folder.st_uid == caller.uid)) {
                return Err("the cgroup is another user's".into());
            }
            let link = bpf::tag_cgroup(fd.as_fd(), tag)
                .map_err(|error| format!("cannot tag the cgroup: {error}"))?;
            let enrolled =
                driver.call_blocking(urgency, move |driver| driver.enroll(&owner, handle, link));
            in_words(enrolled).map(|()| None)
        }
    }
}

/// The attach protocol carries an error as text.
fn in_words<T>(answer: Result<Result<T, qos_core::Error>, Stopped>) -> Result<T, String> {
    let outcome = answer.map_err(|stopped| stopped.to_string())?;
    outcome.map_err(|error| error.to_string())
}
