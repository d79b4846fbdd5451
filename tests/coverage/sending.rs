//! The ways of sending.

use std::net::IpAddr;

use crate::harness::*;

pub const BANDWIDTH: Rate = Rate::from_mbit(8);
/// The receiver has every address of these.
const DESTINATIONS: [&str; 2] = ["10.9.0.0/16", "fd09::/64"];

#[derive(Clone, Copy)]
pub struct Way {
    pub build: fn(&mut Network),
    pub is_fragmented: bool,
    /// IP options, or an IPv6 extension header.
    pub has_options: bool,
}

impl Way {
    pub fn new(build: fn(&mut Network)) -> Self {
        Self {
            build,
            is_fragmented: false,
            has_options: false,
        }
    }

    pub fn fragmented(mut self) -> Self {
        self.is_fragmented = true;
        self
    }

    pub fn with_options(mut self) -> Self {
        self.has_options = true;
        self
    }

    pub fn packets_per_datagram(self) -> u64 {
        if self.is_fragmented { 2 } else { 1 }
    }
}

/// What a refusal has to say, and how to do that.
pub struct Mend {
    pub text: &'static str,
    pub follow: fn(&mut Network),
}

/// `host`, whose `eth0` is 10.0.1.1, and `receiver`, at 10.0.1.2. A way builds the rest.
pub struct Network {
    pub host: Host,
    pub receiver: Host,
    pub sender: Host,
    /// The sender's IPv4 and IPv6 address.
    pub sources: [IpAddr; 2],
    /// False if the sender is another host, with no veth to `host`.
    pub sender_has_veth: bool,
    /// More flags for `qos reserve`.
    pub flags: &'static str,
    /// Present if a reservation is refused at first.
    pub mend: Option<Mend>,
    pub manager: Option<Process>,
    engine: Engine,
    lab: Lab,
}

/// The commands that give `interface` the addresses of member `member` of network `network`.
fn addresses(interface: &str, network: u8, member: u8) -> String {
    format!(
        "ip link set {interface} up; ip addr add 10.0.{network}.{member}/24 dev {interface}; \
         ip addr add fd00:{network}::{member}/64 dev {interface} nodad"
    )
}

fn run(host: &Host, commands: &[&str]) {
    host.shell(&format!("set -e; {}", commands.join("; ")));
}

/// Routes the destinations by way of member `member` of network `network`.
fn route(host: &Host, network: u8, member: u8) {
    let [v4, v6] = DESTINATIONS;
    let v4 = format!("ip route replace {v4} via 10.0.{network}.{member}");
    let v6 = format!("ip route replace {v6} via fd00:{network}::{member}");
    run(host, &[&v4, &v6]);
}

impl Network {
    pub fn new(engine: Engine) -> Self {
        let lab = Lab::new().unwrap();
        let host = lab.router("host").unwrap();
        let receiver = lab.host("receiver").unwrap();
        let [near, _] = lab.link(&host, &receiver).unwrap();
        for prefix in DESTINATIONS {
            receiver.shell(&format!("ip route add local {prefix} dev lo"));
        }
        receiver.default_route(&near).unwrap();
        route(&host, 1, 2);
        Self {
            sender: host.clone(),
            sources: [near.v4, near.v6],
            host,
            receiver,
            sender_has_veth: true,
            flags: "",
            mend: None,
            manager: None,
            engine,
            lab,
        }
    }

    pub fn manage(&mut self, interface: &str) {
        self.manager = None;
        self.manager = Some(self.host.manager(self.engine, interface, BANDWIDTH));
    }

    fn send_from(&mut self, host: Host, network: u8, member: u8) {
        let texts = [
            format!("10.0.{network}.{member}"),
            format!("fd00:{network}::{member}"),
        ];
        self.sources = texts.map(|text| text.parse().unwrap());
        self.sender = host;
    }

