//! JoBS, CBQ, CSFQ and priq on a router, with real UDP and TCP.

use std::{net::SocketAddr, thread};

use crate::harness::*;

/// Starts a manager that runs `discipline`, given as TOML, on the interface toward the receiver.
fn manage(bed: &Bed, hop: usize, bandwidth: &str, discipline: &str) -> Process {
    let (host, name) = bed.egress(hop);
    let text = format!(
        "[[interface]]\nname = '{name}'\nbandwidth = '{bandwidth}'\n[interface.discipline]\n{discipline}"
    );
    host.configured(&text)
}

/// Sends streams side by side for four seconds: each is an address, its Mbit/s and its size.
fn streams<const N: usize>(bed: &Bed, plans: [(SocketAddr, u64, usize); N]) -> [Trace; N] {
    thread::scope(|scope| {
        let start = |(to, mbit, size)| {
            let stream = Stream {
                rate: Rate::from_mbit(mbit),
                size,
                duration: Duration::from_secs(4),
            };
            scope.spawn(move || stream.run(&bed.sender, &bed.receiver, to).unwrap())
        };
        plans.map(start).map(|thread| thread.join().unwrap())
    })
}

fn tcp(bed: &Bed, to: SocketAddr, connections: usize) -> Flood {
    Flood::tcp(&bed.sender, &bed.receiver, to, connections).unwrap()
}

#[test]
fn jobs_keeps_a_delay_bound_and_its_ratios() {
    let bed = Bed::new(1, 1);
    let _manager = manage(
        &bed,
        1,
        "20M",
        "jobs.class = [
            { name = 'bounded', max-delay = '10ms', max-loss = 0.01 },
            { name = 'gold', delay-ratio = 2, loss-ratio = 2 },
            { name = 'silver', default = true }]
        jobs.filter = [{ class = 'bounded', to-port = 1 }, { class = 'gold', to-port = 2 }]",
    );
    let all = streams(
        &bed,
        [
            (bed.to(1), 3, 500),
            (bed.to6(2), 12, 1000),
            (bed.to(3), 12, 1000),
        ],
    );
    let [bounded, gold, silver] = &all;
    assert!(
        bounded.loss() <= 0.01 && bounded.median_delay() < Duration::from_millis(10),
        "{all:?}"
    );
    for ratio in [
        silver.median_delay().div_duration_f64(gold.median_delay()),
        silver.loss() / gold.loss(),
    ] {
        assert!((1.6..=2.5).contains(&ratio), "{ratio} in {all:?}");
    }
}

#[test]
fn jobs_gives_one_tcp_flow_its_rate_bound_among_many() {
    let bed = Bed::new(1, 1);
    let _manager = manage(
        &bed,
        1,
        "20M",
        "jobs.class = [{ name = 'one', min-rate = '14M' }, { name = 'rest', default = true }]
        jobs.filter = [{ class = 'one', proto = 'tcp', to-port = 1 }]",
    );
    let (one, many) = (tcp(&bed, bed.to(1), 1), tcp(&bed, bed.to(2), 8));
    one.wait_for(Bytes::new(2_000_000)).unwrap();
    let (((), rest), own) = one.during(|| many.during(|| thread::sleep(Duration::from_secs(3))));
    assert_rate("the flow", own, own.saturating_add(rest), 0.62, 0.95);
    assert!(bed.routers[0].status()["interfaces"][0]["queues"][1]["relaxed"]["rate"].is_u64());
}

#[test]
fn cbq_shares_the_link_between_small_udp_large_udp_and_tcp() {
    let bed = Bed::new(1, 1);
    let _manager = bed.routers[0].configured(
        "interface eth1 bandwidth 10M cbq
        class cbq eth1 root NULL pbandwidth 100 default
        class cbq eth1 small root pbandwidth 10 borrow
        class cbq eth1 large root pbandwidth 30 borrow
        class cbq eth1 bulk root pbandwidth 40 borrow
        filter eth1 small 0 1 0 0 17
        filter6 eth1 large ::0 2 ::0 0 17
        filter eth1 bulk 0 0 0 0 6",
    );
    let bulk = tcp(&bed, bed.to(3), 1);
    let ([small, large], bulk) =
        bulk.during(|| streams(&bed, [(bed.to(1), 2, 100), (bed.to6(2), 10, 1500)]));
    let frames = [
        small.steady_rate().scale(114, 100),
        large.steady_rate().scale(1514, 1500),
    ];
    assert_rate("large packets", frames[1], frames[0], 2.8, 3.2);
    assert_rate("TCP", bulk.scale(1514, 1448), frames[0], 3.4, 5.0);
    assert_rate("borrowing", frames[0], Rate::from_mbit(1), 1.1, 1.4);
}

