//! Small packets from every core at once, on a link that is faster than the processors.

use std::{net::UdpSocket, thread, time::Instant};

use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

use crate::{figures::*, harness::*};

const CORES: u16 = 2;
const FIRST_PORT: u16 = 9100;
const ROUND: Duration = Duration::from_millis(100);
const FAST: Rate = Rate::from_mbit(100_000);

/// The least that gives one flow priority. Its buckets are deep enough never to hold a packet.
const HTB: &str = "tc qdisc add dev eth0 root handle 1: htb default 20 &&
    tc class add dev eth0 parent 1: classid 1:1 htb rate 100gbit burst 25mb cburst 25mb quantum 60000 &&
    tc class add dev eth0 parent 1:1 classid 1:10 htb rate 1mbit ceil 100gbit prio 0 quantum 1500 &&
    tc class add dev eth0 parent 1:1 classid 1:20 htb rate 99gbit ceil 100gbit burst 25mb cburst 25mb prio 1 quantum 60000 &&
    tc filter add dev eth0 parent 1: protocol ip u32 match ip dport 9000 0xffff flowid 1:10";

struct Contender {
    name: &'static str,
    /// One for each core. Nothing reads what they send.
    senders: Vec<UdpSocket>,
    _sinks: Vec<UdpSocket>,
    _running: Vec<Process>,
    net: Chain,
}

impl Contender {
    fn new(name: &'static str, set_up: impl FnOnce(&Host) -> Vec<Process>) -> Self {
        let net = Chain::new(0, None).unwrap();
        let ends = (FIRST_PORT..FIRST_PORT + CORES).map(|port| net.to(port));
        let connect = |to| {
            let socket = net.sender.udp("0.0.0.0:0");
            socket.connect(to).unwrap();
            socket
        };
        let listen = |at: std::net::SocketAddr| net.receiver.udp(&at.to_string());
        Self {
            name,
            _sinks: ends.clone().map(listen).collect(),
            senders: ends.map(connect).collect(),
            _running: set_up(&net.sender),
            net,
        }
    }

    /// What has crossed the link: a send also succeeds when a qdisc drops its packet.
    fn arrived(&self) -> u64 {
        let links = (self.net.receiver).run(|| qos_netlink::Netlink::open()?.links());
        let link = links.unwrap().into_iter().find(|link| link.name == "eth0");
        link.unwrap().received_packets
    }

    fn packets_a_second(&self) -> f64 {
        let before = self.arrived();
        let start = Instant::now();
        thread::scope(|scope| {
            for (core, socket) in self.senders.iter().enumerate() {
                scope.spawn(move || send_from(core, socket, start + ROUND));
            }
        });
        let elapsed = start.elapsed();
        (self.arrived() - before) as f64 / elapsed.as_secs_f64()
    }
}

fn send_from(core: usize, socket: &UdpSocket, until: Instant) {
    let mut cores = CpuSet::new();
    cores.set(core).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
    while Instant::now() < until {
        for _ in 0..64 {
            socket.send(&[0; 64]).unwrap();
        }
    }
}

/// The packets are best effort, so they pass whatever looks for the reservation.
pub fn from_two_cores() {
    let managed = |flow: Option<&'static str>| {
        move |host: &Host| {
            let manager = host.manager(Engine::Kernel, "eth0", FAST);
            let held = flow.map(|to| host.reserve(&format!("--proto udp --to {to} --rate 1M")));
            held.into_iter().chain([manager]).collect()
        }
    };
    let mut contenders = [
        Contender::new("the bare veth", |_| Vec::new()),
        Contender::new("plain HTB", |host| {
            host.shell(HTB);
            Vec::new()
        }),
        Contender::new("kernel engine, nothing reserved", managed(None)),
        Contender::new("with a port reserved", managed(Some(":9000"))),
        Contender::new("with a range of ports", managed(Some(":8000-8015"))),
    ];
    let samples = interleave(101, &mut contenders, |one| [one.packets_a_second() / 1e3]).concat();
    heading("| Thousands a second | Over the bare veth | Over HTB");
    for (one, sample) in contenders.iter().zip(&samples) {
        let [bare, htb] = [&samples[0], &samples[1]];
        row(&[&one.name, sample, &sample.over(bare), &sample.over(htb)]);
    }
}
