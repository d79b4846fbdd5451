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

use crate::{bpf, manager::Shared};

/// Each request of an ordinary user takes this long at least, which bounds their rate.
const PACE: Duration = Duration::from_millis(100);

pub async fn serve(listener: UnixListener, manager: Shared) {
    let gate = Gate::new(|_| {});
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PACE).await;
            continue;
        };
        let (Some(connection), manager) = (gate.admit(stream), manager.clone()) else {
            continue;
        };
        let answer = move || {
            let caller = &connection.caller;
            let _ = Channel(&connection.stream).serve(|request, fd| {
                carry_out(
                    &manager,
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
    manager: &Shared,
    caller: &Caller,
    request: Request,
    fd: OwnedFd,
) -> Result<Option<OwnedFd>, String> {
    let handle = Handle(request.key);
    let tag = manager.lock().tag(caller, handle)?;
    match request.op {
        Op::Share => {
            let page = qos_shape::Mapping::open(&fd).map_err(|_| "the descriptor is not a page")?;
            manager.lock().share(caller, handle, fd, page).map(Some)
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
            manager.lock().enroll(caller, handle, link).map(|()| None)
        }
    }
}
