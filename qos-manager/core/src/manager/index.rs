//! Reservations by a key that several can share.

use std::collections::{BTreeMap, BTreeSet};

use intserv::Handle;

#[derive(Debug, Default)]
pub struct Index<K>(BTreeMap<K, BTreeSet<Handle>>);

impl<K: Ord> Index<K> {
    pub fn insert(&mut self, key: K, handle: Handle) {
        self.0.entry(key).or_default().insert(handle);
    }

    pub fn remove(&mut self, key: K, handle: Handle) {
        if let Some(handles) = self.0.get_mut(&key) {
            handles.remove(&handle);
            if handles.is_empty() {
                self.0.remove(&key);
            }
        }
    }

    /// Oldest first.
    pub fn get(&self, key: K) -> impl Iterator<Item = Handle> {
        self.0.get(&key).into_iter().flatten().copied()
    }

    pub fn all(&self) -> impl Iterator<Item = Handle> {
        self.0.values().flatten().copied()
    }
}
