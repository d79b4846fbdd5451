//! Which users hold which local ports.

use std::{
    collections::HashMap,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use intserv::{Endpoint, Protocol};

/// The TCP and UDP sockets of this network namespace at one moment.
#[derive(Debug, Default)]
pub struct PortOwners(HashMap<(Protocol, u16), Vec<(IpAddr, u32)>>);

impl PortOwners {
    /// Reads the kernel's tables.
    pub fn read() -> Self {
        let mut owners = Self::default();
        for protocol in [Protocol::TCP, Protocol::UDP] {
            for family in ["", "6"] {
                let table = fs::read_to_string(format!("/proc/thread-self/net/{protocol}{family}"));
                owners.add(protocol, &table.unwrap_or_default());
            }
        }
        owners
    }

    fn add(&mut self, protocol: Protocol, table: &str) {
        for (address, port, uid) in table.lines().filter_map(parse_line) {
            self.0
                .entry((protocol, port))
                .or_default()
                .push((address, uid));
        }
    }

    /// Whether `uid` has a socket on `local`, and no other user has one. It needs a port.
    pub fn owns(&self, uid: u32, protocol: Protocol, local: Endpoint) -> bool {
        self.users(protocol, local).next().is_some() && !self.is_anothers(uid, protocol, local)
    }

    /// Whether a user other than `uid` has a socket on `local`.
    pub fn is_anothers(&self, uid: u32, protocol: Protocol, local: Endpoint) -> bool {
        self.users(protocol, local).any(|user| user != uid)
    }

    fn users(&self, protocol: Protocol, local: Endpoint) -> impl Iterator<Item = u32> {
        let sockets = local.port.and_then(|port| self.0.get(&(protocol, port)));
        (sockets.into_iter().flatten())
            .filter(move |(bound, _)| {
                bound.is_unspecified() || local.address.is_none_or(|a| a == *bound)
            })
            .map(|&(_, uid)| uid)
    }
}

fn parse_line(line: &str) -> Option<(IpAddr, u16, u32)> {
    let fields: Vec<_> = line.split_whitespace().collect();
    // A socket with no inode is closed, or not yet accepted, and has no owner to speak of.
    let (local, uid, _) = (
        fields.get(1)?,
        fields.get(7)?,
        fields.get(9).filter(|&&i| i != "0")?,
    );
    let (address, port) = local.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..address.len()).step_by(8) {
        bytes.extend(
            u32::from_str_radix(address.get(start..start + 8)?, 16)
                .ok()?
                .to_ne_bytes(),
        );
    }
    let address = match <[u8; 4]>::try_from(bytes.as_slice()) {
        Ok(four) => Ipv4Addr::from(four).into(),
        Err(_) => Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some((
        address,
        u16::from_str_radix(port, 16).ok()?,
        uid.parse().ok()?,
    ))
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_bound_port_is_ours_until_it_closes() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let local = socket.local_addr().unwrap().into();
        let me = nix::unistd::geteuid().as_raw();
        let owners = PortOwners::read();
        assert!(owners.owns(me, Protocol::UDP, local));
        assert!(!owners.owns(me + 1, Protocol::UDP, local));
        drop(socket);
        assert!(!PortOwners::read().owns(me, Protocol::UDP, local));
    }

    #[test]
    fn a_port_shared_with_another_user_is_nobodys() {
        let mut owners = PortOwners::default();
        let line = |uid| format!("0: 00000000:138C 00000000:0000 07 0:0 0:0 0 {uid} 0 99\n");
        owners.add(Protocol::UDP, &line(1000));
        assert!(owners.owns(1000, Protocol::UDP, ":5004".parse().unwrap()));
        owners.add(Protocol::UDP, &line(1001));
        assert!(!owners.owns(1000, Protocol::UDP, ":5004".parse().unwrap()));
    }
}
