//! The classifier by itself: which tag a packet has when it reaches the link.

mod rig;

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use qos_manager::classifier::{Error, Selector, Sender};
use rig::{A, B, C, D, NONE, Rig, flow, tag};
use socket2::SockRef;

use crate::harness::*;

const ABOVE_THE_MTU: usize = 6000;

fn from(sender: Sender, text: &str) -> Selector {
    Selector {
        sender,
        flow: flow(text),
    }
}

#[test]
fn prefixes_and_ranges_match_up_to_their_edges() {
    let mut rig = Rig::new();
    rig.reserve(
        A,
        &["udp * 10.0.0.0/23:1000-5001", "any * fd00::/31:1000-5001"],
    );
    rig.reserve(B, &["udp * 10.0.1.4/30", "udp * fd00:1::4/126", "tcp * *"]);
    for to in rig.addresses() {
        for host in [&rig.router, &rig.inside] {
            let slots = [999, 1000, 1008, 2048, 5001, 5002].map(|port| rig.slot(host, to, port));
            assert_eq!(slots, [NONE, A, A, A, A, NONE], "to {to}");
        }
    }
}

#[test]
fn the_more_specific_and_then_the_inner_flow_wins() {
    let mut rig = Rig::new();
    rig.reserve(A, &["any * *"]);
    rig.reserve(B, &["udp * :4090-9000"]);
    rig.reserve(C, &["udp * :4096-8191", "udp * :8500-8501"]);
    rig.reserve(D, &["udp * :5004"]);
    let ports = [80, 4095, 4096, 5004, 8500, 8502];
    for to in rig.addresses() {
        let slots = ports.map(|port| rig.slot(&rig.inside, to, port));
        assert_eq!(slots, [A, B, C, D, C, B]);
    }
    rig.classifier.remove(tag(C));
    rig.classifier.remove(tag(A));
    let slots = ports.map(|port| rig.slot(&rig.inside, rig.far.v4, port));
    assert_eq!(slots, [NONE, B, B, D, B, B]);
}

#[test]
fn a_source_matches_on_either_side_of_nat_and_keeps_its_rank() {
    let mut rig = Rig::new();
    rig.masquerade();
    rig.reserve(A, &["udp 10.0.2.2 :1", "udp fd00:2::2 :1"]);
    rig.reserve(B, &["udp 10.0.1.1 :2", "udp fd00:1::1 :2", "udp * :3"]);
    rig.reserve(C, &["udp 10.0.1.1 :3", "udp fd00:1::1 :3"]);
    rig.reserve(D, &["udp 10.0.1.1 *", "udp fd00:1::1 *"]);
    for to in rig.addresses() {
        let slots = [1, 2, 3, 4].map(|port| rig.slot(&rig.inside, to, port));
        assert_eq!(slots, [A, B, C, D], "to {to}");
    }
}

#[test]
fn fragments_stay_with_their_flow() {
    let mut rig = Rig::new();
    rig.reserve(A, &["udp * :5004"]);
    // The payload is all ones, which a careless rule would read as this port.
    rig.reserve(B, &["udp * :257"]);
    for has_nat in [false, true] {
        if has_nat {
            rig.masquerade();
        }
        for host in [&rig.router, &rig.inside] {
            let socket = host.udp("[::]:4000");
            for to in rig.addresses() {
                let slots = [5004, 5005].map(|port| {
                    rig.slot_of(ABOVE_THE_MTU, |_| {
                        socket.send_to(&[1; ABOVE_THE_MTU], (to, port)).unwrap();
                    })
                });
                assert_eq!(slots, [A, NONE], "from {} to {to}", host.name());
            }
        }
    }
}

#[test]
fn an_ordinary_users_flow_is_for_their_own_sockets_and_comes_last() {
    let mut rig = Rig::new();
    rig.masquerade();
    let me = nix::unistd::geteuid().as_raw();
    let selectors = [flow("udp :4000 *").into()];
    let classifier = &mut rig.classifier;
    classifier.set(tag(A), Some(me + 1), &selectors).unwrap();
    assert_eq!(rig.slot(&rig.router, rig.far.v4, 1), NONE);

    rig.classifier.set(tag(B), Some(me), &selectors).unwrap();
    rig.reserve(C, &["any * :2-3"]);
    for to in rig.addresses() {
        assert_eq!(rig.slot(&rig.router, to, 1), B);
        assert_eq!(rig.slot(&rig.inside, to, 1), NONE);
        assert_eq!(rig.slot(&rig.router, to, 2), C);
    }
}

