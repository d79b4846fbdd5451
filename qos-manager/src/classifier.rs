//! Gives each packet that will leave by one interface the tag of its reservation.
//!
//! By the time that a packet reaches the link it may have lost its socket, its namespace, its
//! inside address or its ports. So nftables looks at it earlier, and leaves the verdict in its
//! priority, which both engines obey.
//!
//! Of the selectors that match a packet:
//!
//! 1. a privileged owner's wins over an ordinary user's;
//! 2. then the later kind of [`Sender`];
//! 3. then the greater [`intserv::Specificity`];
//! 4. then the flow that lies inside the other.
//!
//! The tables belong to our netlink socket. So a firewall's reload cannot flush them, and the
//! kernel removes them when the manager ends, even by `kill -9`.

mod index;
mod rules;
mod ruleset;
mod shape;
mod tags;
pub mod topology;

use index::{Changes, Entry, Index};
pub use qos_core::{Selector, Sender};
use qos_netlink::{
    Link,
    nft::{Batch, Element, Family, Nftables, Table},
};
use rules::Layout;
use ruleset::Ruleset;
use shape::Tier;
use topology::Topology;

use crate::wireless;

/// Why selectors cannot be put in force.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each is put in words")]
pub enum Error {
    #[error(
        "nftables is not usable ({0}): it takes Linux 5.16 or later, with the module nf_tables \
         and CONFIG_NETFILTER_EGRESS"
    )]
    Unavailable(qos_netlink::Error),
    #[error(
        "nftables refused the rules ({0}): cgroups need the module nft_socket, and a namespace \
         behind a bridge needs CONFIG_NF_TABLES_BRIDGE"
    )]
    Refused(qos_netlink::Error),
    #[error(
        "these prefixes and port ranges take {keys} entries, and a reservation may have {limit}: \
         leave out one end's range, or name one protocol"
    )]
    TooWide { keys: usize, limit: usize },
    #[error("the flows on this interface may take {0} entries in all: release some reservations")]
    TooManyKeys(usize),
    #[error(
        "the prefixes, port ranges and cgroups on this interface may have {0} shapes in all: \
         leave out one end's range, or use the prefix lengths of other reservations"
    )]
    TooManyShapes(usize),
}

/// The classifier of one interface. Dropping it removes all that it has installed.
#[derive(Debug)]
pub struct Classifier {
    nftables: Nftables,
    /// The name of each of its tables.
    name: String,
    link: Link,
    marks_tags: bool,
    topology: Topology,
    index: Index,
    /// What the kernel has, or `None` if a failure has left that in doubt.
    installed: Option<Installed>,
}

#[derive(Debug, Default)]
struct Installed {
    layout: Layout,
    ruleset: Ruleset,
}

impl Classifier {
    /// Starts with no selectors, and so with no hook. `links` are all the interfaces.
    pub fn open(link: &Link, links: &[Link]) -> Result<Self, Error> {
        let nftables = Nftables::open().map_err(Error::Unavailable)?;
        let legible = link.name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let mut classifier = Self {
            name: format!("qos_{legible}_{}", nftables.port()),
            nftables,
            link: link.clone(),
            marks_tags: wireless::resets_priority(link),
            topology: Topology::new(link.index, links),
            index: Index::default(),
            installed: Some(Installed::default()),
        };
        classifier.probe().map_err(Error::Unavailable)?;
        Ok(classifier)
    }

    /// Makes the tables, and tries the newest hook that we need.
    fn probe(&mut self) -> qos_netlink::Result<()> {
        self.install(&Changes::new())?;
        let table = Table {
            family: Family::Netdev,
            name: &self.name,
        };
        let mut batch = Batch::default();
        batch.add_chain(table, "probe", Some(&rules::egress_hook(&self.link.name)));
        batch.delete_chain(table, "probe");
        self.nftables.commit(&batch)
    }

    /// Makes `selectors` those of the reservation with this `tag`. A failure changes nothing.
    ///
    /// Call it for every reservation, even with no selectors, so that its tagged sockets keep
    /// their rank. `user` is the owner, if that is an ordinary user: [`Sender::Anybody`] then
    /// means that user's own sockets. Whether a cgroup or a namespace is theirs is not checked.
    pub fn set(
        &mut self,
        tag: u32,
        user: Option<u32>,
        selectors: &[Selector],
    ) -> Result<(), Error> {
        let confined = |selector: &Selector| selector.confined_to(user);
        let entry = Entry {
            tier: user.map_or(Tier::Privileged, |_| Tier::Ordinary),
            selectors: selectors.iter().map(confined).collect(),
        };
        let old = self.index.get(tag).cloned();
        if old.as_ref() == Some(&entry) {
            return Ok(());
        }
        let changes = self.index.insert(tag, entry)?;
        self.install(&changes).map_err(|error| {
            self.index.replace(tag, old);
            self.handle_tick();
            Error::Refused(error)
        })
    }

