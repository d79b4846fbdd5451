//! u32 filters.
//!
//! A filter's handle is `table << 20 | bucket << 12 | node`. The nodes of a bucket are tried in
//! the order of their numbers, and a link that finds nothing goes on to the next node.

use netlink_packet_route::{
    RouteNetlinkMessage::{DelTrafficFilter, GetTrafficFilter, NewTrafficFilter},
    tc::{TcAttribute, TcHandle, TcMessage},
};

use super::encode::{message, nested, options, words};
use crate::{Netlink, Result, socket::CREATE};

/// The filters of one qdisc that have one priority.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FilterList {
    /// The interface.
    pub index: u32,
    /// The qdisc.
    pub parent: TcHandle,
    /// Lower lists are tried first.
    pub priority: u16,
    /// The EtherType of the packets that the list sees.
    pub protocol: u16,
}

impl FilterList {
    /// A request about the filter `handle`, with no attributes yet.
    pub fn message(&self, handle: u32) -> TcMessage {
        let mut message = message(self.index, self.parent, handle.into());
        message.header.info = u32::from(self.priority) << 16 | u32::from(self.protocol.to_be());
        message
    }
}

/// A test of one 32-bit word, at `offset` bytes from the start of the IP header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key {
    /// A multiple of four.
    pub offset: i16,
    /// The bits to compare.
    pub mask: u32,
    /// What they must be.
    pub value: u32,
}

/// A u32 table or node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum U32<'a> {
    /// A hash table of 256 buckets.
    Table,
    /// Puts a packet that passes all the keys in a class.
    Classify(&'a [Key], TcHandle),
    /// Looks a packet up in a table, by one byte of the word at an offset.
    Link {
        /// The table's handle.
        table: u32,
        /// The word's offset.
        offset: i16,
        /// The byte of the word to hash on, such as `0x00ff_0000`.
        mask: u32,
    },
}

/// `struct tc_u32_sel`, followed by its keys.
fn selector(terminal: bool, hash_offset: i16, hash_mask: u32, keys: &[Key]) -> Vec<u8> {
    let mut bytes = vec![terminal.into(), 0, keys.len() as u8, 0, 0, 0, 0, 0, 0, 0];
    bytes.extend(hash_offset.to_ne_bytes());
    bytes.extend(hash_mask.to_be_bytes());
    for key in keys {
        let offset = i32::from(key.offset) as u32;
        bytes.extend(words(&[
            key.mask.to_be(),
            (key.value & key.mask).to_be(),
            offset,
            0,
        ]));
    }
    bytes
}

impl Netlink {
    /// Adds an `fw` filter with no rules, which takes a packet's mark for its class.
    pub fn add_mark_filter(&mut self, list: &FilterList) -> Result<()> {
        let mut message = list.message(0);
        message.attributes = vec![TcAttribute::Kind("fw".into())];
        self.request(NewTrafficFilter(message), CREATE).map(drop)
    }

    /// Adds a table or a node. A node whose handle names table 0 goes in the list's own table.
    pub fn add_u32(&mut self, list: &FilterList, handle: u32, filter: U32) -> Result<()> {
        const CLASSID: u16 = 1;
        const HASH: u16 = 2;
        const LINK: u16 = 3;
        const DIVISOR: u16 = 4;
        const SEL: u16 = 5;
        let mut attributes = match filter {
            U32::Table => vec![(DIVISOR, words(&[256]))],
            U32::Classify(keys, class) => vec![
                (CLASSID, words(&[class.into()])),
                (SEL, selector(true, 0, 0, keys)),
            ],
            U32::Link {
                table,
                offset,
                mask,
            } => vec![
                (LINK, words(&[table])),
                (SEL, selector(false, offset, mask, &[])),
            ],
        };
        if filter != U32::Table && handle >> 20 != 0 {
            attributes.push((HASH, words(&[handle & !0xfff])));
        }
        let mut message = list.message(handle);
        message.attributes = options("u32", nested(attributes));
        self.request(NewTrafficFilter(message), CREATE).map(drop)
    }

    /// Whether a table or a node is there.
    pub fn has_u32(&mut self, list: &FilterList, handle: u32) -> Result<bool> {
        match self.exchange(GetTrafficFilter(list.message(handle)), 0, |_| Ok(())) {
            // The second is for a chain that has no filters left.
            Err(error) if [libc::ENOENT, libc::EINVAL].contains(&error.errno) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Removes a node from a table that was added with [`U32::Table`].
    pub fn delete_u32(&mut self, list: &FilterList, handle: u32) -> Result<()> {
        let mut message = list.message(handle);
        message.attributes = vec![TcAttribute::Kind("u32".into())];
        self.request(DelTrafficFilter(message), 0).map(drop)
    }
}
