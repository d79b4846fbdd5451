//! Hashed u32 filters. For each family, a packet is tried against:
//!
//! 1. control traffic, in a table hashed on the protocol;
//! 2. a table hashed on the destination address, each bucket of which has a table hashed on the
//!    destination port, and then the flows with no such port;
//! 3. a table on the destination port, one on the source port, and a list of the rest.
//!
//! That order, and the order within a bucket, is the order of [`Flow::specificity`]. A table is
//! made for its first flow, so packets walk none that has never had one.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};
use intserv::Flow;
use qos_netlink::{
    Netlink,
    tc::{FilterList, Key, TcHandle, U32},
};

use super::{
    control,
    keys::{Family, byte, words},
    tree::HTB,
};

/// The nodes that a bucket has for flows of one specificity.
const TIER: u32 = 1000;
const BY_ADDRESS: u32 = 0;
const BY_DESTINATION_PORT: u32 = 1;
const BY_SOURCE_PORT: u32 = 2;
const REST: u32 = 3;
/// The first of the 256 tables that hang from `BY_ADDRESS`.
const BY_BOTH: u32 = 4;
const CONTROL: u32 = BY_BOTH + 256;
/// In a list's own table: the link to `CONTROL`, and the first of the links to flows.
const CONTROL_LINK: u32 = 1;
const FLOW_LINKS: u32 = 0x100;

type Nodes = Vec<(Family, u32)>;

pub struct Filters {
    index: u32,
    /// The tables made on demand. They stay: there are 520 at most.
    tables: HashSet<u32>,
    used: BTreeSet<u32>,
    /// The node from which the next check goes on.
    next_checked: u32,
    flows: HashMap<u16, HashMap<Flow, Nodes>>,
}

fn table(family: Family, number: u32) -> u32 {
    (1 + family as u32 * 0x200 + number) << 20
}

fn bucket(family: Family, number: u32, key: u32) -> u32 {
    table(family, number) | (key & 0xff) << 12
}

/// The link to a table that is hashed on the byte that `key` tests.
fn link_to(table: u32, key: Key) -> U32<'static> {
    U32::Link {
        table,
        offset: key.offset,
        mask: key.mask,
    }
}

impl Filters {
    pub fn new(index: u32) -> Self {
        Self {
            index,
            tables: HashSet::new(),
            used: BTreeSet::new(),
            next_checked: 0,
            flows: HashMap::new(),
        }
    }

    fn list(&self, family: Option<Family>) -> FilterList {
        let (priority, protocol) = match family {
            Some(Family::V4) => (1, libc::ETH_P_IP),
            Some(Family::V6) => (2, libc::ETH_P_IPV6),
            None => (3, libc::ETH_P_ARP),
        };
        FilterList {
            index: self.index,
            parent: HTB,
            priority,
            protocol: protocol as u16,
        }
    }

    /// Adds the control filters.
    pub fn install(&self, netlink: &mut Netlink) -> qos_netlink::Result<()> {
        for family in Family::BOTH {
            let list = self.list(Some(family));
            let control = table(family, CONTROL);
            netlink.add_u32(&list, control, U32::Table)?;
            netlink.add_u32(&list, CONTROL_LINK, link_to(control, family.protocol(0)))?;
            for (node, (protocol, rule)) in (1..).zip(control::ip_rules(family)) {
                let handle = bucket(family, CONTROL, protocol.into()) + node;
                netlink.add_u32(&list, handle, U32::Classify(&rule.keys, rule.class))?;
            }
        }
        let arp = self.list(None);
        for (node, rule) in (1..).zip(control::arp_rules()) {
            netlink.add_u32(&arp, node, U32::Classify(&rule.keys, rule.class))?;
        }
        Ok(())
    }

    /// Takes the mark of a packet that no other filter has matched for its tag.
    pub fn follow_marks(&self, netlink: &mut Netlink) -> qos_netlink::Result<()> {
        netlink.add_mark_filter(&FilterList {
            index: self.index,
            parent: HTB,
            priority: u16::MAX,
            protocol: libc::ETH_P_ALL as u16,
        })
    }

