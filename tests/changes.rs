//! The manager goes on while its config, its links and its routes change under it.

use std::thread;

use crate::harness::*;

fn config(engine: Engine, bandwidth: &str, standing: &[(&str, u16, &str)]) -> String {
    let table = |(name, port, rate): &(&str, u16, &str)| {
        format!(
            "[[reservation]]\nname = '{name}'\nproto = 'udp'\nto = ':{port}'\nrate = '{rate}'\n"
        )
    };
    let tables: String = standing.iter().map(table).collect();
    format!(
        "[[interface]]\nname = 'eth0'\nbandwidth = '{bandwidth}'\nengine = '{engine}'\n{tables}"
    )
}

/// The name, the handle and the kbit/s of each reservation.
fn listed(host: &Host) -> Vec<String> {
    let row = |one: &Value| {
        format!(
            "{} {} {}",
            one["name"].as_str().unwrap(),
            one["handle"],
            one["rate_bps"].as_u64().unwrap() / 1000
        )
    };
    host.reservations().iter().map(row).collect()
}

fn a_reload_applies_the_difference_and_loses_no_packet(engine: Engine) {
    let bed = Bed::new(0, 0);
    let manager = bed.sender.configured(&config(
        engine,
        "20M",
        &[("voice", 9000, "2M"), ("old", 1, "1M")],
    ));
    let _client = bed
        .sender
        .reserve("--proto udp --to :3 --rate 500k --name client");
    let versions = [("19M", "2500k"), ("20M", "2M")]
        .map(|(link, rate)| config(engine, link, &[("voice", 9000, rate), ("new", 2, "3M")]));
    let trace = thread::scope(|scope| {
        let sender = scope.spawn(|| {
            Stream::new(Rate::from_kbit(1800)).run(&bed.sender, &bed.receiver, bed.to(9000))
        });
        while !sender.is_finished() {
            for text in &versions {
                bed.sender.reload(&manager, text).unwrap();
                thread::sleep(Duration::from_millis(40));
            }
        }
        sender.join().unwrap().unwrap()
    });
    assert_eq!((trace.lost(), trace.reordered()), (0, 0), "{trace:?}");
    let expected = ["voice 1 2000", "client 3 500", "new 4 3000"];
    assert_eq!(listed(&bed.sender), expected);

    let fault = bed
        .sender
        .reload(&manager, &versions[0].replace("rate =", "rat ="))
        .unwrap_err();
    assert!(
        bed.sender
            .reload(&manager, "")
            .unwrap_err()
            .contains("the file is empty")
    );
    assert!(
        fault.contains("line 9") && fault.contains("did you mean `rate`"),
        "{fault}"
    );
    assert_eq!(listed(&bed.sender), expected);
}

fn a_lowered_bandwidth_suspends_the_newest_reservation_and_tells_its_owner(engine: Engine) {
    let bed = Bed::new(0, 0);
    let manager = bed.sender.configured(&config(engine, "20M", &[]));
    let [_first, second] = [1, 2].map(|port| {
        bed.sender
            .reserve(&format!("--proto udp --to :{port} --rate 6M --name {port}"))
    });
    bed.sender
        .reload(&manager, &config(engine, "10M", &[]))
        .unwrap();
    assert!(
        second
            .wait_for("lost for now")
            .unwrap()
            .contains("not enough bandwidth")
    );
    assert_eq!(listed(&bed.sender), ["1 1 6000"]);
    bed.sender
        .reload(&manager, &config(engine, "20M", &[]))
        .unwrap();
    second.wait_for("in force again").unwrap();
}

fn assert_enforced(from: &Host, to: &Host, address: std::net::SocketAddr) {
    let trace = Stream::new(Rate::from_mbit(3))
        .lasting(Duration::from_secs(1))
        .run(from, to, address)
        .unwrap();
    assert_rate(
        "the flow",
        trace.steady_rate(),
        Rate::from_mbit(1),
        0.85,
        1.05,
    );
}

fn an_interface_that_is_late_flaps_or_is_recreated_is_picked_up(engine: Engine) {
    let lab = Lab::new().unwrap();
    let [host, peer] = ["host", "peer"].map(|name| lab.host(name).unwrap());
    let _manager = host.configured(&config(engine, "20M", &[("standing", 1, "1M")]));
    host.qos("reserve --proto udp --to :2 --rate 1M")
        .finish()
        .exits(3)
        .says("no interface called");
    let [_, far] = lab.link(&host, &peer).unwrap();
    host.wait_for_reservations(1);
    let client = host.reserve("--proto udp --to :2 --rate 1M");

    host.set_up("eth0", false).unwrap();
    client.wait_for("eth0 is down").unwrap();
    host.set_up("eth0", true).unwrap();
    client.wait_for("in force again").unwrap();
    assert_enforced(&host, &peer, (far.v4, 2).into());

    host.shell("ip link del eth0");
    client.wait_for("lost for now").unwrap();
    host.netlink()
        .unwrap()
        .add_veth("eth0", "eth0", peer.namespace())
        .unwrap();
    peer.shell("ip address add 10.0.1.2/24 dev eth0 && ip link set eth0 up");
    host.shell("ip address add 10.0.1.1/24 dev eth0 && ip link set eth0 up");
    client.wait_for("in force again").unwrap();
    host.wait_for_reservations(2);
    assert_enforced(&host, &peer, (far.v4, 1).into());
}

