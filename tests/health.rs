//! Each reservation is watched, and its owner is told when it is overrun or broken.

use std::{path::Path, time::Instant};

use intserv::{Flow, Flowspec, Protocol};
use qos_proto::v1::{self, event::Kind};

use crate::harness::*;

fn send(bed: &Bed, port: u16, kbit: u64) -> Flood {
    let rate = Rate::from_kbit(kbit);
    Flood::udp(&bed.sender, &bed.receiver, bed.to(port), rate, 1000).unwrap()
}

#[track_caller]
fn wait_for_health(bed: &Bed, expected: &[&str]) {
    bed.sender
        .wait_for_status(&format!("{expected:?}"), |status| {
            let all = status["reservations"].as_array().unwrap();
            all.iter().map(|one| &one["health"]).eq(expected)
        });
}

fn each_sender_gets_its_state_and_only_trouble_is_told(engine: Engine) {
    let bed = Bed::new(0, 0);
    let _manager = bed.sender.configured(&format!(
        "metrics = '127.0.0.1:9100'\n\
         [[interface]]\nname = 'eth0'\nbandwidth = '20M'\nengine = '{engine}'"
    ));
    let reserve = |words| bed.sender.reserve(&format!("--rate 2M --proto {words}"));
    let idle = reserve("udp --to :9000");
    let kept = reserve("udp --to :9001");
    let guaranteed = reserve("udp --to :9002");
    let controlled = reserve("udp --to :9003 --service controlled-load");
    let _within = send(&bed, 9001, 1000);
    let start = Instant::now();
    let twice = [send(&bed, 9002, 4000), send(&bed, 9003, 4000)];
    for owner in [&guaranteed, &controlled] {
        assert!(owner.wait_for("overrun: ").unwrap().contains("--rate"));
    }
    assert!(start.elapsed() < Duration::from_secs(5));

    wait_for_health(&bed, &["idle", "kept", "overrun", "overrun"]);
    assert_eq!(bed.sender.reservations()[0]["direction"], "out");
    for command in ["status", "top -n 1 --interval 100ms"] {
        let shown = bed.sender.qos(command).finish().exits(0);
        shown.says("HEALTH").says("kept").says("overrun");
    }
    let metrics = (bed.sender).shell("curl -sf --noproxy '*' 127.0.0.1:9100/metrics");
    for (health, count) in [("idle", 1), ("kept", 1), ("overrun", 2), ("broken", 0)] {
        let line = format!("qos_reservations{{interface=\"eth0\",health=\"{health}\"}} {count}\n");
        assert!(metrics.contains(&line), "{metrics}");
    }
    drop(twice);
    for (owner, lines) in [(idle, 1), (kept, 1), (guaranteed, 2), (controlled, 2)] {
        assert_eq!(owner.output().lines().count(), lines, "{}", owner.output());
    }
}

/// Each burst is gone within a twentieth of a second, so a reading seldom finds a queue.
fn bursts_above_the_bucket_are_overrun_at_a_low_rate(engine: Engine) {
    let bed = Bed::pair(engine);
    let owner = (bed.sender).reserve("--proto udp --to :9000 --rate 4M --delay 30ms --burst 3000");
    let socket = bed.sender.udp("0.0.0.0:0");
    let _sink = bed.receiver.udp("0.0.0.0:9000");
    wait_until("the owner to be told", || {
        for _ in 0..36 {
            socket.send_to(&[0; 1000], bed.to(9000)).unwrap();
        }
        std::thread::sleep(Duration::from_secs(1));
        owner.output().contains("overrun: ")
    });
    assert!(owner.output().contains("--burst"), "{}", owner.output());
}

fn tcp_that_fills_its_reservation_is_not_broken(engine: Engine) {
    let bed = Bed::pair(engine);
    let owner = bed.sender.reserve("--proto tcp --to :9000 --rate 4M");
    let transfer = Flood::tcp(&bed.sender, &bed.receiver, bed.to(9000), 2).unwrap();
    let _flood = send(&bed, 9001, 25_000);
    transfer.wait_for(Bytes::new(2_500_000)).unwrap();
    assert!(!owner.output().contains("broken"), "{}", owner.output());
}