#[test]
fn a_tag_outranks_flows_unless_it_is_narrowed_stale_or_a_users() {
    let mut rig = Rig::new();
    rig.reserve(A, &[]);
    rig.reserve(B, &["udp * :2"]);
    let narrowed = [from(Sender::Tagged, "udp * 10.0.1.2:1")];
    rig.classifier.set(tag(C), None, &narrowed).unwrap();
    rig.classifier.set(tag(D), Some(1000), &[]).unwrap();
    let socket = rig.router.udp("[::]:0");
    let stale = D + 1;
    for (slot, expected) in [
        (A, [A, A, A, A]),
        (C, [C, B, NONE, NONE]),
        (D, [D, B, D, D]),
        (stale, [NONE, B, NONE, NONE]),
    ] {
        SockRef::from(&socket).set_priority(tag(slot)).unwrap();
        let [v4, v6] = rig.addresses();
        let destinations = [(v4, 1), (v4, 2), (v4, 3), (v6, 1)];
        let slots = destinations.map(|to| rig.slot_of_socket(&socket, to));
        assert_eq!(slots, expected, "with the tag {slot:#x}");
    }
}

#[test]
fn a_users_tag_that_is_set_late_gives_way_too() {
    let mut rig = Rig::new();
    rig.reserve(A, &["udp * :2"]);
    rig.classifier.set(tag(B), Some(1000), &[]).unwrap();
    // Where a cgroup's eBPF program would set it.
    rig.router.shell(&format!(
        "nft 'add table inet late; add chain inet late out {{ type filter hook postrouting priority 900; }}; \
         add rule inet late out meta l4proto udp meta priority set fe52:{B:x}'"
    ));
    for to in rig.addresses() {
        assert_eq!([1, 2].map(|port| rig.slot(&rig.router, to, port)), [B, A]);
    }
}

/// A cgroup two levels deep under this process's, removed when dropped.
struct Cgroups {
    parent: PathBuf,
    level: u8,
}

impl Cgroups {
    fn new() -> Self {
        let roots = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"].map(Path::new);
        let root = roots.iter().find(|r| r.join("cgroup.controllers").exists());
        let list = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = list.lines().find_map(|l| l.strip_prefix("0::/")).unwrap();
        let below = Path::new(own).join(format!("qos-classifier-{}", std::process::id()));
        let parent = root.unwrap().join(&below);
        fs::create_dir_all(parent.join("child")).unwrap();
        let level = below.components().count() as u8;
        Self { parent, level }
    }

    fn sender(&self, folder: &str) -> Sender {
        Sender::Cgroup {
            level: self.level + u8::from(!folder.is_empty()),
            id: fs::metadata(self.parent.join(folder)).unwrap().ino(),
        }
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        let _ = fs::remove_dir(self.parent.join("child"));
        let _ = fs::remove_dir(&self.parent);
    }
}

#[test]
fn a_cgroup_has_its_descendants_unless_they_are_named() {
    let mut rig = Rig::new();
    let cgroups = Cgroups::new();
    let parent = [cgroups.sender("").into()];
    let child = [from(cgroups.sender("child"), "udp * :2")];
    rig.classifier.set(tag(A), None, &parent).unwrap();
    rig.classifier.set(tag(B), None, &child).unwrap();
    rig.reserve(C, &["udp * :1"]);
    let procs = cgroups.parent.join("child/cgroup.procs");
    for to in rig.addresses() {
        let slots = [1, 2].map(|port| {
            rig.slot_of(ABOVE_THE_MTU, |_| {
                rig.router.shell(&format!(
                    "echo $$ >{} && bash -c 'dd if=/dev/zero bs={ABOVE_THE_MTU} count=1 >/dev/udp/{to}/{port}'",
                    procs.display()
                ));
            })
        });
        assert_eq!(slots, [A, B]);
        assert_eq!(rig.slot(&rig.router, to, 2), NONE);
    }
}

