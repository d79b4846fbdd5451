//! A list of changes, as messages.

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_REQUEST};

use super::{
    Element, Expression, Set,
    attributes::{Attributes, LIST_ITEM},
};
use crate::socket::CREATE;

pub(super) const SUBSYSTEM: u16 = libc::NFNL_SUBSYS_NFTABLES as u16;
/// `NFT_TABLE_F_OWNER`, from Linux 5.13 on.
const OWNED: u32 = 2;
/// With keys of 64 bytes, this many stay well under the 64 KiB of an attribute.
const ELEMENTS_PER_MESSAGE: usize = 256;

/// Every message names its table first.
pub(super) const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
pub(super) const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const HOOK_DEVICE: u16 = 3;
pub(super) const RULE_CHAIN: u16 = 2;
pub(super) const RULE_EXPRESSIONS: u16 = 4;
const SET_NAME: u16 = 2;
const SET_ELEMENTS: u16 = 3;

/// Which hooks a table's chains can be on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// Those of IPv4 and IPv6.
    Inet = 1,
    /// Those of one interface.
    Netdev = 5,
    /// Those of bridges.
    Bridge = 7,
}

/// Names a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Table<'a> {
    /// Its family. Each has names of its own.
    pub family: Family,
    /// Its name.
    pub name: &'a str,
}

/// Where packets enter a chain. A lower priority comes earlier.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described above")]
pub enum Hook {
    /// All that an interface receives, after tc has seen it.
    Ingress { priority: i32, interface: String },
    /// What has arrived, before it is routed or bridged.
    Prerouting { priority: i32 },
    /// What is for this host, once it is reassembled.
    Input { priority: i32 },
    /// What is routed on.
    Forward { priority: i32 },
    /// What this host sends.
    Output { priority: i32 },
    /// All that has been routed, before it is fragmented.
    Postrouting { priority: i32 },
    /// All that an interface is given to send, before tc sees it. From Linux 5.16 on.
    Egress { priority: i32, interface: String },
}

impl Hook {
    fn write(&self, out: &mut Attributes, family: Family) {
        /// `NF_NETDEV_EGRESS`.
        const EGRESS: i32 = 1;
        /// `NF_INET_INGRESS`.
        const IP_INGRESS: i32 = 5;
        let (number, priority) = match *self {
            Self::Ingress { priority, .. } if family == Family::Inet => (IP_INGRESS, priority),
            Self::Ingress { priority, .. } => (libc::NF_NETDEV_INGRESS, priority),
            Self::Input { priority } => (libc::NF_INET_LOCAL_IN, priority),
            Self::Forward { priority } => (libc::NF_INET_FORWARD, priority),
            Self::Prerouting { priority } => (libc::NF_INET_PRE_ROUTING, priority),
            Self::Output { priority } => (libc::NF_INET_LOCAL_OUT, priority),
            Self::Postrouting { priority } => (libc::NF_INET_POST_ROUTING, priority),
            Self::Egress { priority, .. } => (EGRESS, priority),
        };
        out.number(HOOK_NUMBER, number.cast_unsigned());
        out.number(HOOK_PRIORITY, priority.cast_unsigned());
        if let Self::Ingress { interface, .. } | Self::Egress { interface, .. } = self {
            out.text(HOOK_DEVICE, interface);
        }
    }
}

/// Changes for [`super::Nftables::commit`], which makes them in this order.
#[derive(Debug, Default)]
pub struct Batch {
    messages: Vec<Vec<u8>>,
}

/// A netlink header, a `struct nfgenmsg`, and attributes.
pub(super) fn message(
    kind: u16,
    flags: u16,
    family: u8,
    resource: u16,
    fill: impl FnOnce(&mut Attributes),
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    bytes.extend(0u32.to_ne_bytes());
    bytes.extend(kind.to_ne_bytes());
    bytes.extend((flags | NLM_F_REQUEST).to_ne_bytes());
    // No sequence number and no port: only one transaction is ever under way.
    bytes.extend([0; 8]);
    bytes.extend([family, libc::NFNETLINK_V0 as u8]);
    bytes.extend(resource.to_be_bytes());
    fill(&mut Attributes(&mut bytes));
    let length = bytes.len() as u32;
    bytes[..4].copy_from_slice(&length.to_ne_bytes());
    bytes
}

impl Batch {
    /// Adds a table that belongs to the connection.
    pub fn add_table(&mut self, table: Table) {
        self.push(libc::NFT_MSG_NEWTABLE, CREATE, table, |out| {
            out.number(TABLE_FLAGS, OWNED);
        });
    }

