//! Reading from nftables.

use netlink_packet_core::{NLM_F_DUMP, NetlinkBuffer, NlasIterator};

use super::{
    Nftables, Table,
    attributes::Attributes,
    batch::{CHAIN_TYPE, RULE_CHAIN, RULE_EXPRESSIONS, SUBSYSTEM, TABLE, message},
};
use crate::{
    Error, Result,
    socket::{attribute, text, verdict},
};

/// The kernel fills a dump's datagrams to 32 KiB at most.
const BUFFER: usize = 64 * 1024;
/// The size of `struct nfgenmsg`.
const HEADER: usize = 4;

/// What has passed an [`super::Expression::Count`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counter {
    /// A GRO packet is one.
    pub packets: u64,
    /// At the ingress hook, from the IP header on.
    pub bytes: u64,
}

fn counter(expression: &[u8]) -> Option<Counter> {
    const NAME: u16 = 1;
    const DATA: u16 = 2;
    const BYTES: u16 = 1;
    const PACKETS: u16 = 2;
    attribute(expression, NAME).filter(|name| text(name) == "counter")?;
    let data = attribute(expression, DATA)?;
    let number = |kind| Some(u64::from_be_bytes(*attribute(data, kind)?.first_chunk()?));
    Some(Counter {
        packets: number(PACKETS)?,
        bytes: number(BYTES)?,
    })
}

impl Nftables {
    /// The counters of a chain, in the order of its rules.
    pub fn counters(&mut self, table: Table, chain: &str) -> Result<Vec<Counter>> {
        let which = |out: &mut Attributes| {
            out.text(TABLE, table.name).text(RULE_CHAIN, chain);
        };
        let mut counters = Vec::new();
        self.dump(libc::NFT_MSG_GETRULE, table.family as u8, which, |rule| {
            let list = attribute(rule, RULE_EXPRESSIONS).unwrap_or_default();
            let expressions = NlasIterator::new(list).map_while(std::result::Result::ok);
            counters.extend(expressions.filter_map(|one| counter(one.value())));
        })?;
        Ok(counters)
    }

    /// Whether anybody's table has a chain that can translate addresses.
    pub fn has_nat_chain(&mut self) -> Result<bool> {
        const ANY_FAMILY: u8 = 0;
        let mut found = false;
        let check = |chain: &[u8]| {
            found |= attribute(chain, CHAIN_TYPE).is_some_and(|kind| text(kind) == "nat");
        };
        self.dump(libc::NFT_MSG_GETCHAIN, ANY_FAMILY, |_| {}, check)?;
        Ok(found)
    }

    /// Hands the attributes of each reply to `each`.
    fn dump(
        &mut self,
        kind: i32,
        family: u8,
        which: impl FnOnce(&mut Attributes),
        mut each: impl FnMut(&[u8]),
    ) -> Result<()> {
        let request = message(SUBSYSTEM << 8 | kind as u16, NLM_F_DUMP, family, 0, which);
        self.socket.send(&request, 0)?;
        let mut buffer = Vec::with_capacity(BUFFER);
        loop {
            buffer.clear();
            // Each part is made by the call that takes the one before, so none is waited for.
            self.socket.recv(&mut buffer, libc::MSG_DONTWAIT)?;
            let mut rest = buffer.as_slice();
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(Error::malformed)?;
                if [libc::NLMSG_ERROR, libc::NLMSG_DONE].contains(&reply.message_type().into()) {
                    return verdict(reply.payload(), reply.flags());
                }
                each(reply.payload().get(HEADER..).unwrap_or_default());
                let length = (reply.length() as usize).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
            }
        }
    }
}
