//! The one running copy of a daemon, and its sockets.

use std::{
    fs::{self, File, Permissions, TryLockError},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use qos_proto::Daemon;
use tokio::net::UnixListener;

/// Proof that no other copy uses this runtime directory. Dropping it removes its sockets.
#[derive(Debug)]
pub struct Instance {
    _lock: File,
    sockets: Vec<PathBuf>,
}

impl Instance {
    /// Makes `dir` if need be, and takes the daemon's lock in it.
    pub fn claim(daemon: Daemon, dir: &Path) -> anyhow::Result<Self> {
        let path = daemon.socket(dir).with_extension("lock");
        let mut options = File::options();
        // Nobody else may open it: whoever can, can lock it.
        options.create(true).append(true).mode(0o600);
        let lock = fs::create_dir_all(dir)
            .and_then(|()| options.open(&path))
            .with_context(|| {
                format!(
                    "cannot write {}; run with sudo, or set QOS_RUNTIME_DIR to a directory of yours",
                    path.display()
                )
            })?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                _lock: lock,
                sockets: Vec::new(),
            }),
            Err(TryLockError::WouldBlock) => bail!(
                "another {daemon} is already running (it holds {}): stop it first",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).context("cannot take the lock"),
        }
    }

    /// Listens on `path`, in place of any socket that a killed copy left there.
    /// Anybody may connect; callers are told apart by their credentials.
    pub fn listen(&mut self, path: PathBuf) -> anyhow::Result<UnixListener> {
        self.bind(path, |path| UnixListener::bind(path))
    }

    /// As [`Instance::listen`], for a socket that `bind` makes.
    pub fn bind<T>(
        &mut self,
        path: PathBuf,
        bind: impl FnOnce(&Path) -> std::io::Result<T>,
    ) -> anyhow::Result<T> {
        let _ = fs::remove_file(&path);
        let listener = bind(&path)
            .and_then(|listener| {
                fs::set_permissions(&path, Permissions::from_mode(0o666)).map(|()| listener)
            })
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        self.sockets.push(path);
        Ok(listener)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        for socket in &self.sockets {
            let _ = fs::remove_file(socket);
        }
    }
}
