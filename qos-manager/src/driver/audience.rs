//! Who hears of a reservation: its owner, and those who have joined it.

use std::collections::{BTreeSet, HashMap};

use intserv::Handle;
use qos_core::{Error, Owner, Reservation};
use qos_daemon::{Caller, EventStream, Subscribers};
use qos_proto::v1::{self, event::Kind};

use super::Driver;
use crate::{
    message,
    sockets::{Change, Watched},
};

#[derive(Default)]
pub struct Audience {
    subscribers: Subscribers<v1::Event>,
    /// What each connection has joined, and the same pairs in the order of the handles.
    joined: HashMap<u64, Handle>,
    joiners: BTreeSet<(Handle, u64)>,
    /// The connections that want to hear of sockets.
    watch_sockets: BTreeSet<u64>,
}

impl Audience {
    /// The connections that hear of `reservation`.
    pub fn of(&self, reservation: &Reservation) -> Vec<u64> {
        let handle = reservation.handle;
        let owner = reservation.owner.connection;
        let joiners = self.joiners.range((handle, 0)..=(handle, u64::MAX));
        let others = joiners.map(|&(_, connection)| connection);
        others
            .filter(|&other| other != owner)
            .chain([owner])
            .filter(|&connection| self.subscribers.has(connection))
            .collect()
    }

    pub fn send(&mut self, connection: u64, event: v1::Event) {
        self.subscribers.send(connection, event);
    }

    pub fn forget(&mut self, connection: u64) {
        self.subscribers.forget(connection);
        self.watch_sockets.remove(&connection);
        if let Some(handle) = self.joined.remove(&connection) {
            self.joiners.remove(&(handle, connection));
        }
    }
}

impl Driver {
    /// Starts the caller's stream of events, in place of any that it had.
    pub fn subscribe(
        &mut self,
        caller: &Caller,
        wanted: v1::EventsRequest,
    ) -> Result<EventStream<v1::Event>, Error> {
        let joined = (wanted.joined != 0).then_some(Handle(wanted.joined));
        if let Some(handle) = joined {
            self.core.get(&message::owner(caller), handle)?;
        }
        let connection = caller.connection;
        self.audience.forget(connection);
        // The connection's end may have been handled already, and nothing would forget it.
        let is_open = !caller.is_closed();
        self.health
            .set_listener(connection, is_open && wanted.health);
        if is_open && wanted.sockets {
            self.audience.watch_sockets.insert(connection);
        }
        if let Some(handle) = joined.filter(|_| is_open) {
            self.audience.joined.insert(connection, handle);
            self.audience.joiners.insert((handle, connection));
        }
        Ok(self.audience.subscribers.subscribe(caller))
    }

    /// The reservations whose owners want to hear of sockets. `None` if no connection does.
    pub fn watched_for_sockets(&self) -> Option<Vec<Watched>> {
        let connections = &self.audience.watch_sockets;
        let held = connections
            .iter()
            .flat_map(|&one| self.core.of_connection(one));
        (!connections.is_empty()).then(|| held.map(Watched::new).collect())
    }

    pub fn tell_socket(&mut self, change: Change) {
        let Ok(reservation) = self.core.get(&Owner::CONFIG, change.handle) else {
            return;
        };
        let kind = match change.is_connected {
            true => Kind::Connected,
            false => Kind::Disconnected,
        };
        let event = v1::Event {
            kind: kind.into(),
            reservation: Some(v1::Reservation {
                handle: change.handle.0,
                ..Default::default()
            }),
            socket: Some(change.socket.into()),
            ..Default::default()
        };
        self.audience.send(reservation.owner.connection, event);
    }
}
