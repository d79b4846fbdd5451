//! The delay bound, live: asking for one, and the adversary against both engines.

use std::net::UdpSocket;

use intserv::{Delay, Demand, Flow, Flowspec, Protocol, Service, Tspec};
use qos_lab::{Wire, attack, watch_timers};
use qos_proto::v1;
use qos_sim::{Adversary, Pattern};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::harness::*;

const PORT: u16 = 9000;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn demand(tspec: Tspec, delay: Delay) -> Demand {
    Demand {
        delay,
        ..Flowspec::new(Service::Guaranteed, tspec).into()
    }
}

fn call() -> Tspec {
    Tspec {
        rate: Rate::from_kbit(80),
        burst: Bytes::new(200),
        peak: None,
        min_packet: 200,
        max_packet: 200,
    }
}

/// A sender, perhaps a router, and a receiver. The last link is managed.
struct Path {
    _manager: Process,
    chain: Chain,
    hop: usize,
}

impl Path {
    fn new(engine: Engine, bandwidth: Rate, is_forwarded: bool) -> Self {
        let hop = usize::from(is_forwarded);
        let chain = Chain::new(hop, Some((hop, Wire::behind(bandwidth)))).unwrap();
        let (host, interface) = chain.egress(hop);
        let manager = host.manager(engine, interface, bandwidth);
        let probe = Stream::voice().lasting(millis(5));
        wait_until("a first datagram to arrive", || {
            let trace = probe.run(&chain.sender, &chain.receiver, chain.to(9));
            trace.is_ok_and(|trace| !trace.arrivals.is_empty())
        });
        Self {
            _manager: manager,
            chain,
            hop,
        }
    }

    /// Reserves for those of `wanted` that are admitted, and has them attack beside a flood for
    /// three rounds. Each must lose nothing and keep its bound. It returns their number.
    fn assert_bounds_hold(&self, wanted: &[(Demand, Pattern)], attack_time: Duration) -> usize {
        let chain = &self.chain;
        let mut client = Client::to(chain.egress(self.hop).0);
        let mut sockets = Vec::new();
        let mut senders = Vec::new();
        let mut bounds = Vec::new();
        for (demand, pattern) in wanted {
            let socket: UdpSocket = chain.sender.udp("0.0.0.0:0");
            socket.connect(chain.to(PORT)).unwrap();
            let flow = Flow {
                protocol: Protocol::UDP,
                from: socket.local_addr().unwrap().into(),
                to: chain.to(PORT).into(),
            };
            let request = v1::AddRequest {
                flows: vec![flow.into()],
                flowspec: Some((*demand).into()),
                ..Default::default()
            };
            match client.runtime.block_on(client.grpc.add(request)) {
                Ok(grant) => bounds.push(Duration::from_micros(grant.get_ref().delay_bound_us)),
                Err(status) => {
                    assert_eq!(status.code(), tonic::Code::ResourceExhausted, "{status}");
                    continue;
                }
            }
            senders.push((demand.flowspec.tspec(), *pattern));
            sockets.push(socket);
        }

        let _flood =
            Flood::udp(&chain.sender, &chain.receiver, chain.to(5001), LINK, 1400).unwrap();
        let sink = Sink::bind(&chain.receiver, chain.to(PORT)).unwrap();
        let adversary = Adversary::new(&senders, attack_time);
        let round = adversary.round();
        let stamp = |payload: &mut [u8], session: usize, time: intserv::Time| {
            payload[..8].copy_from_slice(&(session as u64).to_be_bytes());
            payload[8..16].copy_from_slice(&time.as_nanos().to_be_bytes());
        };
        let ((sent, trace), stalls) = watch_timers(3 * round, || {
            let sent = attack(adversary, &sockets, 3 * round, stamp).unwrap();
            let trace = sink.finish(sent.iter().map(|one| one.packets).sum());
            (sent, trace.unwrap())
        });
        let mut closest = 0.0_f64;
        for (session, (sent, bound)) in sent.iter().zip(&bounds).enumerate() {
            let own = trace
                .arrivals
                .iter()
                .filter(|one| one.sequence == session as u64);
            let delays: Vec<_> = own.map(|one| one.received - one.sent).collect();
            assert_eq!(delays.len() as u64, sent.packets, "{:?}", senders[session]);
            let highest = delays.into_iter().max().unwrap();
            assert!(
                highest <= *bound + stalls + sent.longest_call,
                "{highest:?} against {bound:?}, with timers late by {stalls:?}, for {:?}",
                senders[session]
            );
            closest = closest.max(highest.div_duration_f64(*bound));
        }
        println!(
            "{} sessions, {} packets, {closest:.2} of a bound, timers {stalls:?}",
            bounds.len(),
            trace.sent
        );
        bounds.len()
    }
}

