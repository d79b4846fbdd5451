//! Hosts and the links between them.

use std::{
    fs::Permissions,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result};
use intserv::{Bytes, Rate};
use qos_netlink::{
    packet::{
        RouteNetlinkMessage::{GetLink, NewLink, SetLink},
        link::{LinkAttribute, LinkFlags, LinkMessage},
    },
    tc::{Qdisc, Tbf, TcHandle, handle},
};
use tempfile::TempDir;

use crate::{Host, Relay, enter, wait_for};

const BRIDGE: &str = "br0";
const FRAME: u64 = 1514;

pub(crate) fn has_ipv6() -> bool {
    Path::new("/proc/sys/net/ipv6").exists()
}

/// A host's interface. The k-th host on the n-th network of a lab is `10.0.n.k/24` and
/// `fd00:n::k/64`, and a host's interfaces are `eth0`, `eth1`, … in the order of their making.
#[derive(Debug, Clone)]
pub struct Port {
    /// The interface's name.
    pub name: String,
    /// Its IPv4 address.
    pub v4: IpAddr,
    /// Its IPv6 address.
    pub v6: IpAddr,
    network: u8,
    member: u8,
}

impl Port {
    fn addresses(network: u8, member: u8) -> (Ipv4Addr, Ipv6Addr) {
        (
            Ipv4Addr::new(10, 0, network, member),
            Ipv6Addr::new(0xfd00, network.into(), 0, 0, 0, 0, 0, member.into()),
        )
    }

    pub(crate) fn networks(&self) -> ((Ipv4Addr, u8), (Ipv6Addr, u8)) {
        let (v4, v6) = Self::addresses(self.network, 0);
        ((v4, 24), (v6, 64))
    }

    fn configure(host: &Host, name: String, network: u8, member: u8) -> Result<Self> {
        let (v4, v6) = Self::addresses(network, member);
        let (mut netlink, index) = (host.netlink()?, host.index(&name)?);
        netlink.set_up(index, true)?;
        netlink.add_address(index, v4.into(), 24)?;
        if has_ipv6() {
            netlink.add_address(index, v6.into(), 64)?;
        }
        Ok(Self {
            name,
            v4: v4.into(),
            v6: v6.into(),
            network,
            member,
        })
    }

    /// The kernel sets up an IPv6 address in the background, its own route last. A neighbour that
    /// asks for the address before then gets no answer, and asks again only after a second.
    fn wait_until_ready(&self, host: &Host) -> Result<()> {
        wait_until_running(host, &self.name)?;
        if !has_ipv6() {
            return Ok(());
        }
        let mut netlink = host.netlink()?;
        wait_for(&format!("{} to come into use", self.v6), || {
            netlink.route_to(self.v6).ok()??.local.then_some(())
        })
    }
}

/// A slow link with a long FIFO in each direction, as in a modem. It has a namespace of its own,
/// so the interfaces at its ends are free for any qdisc.
///
/// It is a token bucket: a packet that finds it idle passes with no transmission time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wire {
    /// Its rate, counting Ethernet headers.
    pub rate: Rate,
    /// How long a full FIFO takes to drain.
    pub queue: Duration,
}

impl Wire {
    /// A wire of this rate with 120 ms of queue.
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            queue: Duration::from_millis(120),
        }
    }

    /// A wire 5% faster than `bandwidth`, so that a scheduler set to `bandwidth` owns the queue.
    pub fn behind(bandwidth: Rate) -> Self {
        Self::new(bandwidth.scale(105, 100))
    }

    fn filter(&self) -> Tbf {
        // With a smaller bucket, every late timer would cost the wire some of its rate.
        let least = Bytes::new(4 * FRAME);
        let burst = self.rate.bytes_in(Duration::from_millis(4)).max(least);
        let limit = self.rate.bytes_in(self.queue).max(least);
        Tbf::new(self.rate, burst, limit)
    }
}

/// A set of hosts and networks. Labs are independent of each other.
#[derive(Debug)]
pub struct Lab {
    files: Arc<TempDir>,
    /// One entry a network: the namespace that holds its bridge, if it has one.
    networks: Mutex<Vec<Option<Host>>>,
}

impl Lab {
    /// An empty lab.
    pub fn new() -> Result<Self> {
        let files = tempfile::Builder::new()
            .prefix("qos-lab-")
            .tempdir_in(enter::files())
            .context("cannot make the lab's directory")?;
        std::fs::set_permissions(files.path(), Permissions::from_mode(0o755))?;
        Ok(Self {
            files: Arc::new(files),
            networks: Mutex::default(),
        })
    }

    /// Adds a host that has only a loopback interface.
    pub fn host(&self, name: &str) -> Result<Host> {
        Host::new(name, self.files.clone())
    }

    /// Adds a host that forwards.
    pub fn router(&self, name: &str) -> Result<Host> {
        let host = self.host(name)?;
        host.set_forwarding(true)?;
        Ok(host)
    }

    fn add_network(&self, bridged: bool) -> Result<(u8, Option<Host>)> {
        let mut networks = self.networks.lock().unwrap_or_else(PoisonError::into_inner);
        let number = u8::try_from(networks.len() + 1).context("a lab holds 255 networks")?;
        let switch = bridged.then(|| self.host(&format!("switch{number}")));
        let switch = switch.transpose()?;
        networks.push(switch.clone());
        Ok((number, switch))
    }

