//! Network interfaces.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    RouteNetlinkMessage::{DelLink, GetLink, NewLink, SetLink},
    link::{
        AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
        LinkFlags, LinkHeader, LinkInfo, LinkLayerType, LinkMessage,
    },
};

use crate::{
    Error, Netlink, Result,
    socket::{CREATE, attribute, text},
};

/// An interface, as the kernel has it now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Link {
    /// Its index. A recreated interface has a new one.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// The largest IP datagram.
    pub mtu: u32,
    /// Whether it is up and has a carrier.
    pub up: bool,
    /// Whether it is the loopback interface.
    pub loopback: bool,
    /// Whether its packets carry an Ethernet header; if not, they are bare IP.
    pub ethernet: bool,
    /// The packets that it has sent.
    pub sent_packets: u64,
    /// Their bytes.
    pub sent_bytes: u64,
    /// The packets that its driver has dropped and not sent.
    pub send_drops: u64,
    /// The packets that it has received.
    pub received_packets: u64,
    /// Their bytes.
    pub received_bytes: u64,
    /// Its driver's name for it, such as `veth`, `vlan` or `bridge`. Hardware has none.
    pub kind: Option<String>,
    /// The bridge, bond or the like that it is a port of.
    pub controller: Option<u32>,
    /// The interface of this namespace that it is built on, or the other end of a veth.
    pub lower: Option<u32>,
    /// The [`Netlink::namespace_id`] of the other namespace that holds such an interface.
    pub peer_namespace: Option<u32>,
    /// How many transmit queues it has.
    pub send_queues: u32,
}

impl Link {
    /// The bytes that a qdisc sees in front of the IP header.
    pub fn header_len(&self) -> u32 {
        if self.ethernet { 14 } else { 0 }
    }

    /// Reads only what we need, so that an attribute of some other link type cannot fail us.
    fn parse(reply: &[u8]) -> Result<Self> {
        let payload = reply.get(16..).unwrap_or_default();
        let header = LinkHeader::parse(payload).map_err(Error::malformed)?;
        let find = |kind| attribute(payload.get(16..).unwrap_or_default(), kind);
        let number = |kind| Some(u32::from_ne_bytes(*find(kind)?.first_chunk()?));
        // Offsets in `struct rtnl_link_stats64`.
        const RX_PACKETS: usize = 0;
        const TX_PACKETS: usize = 8;
        const RX_BYTES: usize = 16;
        const TX_BYTES: usize = 24;
        const TX_DROPPED: usize = 56;
        let stats = find(libc::IFLA_STATS64).unwrap_or_default();
        let counter = |offset: usize| {
            let bytes = stats.get(offset..).and_then(<[u8]>::first_chunk);
            bytes.map_or(0, |bytes| u64::from_ne_bytes(*bytes))
        };
        let peer_namespace = number(libc::IFLA_LINK_NETNSID);
        Ok(Self {
            index: header.index,
            sent_packets: counter(TX_PACKETS),
            sent_bytes: counter(TX_BYTES),
            send_drops: counter(TX_DROPPED),
            received_packets: counter(RX_PACKETS),
            received_bytes: counter(RX_BYTES),
            name: find(libc::IFLA_IFNAME).map(text).unwrap_or_default(),
            mtu: number(libc::IFLA_MTU).unwrap_or(0),
            kind: find(libc::IFLA_LINKINFO)
                .and_then(|info| attribute(info, libc::IFLA_INFO_KIND))
                .map(text),
            controller: number(libc::IFLA_MASTER),
            lower: number(libc::IFLA_LINK).filter(|&index| index != 0 && peer_namespace.is_none()),
            peer_namespace,
            send_queues: number(libc::IFLA_NUM_TX_QUEUES).unwrap_or(1),
            up: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            loopback: header.flags.contains(LinkFlags::Loopback),
            ethernet: matches!(
                header.link_layer_type,
                LinkLayerType::Ether | LinkLayerType::Loopback
            ),
        })
    }
}

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}

impl Netlink {
    /// Every interface.
    pub fn links(&mut self) -> Result<Vec<Link>> {
        self.get_links(LinkMessage::default(), NLM_F_DUMP)
    }

    /// The interface called `name`, if there is one.
    pub fn link(&mut self, name: &str) -> Result<Option<Link>> {
        let query = message(0, vec![LinkAttribute::IfName(name.into())]);
        match self.get_links(query, 0) {
            Err(error) if [libc::ENODEV, libc::ERANGE].contains(&error.errno) => Ok(None),
            other => other.map(|mut links| links.pop()),
        }
    }

    fn get_links(&mut self, query: LinkMessage, flags: u16) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        self.exchange(GetLink(query), flags, |reply| {
            Link::parse(reply).map(|link| links.push(link))
        })?;
        Ok(links)
    }

    /// Makes a veth pair: `name` here, and `peer` in the network namespace `peer_namespace`.
    pub fn add_veth(&mut self, name: &str, peer: &str, peer_namespace: BorrowedFd) -> Result<()> {
        let peer = vec![
            LinkAttribute::IfName(peer.into()),
            LinkAttribute::NetNsFd(peer_namespace.as_raw_fd()),
        ];
        let data = InfoData::Veth(InfoVeth::Peer(message(0, peer)));
        self.add_link(
            name,
            vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(data)],
        )
    }

    /// Makes a bridge.
    pub fn add_bridge(&mut self, name: &str) -> Result<()> {
        self.add_link(name, vec![LinkInfo::Kind(InfoKind::Bridge)])
    }

    /// Makes an interface of any kind.
    pub fn add_link(&mut self, name: &str, info: Vec<LinkInfo>) -> Result<()> {
        let attributes = vec![
            LinkAttribute::IfName(name.into()),
            LinkAttribute::LinkInfo(info),
        ];
        self.request(NewLink(message(0, attributes)), CREATE)
            .map(drop)
    }

    /// Removes an interface, with its qdiscs and their packets.
    pub fn delete_link(&mut self, index: u32) -> Result<()> {
        self.request(DelLink(message(index, vec![])), 0).map(drop)
    }

    /// Keeps an interface that is still down from getting an IPv6 link-local address.
    pub fn forbid_own_address(&mut self, index: u32) {
        let none = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        // It fails without IPv6, and then the interface gets no address anyway.
        let _ = self.set_link(index, LinkAttribute::AfSpecUnspec(vec![none]));
    }

    /// Takes an interface up or down.
    pub fn set_up(&mut self, index: u32, up: bool) -> Result<()> {
        let mut change = message(index, vec![]);
        change.header.change_mask = LinkFlags::Up;
        change.header.flags.set(LinkFlags::Up, up);
        self.request(SetLink(change), 0).map(drop)
    }

    /// Sets one attribute, such as `Mtu` or `Controller`.
    pub fn set_link(&mut self, index: u32, attribute: LinkAttribute) -> Result<()> {
        self.request(SetLink(message(index, vec![attribute])), 0)
            .map(drop)
    }
}
