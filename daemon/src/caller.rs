//! Who makes a request.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use nix::unistd::geteuid;
use tokio::{sync::Semaphore, task::spawn_blocking};
use tonic::{Request, Status};

use crate::user::User;

/// The threads that work for ordinary users at one time.
static WORKERS: Semaphore = Semaphore::const_new(4);

/// The process at the other end of a connection, as the kernel names it.
#[derive(Debug, Clone)]
pub struct Caller {
    /// Numbers the connection, from 1.
    pub connection: u64,
    /// Its user.
    pub uid: u32,
    /// Its primary group.
    pub gid: u32,
    /// Its process; 0 if that is outside our PID namespace.
    pub pid: u32,
    /// Whether it is root or the daemon's own user. Such callers have no limits.
    pub privileged: bool,
    /// What it shares with the other connections of its user.
    pub(crate) user: Arc<User>,
    closed: Arc<AtomicBool>,
}

impl Caller {
    /// The caller of a request that came through [`crate::serve`].
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let caller = request.extensions().get::<Self>().cloned();
        caller.ok_or_else(|| Status::unauthenticated("the connection has no credentials"))
    }

    /// A caller with these credentials.
    pub fn new(connection: u64, uid: u32, gid: u32, pid: u32) -> Self {
        Self {
            connection,
            uid,
            gid,
            pid,
            privileged: uid == 0 || uid == geteuid().as_raw(),
            user: Arc::default(),
            closed: Arc::default(),
        }
    }

    /// Whether the connection has ended. A request can outlive it, and must then create nothing.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    pub(crate) fn mark_closed(&self) {
        self.closed.store(true, Relaxed);
    }

    /// Runs `work` off the runtime's thread. An ordinary user's jobs run one at a time, and users
    /// take turns at a few threads, so nobody waits for all that another has asked for.
    pub async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Status> {
        let mut permits = None;
        if !self.privileged {
            let turn = self.user.turn.clone().lock_owned().await;
            permits = Some((turn, WORKERS.acquire().await));
        }
        // The job holds the permits, since it runs on when its call is cancelled.
        let job = spawn_blocking(move || {
            let _permits = permits;
            work()
        });
        job.await
            .map_err(|error| Status::internal(error.to_string()))
    }
}
