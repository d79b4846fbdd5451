//! Learning that links, addresses, routes or routing rules have changed.

use std::{
    net::IpAddr,
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
};

use ipnet::IpNet;
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::sys::socket::{
    setsockopt,
    sockopt::{RcvBuf, RcvBufForce},
};

use crate::{Result, socket::attribute};

/// Room for the notices of some 10,000 routes, while their reader is busy.
const RECEIVE_BUFFER: usize = 4 << 20;
/// A longer notice is cut short, and may then be of anything.
const LONGEST_NOTICE: usize = 4096;
const MAX_PREFIXES: usize = 1 << 16;
/// The size of `struct rtmsg`.
const ROUTE_HEADER: usize = 12;

/// What has changed in the kernel's tables.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Changed {
    /// Only the routes to these prefixes, so that any other address goes the way that it did.
    Routes(Vec<IpNet>),
    /// A link, an address, a rule or a next hop, any of which can change routes with no notice of
    /// that; or notices have been lost.
    Anything,
}

impl Changed {
    /// No change.
    pub const NOTHING: Self = Self::Routes(Vec::new());

    fn note(&mut self, notice: &[u8]) {
        let Self::Routes(prefixes) = self else {
            return;
        };
        match route_prefix(notice) {
            Some(prefix) if prefixes.len() < MAX_PREFIXES => prefixes.push(prefix),
            _ => *self = Self::Anything,
        }
    }
}

/// The destination of a route, if `notice` tells of one route and nothing else.
fn route_prefix(notice: &[u8]) -> Option<IpNet> {
    let message = NetlinkBuffer::new_checked(notice).ok()?;
    let is_route = [libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&message.message_type());
    if !is_route || message.length() as usize != notice.len() {
        return None;
    }
    let (header, attributes) = message.payload().split_first_chunk::<ROUTE_HEADER>()?;
    let [family, length, ..] = *header;
    let address = match (family.into(), attribute(attributes, libc::RTA_DST)) {
        (libc::AF_INET, None) if length == 0 => IpAddr::from([0u8; 4]),
        (libc::AF_INET6, None) if length == 0 => IpAddr::from([0u8; 16]),
        (libc::AF_INET, Some(bytes)) => <[u8; 4]>::try_from(bytes).ok()?.into(),
        (libc::AF_INET6, Some(bytes)) => <[u8; 16]>::try_from(bytes).ok()?.into(),
        _ => return None,
    };
    IpNet::new(address, length).ok()
}

/// A non-blocking descriptor that becomes readable when a link, an address, a route or a rule changes.
#[derive(Debug)]
pub struct Watcher(Socket);

impl Watcher {
    /// Starts to watch this thread's network namespace.
    pub fn open() -> Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        for group in [
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        // Only the first user namespace may go above `net.core.rmem_max`.
        setsockopt(&socket, RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&socket, RcvBuf, &RECEIVE_BUFFER))
            .map_err(std::io::Error::from)?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Reads the waiting notices, and adds what they say to `changed`.
    pub fn drain(&self, changed: &mut Changed) {
        let mut notice = Vec::with_capacity(LONGEST_NOTICE);
        loop {
            notice.clear();
            match self.0.recv(&mut notice, 0) {
                Ok(_) => changed.note(&notice),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    *changed = Changed::Anything;
                }
                Err(_) => return,
            }
        }
    }
}

impl AsRawFd for Watcher {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::NetlinkMessage;
    use netlink_packet_route::{
        RouteNetlinkMessage::{self, DelRoute, NewRoute, NewRule},
        route::{RouteAttribute, RouteMessage},
    };

    use super::*;
    use crate::address::family;

    fn notice(message: RouteNetlinkMessage) -> Vec<u8> {
        let mut message = NetlinkMessage::from(message);
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        bytes
    }

    fn route(prefix: IpNet) -> RouteMessage {
        let mut route = RouteMessage::default();
        route.header.address_family = family(prefix.addr());
        route.header.destination_prefix_length = prefix.prefix_len();
        route.attributes.push(RouteAttribute::Oif(2));
        if prefix.prefix_len() > 0 {
            let destination = RouteAttribute::Destination(prefix.addr().into());
            route.attributes.push(destination);
        }
        route
    }

    #[test]
    fn a_route_is_known_by_its_prefix() {
        for text in ["192.0.2.0/24", "0.0.0.0/0", "2001:db8::/32", "::/0"] {
            let prefix = text.parse().unwrap();
            let mut changed = Changed::NOTHING;
            changed.note(&notice(NewRoute(route(prefix))));
            changed.note(&notice(DelRoute(route(prefix))));
            assert_eq!(changed, Changed::Routes(vec![prefix; 2]));
        }
    }

    #[test]
    fn any_other_notice_may_change_anything() {
        let whole = notice(NewRoute(route("192.0.2.0/24".parse().unwrap())));
        let rule = notice(NewRule(Default::default()));
        for other in [&rule, &whole[..whole.len() - 4], &whole.repeat(2)] {
            let mut changed = Changed::NOTHING;
            changed.note(other);
            changed.note(&whole);
            assert_eq!(changed, Changed::Anything);
        }
    }
}