    /// Makes the sender another host, at 10.0.2.2 beyond `eth1`.
    fn add_inside(&mut self) {
        let inside = self.lab.host("inside").unwrap();
        self.lab.link(&self.host, &inside).unwrap();
        route(&inside, 2, 1);
        self.send_from(inside, 2, 2);
    }

    fn masquerade(&self) {
        self.host.shell(
            "nft 'add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; \
             add rule inet nat out oifname eth0 masquerade'",
        );
    }

    /// The commands that move `port` into the bridge `br0`.
    fn enslave(port: &str) -> String {
        format!("ip addr flush dev {port} scope global; ip link set {port} master br0")
    }
}

const BRIDGE: &str = "ip link add br0 type bridge mcast_snooping 0";

pub fn local(network: &mut Network) {
    network.manage("eth0");
}

pub fn forwarded(network: &mut Network) {
    network.add_inside();
    network.manage("eth0");
}

pub fn nat(network: &mut Network) {
    forwarded(network);
    network.masquerade();
}

/// Behind a bridge and NAT, as Docker has it.
pub fn container(network: &mut Network) {
    nat(network);
    let port = Network::enslave("eth1");
    run(&network.host, &[BRIDGE, &port, &addresses("br0", 2, 1)]);
}

/// From one port of a bridge to another, which is managed.
pub fn bridged(network: &mut Network) {
    network.add_inside();
    let ports = ["eth0", "eth1"].map(Network::enslave);
    let own = addresses("br0", 1, 1);
    run(&network.host, &[BRIDGE, &ports[0], &ports[1], &own]);
    route(&network.host, 1, 2);
    let inside = network.sender.clone();
    run(&inside, &[&addresses("eth0", 1, 3)]);
    route(&inside, 1, 2);
    network.send_from(inside, 1, 3);
    network.manage("eth0");
    network.mend = Some(Mend {
        text: "say so with `--interface eth0`",
        follow: |network| network.flags = "--interface eth0",
    });
}

pub fn macvlan(network: &mut Network) {
    let add = "ip link add mv0 link eth0 type macvlan";
    let flush = "ip addr flush dev eth0 scope global";
    run(&network.host, &[flush, add, &addresses("mv0", 1, 3)]);
    route(&network.host, 1, 2);
    network.send_from(network.host.clone(), 1, 3);
    network.manage("eth0");
}

/// Its packets meet none of the host's IP hooks.
pub fn macvlan_in_a_namespace(network: &mut Network) {
    let inside = network.lab.host("inside").unwrap();
    let namespace = std::os::fd::AsRawFd::as_raw_fd(&inside.namespace());
    let path = format!("/proc/{}/fd/{namespace}", std::process::id());
    let add = format!("ip link add mv0 link eth0 netns {path} type macvlan");
    run(&network.host, &[&add]);
    run(&inside, &[&addresses("mv0", 1, 3)]);
    route(&inside, 1, 2);
    network.send_from(inside, 1, 3);
    network.sender_has_veth = false;
    network.manage("eth0");
}

pub fn vxlan(network: &mut Network) {
    for (host, own, other) in [(&network.host, 1, 2), (&network.receiver, 2, 1)] {
        let add = format!("ip link add vx0 type vxlan id 1 remote 10.0.1.{other} dstport 4789");
        run(host, &[&add, &addresses("vx0", 5, own)]);
    }
    route(&network.host, 5, 2);
    network.send_from(network.host.clone(), 5, 1);
    network.manage("eth0");
    network.flags = "--interface eth0";
    network.mend = Some(Mend {
        text: "start qos-manager with `--interface vx0",
        follow: |network| {
            network.manage("vx0");
            network.flags = "";
        },
    });
}

/// A filter that ends the list for every packet: classic BPF that returns a class.
pub fn behind_an_egress_filter(network: &mut Network) {
    let filter = "tc filter add dev eth0 egress pref 2 bpf bytecode '1,6 0 0 65537'";
    run(&network.host, &["tc qdisc add dev eth0 clsact", filter]);
    network.manage("eth0");
}