#[test]
fn an_rsvp_reservation_becomes_a_leaf_of_the_admission_class() {
    let bed = Bed::new(1, 1);
    let _managers = [
        bed.sender
            .manager(Engine::Kernel, "eth0", Rate::from_mbit(100)),
        manage(
            &bed,
            1,
            "20M",
            "cbq.class = [{ name = 'root', share = 100 },
            { name = 'rest', parent = 'root', share = 70, borrow = true, default = true },
            { name = 'reserved', parent = 'root', share = 30, priority = 5, admission = true }]",
        ),
    ];
    let bed = bed.with_rsvp("");
    let _receivers = [1, 2].map(|port| bed.receiver.accept(&format!("--proto udp --port {port}")));
    let flow = |port, spec| format!("--rsvp --proto udp --to {} {spec}", bed.to(port));
    let _held = bed
        .sender
        .reserve(&flow(1, "--rate 4M --service controlled-load"));
    let [reserved, flood] = streams(&bed, [(bed.to(1), 3, 1000), (bed.to(3), 30, 1400)]);
    assert!(
        reserved.lost() == 0 && reserved.median_delay() * 5 < flood.median_delay(),
        "{reserved:?} beside {flood:?}"
    );
    let refused = |words: &str| {
        bed.routers[0]
            .qos("reserve --proto udp --to :2")
            .words(words)
            .finish()
            .exits(3)
    };
    refused("--rate 2M --service controlled-load").says("is free");
    refused("--rate 100k").says("cbq, which cannot honour guaranteed service");
    bed.sender
        .qos("reserve")
        .words(&flow(2, "--rate 2M --service controlled-load"))
        .finish()
        .exits(3)
        .says("is free");
}

#[test]
fn priq_puts_a_marked_stream_ahead_of_tcp_and_refuses_reservations() {
    let bed = Bed::new(1, 1);
    let _manager = manage(
        &bed,
        1,
        "20M",
        "priq.class = [{ name = 'low', default = true }, { name = 'high', priority = 7 }]
        priq.filter = [{ class = 'high', dscp = 46, from = '10.0.1.0/24' }]",
    );
    let flood = tcp(&bed, bed.to(5001), 4);
    flood.wait_for(Bytes::new(1_000_000)).unwrap();
    let [plain, marked] = [0, 46].map(|dscp| {
        let (sink, socket) = (
            Sink::bind(&bed.receiver, bed.to(9000 + dscp)).unwrap(),
            bed.sender.udp("0.0.0.0:0"),
        );
        socket2::SockRef::from(&socket)
            .set_tos_v4(u32::from(dscp) << 2)
            .unwrap();
        sink.finish(Stream::voice().send(&socket, bed.to(9000 + dscp)).unwrap())
            .unwrap()
    });
    assert!(
        marked.lost() == 0 && marked.median_delay() * 5 < plain.median_delay(),
        "{marked:?} beside {plain:?}"
    );
    let reserve = "reserve --proto udp --to :1 --rate 1M --service controlled-load";
    bed.routers[0]
        .qos(reserve)
        .finish()
        .exits(3)
        .says("in a class with a filter");
}

#[test]
fn a_csfq_core_router_shares_fairly_by_the_labels_of_an_edge() {
    let bed = Bed::new(2, 2);
    let _managers = [
        manage(&bed, 1, "100M", "csfq.role = 'edge'"),
        manage(&bed, 2, "20M", "csfq = { role = 'core', last-hop = true }"),
    ];
    let mut captures = [&bed.routers[1], &bed.receiver].map(|host| Capture::start(host, "eth0"));
    streams_briefly(&bed);
    for (capture, labelled) in captures.iter_mut().zip([true, false]) {
        let all = capture.count("udp.dstport == 9 && !icmp && !icmpv6");
        let with = capture.count(
            "udp.dstport == 9 && (ip.flags.rb == 1 || ipv6.flow >= 0xc0000 && ipv6.flow < 0xd0000)",
        );
        assert_eq!((all, with), (40, if labelled { 40 } else { 0 }));
        assert_eq!(capture.count("udp.dstport == 9 && frame.len == 214"), 40);
    }
    drop(captures);
    let bulk = tcp(&bed, bed.to(5001), 2);
    let (all, bulk) = bulk.during(|| {
        streams(
            &bed,
            [
                (bed.to(1), 2, 1000),
                (bed.to(2), 30, 1000),
                (bed.to6(3), 12, 1000),
            ],
        )
    });
    let [modest, greedy, less_greedy] = &all;
    assert!(modest.loss() < 0.05, "{all:?}");
    assert_rate(
        "the greedier flow",
        greedy.steady_rate(),
        less_greedy.steady_rate(),
        0.75,
        1.35,
    );
    assert_rate("TCP", bulk, LINK, 0.1, 0.6);
}

/// Twenty packets in each family.
fn streams_briefly(bed: &Bed) {
    for to in [bed.to(9), bed.to6(9)] {
        let (sink, socket) = (
            Sink::bind(&bed.receiver, to).unwrap(),
            bed.sender
                .udp(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }),
        );
        for _ in 0..20 {
            socket
                .send_to(&vec![0; 200 - qos_lab::ip_udp_headers(to)], to)
                .unwrap();
        }
        assert_eq!(sink.finish(20).unwrap().lost(), 0);
    }
}

/// The sender labels a flow as guaranteed, which counts only where its labels are trusted.
#[test]
fn a_csfq_guarantee_holds_and_a_label_from_outside_gains_nothing() {
    for (trust, low, high) in [("['eth0']", 2.0, 6.0), ("[]", 0.7, 1.4)] {
        let bed = Bed::new(1, 1);
        let _managers = [
            manage(&bed, 0, "100M", "csfq = {}"),
            manage(
                &bed,
                1,
                "20M",
                &format!("csfq = {{ trust = {trust}, last-hop = true }}"),
            ),
        ];
        let _held = bed
            .sender
            .reserve("--proto udp --to :1 --rate 15M --min-packet 1000 --service controlled-load");
        let [claimed, other] = streams(&bed, [(bed.to(1), 15, 1000), (bed.to(2), 15, 1000)]);
        assert_rate(trust, claimed.steady_rate(), other.steady_rate(), low, high);
    }
}
