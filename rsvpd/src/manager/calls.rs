//! Calls to a manager that may be busy.
//!
//! The state machine stands still while it waits for an answer, so it waits for no delete, and for
//! nothing else longer than [`CALL_TIMEOUT`]. A slow manager is not a dead one: hanging up would
//! end every reservation, and give it still more to do.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    time::Duration,
};

use intserv::Handle;
use qos_proto::{ManagerClient, v1};
use tokio::{
    runtime,
    sync::{Semaphore, mpsc::UnboundedSender},
    task::JoinSet,
};
use tonic::{Response, Status};

use super::Update;

/// Neighbours take a node for silent after 3.2 s.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The deletes that the manager is given at once, so that another call never waits for more.
const DELETES_AT_ONCE: u32 = 8;
/// A request waits its turn behind up to this many deletes, and overtakes a longer queue.
const SHORT_QUEUE: usize = 32;

const BUSY: &str = "qos-manager is too busy to answer";

#[derive(Debug)]
struct Deletes {
    /// It is fair, so whoever takes all its permits has waited for the deletes that came before.
    turns: Semaphore,
    pending: AtomicUsize,
}

/// The calls on one connection. Dropping it ends those that are under way.
pub struct Calls {
    client: ManagerClient,
    runtime: runtime::Handle,
    updates: UnboundedSender<Update>,
    tasks: JoinSet<()>,
    deletes: Arc<Deletes>,
    /// A call has timed out and is still unanswered, so others fail at once.
    pub is_stalled: bool,
}

/// A request for a reservation.
#[derive(Debug, Clone)]
pub enum Change {
    Add(v1::AddRequest),
    Modify(v1::ModifyRequest),
}

impl Change {
    /// Whether want of room would cost it or others some rate, where a plain request is refused.
    fn competes(&self) -> bool {
        let flowspec = match self {
            Self::Add(request) => request.flowspec,
            Self::Modify(request) => request.flowspec,
        };
        flowspec.is_some_and(|one| one.priority > 0 || one.min_rate_bps > 0)
    }

    async fn ask(self, client: &mut ManagerClient) -> Result<v1::Reservation, Status> {
        let response = match self {
            Self::Add(request) => client.add(request).await,
            Self::Modify(request) => client.modify(request).await,
        };
        response.map(Response::into_inner)
    }
}

impl Calls {
    pub fn new(
        client: ManagerClient,
        runtime: runtime::Handle,
        updates: UnboundedSender<Update>,
    ) -> Self {
        let deletes = Deletes {
            turns: Semaphore::new(DELETES_AT_ONCE as usize),
            pending: AtomicUsize::new(0),
        };
        Self {
            client,
            runtime,
            updates,
            tasks: JoinSet::new(),
            deletes: deletes.into(),
            is_stalled: false,
        }
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn_on(task, &self.runtime);
    }

    /// Waits for `call`. If it succeeds too late, `made` names the reservation to take back.
    fn wait<T: Send + 'static>(
        &mut self,
        call: impl Future<Output = Result<T, Status>> + Send + 'static,
        made: fn(T) -> Option<Handle>,
    ) -> Result<T, Status> {
        if self.is_stalled {
            return Err(Status::unavailable(BUSY));
        }
        // With no buffer, an answer is either taken or known to be too late.
        let (sender, receiver) = mpsc::sync_channel(0);
        let mut client = self.client.clone();
        let updates = self.updates.clone();
        self.spawn(async move {
            let Err(mpsc::SendError(late)) = sender.send(call.await) else {
                return;
            };
            if let Some(handle) = late.ok().and_then(made) {
                let _ = client.delete(v1::DeleteRequest { handle: handle.0 }).await;
                let _ = updates.send(Update::Deleted(handle, BUSY.into()));
            }
            let _ = updates.send(Update::Answering);
        });
        receiver.recv_timeout(CALL_TIMEOUT).unwrap_or_else(|_| {
            tracing::warn!("{BUSY}; new requests fail until it does");
            self.is_stalled = true;
            Err(Status::unavailable(BUSY))
        })
    }

    pub fn change(&mut self, change: Change) -> Result<v1::Reservation, Status> {
        let mut client = self.client.clone();
        let deletes = self.deletes.clone();
        let call = async move {
            // If it is refused ahead of its turn, the deletes may be what makes room for it.
            if deletes.pending.load(Relaxed) > SHORT_QUEUE
                && !change.competes()
                && let Ok(reservation) = change.clone().ask(&mut client).await
            {
                return Ok(reservation);
            }
            drop(deletes.turns.acquire_many(DELETES_AT_ONCE).await);
            change.ask(&mut client).await
        };
        self.wait(call, |reservation| Some(Handle(reservation.handle)))
    }

    pub fn status(&mut self, handle: Handle) -> Option<v1::Reservation> {
        let mut client = self.client.clone();
        let request = v1::StatusRequest {
            handles: vec![handle.0],
            ..Default::default()
        };
        let status = self.wait(async move { client.status(request).await }, |_| None);
        status.ok()?.into_inner().reservations.pop()
    }

    pub fn delete(&mut self, handle: Handle) {
        let mut client = self.client.clone();
        let deletes = self.deletes.clone();
        deletes.pending.fetch_add(1, Relaxed);
        self.spawn(async move {
            let _turn = deletes.turns.acquire().await;
            // If it fails, the reservation is gone already, or goes with the connection.
            let _ = client.delete(v1::DeleteRequest { handle: handle.0 }).await;
            deletes.pending.fetch_sub(1, Relaxed);
        });
    }
}
