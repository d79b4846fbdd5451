//! Joining a reservation that another process holds, and finding it again at a new manager.

use std::{
    sync::{Arc, Mutex, PoisonError, Weak},
    time::{Duration, Instant},
};

use intserv::Handle;
use qos_proto::{ManagerClient, full_status, v1};
use tokio::time::sleep;
use tonic::Response;

use super::{
    Keeper, Reservation,
    keeper::{Connection, connect},
};
use crate::{
    Error, ErrorKind,
    background::{Owner, TICK, answer},
};

/// How long a holder may take to ask a new manager. After that we look less often.
const GRACE: Duration = Duration::from_secs(3);
const SLOW_TICK: Duration = Duration::from_secs(1);

/// What [`crate::Socket::join`] has joined, with the process that did so.
static JOINED: Mutex<Vec<(u32, Weak<Owner<Keeper>>)>> = Mutex::new(Vec::new());

impl Reservation {
    /// Joins a reservation that another process of this user holds, or as root anybody's.
    ///
    /// It has the same events, and is found again once its holder has it back from a new manager.
    /// Dropping it leaves the reservation to its holder.
    pub fn join(handle: Handle) -> Result<Self, Error> {
        let start = async move { Keeper::following(follow(connect().await?, handle).await?) };
        let owner = Owner::start(start, |keeper| Box::pin(keeper.delete()))?;
        Ok(Self(owner))
    }

    /// The same, but with one connection for all the sockets of this process that join it.
    pub(crate) fn join_once(handle: Handle) -> Result<Self, Error> {
        let pid = std::process::id();
        let lock = || JOINED.lock().unwrap_or_else(PoisonError::into_inner);
        let mut joined = lock();
        // A child of `fork` has no thread that follows its parent's.
        joined.retain(|(process, owner)| *process == pid && owner.strong_count() > 0);
        let alive: Vec<Self> = joined
            .iter()
            .filter_map(|(_, owner)| owner.upgrade().map(Self))
            .collect();
        drop(joined);
        // The handle of one that is out of force may be an earlier manager's.
        let is_wanted = |one: &Self| {
            let grant = one.grant();
            grant.handle == handle && grant.suspended.is_none()
        };
        if let Some(reservation) = alive.into_iter().find(is_wanted) {
            return Ok(reservation);
        }
        let reservation = Self::join(handle)?;
        lock().push((pid, Arc::downgrade(&reservation.0)));
        Ok(reservation)
    }
}

async fn follow(mut client: ManagerClient, handle: Handle) -> Result<Connection, Error> {
    let wanted = v1::EventsRequest {
        health: true,
        joined: handle.0,
        sockets: false,
    };
    // The stream comes first, so that no change falls between the two.
    let stream = answer(client.events(wanted)).await?;
    let request = v1::StatusRequest {
        handles: vec![handle.0],
        ..Default::default()
    };
    let found = answer(client.status(request)).await?.reservations.pop();
    let gone = || {
        Error::new(
            ErrorKind::Other,
            format!("there is no reservation {handle}"),
        )
    };
    Ok(Connection {
        client,
        stream,
        reservation: found.ok_or_else(gone)?,
    })
}

/// What stays the same when a holder asks a new manager for its reservation.
#[derive(Debug, PartialEq)]
pub struct Identity {
    uid: u32,
    /// 0 for the config.
    pid: u32,
    key: u64,
    name: String,
    incoming: bool,
    /// Only of a client that gives no key.
    flows: Vec<v1::Flow>,
}

impl Identity {
    pub fn of(reservation: &v1::Reservation) -> Self {
        let is_anonymous = reservation.key == 0 && reservation.owner_pid != 0;
        Self {
            uid: reservation.owner_uid,
            pid: reservation.owner_pid,
            key: reservation.key,
            name: reservation.name.clone(),
            incoming: reservation.incoming,
            flows: match is_anonymous {
                true => reservation.flows.clone(),
                false => Vec::new(),
            },
        }
    }

    /// Waits until a manager has the reservation. It fails if nobody is left to ask for it.
    pub async fn find_again(&self) -> Result<Connection, Error> {
        let mut missing_since: Option<Instant> = None;
        loop {
            let is_overdue = missing_since.is_some_and(|since| since.elapsed() > GRACE);
            sleep(if is_overdue { SLOW_TICK } else { TICK }).await;
            match self.look().await {
                Ok(Some(connection)) => return Ok(connection),
                Ok(None) if is_overdue && !self.has_holder() => {
                    return Err(Error::new(ErrorKind::Other, "its owner has gone"));
                }
                Ok(None) => missing_since = missing_since.or(Some(Instant::now())),
                Err(_) => missing_since = None,
            }
        }
    }

    async fn look(&self) -> Result<Option<Connection>, Error> {
        let mut client = connect().await?;
        let status = answer(async { full_status(&mut client).await.map(Response::new) }).await?;
        match status
            .reservations
            .iter()
            .find(|one| Self::of(one) == *self)
        {
            Some(found) => follow(client, Handle(found.handle)).await.map(Some),
            None => Ok(None),
        }
    }

    fn has_holder(&self) -> bool {
        let holder = qos_process::Process::open(self.pid);
        holder.is_ok_and(|holder| !holder.has_ended())
    }
}
