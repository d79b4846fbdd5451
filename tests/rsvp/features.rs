//! Styles, IPv6, multicast, route changes, delay requests, integrity and restarts, live.

use qos_proto::Daemon;

use super::{ask, assert_well_formed, rsvpd};
use crate::harness::*;

fn rates(host: &Host) -> Vec<u64> {
    let mut rates: Vec<_> = host
        .reservations()
        .iter()
        .map(|one| one["rate_bps"].as_u64().unwrap())
        .collect();
    rates.sort_unstable();
    rates
}

#[track_caller]
fn wait_for_rates(host: &Host, expected: &[u64]) {
    wait_until(&format!("{expected:?} on {}", host.name()), || {
        rates(host) == expected
    });
}

#[test]
fn each_style_crosses_three_routers_in_both_families() {
    let bed = Bed::new(3, 2)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 500ms");
    let mut capture = Capture::start(&bed.routers[1], "eth0");
    let styles = [
        ("ff", &[1_000_000, 2_000_000][..], "0x00000a"),
        ("se", &[3_000_000], "0x000012"),
        ("wf", &[3_000_000], "0x000011"),
    ];
    for (port, (style, expected, vector)) in (5004..).zip(styles) {
        for (to, family) in [(bed.to(port), "ip"), (bed.to6(port), "ipv6")] {
            let receiver = bed
                .receiver
                .accept(&format!("--proto udp --port {port} --style {style}"));
            let senders = [1, 2].map(|n| {
                bed.sender.reserve(&format!(
                    "--rsvp --proto udp --to {to} --from :{n} --rate {n}M"
                ))
            });
            receiver.wait_for("confirmed").unwrap();
            (0..4).for_each(|hop| wait_for_rates(bed.egress(hop).0, expected));
            assert!(
                capture.count(&format!(
                    "{family} && rsvp.msg == 2 && rsvp.style.style == {vector}"
                )) > 0,
                "{style} {family}"
            );
            senders[1].stop().unwrap();
            (0..4).for_each(|hop| wait_for_rates(bed.egress(hop).0, &[1_000_000]));
            receiver.stop().unwrap();
            (0..4).for_each(|hop| wait_for_rates(bed.egress(hop).0, &[]));
        }
    }
    let _held = ask(&bed, 6000, "--rate 1M");
    capture.wait_for("rsvp.msg == 15");
    assert_eq!(
        capture.count("ipv6 && rsvp.msg == 1 && !(ipv6.opt.router_alert == 1)"),
        0
    );
    assert_well_formed(&mut capture);
    bed.routers[1]
        .qos("status")
        .finish()
        .says("path  10.0.1.1:* sends 1 Mbit/s")
        .says("resv  FF")
        .says("NEIGHBOUR");
}

#[test]
fn receivers_on_a_bridge_are_merged_into_one_multicast_reservation() {
    for group in ["239.1.2.3", "ff0e::123"] {
        let bed = Bed::new(3, 0);
        let (last, others) = (
            &bed.routers[2],
            ["second", "third"].map(|name| bed.lab.host(name).unwrap()),
        );
        let lan = bed.lab.lan(&[last, &others[0], &others[1]]).unwrap();
        bed.lab
            .switch(&lan[0])
            .unwrap()
            .shell("ip link set br0 type bridge mcast_snooping 0");
        let mut capture = Capture::start(last, "eth2");
        let mut daemons = vec![
            bed.sender.manager(Engine::Kernel, "eth0", LINK),
            bed.sender.rsvpd(""),
        ];
        for (router, out) in bed.routers.iter().zip(["eth1", "eth1", "eth2"]) {
            daemons.push(router.manager(Engine::Kernel, out, LINK));
            daemons.push(rsvpd(
                router,
                &format!("[[multicast-route]]\ngroup = '{group}'\nfrom = 'eth0'\nto = ['{out}']"),
            ));
        }
        daemons.extend(others.iter().map(|host| host.rsvpd("")));
        let accept = |at: usize| {
            others[at].accept(&format!(
                "--proto udp --port 5004 --group {group} --interface eth0 --rate {}M",
                at + 1
            ))
        };
        let receivers = [0, 1].map(accept);
        let to = std::net::SocketAddr::new(group.parse().unwrap(), 5004);
        let _sender = bed.sender.reserve(&format!(
            "--rsvp --proto udp --to {to} --interface eth0 --rate 2M"
        ));
        receivers
            .iter()
            .for_each(|receiver| drop(receiver.wait_for("confirmed").unwrap()));
        (0..4).for_each(|hop| wait_for_rates(bed.egress(hop).0, &[2_000_000]));
        receivers[1].stop().unwrap();
        (0..4).for_each(|hop| wait_for_rates(bed.egress(hop).0, &[1_000_000]));
        assert_well_formed(&mut capture);
    }
}

