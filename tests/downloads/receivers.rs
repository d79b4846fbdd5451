//! Telling whose an arriving packet is: a program's, a user's, or a host's behind NAT.

use std::{net::SocketAddr, process::Command, thread::sleep};

use super::manager;
use crate::harness::*;

const LIMIT: Rate = Rate::from_mbit(4);
const SHORT: Duration = Duration::from_millis(300);

/// What iperf3 receives from the bed's sender, as `runner` runs it.
fn download(bed: &Bed, runner: Command, port: u16, args: &str) -> Value {
    let _server = Iperf::server(&bed.sender, port);
    let client = format!(
        "-- iperf3 --json -t 4 -O 1 -c {} -p {port} {args}",
        bed.source().v4
    );
    runner.words(&client).finish().exits(0).json()["end"].take()
}

fn rate(sum: &Value) -> Rate {
    Rate::from_bps(sum["bits_per_second"].as_f64().unwrap() as u64)
}

fn counted(host: &Host) -> u64 {
    host.reservations()[0]["counters"]["sent_packets"]
        .as_u64()
        .unwrap()
}

fn a_programs_download_is_held_to_its_rate_and_nobody_elses(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, engine);
    let other = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 1).unwrap();
    let runner = bed.receiver.qos("run --download 4mbit");
    let (end, others) = other.during(|| download(&bed, runner, 5201, "-R -C cubic"));
    assert_rate("the program", rate(&end["sum_received"]), LIMIT, 0.9, 1.0);
    assert!(others > Rate::from_mbit(11), "{others}");
}

/// An ordinary user has no cgroup here, so the program is known by the tags of its sockets.
fn an_ordinary_user_limits_both_directions(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, engine);
    let run = |spec: &str| bed.receiver.qos_as(NOBODY, &format!("run {spec}"));
    let end = download(&bed, run("--download 4mbit"), 5201, "-R");
    assert_rate("alone", rate(&end["sum_received"]), LIMIT, 0.85, 1.03);
    let end = download(&bed, run("--download 4mbit --limit 2mbit"), 5202, "--bidir");
    assert_rate("up", rate(&end["sum_received"]), LIMIT, 0.4, 0.52);
    assert_rate(
        "down",
        rate(&end["sum_received_bidir_reverse"]),
        LIMIT,
        0.85,
        1.03,
    );
}

#[test]
fn the_answers_to_a_programs_datagram_are_limited_from_the_first() {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, Engine::Kernel);
    for (address, family) in [(bed.source().v4, ""), (bed.source().v6, "6")] {
        let server = SocketAddr::new(address, 4433);
        let socket = bed.sender.udp(&server.to_string());
        // With no shim, as a static program would have.
        let client =
            format!("echo hello | env -u LD_PRELOAD socat -t 60 - UDP{family}:{server} >/dev/null");
        let runner = bed
            .receiver
            .qos("run --download 4mbit -- sh -c")
            .word(client)
            .start();
        let (_, peer) = socket.recv_from(&mut [0; 16]).unwrap();
        let sent = Stream::voice().lasting(SHORT).send(&socket, peer).unwrap();
        wait_until("all to be counted", || counted(&bed.receiver) == sent);
        drop(runner);
        bed.receiver.wait_for_reservations(0);
    }
}

#[test]
fn a_user_may_name_only_a_port_of_their_own() {
    let bed = Bed::new(0, 0);
    let host = &bed.receiver;
    let _manager = manager(host, Engine::Kernel);
    let reserve = || {
        host.qos_as(
            NOBODY,
            "reserve --incoming --proto udp --to :5004 --rate 400k",
        )
    };
    assert!(
        reserve()
            .finish()
            .stderr
            .contains("has no socket that receives")
    );

    let socket = act_as(host, NOBODY, || {
        std::net::UdpSocket::bind("0.0.0.0:5004").unwrap()
    });
    let held = reserve().start();
    held.wait_for("reserved").unwrap();
    let sink = Sink::on(socket).unwrap();
    let sent = Stream::voice()
        .lasting(SHORT)
        .send(&bed.sender.udp("0.0.0.0:0"), bed.to(5004));
    let trace = sink.finish(sent.unwrap()).unwrap();
    // The first packets show whose the flow is.
    assert!(
        (trace.sent - 3..trace.sent).contains(&counted(host)),
        "{trace:?}"
    );

    let by_pid = format!("reserve --incoming --pid {} --rate 1M", held.pid());
    assert!(
        host.qos(&by_pid)
            .finish()
            .exits(3)
            .stderr
            .contains("qos run --download")
    );
}

