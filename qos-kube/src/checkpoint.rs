//! The prepared claims, on disk. The kubelet does not prepare them again for a new agent, and the
//! API server may be away when that starts.

use std::{
    collections::BTreeMap,
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

use crate::claim::Claim;

pub struct Checkpoint {
    path: PathBuf,
    /// Two agents would undo each other's work.
    _lock: File,
}

impl Checkpoint {
    pub fn open(directory: &Path) -> anyhow::Result<Self> {
        let lock = fs::create_dir_all(directory).and_then(|()| File::open(directory));
        let shown = directory.display();
        let lock = lock.with_context(|| format!("cannot use {shown}; run as root"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!("another qos-kube is using {shown}: stop it"),
            Err(TryLockError::Error(error)) => bail!("cannot lock {shown}: {error}"),
        }
        Ok(Self {
            path: directory.join("claims.json"),
            _lock: lock,
        })
    }

    /// The claims by their UIDs.
    pub fn load(&self) -> BTreeMap<String, Claim> {
        let read = fs::read(&self.path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        read.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                let path = self.path.display();
                tracing::warn!("cannot read {path}, so running pods lose their claims: {error}");
            }
            BTreeMap::new()
        })
    }

    /// It need not outlast a crash of the machine: the kubelet then prepares every claim again.
    pub fn save(&self, claims: &BTreeMap<String, Claim>) -> io::Result<()> {
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(claims)?)?;
        fs::rename(draft, &self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_agent_at_a_time_finds_what_the_last_has_saved() {
        let directory = tempfile::tempdir().unwrap();
        let claim = Claim {
            namespace: "n".into(),
            name: "c".into(),
            is_for_one_pod: true,
            pods: ["p".to_owned()].into(),
            shares: Vec::new(),
        };
        let claims = [("u".to_owned(), claim)].into();
        let first = Checkpoint::open(directory.path()).unwrap();
        first.save(&claims).unwrap();
        assert!(Checkpoint::open(directory.path()).is_err());
        drop(first);

        let second = Checkpoint::open(directory.path()).unwrap();
        assert_eq!(second.load(), claims);
        fs::write(&second.path, "").unwrap();
        assert!(second.load().is_empty());
    }
}
