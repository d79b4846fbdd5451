//! Gives each packet that crosses one interface in one direction the tag of its reservation.
//!
//! By the time that a packet reaches the link it may have lost its socket, its namespace, its
//! inside address or its ports. So nftables looks at it earlier, and leaves the verdict in its
//! priority, which both engines obey. A packet that arrives has yet to get those, so for it they
//! are learnt from earlier packets.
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
mod nat;
pub mod receivers;
mod rules;
mod ruleset;
mod shape;
mod tags;
pub mod topology;

use std::net::IpAddr;

pub use index::Entry;
use index::{Changes, Index};
use ipnet::IpNet;
pub use qos_core::{Selector, Sender};
use qos_netlink::{
    Link,
    nft::{Batch, Counter, Element, Family, Nftables, Table},
};
use rules::{Layout, Shortcut};
use ruleset::Ruleset;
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
    #[error(
        "nftables cannot redirect what arrives ({0}): it takes the module nft_fwd_netdev, and \
         CONFIG_NETFILTER_INGRESS"
    )]
    NoRedirect(qos_netlink::Error),
}

/// Where what arrives is sent to be scheduled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Redirect {
    /// The index of the IFB. While there is no such interface, all that arrives is lost.
    pub ifb: u32,
    /// The addresses whose answers to probes pass it by.
    pub probes: Vec<IpAddr>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Role {
    Outgoing {
        /// The priority that takes a packet past the engine.
        exempt_tag: u32,
        /// Whether the interface loses the priority, so that the tag has to go in the mark.
        marks_tags: bool,
    },
    Incoming(Redirect),
}

/// What has arrived.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Arrived {
    /// All that reached our rules.
    pub seen: Counter,
    /// The part of it that they sent to the IFB.
    pub redirected: Counter,
}

/// The classifier of one interface. Dropping it removes all that it has installed.
#[derive(Debug)]
pub struct Classifier {
    nftables: Nftables,
    /// The name of each of its tables.
    name: String,
    link: Link,
    role: Role,
    exempt: Vec<IpNet>,
    has_nat: bool,
    /// Present if the engine matches plain flows by itself.
    shortcut: Option<Shortcut>,
    topology: Topology,
    index: Index,
    /// What the kernel has, or `None` if a failure has left that in doubt.
    installed: Option<Installed>,
}

#[derive(Debug, Default)]
struct Installed {
    layout: Option<Layout>,
    ruleset: Ruleset,
}

impl Classifier {
    /// For what leaves. It starts with no selectors, and so with no hook. `links` are all the
    /// interfaces, and `exempt_tag` is the priority that takes a packet past the engine.
    pub fn open(link: &Link, links: &[Link], exempt_tag: u32) -> Result<Self, Error> {
        let marks_tags = wireless::resets_priority(link);
        let mut classifier = Self::new(
            link,
            links,
            Role::Outgoing {
                exempt_tag,
                marks_tags,
            },
        )?;
        classifier.probe().map_err(Error::Unavailable)?;
        Ok(classifier)
    }

    /// For what arrives, which is redirected from now on, unless it comes from `exempt`.
    pub fn open_incoming(
        link: &Link,
        links: &[Link],
        redirect: Redirect,
        exempt: &[IpNet],
    ) -> Result<Self, Error> {
        let mut classifier = Self::new(link, links, Role::Incoming(redirect))?;
        classifier.exempt = exempt.into();
        classifier
            .install(&Changes::new())
            .map_err(Error::NoRedirect)?;
        Ok(classifier)
    }

