//! Waiting for links, addresses or routes to change.

use std::time::Duration;

use qos_netlink::{Changed, Watcher};
use tokio::{
    io::unix::AsyncFd,
    time::{Instant, timeout_at},
};

/// Changes come in bursts; a burst is reported once, this long after its start.
const DEBOUNCE: Duration = Duration::from_millis(20);

/// Tells when the kernel's network tables should be read again.
#[derive(Debug)]
pub struct Changes {
    watcher: AsyncFd<Watcher>,
    changed: Changed,
    due: Option<Instant>,
}

impl Changes {
    /// Starts to watch.
    pub fn watch() -> anyhow::Result<Self> {
        Ok(Self {
            watcher: crate::readable(Watcher::open()?)?,
            changed: Changed::NOTHING,
            due: None,
        })
    }

    /// Waits for a change. Dropping the future loses none.
    pub async fn next(&mut self) -> Changed {
        loop {
            // The notices of a burst are read as they come, or the socket would overflow.
            let readable = self.watcher.readable();
            let ready = match self.due {
                Some(due) => timeout_at(due, readable).await.ok(),
                None => Some(readable.await),
            };
            if let Some(Ok(mut ready)) = ready {
                ready.clear_ready();
            }
            self.watcher.get_ref().drain(&mut self.changed);
            let now = Instant::now();
            if self.changed != Changed::NOTHING && *self.due.get_or_insert(now + DEBOUNCE) <= now {
                self.due = None;
                return std::mem::replace(&mut self.changed, Changed::NOTHING);
            }
        }
    }
}