/// Runs `harm` under a sender that keeps to its rate, and waits for its owner to hear `cause`.
fn breaks(engine: Engine, harm: impl FnOnce(&Bed), cause: &str) {
    let bed = Bed::pair(engine);
    let owner = bed.sender.reserve("--proto udp --to :9000 --rate 4M");
    let _within = send(&bed, 9000, 3000);
    wait_for_health(&bed, &["kept"]);
    harm(&bed);
    let line = owner.wait_for("broken: ").unwrap();
    assert!(line.contains(cause), "{line}");
    assert!(!owner.output().contains("overrun"), "{}", owner.output());
}

fn tc(words: &str) -> impl FnOnce(&Bed) {
    move |bed| drop(bed.sender.shell(&format!("tc {words}")))
}

fn a_link_that_is_slower_than_its_bandwidth_is_broken(engine: Engine) {
    let verb = match engine {
        Engine::Kernel => "change",
        Engine::User => "add",
    };
    let slow = format!("qdisc {verb} dev eth0 root tbf rate 1500kbit burst 5000 limit 30000");
    breaks(engine, tc(&slow), "--bandwidth");
}

fn the_removal_of_our_filters_is_told(engine: Engine) {
    let remove = match engine {
        Engine::Kernel => format!("filter del dev eth0 parent {:x}:", intserv::TAG_MAJOR),
        Engine::User => "filter del dev eth0 egress".into(),
    };
    breaks(engine, tc(&remove), "somebody removed");
}

#[test]
fn a_filter_that_takes_packets_past_the_user_engine_is_broken() {
    let pass = "filter add dev eth0 egress prio 1 protocol ip u32 match ip dport 9000 0xffff \
                flowid 1:1";
    breaks(Engine::User, tc(pass), "egress filter");
}

#[test]
fn frames_that_skip_the_user_engine_are_broken() {
    // Option 20 of level 263 is PACKET_QDISC_BYPASS, and the EtherType is for experiments.
    const SCRIPT: &str = "import socket, time
out = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
out.setsockopt(263, 20, 1)
out.bind(('eth0', 0))
for _ in range(500):
    out.send(bytes.fromhex('02000000000102000000000288b5') + bytes(1400))
    time.sleep(0.008)";
    let skip = |bed: &Bed| {
        let python = bed.sender.command("python3").word("-c").word(SCRIPT);
        python.finish().exits(0);
    };
    breaks(Engine::User, skip, "without passing");
}

#[test]
fn small_gso_sends_that_outrun_the_kernel_engine_are_broken() {
    // Option 103 of UDP is UDP_SEGMENT.
    const SCRIPT: &str = "import socket, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
out.setsockopt(socket.SOL_UDP, 103, 25)
end = time.monotonic() + 20
while time.monotonic() < end:
    out.sendto(bytes(1400), ('10.0.1.2', 9))";
    let bed = Bed::new(0, 0);
    // The packets are then split after the qdiscs, and counted one by one, as a NIC does.
    bed.sender.shell("ip link set eth0 gso_max_segs 1");
    let _manager = (bed.sender).manager(Engine::Kernel, "eth0", Rate::from_mbit(3));
    let owner = bed.sender.reserve("--proto udp --to :9000 --rate 400k");
    let _within = send(&bed, 9000, 200);
    let python = bed.sender.command("python3").word("-c").word(SCRIPT);
    let _flood = python.start();
    let line = owner.wait_for("broken: ").unwrap();
    assert!(line.contains("above its bandwidth"), "{line}");
}

#[test]
fn a_stall_of_the_user_engine_is_told() {
    let stall = |bed: &Bed| {
        bed.managers[0].signal(Signal::SIGSTOP);
        std::thread::sleep(Duration::from_millis(1200));
        bed.managers[0].signal(Signal::SIGCONT);
    };
    breaks(Engine::User, stall, "stalled");
}

