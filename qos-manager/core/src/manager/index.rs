//! Reservations by a key that several can share.

use std::{collections::BTreeSet, ops::RangeInclusive};

use intserv::Handle;

#[derive(Debug)]
pub struct Index<K>(BTreeSet<(K, Handle)>);

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Copy> Index<K> {
    /// Files `handle` under `key`, or takes it out.
    pub fn set(&mut self, key: K, handle: Handle, is_filed: bool) {
        match is_filed {
            true => self.0.insert((key, handle)),
            false => self.0.remove(&(key, handle)),
        };
    }

    /// Oldest first.
    pub fn get(&self, key: K) -> impl DoubleEndedIterator<Item = Handle> + use<'_, K> {
        self.starting_at(key, Handle(0))
    }

    pub fn starting_at(
        &self,
        key: K,
        first: Handle,
    ) -> impl DoubleEndedIterator<Item = Handle> + use<'_, K> {
        let entries = self.0.range((key, first)..=(key, Handle(u64::MAX)));
        entries.map(|&(_, handle)| handle)
    }

    /// Each key comes once for each of its reservations.
    pub fn keys_in(&self, keys: RangeInclusive<K>) -> impl Iterator<Item = K> {
        let bounds = (*keys.start(), Handle(0))..=(*keys.end(), Handle(u64::MAX));
        self.0.range(bounds).map(|&(key, _)| key)
    }

    pub fn all(&self) -> impl Iterator<Item = Handle> {
        self.0.iter().map(|&(_, handle)| handle)
    }
}