#[test]
fn a_reservation_follows_a_route_change_without_waiting_for_a_refresh() {
    let bed = Bed::new(3, 0);
    let [first, middle, last] = &bed.routers[..] else {
        unreachable!()
    };
    let [_, shortcut] = bed.lab.link(first, last).unwrap();
    let _managers = [
        (&bed.sender, "eth0"),
        (first, "eth1 --interface eth2"),
        (middle, "eth1"),
        (last, "eth1"),
    ]
    .map(|(host, names)| host.manager_with(&format!("--interface {names} --bandwidth 20M")));
    let mut capture = Capture::start(last, "eth2");
    let first = first.clone();
    let bed = bed.with_rsvp("--refresh 600s");
    let _held = ask(&bed, 5004, "--rate 1M");
    assert_eq!(first.reservations()[0]["interface"], "eth1");
    first.route(bed.destination(), &shortcut).unwrap();
    first.wait_for_status("the move", |status| {
        status["reservations"][0]["interface"] == "eth2"
    });
    bed.routers[1].wait_for_status("the old route to clear", |status| {
        status["rsvp"]["sessions"][0].is_null()
    });
    for (hop, expected) in [1, 1, 0, 1].into_iter().enumerate() {
        bed.egress(hop).0.wait_for_reservations(expected);
    }
    assert_well_formed(&mut capture);
}

#[test]
fn a_receiver_asks_for_a_delay_and_gets_it_or_the_lowest_possible() {
    let bed = Bed::new(1, 1).managed(Engine::User).with_rsvp("");
    let receiver = bed.receiver.accept("--proto udp --port 5004 --delay 40ms");
    let _sender = bed.sender.reserve(&format!(
        "--rsvp --proto udp --to {} --rate 1M",
        bed.to(5004)
    ));
    receiver.wait_for("delay bound 40 ms").unwrap();
    let adspec = &bed.receiver.status()["rsvp"]["sessions"][0]["paths"][0]["adspec"];
    let sum = |term| {
        (0..2)
            .map(|hop| {
                bed.egress(hop).0.status()["interfaces"][0]["error_terms"][term]
                    .as_u64()
                    .unwrap()
            })
            .sum::<u64>()
    };
    assert_eq!(
        [&adspec["total"]["c_bytes"], &adspec["total"]["d_us"]],
        [sum("c_bytes"), sum("d_us")]
    );
    assert_eq!(
        [&adspec["hops"], &adspec["mtu"], &adspec["bandwidth_bps"]],
        [2, 1500, LINK.bps()]
    );
    // R = (b + C) / (delay − D)
    let expected = Rate::from_bps((12_500 + sum("c_bytes")) * 8_000_000 / (40_000 - sum("d_us")));
    assert_rate(
        "R",
        Rate::from_bps(rates(&bed.routers[0])[0]),
        expected,
        1.0,
        1.001,
    );
    bed.receiver
        .qos("accept --proto udp --port 5004 --delay 1ms --exit-on-refusal")
        .finish()
        .exits(3)
        .says("the lowest possible is");
}

#[test]
fn a_router_without_rsvp_is_detected_and_crossed() {
    let bed = Bed::new(1, 0);
    let _daemons = [
        bed.sender.manager(Engine::Kernel, "eth0", LINK),
        bed.sender.rsvpd(""),
        bed.receiver.rsvpd(""),
    ];
    for interfaces in [None, Some("interfaces = []")] {
        let _deaf = interfaces.map(|config| rsvpd(&bed.routers[0], config));
        let held = ask(&bed, 5004, "--rate 1M");
        let path = &bed.receiver.status()["rsvp"]["sessions"][0]["paths"][0];
        assert!(
            path["non_rsvp_hop"] == true
                && path["adspec"]["broken"] == true
                && path["previous_hop"] == "10.0.1.1",
            "{path}"
        );
        assert!(!held[1].stdout().contains("delay bound"));
        drop(held);
        bed.receiver
            .wait_for_status("the tear", |status| status["rsvp"]["sessions"][0].is_null());
    }
}

