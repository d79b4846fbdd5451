//! The ends hear how each hop fares, and of a hop that does not match the data.

use super::{ask, assert_well_formed, counted, talk};
use crate::harness::*;

/// Sends voice to port 5004 until a process prints `words`, and returns that line.
fn talk_until(bed: &Bed, process: &Process, words: &str) -> String {
    let rate = Rate::from_kbit(100);
    let _voice = Flood::udp(&bed.sender, &bed.receiver, bed.to(5004), rate, 200).unwrap();
    process.wait_for(words).unwrap()
}

fn nat(router: &Host, hook: &str, rule: &str) {
    router.shell(&format!(
        "nft 'add table ip nat; add chain ip nat rules {{ type nat hook {hook}; }}; \
         add rule ip nat rules {rule}'"
    ));
}

#[test]
fn a_masquerade_of_the_data_alone_makes_the_path_partial_until_it_goes() {
    let bed = Bed::new(2, 1)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 600s");
    let mut capture = Capture::start(&bed.routers[0], "eth0");
    let [sender, receiver] = ask(&bed, 5004, "--rate 1M");
    let rule = "oifname eth1 meta l4proto udp masquerade";
    nat(&bed.routers[0], "postrouting priority srcnat", rule);
    let line = talk_until(&bed, &sender, "the path is partial");
    assert!(line.contains("on 2 hops") && line.contains("NAT"), "{line}");
    sender.wait_for("broken: at 10.0.3.1").unwrap();
    receiver.wait_for("on 2 hops; the path is partial").unwrap();
    assert_eq!(counted(&bed.routers[1], "eth1"), 0);

    bed.routers[0].shell("nft delete table ip nat");
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    sender.wait_for("on every hop").unwrap();
    assert_eq!(counted(&bed.routers[1], "eth1"), sent);
    assert_well_formed(&mut capture);
}

#[test]
fn a_forwarded_port_makes_the_path_partial() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let rule = "udp dport 5004 dnat to 10.0.2.2:6000";
    nat(&bed.routers[0], "prerouting priority dstnat", rule);
    let bed = bed.with_rsvp("--refresh 600s");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let line = talk_until(&bed, &sender, "the path is partial");
    assert!(line.contains("on 1 hop"), "{line}");
    assert_eq!(counted(&bed.routers[0], "eth1"), 0);
}

#[test]
fn a_sender_past_its_rate_is_told() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let rate = Rate::from_mbit(3);
    let _flood = Flood::udp(&bed.sender, &bed.receiver, bed.to(5004), rate, 1000).unwrap();
    sender.wait_for("overrun:").unwrap();
    assert!(!sender.stdout().contains("partial"), "{}", sender.stdout());
}
