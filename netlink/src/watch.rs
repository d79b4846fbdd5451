//! Learning that links, addresses, routes or routing rules have changed.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

use crate::Result;

/// A non-blocking descriptor that becomes readable when a link, an address, a route or a rule changes.
///
/// It does not say what changed. Notices can be lost under load, so read the tables again.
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
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Discards the waiting notices, and says whether there were any.
    pub fn drain(&self) -> bool {
        let mut changed = false;
        loop {
            match self.0.recv(&mut [0u8; 16].as_mut_slice(), 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return changed,
                _ => changed = true,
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
