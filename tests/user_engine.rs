//! What only the user engine has to get right.

use std::thread;

use crate::harness::*;

#[test]
fn traffic_flows_again_within_two_seconds_of_a_kill_or_a_hang() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let bed = Bed::pair(Engine::User);
        let stream = |millis| {
            Stream::voice().lasting(Duration::from_millis(millis)).run(
                &bed.sender,
                &bed.receiver,
                bed.to(9000),
            )
        };
        assert_eq!(stream(100).unwrap().lost(), 0);
        bed.managers[0].signal(signal);
        let trace = stream(3000).unwrap();
        // Each packet is 5 ms of the outage.
        assert!(
            trace.lost() < 400 && trace.arrivals.last().unwrap().sequence == trace.sent - 1,
            "{signal}: {trace:?}"
        );
        if signal == Signal::SIGSTOP {
            bed.managers[0].signal(Signal::SIGCONT);
            let sent = || {
                bed.sender.status()["interfaces"][0]["queues"][3]["counters"]["sent_packets"]
                    .as_u64()
                    .unwrap()
            };
            wait_until("the manager to take over again", || {
                let before = sent();
                stream(100).is_ok() && sent() >= before + 10
            });
        }
    }
}

#[test]
fn an_unpaced_flood_of_small_packets_costs_a_guaranteed_flow_nothing() {
    let bed = Bed::pair(Engine::User);
    let _held = [9000, 9001].map(|port| {
        bed.sender
            .reserve(&format!("--proto udp --to {} --rate 400k", bed.to(port)))
    });
    // In best effort, and in another session.
    for (port, loser) in [(9, "/interfaces/0/queues/3"), (9001, "/reservations/1")] {
        let flood = Flood::udp(&bed.sender, &bed.receiver, bed.to(port), Rate::MAX, 64).unwrap();
        let trace = Stream::voice()
            .run(&bed.sender, &bed.receiver, bed.to(9000))
            .unwrap();
        drop(flood);
        assert_eq!(trace.lost(), 0, "{trace:?}");
        assert!(
            bed.sender.status().pointer(loser).unwrap()["counters"]["dropped_packets"].as_u64()
                > Some(1000)
        );
    }
    let counters = &bed.sender.reservations()[0]["counters"];
    assert!(
        counters["sent_packets"] == counters["conformant_packets"]
            && counters["delay_p99_us"].is_u64(),
        "{counters}"
    );
}

/// Its quota is a whole number of the batches that the manager reads.
#[test]
fn a_session_that_used_up_its_quota_at_the_intake_gets_it_back() {
    let bed = Bed::pair(Engine::User);
    let _held = bed
        .sender
        .reserve("--proto udp --to :9000 --rate 2M --service controlled-load");
    let (socket, voice) = (
        bed.sender.udp("0.0.0.0:0"),
        Stream::voice().lasting(Duration::from_millis(200)),
    );
    // With no IPv6 and no neighbour to find, no other packet comes between.
    bed.sender
        .sysctl("ipv6/conf/eth0/disable_ipv6", "1")
        .unwrap();
    voice.run(&bed.sender, &bed.receiver, bed.to(9000)).unwrap();
    bed.managers[0].signal(Signal::SIGSTOP);
    thread::sleep(Duration::from_millis(50));
    for _ in 0..600 {
        socket.send_to(&[], bed.to(9000)).unwrap();
    }
    bed.managers[0].signal(Signal::SIGCONT);
    let sent = || {
        bed.sender.reservations()[0]["counters"]["sent_packets"]
            .as_u64()
            .unwrap()
    };
    wait_until("the burst to leave", || sent() > 400);
    let before = sent();
    let trace = voice.run(&bed.sender, &bed.receiver, bed.to(9000)).unwrap();
    assert!(
        trace.lost() == 0 && sent() >= before + trace.sent,
        "{trace:?}"
    );
}

#[test]
fn each_queue_marks_its_packets() {
    let bed = Bed::new(0, 0);
    let config = "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\nengine = 'user'\n\
                  guaranteed.dscp = 46\ncontrolled-load.dscp = 34\nbest-effort.dscp = 8";
    let _manager = bed
        .sender
        .manager_with(&format!("--config {}", bed.sender.file("qos.toml", config)));
    let _held = [(1, "guaranteed"), (2, "controlled-load")].map(|(port, service)| {
        bed.sender.reserve(&format!(
            "--proto udp --to :{port} --rate 100k --service {service}"
        ))
    });
    let mut capture = Capture::start(&bed.receiver, "eth0");
    for to in [1, 2, 3]
        .into_iter()
        .flat_map(|port| [bed.to(port), bed.to6(port)])
    {
        let trace = Stream::voice()
            .lasting(Duration::from_millis(if to.port() == 2 { 500 } else { 30 }))
            .run(&bed.sender, &bed.receiver, to);
        assert_eq!(trace.unwrap().lost(), 0);
    }
    let mut seen: Vec<_> = capture
        .fields(
            "udp",
            &["udp.dstport", "ip.dsfield.dscp", "ipv6.tclass.dscp"],
        )
        .iter()
        .map(|row| row.join("/"))
        .collect();
    seen.sort();
    seen.dedup();
    assert_eq!(
        seen,
        [
            "1//46", "1/46/", "2//34", "2//8", "2/34/", "2/8/", "3//8", "3/8/"
        ]
    );
    assert!(bed.sender.reservations()[1]["counters"]["demoted_packets"].as_u64() > Some(0));
}

