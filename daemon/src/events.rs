//! Streams of events to clients.

use std::{
    collections::HashMap,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::sync::mpsc;
use tokio_stream::Stream;
use tonic::Status;

use crate::{Caller, user::Unread};

/// Unread events in the stream of an ordinary user.
const BACKLOG: usize = 256;
/// The same for a privileged caller.
const PRIVILEGED_BACKLOG: usize = 1 << 18;

/// What an `Events` call returns.
#[derive(Debug)]
pub struct EventStream<T>(mpsc::Receiver<Queued<T>>);

#[derive(Debug)]
struct Queued<T> {
    event: Result<T, Status>,
    _unread: Option<Unread>,
}

impl<T> Stream for EventStream<T> {
    type Item = Result<T, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Self::Item>> {
        let next = self.0.poll_recv(cx);
        next.map(|queued| Some(queued?.event))
    }
}

/// The event stream of each connection.
#[derive(Debug)]
pub struct Subscribers<T>(HashMap<u64, Subscriber<T>>);

#[derive(Debug)]
struct Subscriber<T> {
    caller: Caller,
    queue: mpsc::Sender<Queued<T>>,
}

impl<T> Default for Subscribers<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: prost::Message> Subscribers<T> {
    /// Starts the stream of the caller's connection, and ends any that it had.
    pub fn subscribe(&mut self, caller: &Caller) -> EventStream<T> {
        let (queue, receiver) = mpsc::channel(match caller.privileged {
            true => PRIVILEGED_BACKLOG,
            false => BACKLOG,
        });
        if !caller.is_closed() {
            let caller = caller.clone();
            self.0
                .insert(caller.connection, Subscriber { caller, queue });
        }
        EventStream(receiver)
    }

    /// Sends an event, if the connection listens. A stream that is not read ends with an error.
    pub fn send(&mut self, connection: u64, event: T) {
        let Some(Subscriber { caller, queue }) = self.0.get(&connection) else {
            return;
        };
        let charge = (!caller.privileged).then(|| caller.user.charge_unread(event.encoded_len()));
        // The last place is kept for the error.
        let is_full = queue.capacity() <= 1 || matches!(charge, Some(None));
        let event = match is_full {
            true => Err(Status::data_loss("events were not read, and some are lost")),
            false => Ok(event),
        };
        let sent = queue.try_send(Queued {
            event,
            _unread: charge.flatten(),
        });
        if is_full || sent.is_err() {
            self.forget(connection);
        }
    }

    /// Whether a connection listens.
    pub fn has(&self, connection: u64) -> bool {
        self.0.contains_key(&connection)
    }

    /// Ends the stream of a connection.
    pub fn forget(&mut self, connection: u64) {
        self.0.remove(&connection);
    }
}

#[cfg(test)]
mod tests {
    use tokio_stream::StreamExt;

    use super::*;
    use crate::user::MAX_UNREAD;

    #[tokio::test]
    async fn an_unread_stream_ends_at_its_count_or_its_size() {
        for (size, expected) in [(1, BACKLOG - 1), (MAX_UNREAD / 8, 8)] {
            let mut subscribers = Subscribers::default();
            let stream = subscribers.subscribe(&Caller::new(1, 61_001, 61_001, 1));
            for _ in 0..2 * BACKLOG {
                subscribers.send(1, vec![0_u8; size]);
            }
            let mut events: Vec<_> = stream.collect().await;
            let last = events.pop().unwrap();
            assert_eq!(last.unwrap_err().code(), tonic::Code::DataLoss);
            assert_eq!(events.len(), expected);
        }
    }
}
