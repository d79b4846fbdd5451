//! The lab itself: the other tests mean nothing unless its bottleneck is one.

use std::{net::SocketAddr, path::Path};

use crate::harness::*;

#[test]
fn three_routers_forward_both_families_both_ways() {
    let net = Chain::new(3, None).unwrap();
    let mut capture = Capture::start(&net.receiver, "eth0");
    let stream = Stream::voice().lasting(Duration::from_millis(100));
    let mut sent = 0;
    for to in [net.to(9000), net.to6(9000)] {
        let trace = stream.run(&net.sender, &net.receiver, to).unwrap();
        assert_eq!(trace.lost(), 0, "to {to}");
        sent += trace.arrivals.len();
    }
    for back in [net.source().v4, net.source().v6] {
        let trace = stream.run(&net.receiver, &net.sender, SocketAddr::new(back, 9001));
        assert_eq!(trace.unwrap().lost(), 0, "to {back}");
    }
    let three_hops = "udp.dstport == 9000 && (ip.ttl == 61 || ipv6.hlim == 61)";
    assert!(sent > 0);
    assert_eq!(capture.count(three_hops), sent);
}

#[test]
fn a_flood_fills_the_wire_and_its_queue() {
    let bed = Bed::new(0, 0);
    let flood = Iperf::start(
        &bed.sender,
        &bed.receiver,
        bed.to(5201),
        "-t 30 -P 4 -C cubic",
    );
    let probe = || Stream::voice().run(&bed.sender, &bed.receiver, bed.to(9000));
    let (trace, goodput) = flood.warmed_up().during(|| probe().unwrap());
    assert!(
        trace.median_delay() > Duration::from_millis(60),
        "{trace:?}"
    );
    assert_rate("the flood", goodput, LINK, 0.7, 1.1);
}

#[test]
fn a_wire_drops_what_it_cannot_carry_and_never_holds_the_sender_back() {
    let bed = Bed::new(0, 0);
    let stream = Stream::new(LINK.scale(2, 1)).lasting(Duration::from_secs(1));
    let trace = stream
        .run(&bed.sender, &bed.receiver, bed.to(9000))
        .unwrap();
    assert!(trace.loss() > 0.25, "{trace:?}");
}

#[test]
fn a_lan_can_be_cut_and_mended() {
    let lab = Lab::new().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| lab.host(name).unwrap());
    let ports = lab.lan(&[&a, &b, &c]).unwrap();
    let stream = Stream::voice().lasting(Duration::from_millis(50));
    let loss = |port| {
        stream
            .run(&a, &c, (ports[2].v6, port).into())
            .unwrap()
            .loss()
    };
    assert_eq!(loss(9000), 0.0);
    lab.set_cut(&ports[0], true).unwrap();
    assert_eq!(loss(9001), 1.0);
    lab.set_cut(&ports[0], false).unwrap();
    assert_eq!(loss(9002), 0.0);
}

#[test]
fn a_program_outlives_the_thread_that_started_it_but_not_its_handle() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let script = "id -u; sleep 0.2; echo alive; sleep 60";
    let process = host.run(|| {
        host.command_as(NOBODY, "sh")
            .word("-c")
            .word(script)
            .start()
    });
    process.wait_for("65534").unwrap();
    process.wait_for("alive").unwrap();
    let entry = format!("/proc/{}", process.pid());
    drop(process);
    assert!(!Path::new(&entry).exists());
}

#[test]
fn a_new_port_hears_its_neighbours_at_once() {
    for _ in 0..100 {
        let lab = Lab::new().unwrap();
        let [a, b] = ["a", "b"].map(|name| lab.host(name).unwrap());
        lab.lan(&[&a, &b]).unwrap();
        let groups = b.run(|| std::fs::read_to_string("/proc/thread-self/net/igmp6").unwrap());
        // The solicited-node group of fd00:1::2.
        assert!(
            groups.contains("ff0200000000000000000001ff000002"),
            "{groups}"
        );
    }
}
