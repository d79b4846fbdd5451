//! Putting a config in place, with a copy of the one before it.

use std::{
    fs::{self, DirBuilder, Permissions},
    io::{ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{AccessFlags, access};
use tempfile::NamedTempFile;

use crate::shell::quoted;

/// What the package installs. It manages nothing, and holds nothing of the user's.
const PACKAGED: &str = include_str!("../../../packaging/manager.toml");
/// The unit's user has to read the file and its folder, whatever root's umask.
const FILE_MODE: u32 = 0o644;
const FOLDER_MODE: u32 = 0o755;

/// Where the config is to go.
pub struct Target {
    path: PathBuf,
    before: Option<Vec<u8>>,
}

/// What writing has changed.
pub struct Written<'a> {
    path: &'a Path,
    change: Change,
}

enum Change {
    Created,
    Replaced { copy: PathBuf },
    Nothing,
}

/// A link is followed, so that it stays a link.
fn resolve(path: &Path) -> PathBuf {
    let whole = path.canonicalize().or_else(|_| path::absolute(path));
    whole.unwrap_or_else(|_| path.into())
}

impl Target {
    /// It fails now if the file cannot be written, before the user has answered any question.
    pub fn open(path: &Path) -> Result<Self> {
        let path = resolve(path);
        let shown = path.display();
        let folder = path.ancestors().skip(1).find(|folder| folder.exists());
        if let Err(error) = access(folder.unwrap_or(&path), AccessFlags::W_OK) {
            bail!(
                "cannot write {shown} ({}): run `sudo qos setup`",
                error.desc()
            );
        }
        ensure!(!path.exists() || path.is_file(), "{shown} is not a file");
        let before = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            read => Some(read.with_context(|| format!("cannot read {shown}"))?),
        };
        Ok(Self { path, before })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is(&self, other: &Path) -> bool {
        self.path == resolve(other)
    }

    /// Whether there is a file, and it is not as the package left it.
    pub fn is_edited(&self) -> bool {
        self.before
            .as_ref()
            .is_some_and(|bytes| bytes != PACKAGED.as_bytes())
    }

    pub fn write(&self, text: &str) -> Result<Written<'_>> {
        let path = &self.path;
        let change = self.replace(text);
        let change = change.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Written { path, change })
    }

    /// A reload at any moment finds the whole of one file or of the other.
    fn replace(&self, text: &str) -> Result<Change> {
        if self.before.as_deref() == Some(text.as_bytes()) {
            return Ok(Change::Nothing);
        }
        let folder = self.path.parent().unwrap_or(&self.path);
        if !folder.exists() {
            DirBuilder::new()
                .recursive(true)
                .mode(FOLDER_MODE)
                .create(folder)?;
            fs::set_permissions(folder, Permissions::from_mode(FOLDER_MODE))?;
        }
        let mut new = NamedTempFile::new_in(folder)?;
        new.write_all(text.as_bytes())?;
        new.as_file()
            .set_permissions(Permissions::from_mode(FILE_MODE))?;
        new.as_file().sync_all()?;
        let change = match self.before {
            Some(_) => Change::Replaced {
                copy: self.keep_copy()?,
            },
            None => Change::Created,
        };
        new.persist(&self.path)?;
        Ok(change)
    }

    /// A second name for the old file, with its owner and mode. No earlier copy is replaced.
    fn keep_copy(&self) -> Result<PathBuf> {
        let mut number = 1;
        loop {
            let copy = self.path.with_added_extension(format!("old{number}"));
            match fs::hard_link(&self.path, &copy) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
                linked => return Ok(linked.map(|()| copy)?),
            }
        }
    }
}

impl Written<'_> {
    pub fn summary(&self) -> String {
        let path = self.path.display();
        match &self.change {
            Change::Created => format!("Wrote {path}."),
            Change::Replaced { copy } => {
                format!("Wrote {path}; the old one is {}.", copy.display())
            }
            Change::Nothing => format!("{path} says so already."),
        }
    }

    pub fn undo_command(&self) -> Option<String> {
        let path = quoted(self.path);
        match &self.change {
            Change::Created => Some(format!("sudo rm {path}")),
            Change::Replaced { copy } => Some(format!("sudo mv {} {path}", quoted(copy))),
            Change::Nothing => None,
        }
    }
}
