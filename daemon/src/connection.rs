//! Clients on a Unix socket: who they are, how many there may be, and when they leave.

mod authority;

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use authority::Authority;
use nix::unistd::geteuid;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::UnixStream,
};
use tonic::{Request, Status, transport::server::Connected};

/// Connections to one socket, for one ordinary user and for all of them together.
const MAX_PER_USER: usize = 128;
const MAX_ORDINARY: usize = 1024;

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
            closed: Arc::default(),
        }
    }

    /// Whether the connection has ended. A request can outlive it, and must then create nothing.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }
}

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
    pub fn admit(self: &Arc<Self>, stream: UnixStream) -> Option<Connection> {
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
        Some(Connection {
            stream,
            caller,
            gate: self.clone(),
            authority: Authority::new(),
        })
    }
}

/// An admitted client.
pub struct Connection {
    /// Its socket.
    pub stream: UnixStream,
    /// Who it is.
    pub caller: Caller,
    gate: Arc<Gate>,
    authority: Authority,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.caller.closed.store(true, Relaxed);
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

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        let before = buffer.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.authority.mend(&mut buffer.filled_mut()[before..]);
        polled
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
