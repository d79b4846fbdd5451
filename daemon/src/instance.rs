//! The one running copy of a daemon, and its sockets.
//!
//! Root and the units' user take turns in one runtime directory, so nothing that either leaves
//! there may stop the other. And root follows no link there, since that user can make one.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
            net::UnixStream,
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use nix::{fcntl::OFlag, unistd::geteuid};
use qos_proto::Daemon;
use tokio::net::UnixListener;

/// Anybody may reach the sockets and connect; callers are told apart by their credentials.
const DIRECTORY_MODE: u32 = 0o755;
const SOCKET_MODE: u32 = 0o666;
/// Nobody else may open the lock: whoever can, can lock it.
const LOCK_MODE: u32 = 0o600;

/// Proof that no other copy uses this runtime directory. Dropping it removes its sockets.
#[derive(Debug)]
pub struct Instance {
    _lock: File,
    sockets: Vec<PathBuf>,
}

impl Instance {
    /// Makes `dir` if need be, and takes the daemon's lock in it.
    pub fn claim(daemon: Daemon, dir: &Path) -> anyhow::Result<Self> {
        let socket = daemon.socket(dir);
        let path = socket.with_extension("lock");
        let already_running = || {
            anyhow!(
                "another {daemon} is already running (it holds {}): stop it first",
                path.display()
            )
        };

        let mut opened = make_directory(dir).and_then(|()| open_lock(dir, &path));
        if (opened.as_ref()).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            // The lock is another user's, so only the socket can tell whether it is held.
            if UnixStream::connect(&socket).is_ok() {
                return Err(already_running());
            }
            if is_ours(dir) && fs::remove_file(&path).is_ok() {
                opened = open_lock(dir, &path);
            }
        }
        let lock = opened.with_context(|| {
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
            Err(TryLockError::WouldBlock) => Err(already_running()),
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
        bind: impl FnOnce(&Path) -> io::Result<T>,
    ) -> anyhow::Result<T> {
        let _ = fs::remove_file(&path);
        let listener = bind(&path)
            .and_then(|listener| open_to_all(&path).map(|()| listener))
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

/// A new directory gets its mode whatever the umask. One that exists is left as it is.
fn make_directory(dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(dir)?;
    fs::set_permissions(dir, Permissions::from_mode(DIRECTORY_MODE))
}

fn is_ours(dir: &Path) -> bool {
    fs::metadata(dir).is_ok_and(|dir| dir.uid() == geteuid().as_raw())
}

/// Opens the lock. A new one goes to the directory's owner, whose daemon may be the next to run.
fn open_lock(dir: &Path, path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options
        .append(true)
        .mode(LOCK_MODE)
        .custom_flags(OFlag::O_NOFOLLOW.bits());
    match options.clone().create_new(true).open(path) {
        Ok(lock) => {
            // Only root can give a file away.
            if geteuid().is_root() {
                let owner = fs::metadata(dir)?;
                // Where this fails, the owner replaces the lock once we have gone.
                let _ = fchown(&lock, Some(owner.uid()), Some(owner.gid()));
            }
            Ok(lock)
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => options.open(path),
        Err(error) => Err(error),
    }
}

/// Sets a socket's mode by a descriptor, since `chmod` would follow a link put in its place.
fn open_to_all(socket: &Path) -> io::Result<()> {
    let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW;
    let file = File::options()
        .read(true)
        .custom_flags(flags.bits())
        .open(socket)?;
    if !file.metadata()?.file_type().is_socket() {
        return Err(io::Error::other("something else has taken its place"));
    }
    let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    fs::set_permissions(by_descriptor, Permissions::from_mode(SOCKET_MODE))
}
