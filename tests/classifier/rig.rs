//! A router with a classifier and no engine, and a way to see the tag that a packet leaves with.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    ops::Range,
};

use intserv::FlowPattern;
use qos_daemon::TAG_MAJOR;
use qos_lab::Port;
use qos_manager::classifier::{Classifier, Selector};
use qos_netlink::tc::{HtbClass, Qdisc, TcHandle, handle};

use crate::harness::*;

/// The tests use the slots `A` to `D`. What has no tag of those counts as `NONE`.
pub const NONE: u16 = 0x10;
pub const A: u16 = 0x11;
pub const B: u16 = 0x12;
pub const C: u16 = 0x13;
pub const D: u16 = 0x14;
const SLOTS: Range<u16> = NONE..D + 1;
/// More than all that hosts send unasked, so that bytes tell which class had the datagram.
const PAYLOAD: usize = 1300;

pub fn tag(slot: u16) -> u32 {
    u32::from(TAG_MAJOR) << 16 | u32::from(slot)
}

/// Reads `PROTOCOL FROM TO`.
pub fn flow(text: &str) -> FlowPattern {
    let words: Vec<&str> = text.split(' ').collect();
    let end = |text: &str| text.parse::<intserv::EndpointPattern>().unwrap();
    let protocol: intserv::ProtocolPattern = words[0].parse().unwrap();
    FlowPattern::new(protocol, end(words[1]), end(words[2]))
}

/// `inside` (10.0.2.2) sends through `router` (10.0.1.1 on `eth0`) to 10.0.1.2.
pub struct Rig {
    pub lab: Lab,
    pub router: Host,
    pub inside: Host,
    pub classifier: Classifier,
    pub far: Port,
    _receiver: Host,
}

impl Rig {
    pub fn new() -> Self {
        let lab = Lab::new().unwrap();
        let router = lab.router("router").unwrap();
        let receiver = lab.host("receiver").unwrap();
        let inside = lab.host("inside").unwrap();
        let [near, far] = lab.link(&router, &receiver).unwrap();
        let [gateway, _] = lab.link(&router, &inside).unwrap();
        inside.default_route(&gateway).unwrap();
        receiver.default_route(&near).unwrap();
        add_classes(&router);
        Self {
            classifier: open(&router),
            lab,
            router,
            inside,
            far,
            _receiver: receiver,
        }
    }

    /// Gives `slot` these flows from anybody.
    pub fn reserve(&mut self, slot: u16, flows: &[&str]) {
        let selectors: Vec<Selector> = flows.iter().map(|text| flow(text).into()).collect();
        self.classifier.set(tag(slot), None, &selectors).unwrap();
    }

    pub fn note_links(&mut self) {
        let links = self.router.netlink().unwrap().links().unwrap();
        self.classifier.set_links(&links);
    }

    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.far.v4, self.far.v6]
    }

    pub fn masquerade(&self) {
        self.router.shell(
            "nft 'add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; \
             add rule inet nat out oifname eth0 masquerade'",
        );
    }

    /// The slot that gets all of the `size` bytes that `send` sends.
    #[track_caller]
    pub fn slot_of(&self, size: usize, send: impl FnOnce(&[u8])) -> u16 {
        let mut netlink = self.router.netlink().unwrap();
        let index = self.router.index("eth0").unwrap();
        let mut bytes = |slot| {
            let stats = netlink.class_stats(index, handle(TAG_MAJOR, slot));
            stats.unwrap().bytes
        };
        let before: Vec<u64> = SLOTS.map(&mut bytes).collect();
        send(&vec![0; size]);
        let found = qos_lab::wait_for("one class to have the whole datagram", || {
            let mut slots = SLOTS.zip(&before);
            slots.find(|&(slot, before)| bytes(slot) >= before + size as u64)
        });
        found.unwrap().0
    }

    #[track_caller]
    pub fn slot_of_socket(&self, socket: &UdpSocket, to: impl Into<SocketAddr>) -> u16 {
        self.slot_of(PAYLOAD, |payload| {
            socket.send_to(payload, to.into()).unwrap();
        })
    }

    /// The slot of a datagram from port 4000 of `host`.
    #[track_caller]
    pub fn slot(&self, host: &Host, to: IpAddr, port: u16) -> u16 {
        self.slot_of_socket(&host.udp("[::]:4000"), (to, port))
    }
}

pub fn open(host: &Host) -> Classifier {
    let links = host.netlink().unwrap().links().unwrap();
    let link = links.iter().find(|link| link.name == "eth0").unwrap();
    host.run(|| Classifier::open(link, &links, 0)).unwrap()
}

fn add_classes(router: &Host) {
    let mut netlink = router.netlink().unwrap();
    let index = router.index("eth0").unwrap();
    let root = handle(TAG_MAJOR, 0);
    let htb = Qdisc::Htb {
        default: NONE,
        sizing: Default::default(),
    };
    netlink
        .add_qdisc(index, TcHandle::ROOT, root, &htb)
        .unwrap();
    let class = HtbClass {
        rate: Rate::from_mbit(1000),
        burst: Bytes::new(100_000),
        ceil: Rate::from_mbit(1000),
        ceil_burst: Bytes::new(100_000),
        priority: 0,
        quantum: 1514,
        overhead: 0,
        min_size: 0,
    };
    for slot in SLOTS {
        let id = handle(TAG_MAJOR, slot);
        netlink.set_class(index, root, id, &class).unwrap();
    }
}
