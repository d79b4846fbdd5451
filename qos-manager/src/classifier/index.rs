//! Which reservation has each key.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{
    Error, Selector, Sender,
    shape::{self, Breadth, Shape, Tier},
};

const MAX_EMPTY_MAPS: usize = 16;

/// What all the reservations of one tier may ask of the kernel, on one interface.
struct Limits {
    /// Each costs a packet a look-up.
    open_ended_shapes: usize,
    keys: usize,
    keys_of_one_reservation: usize,
}

impl Limits {
    fn of(tier: Tier) -> Self {
        match tier {
            Tier::Privileged => Self {
                open_ended_shapes: 128,
                keys: 1 << 20,
                keys_of_one_reservation: 1 << 14,
            },
            Tier::Ordinary => Self {
                open_ended_shapes: 64,
                keys: 1 << 18,
                keys_of_one_reservation: 1 << 9,
            },
        }
    }
}

/// Names one of the kernel's maps. Each leads from a key to a tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Map {
    /// The tags that are in force on this interface.
    Tags(Tier),
    /// Those of them that have a [`Sender::Tagged`].
    Narrowed,
    /// Those of them that promise nothing.
    Unreserved,
    Selectors(Shape),
}

impl Map {
    /// A tag needs no value, being its own.
    pub fn has_values(&self) -> bool {
        matches!(self, Self::Selectors(_))
    }

    pub fn name(&self) -> String {
        match self {
            Self::Tags(Tier::Privileged) => "tags".into(),
            Self::Tags(Tier::Ordinary) => "ordinary_tags".into(),
            Self::Narrowed => "narrowed_tags".into(),
            Self::Unreserved => "unreserved_tags".into(),
            Self::Selectors(shape) => shape.to_string(),
        }
    }
}

/// What one reservation catches.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    tier: Tier,
    selectors: Vec<Selector>,
    /// Whether it is a mere limit, or background. It then does not catch bare acknowledgements.
    pub is_unreserved: bool,
    /// The tag of its [`Sender::Tagged`] sockets, if that is not its own.
    pub socket_tag: Option<u32>,
}

/// One reservation's claim to a key. The least wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    breadth: Breadth,
    tag: u32,
}

struct Row {
    map: Map,
    key: Vec<u8>,
    claim: Claim,
}

impl Entry {
    /// `user` is the owner, if that is an ordinary user.
    pub fn new(user: Option<u32>, selectors: Vec<Selector>) -> Self {
        Self {
            tier: user.map_or(Tier::Privileged, |_| Tier::Ordinary),
            selectors,
            is_unreserved: false,
            socket_tag: None,
        }
    }

    /// Whether its packets find their class with no look-up after they have left their socket,
    /// given an engine that matches plain flows. That engine knows of no ranks.
    fn is_plain(&self) -> bool {
        let is_plain = |selector: &Selector| {
            let has_socket = matches!(selector.sender, Sender::Cgroup { .. } | Sender::Tagged);
            has_socket || selector.plain_flow().is_some()
        };
        self.tier == Tier::Privileged && !self.is_unreserved && self.selectors.iter().all(is_plain)
    }

    fn count_keys(&self) -> usize {
        let flows = self.selectors.iter().map(|selector| &selector.flow);
        flows.map(shape::count_keys).sum()
    }

    fn rows(&self, tag: u32) -> Vec<Row> {
        let row = |map, key, breadth| Row {
            map,
            key,
            claim: Claim { breadth, tag },
        };
        let own_tag = |map| row(map, tag.to_ne_bytes().into(), Breadth::default());
        let mut rows = vec![own_tag(Map::Tags(self.tier))];
        if self.selectors.iter().any(|s| s.sender == Sender::Tagged) {
            rows.push(own_tag(Map::Narrowed));
        }
        if self.is_unreserved {
            rows.push(own_tag(Map::Unreserved));
        }
        let socket_tag = self.socket_tag.unwrap_or(tag);
        for selector in &self.selectors {
            let breadth = Breadth::of(&selector.flow);
            for (shape, key) in shape::keys(selector, self.tier, socket_tag) {
                rows.push(row(Map::Selectors(shape), key, breadth));
            }
        }
        rows
    }

    fn namespaces(&self) -> impl Iterator<Item = u32> {
        self.selectors.iter().filter_map(|s| match s.sender {
            Sender::Namespace(id) => Some(id),
            _ => None,
        })
    }
}

/// The tag that a key had, and the one that it has now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Change {
    pub old: Option<u32>,
    pub new: Option<u32>,
}

pub type Changes = BTreeMap<Map, HashMap<Vec<u8>, Change>>;

fn winner(claims: &[Claim]) -> Option<u32> {
    claims.iter().min().map(|claim| claim.tag)
}