#[test]
fn best_effort_keeps_its_own_delay_down() {
    let bed = Bed::new(1, 1).managed(Engine::User);
    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 4).unwrap();
    flood.wait_for(Bytes::new(4_000_000)).unwrap();
    let trace = Stream::voice()
        .run(&bed.sender, &bed.receiver, bed.to(9000))
        .unwrap();
    assert!(
        trace.median_delay() < Duration::from_millis(10),
        "{trace:?}"
    );
    let tcp = &bed.routers[0].status()["interfaces"][0]["queues"][3]["counters"];
    assert!(tcp["delay_p50_us"].as_u64() < Some(50_000), "{tcp}");
}

#[test]
fn fragments_stay_with_their_flow() {
    let bed = Bed::pair(Engine::User);
    let _held = bed.sender.reserve("--proto udp --to :9000 --rate 4M");
    let stream = Stream {
        size: 4000,
        ..Stream::new(Rate::from_mbit(2)).lasting(Duration::from_millis(200))
    };
    let traces =
        [bed.to(9000), bed.to6(9000)].map(|to| stream.run(&bed.sender, &bed.receiver, to).unwrap());
    assert_eq!(
        bed.sender.reservations()[0]["counters"]["sent_packets"],
        3 * (traces[0].sent + traces[1].sent)
    );
}

fn a_fast_link_carries_tcp_with_its_offloads(engine: Engine) {
    let net = Chain::new(1, None).unwrap();
    let _managers = [0, 1].map(|hop| {
        net.egress(hop)
            .0
            .manager(engine, net.egress(hop).1, Rate::from_mbit(2000))
    });
    let _held = net.routers[0].reserve("--proto tcp --to :5002 --rate 4M");
    let mut capture = Capture::start(&net.receiver, "eth0");
    for to in [net.to(5001), net.to6(5001)] {
        Flood::tcp(&net.sender, &net.receiver, to, 1)
            .unwrap()
            .wait_for(Bytes::new(2_000_000))
            .unwrap();
    }
    assert!(
        capture.count("ip && tcp.len > 10000") > 0 && capture.count("ipv6 && tcp.len > 10000") > 0
    );
    let slow = Flood::tcp(&net.sender, &net.receiver, net.to(5002), 1).unwrap();
    slow.wait_for(Bytes::new(200_000)).unwrap();
    assert_rate(
        "a reserved flow",
        slow.during(|| thread::sleep(Duration::from_secs(2))).1,
        RATE,
        0.8,
        1.1,
    );
}

fn an_interface_without_ethernet_is_scheduled(engine: Engine) {
    let bed = Bed::new(0, 0);
    let tunnel = |host: &Host, own, peer| {
        let socat = host
            .command("socat")
            .word(format!("UDP-DATAGRAM:10.0.1.{peer}:7000,bind=:7000"))
            .word(format!(
                "TUN:10.9.0.{own}/24,iff-no-pi,iff-up,tun-name=tun0"
            ));
        let socat = socat.start();
        wait_until("the tunnel", || {
            host.shell("ip -br address show up").contains("10.9.0.")
        });
        socat
    };
    let _tunnel = [tunnel(&bed.receiver, 2, 1), tunnel(&bed.sender, 1, 2)];
    let _manager = bed.sender.manager(engine, "tun0", Rate::from_mbit(5));
    let _held = bed
        .sender
        .reserve("--proto udp --to 10.9.0.2:9000 --rate 1M --min-packet 1000");
    let trace = Stream::new(Rate::from_mbit(3))
        .run(&bed.sender, &bed.receiver, "10.9.0.2:9000".parse().unwrap())
        .unwrap();
    assert_rate(
        "the flow",
        trace.steady_rate(),
        Rate::from_mbit(1),
        0.9,
        1.05,
    );
    let tcp = Flood::tcp(
        &bed.sender,
        &bed.receiver,
        "10.9.0.2:5001".parse().unwrap(),
        1,
    )
    .unwrap();
    tcp.wait_for(Bytes::new(300_000)).unwrap();
}

on_both_engines!(
    a_fast_link_carries_tcp_with_its_offloads,
    an_interface_without_ethernet_is_scheduled
);

#[test]
fn somebody_elses_clsact_qdisc_stays() {
    let bed = Bed::new(0, 0);
    bed.sender.shell("tc qdisc add dev eth0 clsact");
    bed.sender
        .manager(Engine::User, "eth0", LINK)
        .stop()
        .unwrap();
    assert!(bed.sender.shell("tc qdisc show").contains("clsact"));
}
