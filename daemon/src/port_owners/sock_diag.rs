//! Listing sockets, with sock_diag(7).

use std::{io, net::IpAddr, ops::ControlFlow};

use intserv::Protocol;
use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, Parseable,
};
use netlink_packet_sock_diag::{
    AF_INET, AF_INET6, SOCK_DIAG_BY_FAMILY, TCP_LISTEN,
    inet::{ExtensionFlags, InetRequest, InetResponse, SocketId, StateFlags, nlas::Nla},
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_SOCK_DIAG};
use nix::errno::Errno;

use super::filter;

const INET_DIAG_REQ_BYTECODE: u16 = 1;
/// The kernel fills a dump's datagrams to 32 KiB at most.
const BUFFER: usize = 32 * 1024;
/// Netlink messages start at multiples of this.
const ALIGNMENT: usize = 4;

/// The kernel lists each address family apart.
#[derive(Debug, Clone, Copy)]
pub enum Family {
    V4,
    V6,
}

/// One socket.
pub struct Entry {
    pub port: u16,
    /// `None` if it is closed, or not yet accepted, and so has no owner to speak of.
    pub binding: Option<Binding>,
}

/// Who has a socket, and on which address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Binding {
    pub address: IpAddr,
    pub uid: u32,
    pub listening: bool,
    pub v6_only: bool,
}

/// Hands each socket on `ports` to `visit`, until that breaks off.
pub fn dump(
    protocol: Protocol,
    family: Family,
    ports: &[u16],
    mut visit: impl FnMut(Entry) -> ControlFlow<()>,
) -> io::Result<ControlFlow<()>> {
    // Sockets in these two states have no owner, and a server can have very many.
    let states = StateFlags::all() - StateFlags::TIME_WAIT - StateFlags::SYN_RECV;
    let body = body(protocol, family, states, ExtensionFlags::empty());
    let bytecode = DefaultNla::new(INET_DIAG_REQ_BYTECODE, filter::source_port_in(ports));
    exchange(protocol, &[&body, &bytecode], |response| {
        visit(entry(response))
    })
}

/// Hands each socket in one of `states` to `visit`, as the kernel describes it.
pub fn dump_states(
    protocol: Protocol,
    family: Family,
    states: StateFlags,
    extensions: ExtensionFlags,
    mut visit: impl FnMut(InetResponse),
) -> io::Result<()> {
    let body = body(protocol, family, states, extensions);
    let visit_all = |response| {
        visit(response);
        ControlFlow::Continue(())
    };
    exchange(protocol, &[&body], visit_all).map(drop)
}

fn exchange(
    protocol: Protocol,
    parts: &[&dyn Emitable],
    mut visit: impl FnMut(InetResponse) -> ControlFlow<()>,
) -> io::Result<ControlFlow<()>> {
    // Each dump has a socket of its own, since only closing it stops a dump halfway.
    let socket = Socket::new(NETLINK_SOCK_DIAG).map_err(|error| explain(protocol, error))?;
    socket.connect(&SocketAddr::new(0, 0))?;
    socket.send(&request(parts), 0)?;
    let mut buffer = Vec::with_capacity(BUFFER);
    loop {
        buffer.clear();
        match socket.recv(&mut buffer, 0) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            other => other?,
        };
        let mut rest = buffer.as_slice();
        while !rest.is_empty() {
            let reply = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
            if matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                verdict(reply.payload()).map_err(|error| explain(protocol, error))?;
                return Ok(ControlFlow::Continue(()));
            }
            let response = InetResponse::parse(reply.payload()).map_err(io::Error::other)?;
            if visit(response).is_break() {
                return Ok(ControlFlow::Break(()));
            }
            let length = (reply.length() as usize).next_multiple_of(ALIGNMENT);
            rest = rest.get(length..).unwrap_or_default();
        }
    }
}

fn body(
    protocol: Protocol,
    family: Family,
    states: StateFlags,
    extensions: ExtensionFlags,
) -> InetRequest {
    let (family, socket_id) = match family {
        Family::V4 => (AF_INET, SocketId::new_v4()),
        Family::V6 => (AF_INET6, SocketId::new_v6()),
    };
    InetRequest {
        family,
        protocol: protocol.0,
        extensions,
        states,
        socket_id,
    }
}

fn request(parts: &[&dyn Emitable]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.buffer_len()).sum();
    let mut header = NetlinkHeader::default();
    header.message_type = SOCK_DIAG_BY_FAMILY;
    header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    header.length = (header.buffer_len() + length) as u32;

    let mut bytes = Vec::new();
    for part in [&header as &dyn Emitable].iter().chain(parts) {
        let start = bytes.len();
        bytes.resize(start + part.buffer_len(), 0);
        part.emit(&mut bytes[start..]);
    }
    bytes
}

fn entry(InetResponse { header, nlas }: InetResponse) -> Entry {
    let binding = Binding {
        address: header.socket_id.source_address.to_canonical(),
        uid: header.uid,
        listening: header.state == TCP_LISTEN,
        v6_only: nlas.contains(&Nla::SkV6Only(true)),
    };
    Entry {
        port: header.socket_id.source_port,
        binding: (header.inode != 0).then_some(binding),
    }
}

/// Reads the error number with which a dump ends.
fn verdict(payload: &[u8]) -> io::Result<()> {
    match payload.first_chunk().map(|code| i32::from_ne_bytes(*code)) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(()),
    }
}

/// Names the mend if the kernel lacks a module. It loads them by itself where it may.
fn explain(protocol: Protocol, error: io::Error) -> io::Error {
    match error.raw_os_error().map(Errno::from_raw) {
        Some(Errno::ENOENT | Errno::EPROTONOSUPPORT) => io::Error::new(
            io::ErrorKind::Unsupported,
            format!("the kernel cannot list {protocol} sockets: run `modprobe {protocol}_diag`"),
        ),
        _ => error,
    }
}
