//! Putting the shim where the dynamic linker can load it.
//!
//! The program's children load it by name, maybe long after we have gone. So the name must be
//! one that nobody else can take over, which rules out the temporary directory.

use std::{
    env,
    ffi::OsString,
    fs::{self, DirBuilder, File, Permissions},
    hash::{DefaultHasher, Hasher},
    io::{self, Write},
    os::{
        fd::AsRawFd,
        unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use nix::{
    sys::{
        memfd::{MFdFlags, memfd_create},
        statvfs::{FsFlags, statvfs},
    },
    unistd::geteuid,
};

const SHIM: &[u8] = include_bytes!(env!("QOS_SHIM"));

pub struct Shim {
    path: PathBuf,
    _memory: Option<File>,
}

fn cached(cache: &Path) -> io::Result<PathBuf> {
    let mine = |path: &Path| {
        fs::metadata(path)
            .is_ok_and(|meta| meta.uid() == geteuid().as_raw() && meta.mode() & 0o002 == 0)
    };
    let folder = cache.join("qos");
    let splits = folder.to_string_lossy().contains([' ', ':']);
    if splits
        || !cache.is_absolute()
        || !cache
            .ancestors()
            .find(|path| path.exists())
            .is_some_and(mine)
    {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o755)
        .create(&folder)?;
    if !mine(&folder) || statvfs(&folder)?.flags().contains(FsFlags::ST_NOEXEC) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let mut hasher = DefaultHasher::new();
    hasher.write(SHIM);
    let path = folder.join(format!("libqos_preload-{:016x}.so", hasher.finish()));
    if !fs::read(&path).is_ok_and(|bytes| bytes == SHIM) {
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(SHIM)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&path)?;
    }
    Ok(path)
}

impl Shim {
    /// Another user may not be able to read our own cache.
    pub fn install(is_for_another_user: bool) -> Result<Self> {
        let home = env::var_os("HOME").map(|home| Path::new(&home).join(".cache"));
        let caches = [
            env::var_os("XDG_CACHE_HOME")
                .map(PathBuf::from)
                .filter(|_| !is_for_another_user),
            Some("/var/cache".into()),
            home.filter(|_| !is_for_another_user),
        ];
        if let Some(path) = caches.iter().flatten().find_map(|cache| cached(cache).ok()) {
            return Ok(Self {
                path,
                _memory: None,
            });
        }
        let mut file = File::from(
            memfd_create("qos-shim", MFdFlags::MFD_CLOEXEC).context("cannot store the shim")?,
        );
        file.write_all(SHIM)?;
        Ok(Self {
            path: format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into(),
            _memory: Some(file),
        })
    }

    /// The new `LD_PRELOAD`. Ours goes last, since sanitizers and allocators want to be first.
    pub fn preload(&self) -> OsString {
        let mut list = env::var_os("LD_PRELOAD").unwrap_or_default();
        if !list.is_empty() {
            list.push(":");
        }
        list.push(&self.path);
        list
    }
}