#[test]
fn a_suspended_reservation_is_broken() {
    let bed = Bed::pair(Engine::Kernel);
    let _owner = bed.sender.reserve("--proto udp --to :9000 --rate 1M");
    bed.sender.set_up("eth0", false).unwrap();
    bed.sender.wait_for_status("it to be broken", |status| {
        status["suspended"][0]["health"] == "broken"
    });
}

#[test]
fn datagrams_that_are_dropped_for_their_size_are_explained() {
    let bed = Bed::pair(Engine::Kernel);
    let owner =
        (bed.sender).reserve("--proto udp --to :9000 --rate 1M --delay 50ms --max-packet 200");
    let _large = send(&bed, 9000, 200);
    let line = owner.wait_for("overrun: ").unwrap();
    assert!(line.contains("raise --max-packet"), "{line}");
}

#[test]
fn only_a_client_that_asks_gets_health_events() {
    let bed = Bed::pair(Engine::Kernel);
    let first_event = |port, health| {
        let mut client = Client::to(&bed.sender);
        let request = client.grpc.events(v1::EventsRequest {
            health,
            ..Default::default()
        });
        let mut events = client.runtime.block_on(request).unwrap().into_inner();
        let flow = Flow {
            protocol: Protocol::UDP,
            from: Default::default(),
            to: bed.to(port).into(),
        };
        let handle = client.add(flow, Flowspec::guaranteed(RATE)).unwrap();
        let _traffic = send(&bed, port, 100);
        std::thread::sleep(Duration::from_millis(2200));
        client.delete(handle).unwrap();
        client.runtime.block_on(events.message()).unwrap().unwrap()
    };
    assert_eq!(first_event(9000, false).kind(), Kind::Deleted);
    let event = first_event(9001, true);
    assert_eq!(event.kind(), Kind::Health);
    assert_eq!(event.reservation.unwrap().health(), v1::Health::Kept);
}

#[test]
fn a_c_program_hears_of_health_only_where_it_asks() {
    let bed = Bed::pair(Engine::Kernel);
    let library = Path::new(QOS).with_file_name("deps").join("libqos.a");
    let header = source("libqos/c");
    let flags = format!("-I{} {} -lm -ldl", header.display(), library.display());
    let program = cc(&bed.sender, "tests/programs/health.c", &flags);
    let owner = bed.sender.command(program).start();
    owner.wait_for("ready").unwrap();
    let _twice = [send(&bed, 9001, 2000), send(&bed, 9000, 2000)];
    let line = owner.wait_for("watched overrun").unwrap();
    assert!(line.contains("--rate"), "{line}");
    assert!(!owner.output().contains("silent"), "{}", owner.output());
}

fn qos_run_has_a_last_word_for_a_program_that_sent_too_much(engine: Engine) {
    const SCRIPT: &str = "import socket, sys, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
start, sent = time.monotonic(), 0
while time.monotonic() - start < float(sys.argv[1]):
    time.sleep(max(0, start + sent / 250 - time.monotonic()))
    sent += bool(out.sendto(bytes(972), ('10.0.1.2', 9000)))";
    let bed = Bed::pair(engine);
    let script = bed.sender.file("send.py", SCRIPT);
    let run = |spec, seconds| {
        let words = format!("run {spec} -- python3 {script} {seconds}");
        bed.sender.qos(&words).start()
    };
    let within = run("--rate 4M", 2);
    let held = run("--rate 1M", 5);
    let demoted = run("--rate 1M --service controlled-load", 2);
    assert_eq!(Finished::of(&within).exits(0).stderr.lines().count(), 1);
    let demoted = Finished::of(&demoted).exits(0);
    demoted.says("sent past").says("went as best effort");
    let held = Finished::of(&held).exits(0);
    held.says("overrun: ")
        .says("sent past")
        .says("held back for");
}

on_both_engines!(
    each_sender_gets_its_state_and_only_trouble_is_told,
    bursts_above_the_bucket_are_overrun_at_a_low_rate,
    tcp_that_fills_its_reservation_is_not_broken,
    a_link_that_is_slower_than_its_bandwidth_is_broken,
    the_removal_of_our_filters_is_told,
    qos_run_has_a_last_word_for_a_program_that_sent_too_much,
);
