//! The user engine's intake: loading it, failing open, and sharing the rings.

use std::{fs, thread};

use nix::sys::socket::{setsockopt, sockopt};

use crate::harness::*;

/// After a kill or a hang, no packet that is sent this much later may be lost.
const OUTAGE: Duration = Duration::from_secs(2);

fn best_effort_sent(bed: &Bed) -> u64 {
    let status = bed.sender.status();
    let counters = &status["interfaces"][0]["queues"][3]["counters"];
    counters["sent_packets"].as_u64().unwrap()
}

/// A link on which nothing is sent unasked.
fn silent_bed() -> Bed {
    let bed = Bed::pair(Engine::User);
    for host in [&bed.sender, &bed.receiver] {
        host.sysctl("ipv6/conf/eth0/disable_ipv6", "1").unwrap();
    }
    bed
}

fn short_stream(bed: &Bed, port: u16) -> Trace {
    let stream = Stream::voice().lasting(Duration::from_millis(100));
    stream
        .run(&bed.sender, &bed.receiver, bed.to(port))
        .unwrap()
}

fn nothing_is_lost_after(signal: Signal, busy: bool) {
    let bed = silent_bed();
    let _held = bed.sender.reserve("--proto udp --to :9000 --rate 1M");
    let load = Rate::from_mbit(2);
    let _load =
        busy.then(|| Flood::udp(&bed.sender, &bed.receiver, bed.to(9), load, 1000).unwrap());
    bed.managers[0].signal(signal);
    thread::sleep(OUTAGE);
    for port in [9000, 9001] {
        assert_eq!(short_stream(&bed, port).lost(), 0, "port {port}");
    }
    if signal == Signal::SIGSTOP {
        bed.managers[0].signal(Signal::SIGCONT);
        let counted = || bed.sender.reservations()[0]["counters"]["sent_packets"].as_u64();
        wait_until("the manager to take over again", || {
            short_stream(&bed, 9000).lost() == 0 && counted() > Some(0)
        });
    }
}

#[test]
fn a_silent_link_loses_nothing_two_seconds_after_a_kill() {
    nothing_is_lost_after(Signal::SIGKILL, false);
}

#[test]
fn a_silent_link_loses_nothing_two_seconds_after_a_hang() {
    nothing_is_lost_after(Signal::SIGSTOP, false);
}

#[test]
fn a_busy_link_loses_nothing_two_seconds_after_a_kill() {
    nothing_is_lost_after(Signal::SIGKILL, true);
}

#[test]
fn a_busy_link_loses_nothing_two_seconds_after_a_hang() {
    nothing_is_lost_after(Signal::SIGSTOP, true);
}

/// How often the thread that has the interface's name has gone to sleep.
fn engine_sleeps(manager: &Process) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", manager.pid())).unwrap();
    let status = threads
        .filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok())
        .find(|status| status.starts_with("Name:\teth0\n"))
        .unwrap();
    let sleeps = (status.lines()).find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    sleeps.unwrap().trim().parse().unwrap()
}

#[test]
fn an_idle_link_stays_scheduled_for_a_few_wakes_a_second() {
    let bed = silent_bed();
    let sent_before = best_effort_sent(&bed);
    let start = std::time::Instant::now();
    let before = engine_sleeps(&bed.managers[0]);
    thread::sleep(OUTAGE);
    let wakes = engine_sleeps(&bed.managers[0]) - before;
    let each_second = wakes as f64 / start.elapsed().as_secs_f64();
    assert!(each_second < 10.0, "{each_second}");
    let trace = short_stream(&bed, 9000);
    assert_eq!(best_effort_sent(&bed), sent_before + trace.sent);
}

#[test]
fn sessions_that_could_fill_a_ring_cost_another_nothing() {
    const PAYLOAD: usize = 72;
    const SEGMENTS: usize = 64;
    let bed = silent_bed();
    let floods = 9001..9006;
    let _small = bed.sender.reserve("--proto udp --to :9000 --rate 1M");
    let spec = "--rate 1M --burst 900000 --min-packet 100 --max-packet 100";
    let large: Vec<_> = (floods.clone())
        .map(|port| {
            bed.sender
                .reserve(&format!("--proto udp --to :{port} {spec}"))
        })
        .collect();
    let sink = Sink::bind(&bed.receiver, bed.to(9000)).unwrap();
    let [flooder, sender] = [(); 2].map(|()| bed.sender.udp("0.0.0.0:0"));
    setsockopt(&flooder, sockopt::UdpGsoSegment, &(PAYLOAD as i32)).unwrap();

    // While the manager does not read, the others send 48,000 packets, and a ring holds 32,767.
    bed.managers[0].signal(Signal::SIGSTOP);
    for port in floods {
        for _ in 0..150 {
            flooder
                .send_to(&[0; PAYLOAD * SEGMENTS], bed.to(port))
                .unwrap();
        }
    }
    let burst = Stream::voice().lasting(Duration::from_millis(50));
    let sent = burst.send(&sender, bed.to(9000)).unwrap();
    bed.managers[0].signal(Signal::SIGCONT);
    assert_eq!(sink.finish(sent).unwrap().lost(), 0);
    assert_eq!(
        bed.sender.reservations()[0]["counters"]["dropped_packets"],
        0
    );
    drop(large);
    wait_until("the TAPs that they needed to go", || {
        bed.sender.shell("ip -br link").matches("qos").count() == 2
    });
    assert_eq!(short_stream(&bed, 9000).lost(), 0);
}

#[test]
fn a_missing_capability_is_named() {
    let bed = Bed::new(0, 0);
    let manager = (bed.sender).manager_command("--interface eth0 --bandwidth 20M --engine user");
    let mut limited = (bed.sender.command("setpriv"))
        .words("--inh-caps -all --bounding-set -bpf,-sys_admin")
        .word(manager.get_program());
    limited.args(manager.get_args());
    limited.finish().exits(1).says("needs CAP_BPF");
}