#[test]
fn a_flow_that_cannot_arrive_is_refused_with_its_mend() {
    let bed = Bed::new(1, 0);
    let host = &bed.receiver;
    let refusal = |flow: &str| {
        let reserve = host.qos(&format!("reserve --proto udp {flow} --rate 1M"));
        reserve.finish().exits(3).stderr
    };
    let first = manager(host, Engine::Kernel);
    let far = bed.source().v4;
    assert!(refusal(&format!("--incoming --to {far}")).contains("--to is this side"));
    assert!(refusal(&format!("--to {}", bed.to(5004))).contains("add --incoming"));
    drop(first);

    for (kind, flow) in [("bridge", "--incoming --to"), ("macvlan", "--from")] {
        let parent = if kind == "macvlan" { "link eth0" } else { "" };
        host.shell(&format!(
            "ip link add shared up {parent} type {kind}; ip address add 10.7.0.1/24 dev shared"
        ));
        if kind == "bridge" {
            host.shell(
                "ip link add port up master shared type veth peer name peer; ip link set peer up",
            );
        }
        let _manager = host.manager_with("--interface shared --bandwidth 9M --download 9M");
        assert!(refusal(&format!("{flow} 10.7.0.2")).contains("is beside this host"));
        host.reserve(&format!("--proto udp {flow} 10.7.0.1 --rate 1M"));
        host.shell("ip link del shared");
    }
}

/// A router that hides the bed's receiver, and forwards its own port 6000 to that host's 5004.
fn behind_nat(engine: Engine) -> (Bed, Process) {
    let bed = Bed::new(1, 0);
    bed.routers[0].shell(&format!(
        "nft 'add table inet nat; \
         add chain inet nat out {{ type nat hook postrouting priority 100; }}; \
         add rule inet nat out oifname eth0 masquerade random; \
         add chain inet nat in {{ type nat hook prerouting priority -100; }}; \
         add rule inet nat in udp dport 6000 dnat ip to {}'",
        bed.to(5004)
    ));
    let manager = manager(&bed.routers[0], engine);
    (bed, manager)
}

/// Sends a short call in answer to a datagram from `inside`, and returns what arrived.
fn answer(bed: &Bed, inside: SocketAddr) -> Trace {
    let outside = if inside.is_ipv4() {
        bed.source().v4
    } else {
        bed.source().v6
    };
    let server = bed.sender.udp(&SocketAddr::new(outside, 0).to_string());
    let client = bed.receiver.udp(&inside.to_string());
    client
        .send_to(b"hello", server.local_addr().unwrap())
        .unwrap();
    let (_, translated) = server.recv_from(&mut [0; 16]).unwrap();
    assert_ne!(translated.ip(), inside.ip());
    let sink = Sink::on(client).unwrap();
    let sent = Stream::voice().lasting(SHORT).send(&server, translated);
    sink.finish(sent.unwrap()).unwrap()
}

fn a_host_behind_nat_is_known_by_its_inside_address(engine: Engine) {
    let (bed, _manager) = behind_nat(engine);
    let router = &bed.routers[0];
    for inside in [bed.to(5004), bed.to6(5004)] {
        let held = router.reserve(&format!("--incoming --proto udp --to {inside} --rate 400k"));
        let trace = answer(&bed, inside);
        assert_eq!((trace.lost(), counted(router)), (0, trace.sent));
        answer(&bed, SocketAddr::new(inside.ip(), 5005));
        assert_eq!(counted(router), trace.sent);
        assert!(router.shell("nft list ruleset").contains("_flows"));
        drop(held);
        router.wait_for_reservations(0);
    }
}

#[test]
fn a_forwarded_port_and_a_namespace_are_followed_through_a_new_reservation() {
    let (bed, _manager) = behind_nat(Engine::Kernel);
    let router = &bed.routers[0];
    let resident = bed.receiver.command("sleep").word("60").start();
    let sender = bed.sender.udp("0.0.0.0:0");
    let public = SocketAddr::new(bed.hops[0][1].v4, 6000);
    let namespace = format!("--netns /proc/{}/ns/net", resident.pid());
    // One flow throughout, which each reservation has to take from the last.
    for whose in [format!("--proto udp --to {}", bed.to(5004)), namespace] {
        let held = router.reserve(&format!("--incoming {whose} --rate 400k"));
        let sent = Stream::voice()
            .lasting(SHORT)
            .send(&sender, public)
            .unwrap();
        sleep(SHORT);
        assert!((sent - 3..=sent + 1).contains(&counted(router)), "{whose}");
        drop(held);
        router.wait_for_reservations(0);
    }
}

#[test]
fn connection_tracking_is_left_off_where_nobody_uses_it() {
    let bed = Bed::new(1, 0);
    let router = &bed.routers[0];
    let _manager = manager(router, Engine::Kernel);
    let _held = router.reserve(&format!(
        "--incoming --proto udp --to {} --rate 1M",
        bed.to(5004)
    ));
    // These are fragmented, and only the first fragment has the port.
    let stream = Stream {
        size: 4000,
        ..Stream::new(Rate::from_kbit(800)).lasting(SHORT)
    };
    let trace = stream
        .run(&bed.sender, &bed.receiver, bed.to(5004))
        .unwrap();
    assert_eq!(counted(router), 3 * trace.sent);
    assert!(!router.shell("nft list ruleset").contains("ct status"));
}

on_both_engines!(
    a_programs_download_is_held_to_its_rate_and_nobody_elses,
    an_ordinary_user_limits_both_directions,
    a_host_behind_nat_is_known_by_its_inside_address,
);
