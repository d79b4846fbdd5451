//! Waiting for links, addresses or routes to change.

use std::time::Duration;

use qos_netlink::Watcher;
use tokio::{
    io::unix::AsyncFd,
    time::{Instant, sleep_until},
};

/// Changes come in bursts; a burst is reported once, this long after its start.
const DEBOUNCE: Duration = Duration::from_millis(20);

/// Tells when the kernel's network tables should be read again.
#[derive(Debug)]
pub struct Changes {
    watcher: AsyncFd<Watcher>,
    due: Option<Instant>,
}

impl Changes {
    /// Starts to watch.
    pub fn watch() -> anyhow::Result<Self> {
        Ok(Self {
            watcher: crate::readable(Watcher::open()?)?,
            due: None,
        })
    }

    /// Waits for a change. Dropping the future loses none.
    pub async fn next(&mut self) {
        loop {
            if let Some(due) = self.due {
                sleep_until(due).await;
                self.watcher.get_ref().drain();
                self.due = None;
                return;
            }
            if let Ok(mut ready) = self.watcher.readable().await {
                ready.clear_ready();
            }
            self.due = self
                .watcher
                .get_ref()
                .drain()
                .then(|| Instant::now() + DEBOUNCE);
        }
    }
}
