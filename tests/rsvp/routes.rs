//! The reservation is where the data goes: through NAT, by rules, and over several routes.

use super::{ask, counted, rsvpd, talk};
use crate::harness::*;

fn masquerade(router: &Host) {
    router.shell(
        "nft 'add table ip nat; \
         add chain ip nat out { type nat hook postrouting priority srcnat; }; \
         add rule ip nat out oifname eth1 masquerade random'",
    );
}

#[test]
fn a_nat_router_protects_the_flows_of_two_inside_hosts_through_a_restart() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    masquerade(&bed.routers[0]);
    bed.sender.shell("ip address add 10.0.1.9/24 dev eth0");
    let bed = bed.with_rsvp("");
    let router = &bed.routers[0];
    let held = [(5004, "10.0.1.1"), (5006, "10.0.1.9")]
        .map(|(port, from)| ask(&bed, port, &format!("--from {from}:4000 --rate 1M")));
    for [sender, _] in &held {
        assert!(
            sender.stdout().contains("on every hop"),
            "{}",
            sender.stdout()
        );
    }
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(counted(router, "eth1"), sent);

    bed.rsvpds[1].kill().unwrap();
    router.wait_for_reservations(0);
    let _again = router.rsvpd("");
    router.wait_for_reservations(2);
    for [sender, _] in &held {
        sender.stop().unwrap();
    }
    bed.receiver.wait_for_status("the tears", |status| {
        status["rsvp"]["sessions"][0].is_null()
    });
}

#[test]
fn a_hop_after_a_nat_makes_the_path_partial() {
    let bed = Bed::new(2, 1).managed(Engine::Kernel);
    masquerade(&bed.routers[0]);
    bed.sender.shell("ip address add 10.0.1.9/24 dev eth0");
    let bed = bed.with_rsvp("");
    let [sender, _receiver] = ask(&bed, 5004, "--from :4000 --rate 1M");
    let _second = ask(&bed, 5006, "--from 10.0.1.9:4000 --rate 1M");
    let line = sender.stdout();
    assert!(
        line.contains("on 2 hops") && line.contains("after a NAT"),
        "{line}"
    );
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(
        [0, 1].map(|at| counted(&bed.routers[at], "eth1")),
        [sent, 0]
    );
}

/// Two routers with two links between them, `eth1` and `eth2` of the first.
fn two_ways() -> (Bed, [Process; 3]) {
    let bed = Bed::new(2, 0);
    bed.lab.link(&bed.routers[0], &bed.routers[1]).unwrap();
    let managers = [
        (&bed.sender, "eth0"),
        (&bed.routers[0], "eth1 --interface eth2"),
        (&bed.routers[1], "eth1"),
    ];
    let managers = managers
        .map(|(host, names)| host.manager_with(&format!("--interface {names} --bandwidth 20M")));
    (bed.with_rsvp("--refresh 600s"), managers)
}

#[test]
fn each_flow_is_reserved_on_the_link_that_its_ports_hash_to() {
    let (bed, _managers) = two_ways();
    let router = &bed.routers[0];
    // Addresses, protocol and ports.
    router
        .sysctl("ipv4/fib_multipath_hash_fields", "0x37")
        .unwrap();
    router
        .sysctl("ipv4/fib_multipath_hash_policy", "3")
        .unwrap();
    router.shell(
        "ip route add 10.0.3.2 nexthop via 10.0.2.2 nexthop via 10.0.4.2; \
         ip route add fd00:3::2 nexthop via fd00:2::2 nexthop via fd00:4::2",
    );
    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    let reserve = |to, more: &str| {
        bed.sender
            .reserve(&format!("--rsvp --proto udp --to {to} --rate 400k {more}"))
    };
    let any_port = reserve(bed.to(5004), "");
    assert!(any_port.stdout().contains("give the source port"));
    any_port.stop().unwrap();
    let ipv6 = reserve(bed.to6(5004), "--from :4000");
    assert!(ipv6.stdout().contains("cannot tell which of its routes"));

    let mut senders = Vec::new();
    let mut sent = 0;
    // All sixteen take one link once in 30,000 runs.
    for port in 4000..4016 {
        senders.push(reserve(
            bed.to(5004),
            &format!("--from :{port} --whole-path"),
        ));
        sent += talk(&bed.sender, port, &bed.receiver, bed.to(5004));
    }
    let [first, second] = ["eth1", "eth2"].map(|name| counted(router, name));
    assert_eq!(first + second, sent);
    assert!(first > 0 && second > 0);
}

#[test]
fn a_reservation_follows_a_rule_without_waiting_for_a_refresh() {
    let (bed, _managers) = two_ways();
    let router = &bed.routers[0];
    router.shell("ip route add default via 10.0.4.2 table 7");
    let [sender, _receiver] = ask(&bed, 5004, "--from :4000 --rate 1M");
    router.shell("ip rule add fwmark 7 table 7");
    sender.wait_for("cannot tell which of its routes").unwrap();
    router.shell("ip rule del fwmark 7 table 7");
    sender.wait_for("on every hop").unwrap();
    for (verb, interface) in [("add", "eth2"), ("del", "eth1"), ("add", "eth2")] {
        router.shell(&format!(
            "ip rule {verb} iif eth0 ipproto udp dport 5004 table 7"
        ));
        router.wait_for_status("the move", |status| {
            status["reservations"][0]["interface"] == interface
        });
        let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
        assert_eq!(counted(router, interface), sent);
    }
}

#[test]
fn a_sender_with_no_address_of_its_own_follows_the_one_that_its_route_gives() {
    let bed = Bed::new(1, 0)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 600s");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    bed.sender.shell(
        "ip address add 10.0.1.7/24 dev eth0; ip route replace default via 10.0.1.2 src 10.0.1.7",
    );
    sender.wait_for("is lost").unwrap();
    sender.wait_for("on every hop").unwrap();
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(counted(&bed.sender, "eth0"), sent);
    assert_eq!(counted(&bed.routers[0], "eth1"), sent);
    bed.routers[0].wait_for_reservations(1);
}

#[test]
fn a_link_that_was_passed_is_reserved_each_time_that_its_manager_comes() {
    let bed = Bed::new(1, 0);
    let router = &bed.routers[0];
    let _manager = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    let _ends = [&bed.sender, &bed.receiver].map(|host| host.rsvpd("--refresh 600s"));
    let _daemon = rsvpd(router, "unmanaged = 'pass'\nrefresh = '600s'");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    for _ in 0..2 {
        let manager = router.manager(Engine::Kernel, "eth1", LINK);
        sender.wait_for("on every hop").unwrap();
        let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
        assert_eq!(counted(router, "eth1"), sent);
        manager.kill().unwrap();
        sender.wait_for("partial").unwrap();
    }
}

#[test]
fn a_named_flow_follows_a_program_that_is_bound_to_a_second_address() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    bed.sender.shell("ip address add 10.0.1.9/24 dev eth0");
    let bed = bed.with_rsvp("");
    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    // The path has room for one such reservation.
    let run = bed
        .sender
        .qos("run --rsvp --proto udp --to 10.0.2.2:5004 --rate 10M -- socat -u");
    let socket = "UDP-CONNECT:10.0.2.2:5004,bind=10.0.1.9:4000";
    let run = run.word("EXEC:sleep 600").word(socket).start();
    run.wait_for("on every hop for udp 10.0.1.9:*").unwrap();
    let held = bed.routers[0].reservations();
    assert_eq!(held.len(), 1);
    let from = held[0]["flows"][0]["from"].as_str().unwrap();
    assert!(from.starts_with("10.0.1.9"), "{from}");
}
