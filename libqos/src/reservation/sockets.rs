//! What a program has been told of the sockets that its reservation covers.
//!
//! A new manager tells of every connected socket again, and knows nothing of those that have
//! disconnected meanwhile. This makes one story of the two.

use std::collections::HashSet;

use intserv::Flow;
use qos_proto::v1;

use super::Event;

/// After this many ticks with no event, a new manager has told of all the sockets that it sees.
const SILENT_TICKS: u32 = 8;

#[derive(Debug, Default)]
pub struct Sockets {
    connected: HashSet<Flow>,
    /// Those of them that only an earlier manager has told of.
    unconfirmed: HashSet<Flow>,
    silent_ticks: u32,
}

impl Sockets {
    /// Takes the manager's word, and returns the event if that is news.
    pub fn handle(&mut self, socket: v1::Flow, is_connected: bool) -> Option<Event> {
        let socket = Flow::try_from(socket).ok()?;
        if self.unconfirmed.remove(&socket) {
            self.silent_ticks = 0;
        }
        if is_connected {
            self.connected
                .insert(socket)
                .then_some(Event::Connected(socket))
        } else {
            self.connected.take(&socket).map(Event::Disconnected)
        }
    }

    pub fn handle_new_manager(&mut self) {
        self.unconfirmed = self.connected.clone();
        self.silent_ticks = 0;
    }

    /// Takes a tick with no event, and returns the sockets that turn out to have disconnected.
    pub fn handle_silence(&mut self) -> HashSet<Flow> {
        self.silent_ticks = self.silent_ticks.saturating_add(1);
        if self.silent_ticks != SILENT_TICKS {
            return HashSet::new();
        }
        self.connected
            .retain(|socket| !self.unconfirmed.contains(socket));
        std::mem::take(&mut self.unconfirmed)
    }
}
