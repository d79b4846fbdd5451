//! The TCP and UDP sockets of this network namespace that have a peer.

use std::{io, net::SocketAddr};

use intserv::{Flow, Protocol};
use netlink_packet_core::Nla as _;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetResponse, StateFlags, nlas::Nla};

use crate::port_owners::sock_diag::{self, Family};

const INET_DIAG_CGROUP_ID: u16 = 21;

/// A socket that can send to its peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ConnectedSocket {
    /// TCP or UDP.
    pub protocol: Protocol,
    /// Its own end.
    pub local: SocketAddr,
    /// The other.
    pub peer: SocketAddr,
    /// Who opened it.
    pub uid: u32,
    /// Its `SO_PRIORITY`.
    pub priority: u32,
    /// The id of its cgroup v2, or 0.
    pub cgroup: u64,
}

impl ConnectedSocket {
    /// The flow that it sends.
    pub fn flow(&self) -> Flow {
        Flow {
            protocol: self.protocol,
            from: self.local.into(),
            to: self.peer.into(),
        }
    }

    fn new(protocol: Protocol, response: &InetResponse) -> Self {
        let id = &response.header.socket_id;
        let mut socket = Self {
            protocol,
            local: SocketAddr::new(id.source_address.to_canonical(), id.source_port),
            peer: SocketAddr::new(id.destination_address.to_canonical(), id.destination_port),
            uid: response.header.uid,
            priority: 0,
            cgroup: 0,
        };
        for attribute in &response.nlas {
            let mut bytes = [0; size_of::<u64>()];
            match attribute {
                // The kernel gives the priority here, unless a cgroup v1 has set a class.
                Nla::ClassId(priority) => socket.priority = *priority,
                other
                    if other.kind() == INET_DIAG_CGROUP_ID && other.value_len() == bytes.len() =>
                {
                    other.emit_value(&mut bytes);
                    socket.cgroup = u64::from_ne_bytes(bytes);
                }
                _ => {}
            }
        }
        socket
    }
}

/// All of them. It blocks while the kernel walks its tables.
pub fn connected_sockets() -> io::Result<Vec<ConnectedSocket>> {
    let mut sockets = Vec::new();
    for protocol in [Protocol::TCP, Protocol::UDP] {
        for family in [Family::V4, Family::V6] {
            // A TCP socket whose peer has only finished sending can still send.
            let states = StateFlags::ESTABLISHED | StateFlags::CLOSE_WAIT;
            // The class id has no flag of its own, and comes with the traffic class.
            let extensions = ExtensionFlags::TCLASS;
            sock_diag::dump_states(protocol, family, states, extensions, |response| {
                sockets.push(ConnectedSocket::new(protocol, &response));
            })?;
        }
    }
    Ok(sockets)
}
