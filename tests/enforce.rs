//! What a reservation on one link does to traffic, on both engines.

use std::{net::UdpSocket, thread};

use libqos::{Flow, Flowspec, Protocol};
use serde_json::Value;

use crate::harness::*;

const M2: Rate = Rate::from_mbit(2);

fn flood(bed: &Bed) -> Flood {
    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 4).unwrap();
    flood.wait_for(Bytes::new(1_000_000)).unwrap();
    flood
}

/// Sends five times the rate of a reservation for `service`, beside a flood and a reserved probe.
fn overrun(engine: Engine, service: &str) -> (Trace, Rate) {
    let bed = Bed::pair(engine);
    let _held = [
        bed.sender.reserve(&format!(
            "--proto udp --to {} --rate 2M --service {service} --min-packet 500",
            bed.to(9000)
        )),
        bed.sender
            .reserve(&format!("--proto udp --to {} --rate 400k", bed.to(9001))),
    ];
    let ((greedy, probe), goodput) = flood(&bed).during(|| {
        thread::scope(|scope| {
            let probe =
                scope.spawn(|| Stream::voice().run(&bed.sender, &bed.receiver, bed.to(9001)));
            let greedy = Stream::new(M2.scale(5, 1)).run(&bed.sender, &bed.receiver, bed.to(9000));
            (greedy.unwrap(), probe.join().unwrap().unwrap())
        })
    });
    assert!(
        probe.lost() == 0 && probe.median_delay() < Duration::from_millis(3),
        "{probe:?}"
    );
    (greedy, goodput)
}

fn guaranteed_excess_is_held_back(engine: Engine) {
    assert_rate(
        "the sender",
        overrun(engine, "guaranteed").0.steady_rate(),
        M2,
        0.95,
        1.03,
    );
}

fn controlled_load_excess_is_best_effort(engine: Engine) {
    let (trace, flood) = overrun(engine, "controlled-load");
    assert_rate("the sender", trace.steady_rate(), M2, 1.0, 5.05);
    assert!(
        trace.steady_rate().saturating_sub(M2) <= flood,
        "{trace:?} beside {flood}"
    );
}

fn controlled_load_keeps_its_rate_among_many_flows(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed.sender.reserve(&format!(
        "--proto udp --to {} --rate 12M --service controlled-load",
        bed.to(9000)
    ));
    let _flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 16).unwrap();
    let trace = Stream::new(Rate::from_mbit(11))
        .run(&bed.sender, &bed.receiver, bed.to(9000))
        .unwrap();
    assert!(
        trace.lost() == 0 && trace.median_delay() < Duration::from_millis(10),
        "{trace:?}"
    );
}

fn controlled_load_tcp_gets_its_rate_and_more_in_order(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed.sender.reserve(&format!(
        "--proto tcp --to {} --rate 10M --service controlled-load",
        bed.to(5201)
    ));
    let mut capture = Capture::start(&bed.receiver, "eth0");
    let _flood = Flood::udp(&bed.sender, &bed.receiver, bed.to(5001), LINK, 1000).unwrap();
    let transfer = Iperf::start(&bed.sender, &bed.receiver, bed.to(5201), "-t 30").warmed_up();
    let ((), goodput) = transfer.during(|| thread::sleep(Duration::from_secs(2)));
    assert_rate("TCP", goodput, Rate::from_mbit(10), 1.0, 1.9);
    // A sender numbers the datagrams of a connection in order, retransmissions too.
    let ids = capture.fields("tcp.dstport == 5201 && tcp.len > 1000", &["ip.id"]);
    let ids: Vec<_> = ids
        .iter()
        .map(|row| u16::from_str_radix(&row[0][2..], 16).unwrap())
        .collect();
    let late = ids
        .windows(2)
        .filter(|pair| pair[1].wrapping_sub(pair[0]).cast_signed() < 0)
        .count();
    assert!(
        ids.len() > 1000 && late * 100 < ids.len(),
        "{late} of {}",
        ids.len()
    );
}

fn each_shape_of_flow_is_classified_in_both_families_when_forwarded(engine: Engine) {
    let bed = Bed::new(1, 1).managed(engine);
    let stream = Stream::voice().lasting(Duration::from_millis(50));
    for (to, from) in [
        (bed.to(9000), bed.source().v4),
        (bed.to6(9000), bed.source().v6),
    ] {
        let from = std::net::SocketAddr::new(from, 7000);
        let shapes = [
            String::new(),
            format!("--from {}", from.ip()),
            "--from :7000".into(),
            "--to :9000".into(),
            format!("--to {}", to.ip()),
            format!("--to {to}"),
            format!("--to {to} --from {from}"),
        ];
        // Each is more specific than those before it, so it takes the stream over.
        let mut held = vec![bed.routers[0].reserve(&format!(
            "--proto udp --to {}  --from :7001 --rate 100k",
            to
        ))];
        for shape in shapes {
            held.push(bed.routers[0].reserve(&format!("--proto udp {shape} --rate 400k")));
            let (sink, socket) = (
                Sink::bind(&bed.receiver, to).unwrap(),
                bed.sender.bind(|| UdpSocket::bind(from)).unwrap(),
            );
            let trace = sink.finish(stream.send(&socket, to).unwrap()).unwrap();
            let counted =
                bed.routers[0].reservations().last().unwrap()["counters"]["sent_packets"].clone();
            assert_eq!(
                (counted.as_u64(), trace.lost()),
                (Some(trace.sent), 0),
                "{shape} to {to}"
            );
        }
        assert_eq!(
            bed.routers[0].reservations()[0]["counters"]["sent_packets"],
            0
        );
        drop(held);
        bed.routers[0].wait_for_reservations(0);
    }
}