/// A smooth flow of a third of the link, and others that burst.
fn mix(seed: u64, bandwidth: Rate) -> Vec<(Demand, Pattern)> {
    let mut random = StdRng::seed_from_u64(seed);
    let smooth = Tspec {
        burst: Bytes::new(2000),
        min_packet: 1000,
        max_packet: 1000,
        ..Tspec::new(bandwidth.scale(1, 3))
    };
    let mut all = vec![(demand(smooth, Delay::Any), Pattern::Smooth)];
    for _ in 0..12 {
        let rate = bandwidth.scale(random.random_range(2..10), 100);
        let max_packet = [300, 1250, 1500][random.random_range(0..3)];
        let burst = rate.bytes_in(millis(random.random_range(10..250)));
        let tspec = Tspec {
            rate,
            burst: burst.max(max_packet.into()),
            peak: random.random_bool(0.2).then(|| rate.scale(4, 1)),
            min_packet: [64, max_packet][random.random_range(0..2)],
            max_packet,
        };
        let delay = match random.random_range(0..4) {
            0 => Delay::Any,
            1 => Delay::Advertised,
            _ => Delay::AtMost(millis(random.random_range(20..150))),
        };
        all.push((demand(tspec, delay), Pattern::Rotating));
    }
    all
}

fn no_conformant_packet_is_late_or_lost(engine: Engine) {
    let seeds = std::env::var("QOS_DELAY_MIXES").map_or(4, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let bandwidth = if seed % 4 < 2 {
            Rate::from_mbit(5)
        } else {
            LINK
        };
        let path = Path::new(engine, bandwidth, seed % 2 == 1);
        assert!(path.assert_bounds_hold(&mix(seed, bandwidth), millis(300)) >= 3);
    }
}

fn two_hundred_calls_keep_50_ms(engine: Engine) {
    let calls = [(demand(call(), Delay::AtMost(millis(50))), Pattern::Largest); 200];
    let path = Path::new(engine, LINK, false);
    assert_eq!(path.assert_bounds_hold(&calls, millis(500)), 200);
}

/// Without its segments' headers allowed for, it would fall behind by 7% of the time.
fn gso_at_the_full_rate_keeps_its_bound(engine: Engine) {
    let tspec = Tspec {
        burst: Bytes::new(6000),
        min_packet: 200,
        max_packet: 200,
        ..Tspec::new(Rate::from_mbit(2))
    };
    let path = Path::new(engine, LINK, false);
    let sender = (demand(tspec, Delay::Any), Pattern::Segmented);
    assert_eq!(path.assert_bounds_hold(&[sender], millis(2000)), 1);
}

fn a_peak_rate_is_enforced(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed.sender.reserve(&format!(
        "--proto udp --to :{PORT} --rate 1M --burst 400kB --peak 2M"
    ));
    let stream = Stream::new(Rate::from_mbit(6)).lasting(millis(500));
    let trace = stream
        .run(&bed.sender, &bed.receiver, bed.to(PORT))
        .unwrap();
    assert_rate(
        "the burst",
        trace.steady_rate(),
        Rate::from_mbit(2),
        0.8,
        1.05,
    );
}

