//! How many clients the manager's attach socket may have.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use tokio::net::UnixStream;

use crate::Caller;

/// Connections to one socket, for one ordinary user and for all of them together.
const MAX_PER_USER: usize = 128;
const MAX_ORDINARY: usize = 1024;

/// Counts the connections to one socket.
pub struct Gate {
    last: AtomicU64,
    open: Mutex<HashMap<u32, usize>>,
    on_close: Box<dyn Fn(&Caller) + Send + Sync>,
}

impl Gate {
    /// A gate that calls `on_close` as each connection ends.
    pub fn new(on_close: impl Fn(&Caller) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            last: AtomicU64::new(0),
            open: Mutex::default(),
            on_close: Box::new(on_close),
        })
    }

    /// Lets a client in, unless ordinary users have too many connections.
    pub fn admit(self: &Arc<Self>, stream: UnixStream) -> Option<Admitted> {
        let peer = stream.peer_cred().ok()?;
        let number = self.last.fetch_add(1, Relaxed) + 1;
        let caller = Caller::new(
            number,
            peer.uid(),
            peer.gid(),
            peer.pid().unwrap_or(0) as u32,
        );
        if !caller.privileged {
            let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
            if open.get(&caller.uid) >= Some(&MAX_PER_USER)
                || open.values().sum::<usize>() >= MAX_ORDINARY
            {
                tracing::debug!(uid = caller.uid, "too many connections");
                return None;
            }
            *open.entry(caller.uid).or_default() += 1;
        }
        Some(Admitted {
            stream,
            caller,
            gate: self.clone(),
        })
    }
}

/// An admitted client.
pub struct Admitted {
    /// Its socket.
    pub stream: UnixStream,
    /// Who it is.
    pub caller: Caller,
    gate: Arc<Gate>,
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.caller.mark_closed();
        let mut open = self
            .gate
            .open
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(count) = open.remove(&self.caller.uid).filter(|&count| count > 1) {
            open.insert(self.caller.uid, count - 1);
        }
        drop(open);
        (self.gate.on_close)(&self.caller);
    }
}
