//! The thread that talks to the daemons.

use std::{
    pin::Pin,
    process,
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread,
    time::Duration,
};

use tokio::{runtime, task::AbortHandle, time::timeout};
use tonic::{Response, Status};

use crate::{Error, ErrorKind};

/// How long a daemon has to answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often a lost daemon is tried, and tags are looked at.
pub const TICK: Duration = Duration::from_millis(250);

/// With the process that it runs in: after a fork, the child has no such thread.
static RUNTIME: Mutex<Option<(u32, runtime::Handle)>> = Mutex::new(None);

/// The thread, as it was when something was made.
#[derive(Debug, Clone)]
pub struct Background {
    pid: u32,
    runtime: runtime::Handle,
}

fn start() -> std::io::Result<runtime::Handle> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name("libqos".into())
        .spawn(move || {
            // SAFETY: a signal set is plain data. The program's signals are for its own threads.
            unsafe {
                let mut all = std::mem::zeroed();
                libc::sigfillset(&mut all);
                libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut());
            }
            runtime.block_on(std::future::pending::<()>());
        })?;
    Ok(handle)
}

impl Background {
    fn get() -> Result<Self, Error> {
        let (mut shared, pid) = (
            RUNTIME.lock().unwrap_or_else(PoisonError::into_inner),
            process::id(),
        );
        let runtime = match &*shared {
            Some((owner, runtime)) if *owner == pid => runtime.clone(),
            _ => shared.insert((pid, start()?)).1.clone(),
        };
        Ok(Self { pid, runtime })
    }

    /// Runs `work` there, and waits for it.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        if self.pid != process::id() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "it belongs to the parent process; a child can only send under it",
            ));
        }
        let (sender, receiver) = mpsc::sync_channel(1);
        self.runtime
            .spawn(async move { sender.send(work.await).is_ok() });
        receiver
            .recv()
            .map_err(|_| Error::new(ErrorKind::Other, "the library's thread has failed"))?
    }
}

/// Gives back what a keeper holds.
type End<K> = fn(Arc<K>) -> Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>;

/// Something that is held at a daemon, and the task that keeps it, for as long as this lives.
#[derive(Debug)]
pub struct Owner<K> {
    pub background: Background,
    pub keeper: Arc<K>,
    task: AbortHandle,
    end: End<K>,
}

impl<K: Send + Sync + 'static> Owner<K> {
    pub fn start(
        start: impl Future<Output = Result<(Arc<K>, AbortHandle), Error>> + Send + 'static,
        end: End<K>,
    ) -> Result<Arc<Self>, Error> {
        let background = Background::get()?;
        let (keeper, task) = background.run(start)?;
        Ok(Arc::new(Self {
            background,
            keeper,
            task,
            end,
        }))
    }
}

impl<K> Drop for Owner<K> {
    fn drop(&mut self) {
        let (task, end) = (self.task.clone(), (self.end)(self.keeper.clone()));
        // Waiting lets the caller reserve the same bandwidth straight away.
        let _ = self.background.run(async move {
            task.abort();
            end.await
        });
    }
}

/// Waits for a daemon's answer.
pub async fn answer<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Error> {
    match timeout(PATIENCE, call).await {
        Ok(answer) => answer.map(Response::into_inner).map_err(Error::from_status),
        Err(_) => Err(Error::new(
            ErrorKind::Unavailable,
            "the daemon does not answer: it may be stopped or hung",
        )),
    }
}