fn a_delay_is_granted_or_refused_with_the_lowest_that_can_be_had(engine: Engine) {
    let bed = Bed::pair(engine);
    let ask = |words: &str| format!("--proto udp --to :1 {words}");
    let refused = bed
        .sender
        .qos("reserve")
        .words(&ask("--rate 5M --delay 1ms"))
        .finish();
    let refused = refused
        .exits(3)
        .says("the lowest delay that eth0 can promise");
    let (_, rest) = refused.stderr.split_once("this traffic is ").unwrap();
    let lowest = rest.split(',').next().unwrap().replace(' ', "");
    let held = bed
        .sender
        .reserve(&ask(&format!("--rate 5M --delay {lowest}")));
    assert!(held.output().contains("burst "), "{}", held.output());
    let bound = Duration::from_micros(
        bed.sender.reservations()[0]["delay_bound_us"]
            .as_u64()
            .unwrap(),
    );
    assert!(bound <= intserv::duration::parse(&lowest).unwrap());
    drop(held);
    bed.sender.wait_for_reservations(0);

    let _call = bed.sender.reserve(&ask("--rate 80kbit --delay 10ms"));
    let call = &bed.sender.reservations()[0];
    assert!(call["delay_bound_us"].as_u64().unwrap() <= 10_000 && call["rate_bps"] == 80_000);
    bed.sender
        .qos("run --rate 1M --delay 1ms -- true")
        .finish()
        .exits(3);
    bed.sender
        .qos("run --rate 1M --delay 40ms -- true")
        .finish()
        .exits(0);
    let no_bound = bed
        .sender
        .qos("reserve")
        .words(&ask("--rate 1M --delay 1s --service controlled-load"));
    no_bound
        .finish()
        .exits(2)
        .says("`delay` is for guaranteed service");
}

fn perf_proves_the_worst_case(engine: Engine) {
    let bed = Bed::pair(engine);
    let server = bed.receiver.qos("perf server").start();
    server.wait_for("listening").unwrap();
    let json = bed.sender.file("worst.json", "");
    let client = format!(
        "perf client {} --test worst-case --duration 1s",
        bed.to(0).ip()
    );
    let test = bed.sender.qos(&client).words(&format!(
        "--rate 1M,300k --sessions 3 --delay 60ms --json {json}"
    ));
    test.finish().exits(0).says("promise kept");
    let report: Value = serde_json::from_str(&std::fs::read_to_string(json).unwrap()).unwrap();
    let sessions = report["sessions"].as_array().unwrap();
    assert_eq!(sessions.len(), 6);
    assert!(
        sessions
            .iter()
            .all(|one| one["sent"].as_u64().unwrap() > 10 && one["lost"] == 0)
    );
}

on_both_engines!(
    no_conformant_packet_is_late_or_lost,
    two_hundred_calls_keep_50_ms,
    gso_at_the_full_rate_keeps_its_bound,
    a_peak_rate_is_enforced,
    a_delay_is_granted_or_refused_with_the_lowest_that_can_be_had,
    perf_proves_the_worst_case,
);

#[test]
fn perf_says_when_the_link_is_slower_than_its_bandwidth() {
    let chain = Chain::new(1, Some((1, Wire::new(Rate::from_mbit(4))))).unwrap();
    let _manager = chain.sender.manager(Engine::Kernel, "eth0", LINK);
    let server = chain.receiver.qos("perf server").start();
    server.wait_for("listening").unwrap();
    let test = format!(
        "perf client {} --test worst-case --duration 1s --rate 4M,4M",
        chain.to(0).ip()
    );
    chain
        .sender
        .qos(&test)
        .finish()
        .exits(1)
        .says("the promise was broken");
}

#[test]
fn the_config_takes_a_delay() {
    let bed = Bed::new(0, 0);
    let config = |delay| {
        format!(
            "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n\
             [[reservation]]\nname = 'a'\nproto = 'udp'\nto = ':1'\nrate = '1M'\ndelay = '{delay}'\n"
        )
    };
    let file = bed.sender.file("tight.toml", &config("1ms"));
    let check = bed.sender.qos("check").word(file).finish();
    assert!(
        check.stderr.contains("the lowest delay"),
        "{}",
        check.stderr
    );
    let _manager = bed.sender.configured(&config("30ms"));
    assert_eq!(bed.sender.reservations()[0]["delay_bound_us"], 30_000);
}
