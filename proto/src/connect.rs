//! Where the daemons listen, and how to reach them.

use std::{
    env, fmt, io,
    path::{Path, PathBuf},
};

use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;
use tonic::transport::{Channel, Endpoint};

/// `$QOS_RUNTIME_DIR`, or `/run/qos`.
pub fn runtime_dir() -> PathBuf {
    env::var_os("QOS_RUNTIME_DIR")
        .filter(|dir| !dir.is_empty())
        .map_or_else(|| "/run/qos".into(), PathBuf::from)
}

/// One of the two daemons.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Daemon {
    /// `qos-manager`.
    Manager,
    /// `rsvpd`.
    Rsvpd,
}

impl Daemon {
    /// Its gRPC socket in the runtime directory `dir`.
    pub fn socket(self, dir: &Path) -> PathBuf {
        dir.join(match self {
            Self::Manager => "manager.sock",
            Self::Rsvpd => "rsvpd.sock",
        })
    }

    /// Opens one connection to the daemon whose socket is in `dir`.
    ///
    /// The channel never reconnects: what a client holds ends with its connection, so a silent
    /// reconnect would hide the loss.
    pub async fn connect(self, dir: &Path) -> Result<Channel, ConnectError> {
        let path = self.socket(dir);
        let fail = |cause| ConnectError {
            daemon: self,
            path: path.clone(),
            cause,
        };
        let mut stream = Some(UnixStream::connect(&path).await.map_err(fail)?);
        let connector = tower::service_fn(move |_| {
            let stream = stream.take().map(TokioIo::new);
            std::future::ready(stream.ok_or_else(|| io::Error::other(format!("{self} has gone"))))
        });
        Endpoint::from_static("http://localhost")
            .connect_with_connector(connector)
            .await
            .map_err(|error| fail(io::Error::other(error)))
    }
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Manager => "qos-manager",
            Self::Rsvpd => "rsvpd",
        })
    }
}

/// A daemon could not be reached. The message says what to do.
#[derive(Debug)]
pub struct ConnectError {
    daemon: Daemon,
    path: PathBuf,
    cause: io::Error,
}

impl ConnectError {
    /// Describes a failure to connect to the socket of `daemon` at `path`.
    pub fn new(daemon: Daemon, path: PathBuf, cause: io::Error) -> Self {
        Self {
            daemon,
            path,
            cause,
        }
    }

    /// Whether nothing listens on the socket.
    pub fn is_not_running(&self) -> bool {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        matches!(self.cause.kind(), NotFound | ConnectionRefused)
    }
}

impl fmt::Display for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (daemon, path) = (self.daemon, self.path.display());
        if self.is_not_running() {
            let start = match daemon {
                Daemon::Manager => "qos-manager --interface IF --bandwidth RATE",
                Daemon::Rsvpd => "rsvpd",
            };
            write!(
                f,
                "{daemon} is not running (nothing listens on {path}): start it with \
                 `sudo {start}`, or set QOS_RUNTIME_DIR to the directory of its socket"
            )
        } else if self.cause.kind() == io::ErrorKind::PermissionDenied {
            write!(
                f,
                "this user may not open {path}: run as root, or let users into that directory"
            )
        } else {
            write!(f, "cannot reach {daemon} at {path}: {}", self.cause)
        }
    }
}

impl std::error::Error for ConnectError {}
