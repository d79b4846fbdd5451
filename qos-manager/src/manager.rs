//! The table of reservations, and the calls that change it.

mod attach;
mod place;
mod reconcile;
mod reservation;
mod slots;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use intserv::{Flow, Flowspec, Handle};
use qos_daemon::{Access, Caller, Subscribers};
use qos_netlink::{Link, Netlink};
use qos_proto::{
    Refusal,
    v1::{self, event::Kind, refusal::Cause},
};
pub use reservation::Request;
use reservation::{Owner, Reservation};
use tonic::Status;

use crate::interface::Interface;

pub struct Manager {
    netlink: Netlink,
    links: Vec<Link>,
    access: Access,
    interfaces: BTreeMap<String, Interface>,
    reservations: BTreeMap<Handle, Reservation>,
    by_connection: HashMap<u64, BTreeSet<Handle>>,
    /// The reservations of each ordinary user.
    by_user: HashMap<u32, BTreeSet<Handle>>,
    slots: slots::Slots,
    last_handle: u64,
    pub events: Subscribers<v1::Event>,
}

/// The manager, as the daemon's tasks hold it.
#[derive(Clone)]
pub struct Shared(Arc<Mutex<Manager>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Manager> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn unlist<K: Eq + std::hash::Hash>(
    index: &mut HashMap<K, BTreeSet<Handle>>,
    key: K,
    handle: Handle,
) {
    if index
        .get_mut(&key)
        .is_some_and(|set| set.remove(&handle) && set.is_empty())
    {
        index.remove(&key);
    }
}

impl Manager {
    pub fn start() -> anyhow::Result<Shared> {
        Ok(Shared(Arc::new(Mutex::new(Self {
            netlink: Netlink::open()?,
            links: Vec::new(),
            access: Access::default(),
            interfaces: BTreeMap::new(),
            reservations: BTreeMap::new(),
            by_connection: HashMap::new(),
            by_user: HashMap::new(),
            slots: slots::Slots::new(),
            last_handle: 0,
            events: Subscribers::default(),
        }))))
    }

    pub fn add(
        &mut self,
        caller: &Caller,
        mut request: Request,
    ) -> Result<v1::Reservation, Status> {
        self.access.permit(caller)?;
        if caller.is_closed() {
            return Err(Status::cancelled("the connection has ended"));
        }
        let owner = Owner::from(caller);
        request.check()?;
        self.confine(&owner, &mut request.flows, &[])?;
        let mut reservation = self.draft(owner, request)?;
        self.place(&mut reservation)?;
        Ok(self.record(reservation))
    }

    fn draft(&mut self, owner: Owner, request: Request) -> Result<Reservation, Refusal> {
        let slot = self.slots.find(owner.user()).ok_or_else(|| {
            let message = format!(
                "the manager holds {} reservations, and has room for no more",
                self.reservations.len()
            );
            Refusal::new(Cause::Limit, message)
        })?;
        Ok(Reservation::new(
            Handle(self.last_handle + 1),
            slot,
            owner,
            request,
        ))
    }

    fn record(&mut self, reservation: Reservation) -> v1::Reservation {
        let Reservation {
            handle,
            slot,
            owner,
            ..
        } = reservation;
        let message = reservation.message();
        tracing::info!(%handle, uid = owner.uid, interface = message.interface, "added {}", reservation.request.flowspec);
        self.last_handle = handle.0;
        self.slots.take(slot, owner.user());
        self.by_connection
            .entry(owner.connection)
            .or_default()
            .insert(handle);
        if !owner.privileged {
            self.by_user.entry(owner.uid).or_default().insert(handle);
        }
        self.reservations.insert(handle, reservation);
        message
    }

    /// A reservation that `caller` may change: root any client's, others their own.
    fn owned(&self, caller: &Caller, handle: Handle) -> Result<&Reservation, Status> {
        match self
            .reservations
            .get(&handle)
            .filter(|r| r.owner.is_visible_to(caller))
        {
            None => Err(Status::not_found(format!(
                "there is no reservation {handle}"
            ))),
            Some(found) if found.owner == Owner::CONFIG => {
                Err(Status::failed_precondition(format!(
                    "reservation {handle} stands in the manager's config: change it there, and reload"
                )))
            }
            Some(found) => Ok(found),
        }
    }

    pub fn modify(
        &mut self,
        caller: &Caller,
        handle: Handle,
        flowspec: Option<Flowspec>,
        flows: Option<Vec<Flow>>,
    ) -> Result<v1::Reservation, Status> {
        self.access.permit(caller)?;
        let mut changed = self.owned(caller, handle)?.clone();
        let request = &mut changed.request;
        let before = request.flows.clone();
        request.flowspec = flowspec.unwrap_or(request.flowspec);
        request.flows = flows.unwrap_or_else(|| before.clone());
        request.check()?;
        self.confine(&changed.owner, &mut changed.request.flows, &before)?;
        self.place(&mut changed)?;
        let message = changed.message();
        self.notify(
            &changed,
            Kind::Changed,
            &format!("modified by process {}", caller.pid),
        );
        self.reservations.insert(handle, changed);
        Ok(message)
    }

    pub fn delete(&mut self, caller: &Caller, handle: Handle) -> Result<(), Status> {
        self.owned(caller, handle)?;
        self.end(handle, &format!("deleted by process {}", caller.pid));
        Ok(())
    }

    /// Ends what a connection held.
    pub fn disconnect(&mut self, connection: u64) {
        self.events.forget(connection);
        for handle in self.by_connection.remove(&connection).unwrap_or_default() {
            self.end(handle, "its owner has gone");
        }
    }

    fn end(&mut self, handle: Handle, why: &str) {
        let Some(reservation) = self.reservations.remove(&handle) else {
            return;
        };
        self.unplace(&reservation);
        self.slots.free(reservation.slot);
        match &reservation.page {
            Some(shared) if shared.from_owner => shared.page.disable(),
            // rsvpd's reservations come and go under a sender that goes on using its page.
            Some(shared) => shared.page.set_crowded(false),
            None => {}
        }
        unlist(
            &mut self.by_connection,
            reservation.owner.connection,
            handle,
        );
        unlist(&mut self.by_user, reservation.owner.uid, handle);
        self.notify(&reservation, Kind::Deleted, why);
    }

    fn notify(&mut self, reservation: &Reservation, kind: Kind, detail: &str) {
        let handle = reservation.handle;
        match kind {
            Kind::Suspended => tracing::warn!(%handle, "suspended: {detail}"),
            Kind::Deleted => tracing::info!(%handle, "ended: {detail}"),
            _ => tracing::info!(%handle, "{detail}"),
        }
        let event = v1::Event {
            kind: kind.into(),
            reservation: Some(reservation.message()),
            detail: detail.into(),
        };
        self.events.send(reservation.owner.connection, event);
    }

    /// Gives every interface back.
    pub fn stop(&mut self) {
        self.interfaces.clear();
    }
}