    /// Checks both families' lists, and the next few nodes in turn. Listing them all would cost
    /// too much on a link with many flows.
    pub fn are_in_place(&mut self, netlink: &mut Netlink) -> bool {
        const CHECKED_NODES: usize = 32;
        let turn = self.used.range(self.next_checked..).take(CHECKED_NODES);
        let nodes: Vec<u32> = turn.copied().collect();
        self.next_checked = match nodes.get(CHECKED_NODES - 1) {
            Some(last) => last + 1,
            None => 0,
        };
        let tables = Family::BOTH.map(|family| table(family, CONTROL));
        tables.into_iter().chain(nodes).all(|handle| {
            let is_v4 = handle < table(Family::V6, BY_ADDRESS);
            let family = if is_v4 { Family::V4 } else { Family::V6 };
            netlink.has_u32(&self.list(Some(family)), handle) != Ok(false)
        })
    }

    /// Makes `flows` the flows of `class`. A failure leaves them as they were.
    pub fn set(&mut self, netlink: &mut Netlink, class: TcHandle, flows: &[Flow]) -> Result<()> {
        let mut all = self.flows.remove(&class.minor).unwrap_or_default();
        let before: Vec<Flow> = all.keys().copied().collect();
        let added = flows
            .iter()
            .filter(|flow| !before.contains(flow))
            .try_for_each(|flow| {
                let nodes = all.entry(*flow).or_default();
                for family in Family::BOTH
                    .into_iter()
                    .filter(|family| family.carries(flow))
                {
                    nodes.push((family, self.add(netlink, family, flow, class)?));
                }
                Ok(())
            });
        let kept = if added.is_ok() { flows } else { &before };
        let mut removed = Ok(());
        for (family, node) in all
            .extract_if(|flow, _| !kept.contains(flow))
            .flat_map(|f| f.1)
        {
            self.used.remove(&node);
            removed = removed.and(netlink.delete_u32(&self.list(Some(family)), node));
        }
        if !all.is_empty() {
            self.flows.insert(class.minor, all);
        }
        added.and(removed.map_err(Into::into))
    }

    fn add(
        &mut self,
        netlink: &mut Netlink,
        family: Family,
        flow: &Flow,
        class: TcHandle,
    ) -> Result<u32> {
        let first =
            self.bucket_of(netlink, family, flow)? + 2 + TIER * u32::from(!flow.specificity() & 3);
        let node = (first..first + TIER).find(|node| !self.used.contains(node));
        let node = node.with_context(|| format!("{TIER} flows like {flow} are the limit"))?;
        let keys = family.keys(flow);
        netlink.add_u32(&self.list(Some(family)), node, U32::Classify(&keys, class))?;
        self.used.insert(node);
        Ok(node)
    }

    /// The handle of the bucket that `flow` belongs in.
    fn bucket_of(&mut self, netlink: &mut Netlink, family: Family, flow: &Flow) -> Result<u32> {
        let address = flow.to.address.and_then(|address| words(address).pop());
        let (number, key) = match (address, flow.to.port, flow.from.port) {
            (Some(address), _, _) => (BY_ADDRESS, address),
            (None, Some(port), _) => (BY_DESTINATION_PORT, port.into()),
            (None, None, Some(port)) => (BY_SOURCE_PORT, port.into()),
            (None, None, None) => (REST, 0),
        };
        self.make_table(netlink, family, number, FLOW_LINKS + number)?;
        let first = bucket(family, number, key);
        let Some((address, port)) = address.zip(flow.to.port) else {
            return Ok(first);
        };
        let number = BY_BOTH + (address & 0xff);
        self.make_table(netlink, family, number, first + 1)?;
        Ok(bucket(family, number, port.into()))
    }

    /// Adds a table, and a link to it with the handle `from`, unless they are there.
    fn make_table(
        &mut self,
        netlink: &mut Netlink,
        family: Family,
        number: u32,
        from: u32,
    ) -> qos_netlink::Result<()> {
        let table = table(family, number);
        if self.tables.contains(&table) {
            return Ok(());
        }
        // Each is hashed on the last byte of its field.
        let hashed = match number {
            BY_ADDRESS => byte(family.ports() - 1, 0xff, 0),
            BY_SOURCE_PORT => byte(family.ports() + 1, 0xff, 0),
            REST => byte(0, 0, 0),
            _ => byte(family.ports() + 3, 0xff, 0),
        };
        let list = self.list(Some(family));
        netlink.add_u32(&list, table, U32::Table)?;
        netlink.add_u32(&list, from, link_to(table, hashed))?;
        self.tables.insert(table);
        Ok(())
    }
}