fn a_modify_loses_no_packet_and_lets_no_burst_through(engine: Engine) {
    let bed = Bed::pair(engine);
    let flow = Flow {
        protocol: Protocol::UDP,
        from: Default::default(),
        to: bed.to(9000).into(),
    };
    let spec = |kbit| Flowspec::guaranteed(Rate::from_kbit(kbit));
    let mut client = Client::to(&bed.sender);
    let handle = client.add(flow, spec(2000)).unwrap();
    let trace = thread::scope(|scope| {
        let sender = scope.spawn(|| {
            Stream::new(Rate::from_kbit(2600)).run(&bed.sender, &bed.receiver, bed.to(9000))
        });
        for kbit in [1900, 2000]
            .into_iter()
            .cycle()
            .take_while(|_| !sender.is_finished())
        {
            client.modify(handle, spec(kbit)).unwrap();
            thread::sleep(Duration::from_millis(50));
        }
        sender.join().unwrap().unwrap()
    });
    assert_eq!((trace.lost(), trace.reordered()), (0, 0), "{trace:?}");
    assert!(
        trace.burst(M2) < Bytes::new(25_000 + 10_000),
        "{}",
        trace.burst(M2)
    );
}

fn the_interface_is_left_as_it_was_found(engine: Engine) {
    let bed = Bed::new(0, 0);
    let look = || {
        [
            "tc qdisc show",
            "tc filter show dev eth0 egress",
            "ip -d link show",
        ]
        .map(|line| bed.sender.shell(line))
    };
    let before = look();
    for killed in [false, true] {
        if killed {
            bed.sender.manager(engine, "eth0", LINK).kill().unwrap();
        }
        let manager = bed.sender.manager(engine, "eth0", LINK);
        let _held = bed.sender.reserve("--proto udp --to :9 --rate 1M");
        assert_ne!(look(), before);
        assert!(manager.stop().unwrap().success());
        assert_eq!(look(), before);
    }
}

fn best_effort_keeps_to_its_maximum_share(engine: Engine) {
    let bed = Bed::new(0, 0);
    let config = format!(
        "[[interface]]\nname = \"eth0\"\nbandwidth = \"20M\"\nengine = \"{engine}\"\nbest-effort.max-share = 25"
    );
    let _manager = bed.sender.manager_with(&format!(
        "--config {}",
        bed.sender.file("qos.toml", &config)
    ));
    let trace = Stream::new(Rate::from_mbit(10))
        .run(&bed.sender, &bed.receiver, bed.to(9000))
        .unwrap();
    assert_rate(
        "best effort",
        trace.steady_rate(),
        Rate::from_mbit(5),
        0.9,
        1.02,
    );
}

fn the_bytes_that_are_counted_are_those_of_the_datagrams(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed.sender.reserve("--proto udp --to :9000 --rate 10M");
    let socket = bed.sender.udp("0.0.0.0:0");
    let mut sent = 0;
    for size in [100, 215, 1028, 1499, 1500] {
        for _ in 0..7 {
            socket.send_to(&vec![0; size - 28], bed.to(9000)).unwrap();
            sent += size;
        }
        let counted = |status: &Value| status["reservations"][0]["counters"]["sent_bytes"] == sent;
        (bed.sender).wait_for_status(&format!("{sent} bytes"), counted);
    }
}

/// Plain flows take a shorter way through the classifier while there are no others.
fn a_plain_flow_loses_no_packet_to_a_range_that_comes_and_goes(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed.sender.reserve("--proto udp --to :9000 --rate 1M");
    let trace = thread::scope(|scope| {
        let stream = Stream::voice().lasting(Duration::from_secs(3));
        let bed = &bed;
        let sender = scope.spawn(move || stream.run(&bed.sender, &bed.receiver, bed.to(9000)));
        let range = bed.sender.reserve("--proto udp --to :8000-9500 --rate 1M");
        let inside = Stream::voice().lasting(Duration::from_millis(200));
        let inside = inside
            .run(&bed.sender, &bed.receiver, bed.to(9001))
            .unwrap();
        let counters = &bed.sender.reservations()[1]["counters"];
        assert_eq!(counters["sent_packets"], inside.sent);
        drop(range);
        sender.join().unwrap().unwrap()
    });
    let counters = &bed.sender.reservations()[0]["counters"];
    assert_eq!(counters["sent_packets"], trace.sent);
}

on_both_engines!(
    the_bytes_that_are_counted_are_those_of_the_datagrams,
    a_plain_flow_loses_no_packet_to_a_range_that_comes_and_goes,
    guaranteed_excess_is_held_back,
    controlled_load_excess_is_best_effort,
    controlled_load_keeps_its_rate_among_many_flows,
    controlled_load_tcp_gets_its_rate_and_more_in_order,
    each_shape_of_flow_is_classified_in_both_families_when_forwarded,
    a_modify_loses_no_packet_and_lets_no_burst_through,
    the_interface_is_left_as_it_was_found,
    best_effort_keeps_to_its_maximum_share,
);
