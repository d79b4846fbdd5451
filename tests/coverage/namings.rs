//! The ways of naming traffic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::sending::Network;

/// A way of naming one cell's stream.
pub struct Naming {
    /// The flags of `qos reserve`.
    flags: fn(&Cell) -> String,
    /// Changes a stream into the nearest one that those flags do not name.
    miss: fn(&mut Cell),
    /// How the sender is named as well, if it is.
    who: Option<Who>,
}

/// A sender in another namespace is refused, and then named by `--netns`.
#[derive(Clone, Copy)]
pub enum Who {
    Pid,
    Cgroup,
}

pub const NAMINGS: &[Naming] = &[
    Naming {
        who: None,
        flags: |cell| format!("--proto udp --to {}", cell.to),
        miss: |cell| cell.to.set_port(cell.to.port() + 1),
    },
    Naming {
        who: None,
        flags: |cell| format!("--proto 17 --from {} --to {}", cell.from, cell.to.ip()),
        miss: |cell| cell.to.set_port(cell.to.port() + 1),
    },
    Naming {
        who: None,
        flags: |cell| {
            let port = cell.to.port();
            format!("--proto udp --to {}:{}-{port}", cell.prefix(), port - 37)
        },
        miss: |cell| cell.to.set_port(cell.to.port() + 1),
    },
    Naming {
        who: None,
        flags: |cell| format!("--proto any --to {}", cell.prefix()),
        miss: |cell| {
            cell.to.set_ip(next(cell.to.ip()));
            cell.to.set_port(cell.to.port() + 1);
        },
    },
    Naming {
        who: Some(Who::Pid),
        flags: |cell| format!("--proto udp --to {}", cell.to.ip()),
        miss: |cell| cell.to.set_port(cell.to.port() + 1),
    },
    Naming {
        who: Some(Who::Cgroup),
        flags: |cell| format!("--proto udp --to {}", cell.to.ip()),
        miss: |cell| cell.to.set_port(cell.to.port() + 1),
    },
];

/// One naming's stream in one version of IP. Each has addresses and ports of its own.
#[derive(Clone, Copy)]
pub struct Cell {
    naming: &'static Naming,
    pub from: SocketAddr,
    /// The last address of [`Cell::prefix`].
    pub to: SocketAddr,
}

fn next(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits() + 1).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() + 1).into(),
    }
}

impl Cell {
    pub fn all(network: &Network) -> Vec<Self> {
        let mut cells = Vec::new();
        for (row, naming) in (1..).zip(NAMINGS) {
            let destinations: [IpAddr; 2] = [
                Ipv4Addr::new(10, 9, row, 7).into(),
                Ipv6Addr::new(0xfd09, 0, 0, 0, 0, 0, row.into(), 7).into(),
            ];
            for (from, to) in network.sources.into_iter().zip(destinations) {
                let offset = 100 * cells.len() as u16;
                cells.push(Self {
                    naming,
                    from: SocketAddr::new(from, 10_000 + offset),
                    to: SocketAddr::new(to, 20_000 + offset),
                });
            }
        }
        cells
    }

    /// Eight addresses.
    fn prefix(&self) -> String {
        let len = if self.to.is_ipv4() { 29 } else { 125 };
        format!("{}/{len}", self.to.ip())
    }

    pub fn who(&self) -> Option<Who> {
        self.naming.who
    }

    pub fn flags(&self) -> String {
        (self.naming.flags)(self)
    }

    /// A stream from another socket that the naming just misses.
    pub fn bystander(mut self) -> Self {
        self.from.set_port(self.from.port() + 1);
        (self.naming.miss)(&mut self);
        self
    }
}