    /// The selectors of a reservation, if it has been set.
    pub fn selectors(&self, tag: u32) -> Option<&[Selector]> {
        self.index.get(tag).map(|entry| &entry.selectors[..])
    }

    /// Removes the selectors of a reservation.
    pub fn remove(&mut self, tag: u32) {
        let changes = self.index.replace(tag, None);
        self.install_or_retry(&changes);
    }

    /// Takes note of all the interfaces, after any has changed.
    pub fn set_links(&mut self, links: &[Link]) {
        self.topology = Topology::new(self.link.index, links);
        self.install_or_retry(&Changes::new());
    }

    /// Whether a [`Sender::Namespace`] with this id can match anything at present.
    pub fn reaches(&self, namespace: u32) -> bool {
        let mut veths = self.topology.veths.iter();
        veths.any(|veth| veth.namespace == namespace)
    }

    /// Call it about once a second. It removes the rules that nothing needs any more, which stay
    /// that long so that reservations that come and go do not rewrite them each time.
    pub fn handle_tick(&mut self) {
        self.index.prune();
        self.install_or_retry(&Changes::new());
    }

    /// For a change that cannot be refused. After a failure the next change installs everything.
    fn install_or_retry(&mut self, changes: &Changes) {
        if let Err(error) = self.install(changes) {
            tracing::warn!(interface = self.link.name, %error, "cannot update nftables");
            self.installed = None;
        }
    }

    fn layout(&self) -> Layout {
        let veths = self.topology.veths.iter().copied();
        let named = veths.filter(|veth| self.index.names_namespace(veth.namespace));
        Layout {
            interface: self.link.name.clone(),
            marks_tags: self.marks_tags,
            maps: self.index.maps().collect(),
            topology: Topology {
                paths: self.topology.paths.clone(),
                veths: named.collect(),
            },
        }
    }

    /// Brings the kernel in line with the index, which has had these `changes`.
    fn install(&mut self, changes: &Changes) -> qos_netlink::Result<()> {
        let Some(installed) = &self.installed else {
            return self.reinstall();
        };
        let layout = self.layout();
        let mut batch = Batch::default();
        // Most changes are to keys alone. The kernel then neither checks the rules nor waits.
        let ruleset = (layout != installed.layout).then(|| layout.ruleset());
        if let Some(ruleset) = &ruleset {
            ruleset.replace(&installed.ruleset, &self.name, &mut batch);
            let stations = (Family::Inet, rules::STATIONS.to_owned());
            if layout.topology.veths != installed.layout.topology.veths
                && ruleset.sets.contains_key(&stations)
                && installed.ruleset.sets.contains_key(&stations)
            {
                // A new container often has the Ethernet address of an old one.
                batch.flush_set(self.table(Family::Inet), rules::STATIONS);
            }
        }
        self.change_keys(changes, &layout, &mut batch);

        let outcome = self.nftables.commit(&batch);
        match (&outcome, ruleset) {
            (Ok(()), Some(ruleset)) => self.installed = Some(Installed { layout, ruleset }),
            (Err(_), _) if !self.nftables.is_atomic(&batch) => self.installed = None,
            _ => {}
        }
        outcome
    }

    fn reinstall(&mut self) -> qos_netlink::Result<()> {
        for family in [Family::Inet, Family::Netdev, Family::Bridge] {
            let mut batch = Batch::default();
            batch.delete_table(self.table(family));
            // It fails if there is no such table.
            let _ = self.nftables.commit(&batch);
        }
        self.installed = Some(Installed::default());
        let outcome = self.install(&self.index.everything());
        outcome.inspect_err(|_| self.installed = None)
    }

    fn change_keys(&self, changes: &Changes, layout: &Layout, batch: &mut Batch) {
        // The keys of a map that is being removed go with it.
        for (map, keys) in changes.iter().filter(|(map, _)| layout.maps.contains(map)) {
            let mut removed = Vec::new();
            let mut added = Vec::new();
            for (key, change) in keys.iter().filter(|(_, change)| change.old != change.new) {
                let element = |value| Element {
                    key: key.clone(),
                    value,
                };
                removed.extend(change.old.map(|_| element(None)));
                added.extend(
                    change
                        .new
                        .map(|tag| element(map.has_values().then_some(tag))),
                );
            }
            let name = map.name();
            for &family in rules::families(map) {
                batch.delete_elements(self.table(family), &name, &removed);
                batch.add_elements(self.table(family), &name, &added);
            }
        }
    }

    fn table(&self, family: Family) -> Table<'_> {
        Table {
            family,
            name: &self.name,
        }
    }
}