#[derive(Debug, Default)]
pub struct Index {
    entries: HashMap<u32, Entry>,
    /// A map that has become empty stays until [`Index::prune`].
    maps: BTreeMap<Map, HashMap<Vec<u8>, Vec<Claim>>>,
    keys: BTreeMap<Tier, usize>,
    /// Each namespace that is named, with the tag that names it.
    namespaces: BTreeSet<(u32, u32)>,
    /// The entries that are not plain.
    intricate: usize,
    /// Whether there has been one since [`Index::prune`].
    was_intricate: bool,
}

impl Index {
    pub fn get(&self, tag: u32) -> Option<&Entry> {
        self.entries.get(&tag)
    }

    pub fn maps(&self) -> impl Iterator<Item = Map> {
        self.maps.keys().copied()
    }

    /// Whether an engine that matches plain flows needs no help with plain packets.
    pub fn is_plain(&self) -> bool {
        !self.was_intricate
    }

    pub fn names_namespace(&self, id: u32) -> bool {
        let mut tags = self.namespaces.range((id, 0)..=(id, u32::MAX));
        tags.next().is_some()
    }

    /// Gives `tag` this entry in place of any that it had. A failure changes nothing.
    pub fn insert(&mut self, tag: u32, entry: Entry) -> Result<Changes, Error> {
        let tier = entry.tier;
        let limits = Limits::of(tier);
        let keys = entry.count_keys();
        if keys > limits.keys_of_one_reservation {
            let limit = limits.keys_of_one_reservation;
            return Err(Error::TooWide { keys, limit });
        }
        let old = self.get(tag).cloned();
        let changes = self.replace(tag, Some(entry));
        let outcome = if self.keys[&tier] > limits.keys {
            Err(Error::TooManyKeys(limits.keys))
        } else if self.open_ended_shapes(tier) > limits.open_ended_shapes {
            Err(Error::TooManyShapes(limits.open_ended_shapes))
        } else {
            Ok(changes)
        };
        if outcome.is_err() {
            self.replace(tag, old);
        }
        // Maps that linger must not pile up, when each costs a packet a look-up.
        if outcome.is_err() || self.maps.values().filter(|m| m.is_empty()).count() > MAX_EMPTY_MAPS
        {
            self.prune();
        }
        outcome
    }

    fn open_ended_shapes(&self, tier: Tier) -> usize {
        let counts = |map: &Map| matches!(map, Map::Selectors(shape) if shape.tier == tier && shape.is_open_ended());
        let in_use = self.maps.iter().filter(|(_, keys)| !keys.is_empty());
        in_use.filter(|(map, _)| counts(map)).count()
    }

    /// Sets or removes an entry, whatever the limits.
    pub fn replace(&mut self, tag: u32, entry: Option<Entry>) -> Changes {
        let mut changes = Changes::new();
        self.replace_noting(tag, entry, &mut changes);
        changes
    }

    /// Removes the entries of these tags.
    pub fn remove(&mut self, tags: impl Iterator<Item = u32>) -> Changes {
        let mut changes = Changes::new();
        for tag in tags {
            self.replace_noting(tag, None, &mut changes);
        }
        changes
    }

    fn replace_noting(&mut self, tag: u32, entry: Option<Entry>, changes: &mut Changes) {
        if let Some(old) = self.entries.remove(&tag) {
            *self.keys.entry(old.tier).or_default() -= old.count_keys();
            self.intricate -= usize::from(!old.is_plain());
            for id in old.namespaces() {
                self.namespaces.remove(&(id, tag));
            }
            for row in old.rows(tag) {
                self.edit(row, changes, |claims, claim| {
                    claims.retain(|&other| other != claim);
                });
            }
        }
        if let Some(entry) = entry {
            *self.keys.entry(entry.tier).or_default() += entry.count_keys();
            self.intricate += usize::from(!entry.is_plain());
            self.was_intricate |= self.intricate > 0;
            let named = entry.namespaces().map(|id| (id, tag));
            self.namespaces.extend(named);
            for row in entry.rows(tag) {
                self.edit(row, changes, Vec::push);
            }
            self.entries.insert(tag, entry);
        }
    }

    fn edit(&mut self, row: Row, changes: &mut Changes, edit: impl Fn(&mut Vec<Claim>, Claim)) {
        let keys = self.maps.entry(row.map).or_default();
        let mut claims = keys.remove(&row.key).unwrap_or_default();
        let old = winner(&claims);
        edit(&mut claims, row.claim);
        let new = winner(&claims);
        if !claims.is_empty() {
            keys.insert(row.key.clone(), claims);
        }
        let change = changes.entry(row.map).or_default().entry(row.key);
        change.or_insert(Change { old, new }).new = new;
    }

    /// Forgets the maps that have no keys.
    pub fn prune(&mut self) {
        self.maps.retain(|_, keys| !keys.is_empty());
        self.was_intricate = self.intricate > 0;
    }

    /// What would fill the kernel's maps from nothing.
    pub fn everything(&self) -> Changes {
        let mut changes = Changes::new();
        for (&map, keys) in &self.maps {
            for (key, claims) in keys {
                let change = Change {
                    old: None,
                    new: winner(claims),
                };
                changes.entry(map).or_default().insert(key.clone(), change);
            }
        }
        changes
    }
}