#[test]
fn a_namespace_is_known_by_its_veth_and_behind_a_bridge_and_nat() {
    let mut rig = Rig::new();
    let bystander = rig.lab.host("bystander").unwrap();
    let [gateway, _] = rig.lab.link(&rig.router, &bystander).unwrap();
    bystander.default_route(&gateway).unwrap();
    rig.note_links();
    let mut netlink = rig.router.netlink().unwrap();
    let id = netlink.namespace_id(rig.inside.namespace()).unwrap();
    assert!(rig.classifier.reaches(id));
    let whole = [Sender::Namespace(id).into()];
    let narrow = [from(Sender::Namespace(id), "udp * :2")];
    rig.classifier.set(tag(A), None, &whole).unwrap();
    rig.classifier.set(tag(B), None, &narrow).unwrap();
    let check = |rig: &Rig| {
        for to in rig.addresses() {
            assert_eq!([1, 2].map(|port| rig.slot(&rig.inside, to, port)), [A, B]);
            assert_eq!(rig.slot(&bystander, to, 2), NONE);
            assert_eq!(rig.slot(&rig.router, to, 2), NONE);
            let fragmented = rig.slot_of(ABOVE_THE_MTU, |payload| {
                rig.inside.udp("[::]:0").send_to(payload, (to, 2)).unwrap();
            });
            assert_eq!(fragmented, B);
        }
    };
    check(&rig);

    rig.router.shell(
        "set -e; ip link add br0 up type bridge
         for n in 2 3; do
             port=eth$((n - 1)); ip addr flush $port; ip link set $port master br0
             ip addr add 10.0.$n.1/24 dev br0; ip addr add fd00:$n::1/64 dev br0 nodad
         done",
    );
    for host in [&rig.inside, &bystander] {
        host.shell("ip neigh flush all");
    }
    rig.note_links();
    check(&rig);
    rig.masquerade();
    check(&rig);
}

#[test]
fn the_tables_outlast_a_flush_and_end_with_the_classifier() {
    let mut rig = Rig::new();
    rig.reserve(A, &["udp 10.0.2.0/23:4000 10.0.1.2:1-100"]);
    let second = rig::open(&rig.router);
    rig.router.shell("nft flush ruleset");
    assert_eq!(rig.slot(&rig.inside, rig.far.v4, 1), A);
    assert!(rig.router.shell("nft list ruleset").contains(" hook "));

    rig.reserve(A, &[]);
    rig.classifier.handle_tick();
    assert!(!rig.router.shell("nft list ruleset").contains(" hook "));
    let router = rig.router.clone();
    drop((rig, second));
    // Another test's child holds our descriptors between `fork` and `exec`.
    wait_until("the tables to go", || {
        router.shell("nft list ruleset").is_empty()
    });
}

#[test]
fn ten_thousand_flows_add_no_rule_to_those_of_a_hundred() {
    let mut rig = Rig::new();
    let mut rules = Vec::new();
    for n in 0..10_000u16 {
        let range = format!("udp * :{}-{}", 1000 + 6 * n, 1005 + 6 * n);
        rig.reserve(0x100 + n, &[&range]);
        if n == 100 || n == 9999 {
            rules.push(rig.router.shell("nft --terse list ruleset").lines().count());
        }
    }
    assert_eq!(rules[0], rules[1]);
    rig.reserve(A, &["udp * :50000"]);
    assert_eq!(rig.slot(&rig.inside, rig.far.v6, 50_000), A);
}

#[test]
fn a_flow_that_is_too_wide_changes_nothing() {
    let mut rig = Rig::new();
    rig.reserve(A, &["udp * :1"]);
    let wide = [flow("any 10.0.0.0/9:1-65534 10.0.0.0/9:1-65534").into()];
    let outcome = rig.classifier.set(tag(A), None, &wide);
    assert!(matches!(outcome, Err(Error::TooWide { .. })), "{outcome:?}");
    assert_eq!(rig.slot(&rig.inside, rig.far.v4, 1), A);
    // This one takes several transactions.
    rig.reserve(B, &["udp :2-65534 :2-60000"]);
    assert_eq!(rig.slot(&rig.inside, rig.far.v4, 2), B);
}
