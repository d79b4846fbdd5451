//! The attach socket, over which clients hand us descriptors.
//!
//! Each request has a thread, because a client can make even the closing of its descriptor block.

use std::{
    fs::File,
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    thread,
    time::Duration,
};

use intserv::Handle;
use nix::sys::socket::{setsockopt, sockopt};
use qos_daemon::{Caller, Gate};
use qos_shape::{
    attach::{Channel, Op, Request},
    sys::Description,
};
use tokio::{net::UnixListener, time::sleep};

use crate::{
    bpf,
    driver::{Mailbox, SharedPage, Stopped, Urgency},
    message::owner,
};

/// Each request of an ordinary user takes this long at least, which bounds their rate.
const PACE: Duration = Duration::from_millis(100);

pub async fn serve(listener: UnixListener, driver: Mailbox) {
    let gate = Gate::new(|_| {});
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PACE).await;
            continue;
        };
        let (Some(connection), driver) = (gate.admit(stream), driver.clone()) else {
            continue;
        };
        let answer = move || {
            let caller = &connection.caller;
            let _ = Channel(&connection.stream).serve(|request, fd| {
                carry_out(
                    &driver,
                    caller,
                    request,
                    fd.ok_or("the request needs a descriptor")?,
                )
            });
            if !caller.privileged {
                thread::sleep(PACE);
            }
        };
        if let Err(error) = thread::Builder::new().stack_size(256 << 10).spawn(answer) {
            tracing::warn!(%error, "cannot serve an attach request");
        }
    }
}

fn carry_out(
    driver: &Mailbox,
    caller: &Caller,
    request: Request,
    fd: OwnedFd,
) -> Result<Option<OwnedFd>, String> {
    let handle = Handle(request.key);
    let owner = owner(caller);
    let urgency = Urgency::of(caller);
    let tag = driver.call_blocking(urgency, move |driver| driver.tag(&owner, handle));
    let tag = in_words(tag)?;
    match request.op {
        Op::Share => {
            let page = qos_shape::Mapping::open(&fd).map_err(|_| "the descriptor is not a page")?;
            let offered = SharedPage {
                file: fd.into(),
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
            let tagged = setsockopt(&fd, sockopt::Priority, &tag.cast_signed());
            tagged
                .map(|()| None)
                .map_err(|error| format!("cannot tag the socket: {error}"))
        }
        Op::Enroll => {
            let cgroup = File::from(fd);
            if !(caller.privileged
                || cgroup
                    .metadata()
                    .is_ok_and(|folder| folder.uid() == caller.uid))
            {
                return Err("the cgroup is another user's".into());
            }
            let link = bpf::tag_cgroup(cgroup.as_fd(), tag)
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