    /// Joins two hosts with a veth pair, and returns the port of each.
    pub fn link(&self, a: &Host, b: &Host) -> Result<[Port; 2]> {
        let (network, _) = self.add_network(false)?;
        let (near, far) = (a.next_interface(), b.next_interface());
        add_veth(a, &near, b, &far)?;
        let ports = [
            Port::configure(a, near, network, 1)?,
            Port::configure(b, far, network, 2)?,
        ];
        ports[0].wait_until_ready(a)?;
        ports[1].wait_until_ready(b)?;
        Ok(ports)
    }

    /// Joins two hosts with a bottleneck, and returns the port of each.
    pub fn wire(&self, a: &Host, b: &Host, wire: Wire) -> Result<[Port; 2]> {
        let ports = self.bridged(&[a, b], Some(wire))?;
        Ok([ports[0].clone(), ports[1].clone()])
    }

    /// Joins hosts with a bridge, and returns the port of each.
    pub fn lan(&self, hosts: &[&Host]) -> Result<Vec<Port>> {
        self.bridged(hosts, None)
    }

    fn bridged(&self, hosts: &[&Host], wire: Option<Wire>) -> Result<Vec<Port>> {
        anyhow::ensure!(hosts.len() < 255, "a network holds 254 hosts");
        let (network, switch) = self.add_network(true)?;
        let switch = switch.context("a bridged network has a switch")?;
        let bridge = add_bridge(&switch)?;
        let mut netlink = switch.netlink()?;
        let mut ports = Vec::new();
        for (member, host) in (1..).zip(hosts) {
            let (name, socket) = (host.next_interface(), switch.next_interface());
            add_veth(host, &name, &switch, &socket)?;
            let index = switch.index(&socket)?;
            netlink.set_link(index, LinkAttribute::Controller(bridge))?;
            if let Some(wire) = wire {
                netlink
                    .add_qdisc(
                        index,
                        TcHandle::ROOT,
                        handle(1, 0),
                        &Qdisc::Tbf(wire.filter()),
                    )
                    .context("cannot add a tbf qdisc; try `modprobe sch_tbf`")?;
            }
            netlink.set_up(index, true)?;
            let port = Port::configure(host, name, network, member)?;
            port.wait_until_ready(host)?;
            wait_until_running(&switch, &socket)?;
            ports.push(port);
        }
        Ok(ports)
    }

    /// The namespace in the middle of the wire or LAN that `port` is on. Its `eth0`, `eth1`, …
    /// face the hosts in order.
    pub fn switch(&self, port: &Port) -> Option<Host> {
        let networks = self.networks.lock().unwrap_or_else(PoisonError::into_inner);
        networks.get(usize::from(port.network) - 1)?.clone()
    }

    /// Changes the direction of a wire that leads to `port`. What it has queued stays.
    pub fn set_wire(&self, port: &Port, wire: Wire) -> Result<()> {
        let switch = self.switch(port).context("only a wire can be changed")?;
        let index = switch.index(&format!("eth{}", port.member - 1))?;
        // A GSO packet that was queued whole would never leave a bucket that has shrunk below it.
        let filter = Qdisc::Tbf(Tbf {
            split_above: Some(Bytes::new(FRAME)),
            ..wire.filter()
        });
        Ok((switch.netlink()?).change_qdisc(index, TcHandle::ROOT, &filter)?)
    }

    /// Joins two hosts through a thread of this process, which takes `round_trip`. It returns the
    /// port of each, and the relay, without which no packet passes.
    pub fn relay(&self, a: &Host, b: &Host, round_trip: Duration) -> Result<([Port; 2], Relay)> {
        let (network, _) = self.add_network(false)?;
        let (near, far) = (a.next_interface(), b.next_interface());
        let relay = Relay::start([(a, &near), (b, &far)], round_trip)?;
        let ports = [
            Port::configure(a, near, network, 1)?,
            Port::configure(b, far, network, 2)?,
        ];
        ports[0].wait_until_ready(a)?;
        ports[1].wait_until_ready(b)?;
        Ok((ports, relay))
    }

    /// Cuts or mends the wire or LAN that `port` is on. No host loses its carrier.
    pub fn set_cut(&self, port: &Port, cut: bool) -> Result<()> {
        let switch = self.switch(port).context("only a wire or LAN can be cut")?;
        switch.set_up(BRIDGE, !cut)
    }
}

fn add_veth(a: &Host, near: &str, b: &Host, far: &str) -> Result<()> {
    a.netlink()?
        .add_veth(near, far, b.namespace())
        .context("cannot add a veth pair; try `modprobe veth`")
}

fn link_message(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

fn add_bridge(switch: &Host) -> Result<u32> {
    if has_ipv6() {
        switch.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    }
    let mut netlink = switch.netlink()?;
    netlink
        .add_bridge(BRIDGE)
        .context("cannot add a bridge; try `modprobe bridge`")?;
    let index = switch.index(BRIDGE)?;
    // A promiscuous bridge forwards a copy of each packet. The original stays charged to its
    // socket, so queueing that would hold the sender back, which no real wire does.
    let mut change = link_message(index);
    change.header.flags = LinkFlags::Up | LinkFlags::Promisc;
    change.header.change_mask = change.header.flags;
    netlink.request(SetLink(change), 0)?;
    Ok(index)
}

/// The kernel notices a carrier in the background, and drops packets until it has.
fn wait_until_running(host: &Host, interface: &str) -> Result<()> {
    let (mut netlink, index) = (host.netlink()?, host.index(interface)?);
    wait_for(
        &format!("{interface} of {} to come up", host.name()),
        || match netlink.request(GetLink(link_message(index)), 0).ok()?.pop() {
            Some(NewLink(link)) => link.header.flags.contains(LinkFlags::Running).then_some(()),
            _ => None,
        },
    )
}
