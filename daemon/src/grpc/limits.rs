//! What an ordinary user's call goes through before its service, and its answer after.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::{Request, Response, body::Frame};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Status, body::Body, service::Routes};
use tower::ServiceExt;

use crate::{
    Caller,
    user::{CALL_RATE, MAX_CALLS, MAX_UNREAD, Unread, User},
};

/// Passes `request` to its service, within its user's limits and with that user's groups known.
pub async fn call(routes: Routes, request: Request<Body>) -> Result<Response<Body>, Status> {
    let caller = request.extensions().get::<Caller>();
    let caller =
        caller.ok_or_else(|| Status::unauthenticated("the connection has no credentials"))?;
    if caller.privileged {
        let Ok(response) = routes.oneshot(request).await;
        return Ok(response);
    }
    let user = caller.user.clone();
    let call = admit(&user)?;
    user.groups.refresh(caller.uid).await;
    let Ok(response) = routes.oneshot(request).await;
    Ok(response.map(|body| Body::new(Answer { body, user, call })))
}

fn admit(user: &User) -> Result<Arc<OwnedSemaphorePermit>, Status> {
    if user.call_rate.check().is_err() {
        return Err(Status::unavailable(format!(
            "too many calls: the limit is {CALL_RATE} a second for each user"
        )));
    }
    let permit = user.calls.clone().try_acquire_owned().map_err(|_| {
        Status::unavailable(format!(
            "too many calls: the limit is {MAX_CALLS} at a time for each user"
        ))
    })?;
    Ok(Arc::new(permit))
}

/// An answer that counts against its user until all of it has been written to the socket.
struct Answer {
    body: Body,
    user: Arc<User>,
    call: Arc<OwnedSemaphorePermit>,
}

/// A part of an answer. The HTTP/2 server drops it once it is written.
struct Chunk {
    data: Bytes,
    _unread: Unread,
    _call: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Answer {
    fn charge(&self, data: Bytes) -> Result<Bytes, Status> {
        let unread = self.user.charge_unread(data.len()).ok_or_else(|| {
            let limit = MAX_UNREAD >> 20;
            Status::resource_exhausted(format!("this user has left {limit} MiB of answers unread"))
        })?;
        Ok(Bytes::from_owner(Chunk {
            data,
            _unread: unread,
            _call: self.call.clone(),
        }))
    }
}

impl hyper::body::Body for Answer {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        Poll::Ready(frame.map(|frame| match frame?.into_data() {
            Ok(data) => self.charge(data).map(Frame::data),
            Err(trailers) => Ok(trailers),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