    fn new(link: &Link, links: &[Link], role: Role) -> Result<Self, Error> {
        let nftables = Nftables::open().map_err(Error::Unavailable)?;
        let legible = link.name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let way = match role {
            Role::Outgoing { .. } => "",
            Role::Incoming(_) => "_in",
        };
        Ok(Self {
            name: format!("qos_{legible}{way}_{}", nftables.port()),
            nftables,
            link: link.clone(),
            role,
            exempt: Vec::new(),
            has_nat: false,
            shortcut: None,
            topology: Topology::new(link.index, links),
            index: Index::default(),
            installed: Some(Installed::default()),
        })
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

    /// From now on, packets that the engine's own filters can match may be left without a tag.
    /// The engine must be given the plain flows of every privileged reservation that promises a rate.
    pub fn rely_on_engine(&mut self) {
        self.shortcut = Some(Shortcut {
            is_ethernet: self.link.ethernet,
            // Until then it took the link's header for the start of the IP header.
            egress_finds_ports: qos_daemon::kernel::is_at_least(6, 7),
        });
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
        self.put(
            tag,
            Entry::new(user, selectors.iter().map(confined).collect()),
        )
    }

    /// The same with a whole entry, whose selectors are taken as they are.
    pub fn put(&mut self, tag: u32, entry: Entry) -> Result<(), Error> {
        let old = self.index.get(tag).cloned();
        if old.as_ref() == Some(&entry) {
            return Ok(());
        }
        self.look_for_nat();
        let changes = self.index.insert(tag, entry)?;
        self.install(&changes).map_err(|error| {
            self.index.replace(tag, old);
            self.handle_tick();
            Error::Refused(error)
        })
    }

    /// What a reservation catches, if it has been set.
    pub fn entry(&self, tag: u32) -> Option<&Entry> {
        self.index.get(tag)
    }

    /// Lets the packets whose far end is in these prefixes pass the engine by.
    pub fn set_exempt(&mut self, exempt: &[IpNet]) -> Result<(), Error> {
        self.exempt = exempt.into();
        self.install(&Changes::new()).map_err(Error::Refused)
    }

    /// Takes the addresses that are probed, if it is for what arrives.
    pub fn set_probes(&mut self, probes: &[IpAddr]) {
        if let Role::Incoming(redirect) = &mut self.role {
            redirect.probes = probes.into();
        }
    }

    /// The totals of what has arrived. They start again when the rules change.
    pub fn arrived(&mut self) -> Option<Arrived> {
        let table = Table {
            family: Family::Netdev,
            name: &self.name,
        };
        match self.nftables.counters(table, rules::REDIRECT).ok()?[..] {
            [seen, redirected] => Some(Arrived { seen, redirected }),
            _ => None,
        }
    }

    /// Once NAT has been seen it is taken to stay, since our own rules then keep tracking on.
    fn look_for_nat(&mut self) {
        if matches!(self.role, Role::Incoming(_)) && !self.has_nat {
            self.has_nat = nat::is_in_use(&mut self.nftables);
        }
    }

    /// Removes the selectors of a reservation.
    pub fn remove(&mut self, tag: u32) {
        self.remove_all([tag]);
    }

    /// The same for several, in one transaction.
    pub fn remove_all(&mut self, tags: impl IntoIterator<Item = u32>) {
        let changes = self.index.remove(tags.into_iter());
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
        if self.index.maps().next().is_some() {
            self.look_for_nat();
        } else {
            self.has_nat = false;
        }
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
            role: self.role.clone(),
            exempt: self.exempt.clone(),
            has_nat: self.has_nat,
            shortcut: self.shortcut.filter(|_| self.index.is_plain()),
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
        let ruleset = (Some(&layout) != installed.layout.as_ref()).then(|| layout.ruleset());
        if let Some(ruleset) = &ruleset {
            ruleset.replace(&installed.ruleset, &self.name, &mut batch);
            let stations = (Family::Inet, rules::STATIONS.to_owned());
            let old_veths = installed.layout.as_ref().map(|old| &old.topology.veths);
            if Some(&layout.topology.veths) != old_veths
                && ruleset.sets.contains_key(&stations)
                && installed.ruleset.sets.contains_key(&stations)
            {
                // A new container often has the Ethernet address of an old one.
                batch.flush_set(self.table(Family::Inet), rules::STATIONS);
            }
        }
        self.change_keys(changes, &layout, &mut batch);
        if !changes.is_empty() {
            // Each learnt flow keeps its tag until its next packet, which is looked up again.
            let sets = ruleset.as_ref().unwrap_or(&installed.ruleset).sets.keys();
            for set @ (family, name) in sets.filter(|set| set.1.ends_with(rules::RECENT_SUFFIX)) {
                if installed.ruleset.sets.contains_key(set) {
                    batch.flush_set(self.table(*family), name);
                }
            }
        }

        let outcome = self.nftables.commit(&batch);
        match (&outcome, ruleset) {
            (Ok(()), Some(ruleset)) => {
                let layout = Some(layout);
                self.installed = Some(Installed { layout, ruleset });
            }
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
            for &family in rules::families(map, &self.role) {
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
