//! Streams of events to clients.

use std::collections::HashMap;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::Caller;

/// Unread events for one stream, of an ordinary and of a privileged caller.
const BACKLOG: [usize; 2] = [256, 1 << 18];

/// What an `Events` call returns.
pub type EventStream<T> = ReceiverStream<Result<T, Status>>;

/// The event stream of each connection.
#[derive(Debug)]
pub struct Subscribers<T>(HashMap<u64, mpsc::Sender<Result<T, Status>>>);

impl<T> Default for Subscribers<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Subscribers<T> {
    /// Starts the stream of the caller's connection, and ends any that it had.
    pub fn subscribe(&mut self, caller: &Caller) -> EventStream<T> {
        let (sender, receiver) = mpsc::channel(BACKLOG[usize::from(caller.privileged)]);
        if !caller.is_closed() {
            self.0.insert(caller.connection, sender);
        }
        receiver.into()
    }

    /// Sends an event, if the connection listens. A stream that is not read ends with an error.
    pub fn send(&mut self, connection: u64, event: T) {
        let Some(sender) = self.0.get(&connection) else {
            return;
        };
        if sender.capacity() <= 1 {
            let _ = sender.try_send(Err(Status::data_loss(
                "events were not read, and some are lost",
            )));
            self.forget(connection);
        } else if sender.try_send(Ok(event)).is_err() {
            self.forget(connection);
        }
    }

    /// Ends the stream of a connection.
    pub fn forget(&mut self, connection: u64) {
        self.0.remove(&connection);
    }
}