fn after_a_kill_a_new_manager_clears_up_and_clients_get_their_reservations_back(engine: Engine) {
    let bed = Bed::pair(engine);
    let [kept, gone] = [1, 2].map(|port| {
        bed.sender
            .reserve(&format!("--proto udp --to :{port} --rate 1M"))
    });
    bed.managers[0].kill().unwrap();
    kept.wait_for("qos-manager has stopped").unwrap();
    drop(gone);
    let _manager = bed.sender.manager(engine, "eth0", LINK);
    kept.wait_for("in force again").unwrap();
    assert_enforced(&bed.sender, &bed.receiver, bed.to(1));
    let free = Stream::new(RATE)
        .lasting(Duration::from_secs(1))
        .run(&bed.sender, &bed.receiver, bed.to(2))
        .unwrap();
    assert_rate("the other flow", free.steady_rate(), RATE, 0.8, 1.2);
}

on_both_engines!(
    a_reload_applies_the_difference_and_loses_no_packet,
    a_lowered_bandwidth_suspends_the_newest_reservation_and_tells_its_owner,
    an_interface_that_is_late_flaps_or_is_recreated_is_picked_up,
    after_a_kill_a_new_manager_clears_up_and_clients_get_their_reservations_back,
);

#[test]
fn a_reservation_follows_its_route_or_its_owner_is_told() {
    let lab = Lab::new().unwrap();
    let [host, peer] = ["host", "peer"].map(|name| lab.host(name).unwrap());
    let far = [(); 3].map(|()| lab.link(&host, &peer).unwrap()[1].v4);
    peer.shell("ip address add 10.9.0.1/32 dev lo");
    let route = |at: usize| host.shell(&format!("ip route replace 10.9.0.1 via {}", far[at]));
    route(0);
    let _manager = host.manager_with("--interface eth0 --interface eth1 --bandwidth 20M");
    let client = host.reserve("--proto udp --to 10.9.0.1:1 --rate 1M");
    route(1);
    assert!(client.wait_for("changed").unwrap().contains("on eth1"));
    assert_enforced(&host, &peer, "10.9.0.1:1".parse().unwrap());
    assert_eq!(host.status()["interfaces"][0]["memory_used_bytes"], 0);
    route(2);
    assert!(
        client
            .wait_for("lost for now")
            .unwrap()
            .contains("eth2, which is not managed")
    );
}

#[test]
fn a_reservation_follows_whatever_changes_its_route() {
    let lab = Lab::new().unwrap();
    let [host, peer] = ["host", "peer"].map(|name| lab.host(name).unwrap());
    for _ in 0..2 {
        lab.link(&host, &peer).unwrap();
    }
    let _manager = host.manager_with("--interface eth0 --interface eth1 --bandwidth 20M");
    for (ip, to, wider, narrower) in [
        ("ip -4", "10.9.0.1:1", "10.9.0.0/16", "10.9.0.0/24"),
        (
            "ip -6",
            "[2001:db8:9::1]:1",
            "2001:db8:8::/47",
            "2001:db8:9::/64",
        ),
    ] {
        host.shell(&format!("{ip} route add default dev eth0"));
        host.shell(&format!("{ip} route add default dev eth0 table 7"));
        let client = host.reserve(&format!("--proto udp --to {to} --rate 1M"));
        for (change, interface) in [
            ("route replace default dev eth1".into(), "eth1"),
            (format!("route add {wider} dev eth0"), "eth0"),
            (format!("route add {narrower} dev eth1"), "eth1"),
            ("rule add lookup 7 priority 100".into(), "eth0"),
            (format!("route add {wider} dev eth1 table 7"), "eth1"),
            (format!("route del {wider} table 7"), "eth0"),
            ("rule del priority 100".into(), "eth1"),
            (format!("route del {narrower}"), "eth0"),
        ] {
            host.shell(&format!("{ip} {change}"));
            let told = client.wait_for("changed").unwrap();
            assert!(
                told.contains(&format!("on {interface}")),
                "{change}: {told}"
            );
        }
    }
}

#[test]
fn an_owner_is_told_of_a_default_route_elsewhere_if_its_flow_can_take_that() {
    let lab = Lab::new().unwrap();
    let [host, peer] = ["host", "peer"].map(|name| lab.host(name).unwrap());
    let [near, _] = lab.link(&host, &peer).unwrap();
    lab.link(&host, &peer).unwrap();
    host.shell("ip -4 route add default dev eth0; ip -6 route add default dev eth1");
    let _manager = host.manager_with("--interface eth0 --bandwidth 20M");
    let run = |flow: &str| {
        let args = format!("run --proto udp {flow} --rate 1M -- true");
        host.qos(&args).finish().exits(0)
    };
    run("--to :1").says("the default route of IPv6 leads by eth1");
    let of_ipv4 = run(&format!("--from {}", near.v4));
    assert!(!of_ipv4.stderr.contains("default route"), "{of_ipv4:?}");
}

#[test]
fn a_second_instance_refuses_to_start() {
    let bed = Bed::pair(Engine::Kernel).with_rsvp("");
    let _held = bed.sender.reserve("--proto udp --to :1 --rate 1M");
    let manager = || {
        bed.sender
            .manager_command("--interface eth0 --bandwidth 1M")
    };
    manager()
        .finish()
        .exits(1)
        .says("another qos-manager is already running");
    let elsewhere = manager().with_env("QOS_RUNTIME_DIR", bed.sender.runtime_dir().join("other"));
    elsewhere
        .finish()
        .exits(1)
        .says("another qos-manager manages eth0");
    bed.sender
        .rsvpd_command("")
        .finish()
        .exits(1)
        .says("another rsvpd is already running");
    assert_enforced(&bed.sender, &bed.receiver, bed.to(1));
}
