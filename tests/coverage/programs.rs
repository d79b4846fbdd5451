//! A program that has a cell's socket, for the namings that say who sends.

use std::net::UdpSocket;

use super::{
    namings::{Cell, Who},
    sending::Network,
};
use crate::{
    harness::*,
    who::{Scratch, inside},
};

pub struct Owner {
    process: Process,
    cgroup: Scratch,
    descriptor: i32,
}

impl Owner {
    /// Starts it on the sender, in a cgroup of its own, with the cell's socket open.
    pub fn start(network: &Network, cell: &Cell) -> Self {
        let family = if cell.from.is_ipv4() {
            "AF_INET"
        } else {
            "AF_INET6"
        };
        let script = format!(
            "from socket import *; import time; s = socket({family}, SOCK_DGRAM); \
             s.bind((\"{}\", {})); print(\"socket\", s.fileno(), flush=True); time.sleep(300)",
            cell.from.ip(),
            cell.from.port()
        );
        let cgroup = Scratch::new();
        let line = format!("exec /usr/bin/python3 -S -c '{script}'");
        let process = inside(&network.sender, &cgroup.0, &line).start();
        let said = process.wait_for("socket ").unwrap();
        let descriptor = said.split_whitespace().last().unwrap().parse().unwrap();
        Self {
            process,
            cgroup,
            descriptor,
        }
    }

    /// The test sends on the program's socket, which is what the kernel goes by.
    pub fn socket(&self) -> UdpSocket {
        let process = qos_process::Process::open(self.process.pid().as_raw() as u32);
        process.unwrap().copy(self.descriptor).unwrap().into()
    }

    /// The flags that name its stream, once each refusal on the way has been followed.
    pub fn flags(&self, network: &Network, cell: &Cell, who: Who) -> String {
        let pid = self.process.pid();
        let named = match who {
            Who::Pid => format!("--pid {pid}"),
            Who::Cgroup => format!("--cgroup {}", self.cgroup.0),
        };
        // The bystander sends to the same address, so only the sender tells them apart.
        let mut flags = format!("{named} {}", cell.flags());
        if network.sender.name() == network.host.name() {
            return flags;
        }
        let assert_refused = |flags: &str, mend: &str| {
            let command = format!("reserve {flags} {}", super::SPEC);
            network.host.qos(&command).finish().exits(3).says(mend);
        };
        let by_namespace = format!("--netns /proc/{pid}/ns/net");
        assert_refused(&flags, &by_namespace);
        // The bystander is in that namespace too.
        flags = format!("{by_namespace} --proto udp --to {}", cell.to);
        if !network.sender_has_veth {
            assert_refused(&flags, "--from");
            flags = format!("--proto udp --from {} --to {}", cell.from.ip(), cell.to);
        }
        flags
    }
}
