//! Keeps two managers with different runtime directories off one interface.

use std::os::{
    fd::AsRawFd,
    linux::net::SocketAddrExt,
    unix::net::{SocketAddr, UnixListener},
};

use anyhow::{Result, ensure};
use intserv::Direction;
use nix::{
    sys::socket::{
        AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket,
        sockopt::PeerCredentials,
    },
    unistd::geteuid,
};
use qos_netlink::Link;

/// An abstract socket: it belongs to the network namespace, and ends with its process.
pub struct Claim {
    _socket: Option<UnixListener>,
}

impl Claim {
    pub fn take(link: &Link, direction: Direction) -> Result<Self> {
        let name = match direction {
            Direction::Out => format!("qos-manager/{}", link.index),
            Direction::In => format!("qos-manager/{}/in", link.index),
        };
        let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?).ok();
        // Anybody can bind the name, so only root or our own user counts as a holder.
        let rival = |uid| uid == 0 || uid == geteuid().as_raw();
        ensure!(
            socket.is_some() || !holder(&name).is_ok_and(rival),
            "another qos-manager manages {} already: stop it first",
            link.name
        );
        Ok(Self { _socket: socket })
    }
}

fn holder(name: &str) -> nix::Result<u32> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let probe = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    connect(probe.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    Ok(getsockopt(&probe, PeerCredentials)?.uid())
}