#[test]
fn signed_messages_cross_three_routers_and_a_key_can_be_changed() {
    let bed = Bed::new(3, 0).managed(Engine::Kernel);
    let hosts: Vec<_> = [&bed.sender]
        .into_iter()
        .chain(&bed.routers)
        .chain([&bed.receiver])
        .collect();
    let key = |id, algorithm, extra| {
        let table = |name| {
            format!(
                "[[key]]\nid = {id}\ninterface = '{name}'\nalgorithm = '{algorithm}'\nsecret = 'secret {id}'\n{extra}\n"
            )
        };
        table("eth0") + &table("eth1")
    };
    let (old, new) = (key(1, "hmac-md5", ""), |extra| {
        key(2, "hmac-sha-256", extra)
    });
    let config = |keys: &str| format!("refresh = '500ms'\n{keys}");
    let mut capture = Capture::start(&bed.routers[1], "eth0");
    let daemons: Vec<_> = hosts
        .iter()
        .map(|host| rsvpd(host, &config(&old)))
        .collect();
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    for keys in [
        old.clone() + &new("send-from = 2999-01-01"),
        old.clone() + &new("send-from = 2020-01-01"),
        new(""),
    ] {
        for (host, daemon) in hosts.iter().zip(&daemons) {
            host.file("rsvpd.toml", &config(&keys));
            daemon.signal(Signal::SIGHUP);
            daemon.wait_for("reloaded").unwrap();
        }
    }
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(sender.stdout().lines().count(), 1);
    assert_eq!(
        capture.count("rsvp && rsvp.msg != 25 && !rsvp.integrity"),
        0
    );
    for id in [1, 2] {
        assert!(
            capture.count(&format!(
                "rsvp.integrity.key_identifier == 00:00:00:00:00:0{id}"
            )) > 0
        );
    }
    assert!(capture.count("rsvp.msg == 26") > 0);
    assert_well_formed(&mut capture);

    // Python's HMAC agrees with ours.
    let packets = capture.tshark(&["-Y", "rsvp.msg == 2", "-T", "json", "-x"]);
    let raw =
        &serde_json::from_str::<Value>(&packets).unwrap()[0]["_source"]["layers"]["rsvp_raw"][0];
    let script = "import hmac,sys; m=bytes.fromhex(sys.argv[1]); \
                  assert m[28:44]==hmac.digest(b'secret 1',m[:2]+bytes(2)+m[4:28]+bytes(16)+m[44:],'md5')";
    bed.sender
        .command("python3")
        .word("-c")
        .word(script)
        .word(raw.as_str().unwrap())
        .finish()
        .exits(0);

    bed.receiver.file(
        "rsvpd.toml",
        &config(&new("").replace("secret 2", "another")),
    );
    daemons[4].signal(Signal::SIGHUP);
    sender.wait_for("lost").unwrap();
    bed.receiver
        .qos("status")
        .finish()
        .says("signature is wrong");
}

#[test]
fn a_reservation_comes_back_after_any_daemon_is_killed() {
    let bed = Bed::new(1, 1)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 300ms");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let mut again = Vec::new();
    for (hop, manager) in bed.managers.iter().enumerate() {
        manager.kill().unwrap();
        sender.wait_for("lost").unwrap();
        again.push(
            bed.egress(hop)
                .0
                .manager(Engine::Kernel, bed.egress(hop).1, LINK),
        );
        sender.wait_for("reserved 1").unwrap();
    }
    for (host, daemon) in [&bed.sender, &bed.routers[0], &bed.receiver]
        .into_iter()
        .zip(&bed.rsvpds)
    {
        daemon.kill().unwrap();
        again.push(host.serve(Daemon::Rsvpd, host.rsvpd_command("--refresh 300ms")));
        host.wait_for_status("its state", |status| {
            status["rsvp"]["sessions"][0]["requests"][0]["rate_bps"] == 1_000_000
        });
        (0..2).for_each(|hop| drop(bed.egress(hop).0.wait_for_reservations(1)));
    }
}
