//! How the daemon's tasks and threads reach the driver.

use std::{
    future::ready,
    io, thread,
    time::{Duration, Instant},
};

use qos_daemon::Caller;
use tokio::{
    runtime,
    sync::{mpsc, oneshot},
    task::yield_now,
};

use super::Driver;

/// The backlog of removals has a turn when no job waits, and after this long even if one does.
const LONGEST_BACKLOG_WAIT: Duration = Duration::from_millis(20);

type Job = Box<dyn FnOnce(&mut Driver) + Send>;

/// The driver's thread has ended.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the manager is stopping")]
pub struct Stopped;

/// Which queue a job waits in. The jobs of one queue run in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Those of root, rsvpd and the manager itself. They wait for one ordinary job at most.
    Privileged,
    /// Those of ordinary users, whose number the limits on calls bound.
    Ordinary,
}

impl Urgency {
    pub fn of(caller: &Caller) -> Self {
        if caller.privileged {
            Self::Privileged
        } else {
            Self::Ordinary
        }
    }
}

#[derive(Clone)]
pub struct Mailbox {
    privileged: mpsc::UnboundedSender<Job>,
    ordinary: mpsc::UnboundedSender<Job>,
}

/// The driver's thread. Dropping it gives every interface back, and waits for that.
pub struct Running {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

pub fn spawn(mut driver: Driver) -> io::Result<(Mailbox, Running)> {
    let (privileged, mut privileged_jobs) = mpsc::unbounded_channel::<Job>();
    let (ordinary, mut ordinary_jobs) = mpsc::unbounded_channel::<Job>();
    let (stop, mut stopped) = oneshot::channel();
    let runtime = runtime::Builder::new_current_thread().build()?;
    let work = async move {
        let mut last_turn = Instant::now();
        loop {
            let has_backlog = driver.has_backlog();
            let is_overdue = has_backlog && last_turn.elapsed() > LONGEST_BACKLOG_WAIT;
            let job = tokio::select! {
                biased;
                _ = &mut stopped => return,
                Some(job) = privileged_jobs.recv(), if !is_overdue => Some(job),
                Some(job) = ordinary_jobs.recv(), if !is_overdue => Some(job),
                () = ready(()), if has_backlog => None,
            };
            if let Some(job) = job {
                job(&mut driver);
            } else {
                driver.work_off_backlog();
                last_turn = Instant::now();
                // Once a task has used up its budget, tokio's channels seem empty until it yields.
                yield_now().await;
            }
        }
    };
    let thread = thread::Builder::new()
        .name("driver".into())
        .spawn(move || runtime.block_on(work))?;
    let running = Running {
        stop: Some(stop),
        thread: Some(thread),
    };
    Ok((
        Mailbox {
            privileged,
            ordinary,
        },
        running,
    ))
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.stop.take());
        if let Some(Err(_)) = self.thread.take().map(thread::JoinHandle::join) {
            tracing::error!("the driver's thread had failed");
        }
    }
}

impl Mailbox {
    /// Has `job` run, and does not wait for it.
    pub fn post(&self, urgency: Urgency, job: impl FnOnce(&mut Driver) + Send + 'static) {
        let queue = match urgency {
            Urgency::Privileged => &self.privileged,
            Urgency::Ordinary => &self.ordinary,
        };
        // If the driver has stopped, the job is dropped, and whoever waits for it learns that.
        let _ = queue.send(Box::new(job));
    }

    /// Runs `job`, unless the future is dropped before its turn.
    pub async fn call<T: Send + 'static>(
        &self,
        urgency: Urgency,
        job: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.ask(urgency, job).await.map_err(|_| Stopped)
    }

    /// The same from a thread outside the runtime.
    pub fn call_blocking<T: Send + 'static>(
        &self,
        urgency: Urgency,
        job: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.ask(urgency, job).blocking_recv().map_err(|_| Stopped)
    }

    fn ask<T: Send + 'static>(
        &self,
        urgency: Urgency,
        job: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        self.post(urgency, move |driver| {
            if !reply.is_closed() {
                let _ = reply.send(job(driver));
            }
        });
        answer
    }
}
