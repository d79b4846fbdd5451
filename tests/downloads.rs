//! Scheduling what arrives.

mod receivers;

use std::{net::SocketAddr, thread::sleep, time::Instant};

use crate::harness::*;

/// Nine tenths of the line, which is 5% faster than [`LINK`].
const DOWNLOAD: Rate = Rate::from_kbit(18_900);

/// Manages both directions of `eth0`, which faces the sender.
fn manager(host: &Host, engine: Engine) -> Process {
    host.configured(&format!(
        "version = 1\n[access]\nusers = ['{NOBODY}']\n[[interface]]\nname = 'eth0'\n\
         bandwidth = '20mbit'\ndownload = '18900kbit'\nengine = '{engine}'\n"
    ))
}

fn downloads(bed: &Bed) -> Flood {
    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 4).unwrap();
    flood.wait_for(Bytes::new(4 << 20)).unwrap();
    flood
}

fn an_incoming_call_passes_four_downloads(engine: Engine) {
    let bed = Bed::new(0, 0);
    let call = |to| Stream::voice().run(&bed.sender, &bed.receiver, to).unwrap();
    let unprotected = {
        let _flood = downloads(&bed);
        call(bed.to(5004)).median_delay()
    };

    let _manager = manager(&bed.receiver, engine);
    let _held = bed
        .receiver
        .reserve("--incoming --proto udp --to :5004 --rate 400k");
    // Neighbour discovery is over before anything is measured.
    call(bed.to6(9));
    let flood = downloads(&bed);
    let (traces, goodput) = flood.during(|| [bed.to(5004), bed.to6(5004)].map(call));
    for trace in &traces {
        assert_eq!(trace.lost(), 0);
        assert!(
            20 * trace.median_delay() < unprotected,
            "{trace:?}, against {unprotected:?}"
        );
    }
    assert_rate("the downloads", goodput, LINK.scale(105, 100), 0.75, 0.9);

    let status = bed.receiver.status();
    let reservation = &status["reservations"][0];
    assert_eq!(reservation["direction"], "in");
    assert_eq!(reservation["health"], "kept");
    assert_eq!(
        reservation["counters"]["sent_packets"],
        traces[0].sent + traces[1].sent
    );
    assert_eq!(status["interfaces"].as_array().unwrap().len(), 1);
}

/// The machine's own congestion control, which is often BBR, and not cubic.
fn downloads_waste_little_of_the_line(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, engine);
    let transfer = Iperf::start(&bed.sender, &bed.receiver, bed.to(5201), "-t 60 -P 4").warmed_up();
    let best_effort = || {
        let queues = bed.receiver.status()["interfaces"][0]["download"]["queues"].take();
        let counters = &queues.as_array().unwrap().last().unwrap()["counters"];
        ["sent_packets", "dropped_packets"].map(|key| counters[key].as_u64().unwrap())
    };
    sleep(Duration::from_secs(2));
    let [sent_before, dropped_before] = best_effort();
    transfer.during(|| sleep(Duration::from_secs(4)));
    let [sent, dropped] = best_effort();
    let lost = (dropped - dropped_before) as f64 / (sent - sent_before) as f64;
    assert!(lost < 0.05, "{lost}");
}

fn a_flood_that_ignores_drops_breaks_the_promise_aloud(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, engine);
    let held = bed
        .receiver
        .reserve("--incoming --proto udp --to :5004 --rate 400k");
    let udp =
        |port, rate| Flood::udp(&bed.sender, &bed.receiver, bed.to(port), rate, 1000).unwrap();
    let _call = udp(5004, Rate::from_kbit(200));
    let flood = udp(5001, DOWNLOAD.scale(3, 2));
    assert!(
        held.wait_for("broken")
            .unwrap()
            .contains("above the download rate")
    );
    drop(flood);
    (bed.receiver).wait_for_status("it to be kept", |status| {
        status["reservations"][0]["health"] == "kept"
    });
}

