//! Multicast routes, configured and the kernel's, and membership of groups.

use std::{
    fs, io,
    net::{IpAddr, Ipv4Addr},
};

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::config::MulticastRoute;

/// The routes that a multicast routing daemon has given the kernel.
pub fn kernel_routes() -> Vec<MulticastRoute> {
    let read = |name: String| {
        fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
    };
    let family = |ip| {
        parse(
            &read(format!("{ip}_mr_vif")),
            &read(format!("{ip}_mr_cache")),
        )
    };
    ["ip", "ip6"].into_iter().flat_map(family).collect()
}

/// IPv4 addresses are there as a word in the machine's byte order.
fn address(text: &str) -> Option<IpAddr> {
    text.parse()
        .ok()
        .or_else(|| Some(u32::from_str_radix(text, 16).ok()?.to_ne_bytes().into()))
}

fn parse(interfaces: &str, cache: &str) -> Vec<MulticastRoute> {
    let name = |number: &str| {
        let mut rows = interfaces.lines().map(|line| line.split_whitespace());
        rows.find_map(|mut row| (row.next()? == number).then(|| row.next())?)
            .map(String::from)
    };
    let route = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [group, source, from, _packets, _bytes, _wrong, to @ ..] = &fields[..] else {
            return None;
        };
        Some(MulticastRoute {
            group: address(group)?,
            source: Some(address(source)?).filter(|source| !source.is_unspecified()),
            from: name(from)?,
            to: to
                .iter()
                .filter_map(|out| name(out.split_once(':')?.0))
                .collect(),
        })
    };
    cache.lines().filter_map(route).collect()
}

/// Makes this host a member of `group` for as long as the socket lives. Index 0 is as routed.
pub fn join(group: IpAddr, index: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
    match group {
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, index)?,
    }
    Ok(socket)
}

/// G* of RFC 2205, appendix C: where hosts without raw sockets send a multicast session's Path.
pub const UDP_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 14));

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_tables_are_read() {
        let interfaces = "Interface BytesIn PktsIn\n 0 eth0 0 0\n 1 eth1 0 0\n 2 eth2 0 0\n";
        let [group, source] = [[239, 1, 2, 3], [10, 0, 0, 1]].map(u32::from_ne_bytes);
        let cache = format!(
            "Group Origin Iif Pkts Bytes Wrong Oifs\n{group:08X} {source:08X} 0 5 500 0  1:1    2:1\n\
             {group:08X} {source:08X} -1 0 0 0\nff3e:0000:0000:0000:0000:0000:0000:0001 :: 2 0 0 0 0:1\n"
        );
        let route = |group: &str, source: &str, from: &str, to: &[&str]| MulticastRoute {
            group: group.parse().unwrap(),
            source: source.parse().ok(),
            from: from.into(),
            to: to.iter().map(|&name| name.into()).collect(),
        };
        let expected = [
            route("239.1.2.3", "10.0.0.1", "eth0", &["eth1", "eth2"]),
            route("ff3e::1", "", "eth2", &["eth0"]),
        ];
        assert_eq!(parse(interfaces, &cache), expected);
    }
}
