//! The addresses of interfaces.

use std::net::IpAddr;

use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetAddress, NewAddress},
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
};

use crate::{Netlink, Result, socket::CREATE};

/// An address of this host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    /// The interface that has it.
    pub index: u32,
    /// The address.
    pub address: IpAddr,
    /// The length of its network's prefix.
    pub prefix: u8,
}

pub(crate) fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

impl Netlink {
    /// Every address, IPv4 and IPv6.
    pub fn addresses(&mut self) -> Result<Vec<Address>> {
        self.list_addresses(AddressMessage::default())
    }

    /// The same for the namespace with this [`Netlink::namespace_id`].
    pub fn addresses_in(&mut self, namespace: u32) -> Result<Vec<Address>> {
        let mut query = AddressMessage::default();
        query.attributes = vec![AddressAttribute::TargetNetNsId(namespace.cast_signed())];
        self.check_strictly(true)?;
        let addresses = self.list_addresses(query);
        self.check_strictly(false).and(addresses)
    }

    fn list_addresses(&mut self, query: AddressMessage) -> Result<Vec<Address>> {
        let replies = self.dump(GetAddress(query))?;
        let addresses = replies.iter().filter_map(|reply| {
            let NewAddress(message) = reply else {
                return None;
            };
            // On a point-to-point link `Address` is the peer's, and `Local` ours.
            let address = message.attributes.iter().fold(None, |found, a| match a {
                AddressAttribute::Local(address) => Some(*address),
                AddressAttribute::Address(address) => found.or(Some(*address)),
                _ => found,
            })?;
            Some(Address {
                index: message.header.index,
                address,
                prefix: message.header.prefix_len,
            })
        });
        Ok(addresses.collect())
    }

    /// Adds an address that is usable at once, with no duplicate detection.
    pub fn add_address(&mut self, index: u32, address: IpAddr, prefix: u8) -> Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address);
        message.header.index = index;
        message.header.prefix_len = prefix;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.attributes = vec![
            AddressAttribute::Local(address),
            AddressAttribute::Address(address),
        ];
        self.request(NewAddress(message), CREATE).map(drop)
    }
}