fn traffic_flows_whatever_becomes_of_the_manager_or_its_ifb(engine: Engine) {
    let bed = Bed::new(0, 0);
    let host = &bed.receiver;
    let state = || host.shell("tc qdisc show; ip -brief link; nft list ruleset");
    let before = state();
    let both_ways = |what: &str| {
        let client = host.udp("0.0.0.0:0");
        let server = bed.sender.udp(&format!("{}:0", bed.source().v4));
        for socket in [&client, &server] {
            socket
                .set_read_timeout(Some(Duration::from_millis(100)))
                .unwrap();
        }
        let start = Instant::now();
        wait_until(what, || {
            client
                .send_to(b"ping", server.local_addr().unwrap())
                .unwrap();
            let answered = server
                .recv_from(&mut [0; 4])
                .and_then(|(_, peer)| server.send_to(b"pong", peer));
            answered.is_ok() && client.recv(&mut [0; 4]).is_ok()
        });
        assert!(start.elapsed() < Duration::from_secs(2), "{what}");
    };
    let first = manager(host, engine);
    let ifb = format!("qos{}in", host.index("eth0").unwrap());
    for harm in [
        format!("ip link set {ifb} down"),
        format!("ip link del {ifb}"),
    ] {
        host.shell(&harm);
        both_ways(&harm);
        wait_until("a new IFB", || host.shell("ip link show up").contains(&ifb));
    }
    first.signal(Signal::SIGSTOP);
    both_ways("a stopped manager");
    first.kill().unwrap();
    both_ways("a killed manager");

    // The next one clears up, even if it manages no downloads.
    host.manager(engine, "eth0", LINK).stop().unwrap();
    assert_eq!(state(), before);
}

fn a_firewall_on_the_ingress_hook_still_applies(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = manager(&bed.receiver, engine);
    bed.receiver.shell(
        "nft 'add table netdev wall; \
         add chain netdev wall in { type filter hook ingress device eth0 priority 500; }; \
         add rule netdev wall in udp dport 7000 drop'",
    );
    let stream = Stream::voice().lasting(Duration::from_millis(200));
    let arrivals = |port| {
        stream
            .run(&bed.sender, &bed.receiver, bed.to(port))
            .unwrap()
            .arrivals
    };
    assert!(!arrivals(7001).is_empty());
    assert!(arrivals(7000).is_empty());
}

fn a_link_with_no_ethernet_is_scheduled_too(engine: Engine) {
    let chain = Chain::new(0, None).unwrap();
    let end = |host: &Host, peer: SocketAddr, address: &str| {
        let ends =
            format!("UDP-DATAGRAM:{peer},bind=:9000 TUN:{address}/24,tun-name=tun0,up,iff-no-pi");
        let relay = host.command("socat").words(&ends).start();
        wait_until("the tunnel", || host.shell("ip route").contains("tun0"));
        relay
    };
    let _near = end(&chain.sender, chain.to(9000), "10.8.0.1");
    let _far = end(
        &chain.receiver,
        (chain.source().v4, 9000).into(),
        "10.8.0.2",
    );
    let host = &chain.receiver;
    let _manager = host.manager_with(&format!(
        "--interface tun0 --bandwidth 20mbit --download 5mbit --engine {engine}"
    ));
    let _held = host.reserve("--incoming --proto udp --to :5004 --rate 400k");
    let to = |port| SocketAddr::from(([10, 8, 0, 2], port));
    let flood = Flood::tcp(&chain.sender, host, to(5001), 2).unwrap();
    flood.wait_for(Bytes::new(1 << 20)).unwrap();
    let (trace, goodput) =
        flood.during(|| Stream::voice().run(&chain.sender, host, to(5004)).unwrap());
    assert_rate("TCP", goodput, Rate::from_mbit(5), 0.7, 1.0);
    assert_eq!(
        host.reservations()[0]["counters"]["sent_packets"],
        trace.arrivals.len()
    );
    assert!(trace.loss() < 0.05, "{trace:?}");
}

#[test]
fn downloads_come_and_go_with_a_reload() {
    let bed = Bed::new(0, 0);
    let host = &bed.receiver;
    let uplink = "version = 1\n[[interface]]\nname = 'eth0'\nbandwidth = '20mbit'\n";
    let manager = host.configured(uplink);
    for request in [
        "reserve --incoming --proto udp --to :5004 --rate 1M",
        "run --download 1M -- true",
    ] {
        assert!(
            host.qos(request)
                .finish()
                .exits(3)
                .stderr
                .contains("--download")
        );
    }
    let flood = Flood::tcp(&bed.sender, host, bed.to(5001), 1).unwrap();
    let goodput = || {
        sleep(Duration::from_secs(1));
        flood.during(|| sleep(Duration::from_secs(2))).1
    };
    host.reload(&manager, &format!("{uplink}download = '5mbit'\n"))
        .unwrap();
    assert_rate("managed", goodput(), Rate::from_mbit(5), 0.7, 1.1);
    host.reload(&manager, uplink).unwrap();
    assert_rate("unmanaged", goodput(), LINK, 0.7, 1.1);
    assert!(!host.shell("ip link").contains("qos"));
}

on_both_engines!(
    an_incoming_call_passes_four_downloads,
    downloads_waste_little_of_the_line,
    a_flood_that_ignores_drops_breaks_the_promise_aloud,
    traffic_flows_whatever_becomes_of_the_manager_or_its_ifb,
    a_firewall_on_the_ingress_hook_still_applies,
    a_link_with_no_ethernet_is_scheduled_too,
);