    /// Removes a table, with all that is in it.
    pub fn delete_table(&mut self, table: Table) {
        self.push(libc::NFT_MSG_DELTABLE, 0, table, |_| {});
    }

    /// Adds a chain. One with no hook is reached only from other chains.
    pub fn add_chain(&mut self, table: Table, chain: &str, hook: Option<&Hook>) {
        self.push(libc::NFT_MSG_NEWCHAIN, CREATE, table, |out| {
            out.text(CHAIN_NAME, chain);
            if let Some(hook) = hook {
                out.nested(CHAIN_HOOK, |out| hook.write(out, table.family));
                out.text(CHAIN_TYPE, "filter");
            }
        });
    }

    /// Removes a chain that no rule leads to.
    pub fn delete_chain(&mut self, table: Table, chain: &str) {
        self.push(libc::NFT_MSG_DELCHAIN, 0, table, |out| {
            out.text(CHAIN_NAME, chain);
        });
    }

    /// Appends a rule to a chain.
    pub fn add_rule(&mut self, table: Table, chain: &str, rule: &[Expression]) {
        let flags = NLM_F_CREATE | NLM_F_APPEND;
        self.push(libc::NFT_MSG_NEWRULE, flags, table, |out| {
            out.text(RULE_CHAIN, chain);
            out.nested(RULE_EXPRESSIONS, |list| {
                for expression in rule {
                    list.nested(LIST_ITEM, |item| expression.write(item));
                }
            });
        });
    }

    /// Removes all the rules of a chain.
    pub fn flush_chain(&mut self, table: Table, chain: &str) {
        self.push(libc::NFT_MSG_DELRULE, 0, table, |out| {
            out.text(RULE_CHAIN, chain);
        });
    }

    /// Adds an empty set or map.
    pub fn add_set(&mut self, table: Table, name: &str, set: &Set) {
        let id = self.messages.len() as u32;
        self.push(libc::NFT_MSG_NEWSET, CREATE, table, |out| {
            set.write(out.text(SET_NAME, name), id);
        });
    }

    /// Removes a set that no rule uses.
    pub fn delete_set(&mut self, table: Table, set: &str) {
        self.push(libc::NFT_MSG_DELSET, 0, table, |out| {
            out.text(SET_NAME, set);
        });
    }

    /// Adds elements whose keys the set does not have.
    pub fn add_elements(&mut self, table: Table, set: &str, elements: &[Element]) {
        self.push_elements(libc::NFT_MSG_NEWSETELEM, CREATE, table, set, elements);
    }

    /// Removes elements that the set has. Only their keys count.
    pub fn delete_elements(&mut self, table: Table, set: &str, elements: &[Element]) {
        self.push_elements(libc::NFT_MSG_DELSETELEM, 0, table, set, elements);
    }

    /// Removes all the elements of a set.
    pub fn flush_set(&mut self, table: Table, set: &str) {
        self.push(libc::NFT_MSG_DELSETELEM, 0, table, |out| {
            out.text(SET_NAME, set);
        });
    }

    fn push_elements(&mut self, kind: i32, flags: u16, table: Table, set: &str, all: &[Element]) {
        for elements in all.chunks(ELEMENTS_PER_MESSAGE) {
            self.push(kind, flags, table, |out| {
                out.text(SET_NAME, set);
                out.nested(SET_ELEMENTS, |list| {
                    for element in elements {
                        list.nested(LIST_ITEM, |item| element.write(item));
                    }
                });
            });
        }
    }

    fn push(&mut self, kind: i32, flags: u16, table: Table, fill: impl FnOnce(&mut Attributes)) {
        let kind = SUBSYSTEM << 8 | kind as u16;
        let bytes = message(kind, flags, table.family as u8, 0, |out| {
            fill(out.text(TABLE, table.name));
        });
        self.messages.push(bytes);
    }

    /// The datagrams to send: each is a transaction, with `capacity` bytes of changes at most.
    pub(super) fn transactions(&self, capacity: usize) -> Vec<Vec<u8>> {
        let mark = |kind: i32| message(kind as u16, 0, 0, SUBSYSTEM, |_| {});
        let mut transactions = Vec::new();
        let mut messages = self.messages.iter().peekable();
        while let Some(first) = messages.next() {
            let mut bytes = mark(libc::NFNL_MSG_BATCH_BEGIN);
            bytes.extend(first);
            while let Some(next) = messages.next_if(|next| bytes.len() + next.len() <= capacity) {
                bytes.extend(next);
            }
            bytes.extend(mark(libc::NFNL_MSG_BATCH_END));
            transactions.push(bytes);
        }
        transactions
    }
}
