//! What C can ask for, with `qos_request` and `qos_reserve_who`.

use std::path::Path;

use serde_json::json;

use crate::harness::*;

/// Builds `programs/request.c`.
pub fn c_client(host: &Host) -> String {
    let library = Path::new(QOS).with_file_name("deps/libqos.a");
    let header = source("libqos/c");
    let flags = format!("-I{} {} -lm", header.display(), library.display());
    cc(host, "tests/programs/request.c", &flags)
}

#[test]
fn a_request_says_all_that_the_flags_do() {
    let bed = Bed::pair(Engine::Kernel);
    let program = c_client(&bed.sender);
    let ask = |words: &str| bed.sender.command(&program).words(words);
    for (words, expected) in [
        (
            "rate=4mbit delay=40ms priority=3 min-rate=1M max-packet=1000 name=call reserve",
            json!({"rate_bps": 4_000_000, "delay_bound_us": 40_000, "priority": 3,
                   "min_rate_bps": 1_000_000, "max_packet_bytes": 1000, "name": "call"}),
        ),
        (
            "limit=6M reserve",
            json!({"service": "best-effort", "limit_bps": 6_000_000}),
        ),
        (
            "service=background interface=eth0 reserve",
            json!({"service": "background", "rate_bps": 0}),
        ),
        (
            "rate=1M priority=3 reserve rate=2M priority limit=5M modify",
            json!({"service": "controlled-load", "rate_bps": 2_000_000, "priority": 0,
                   "limit_bps": 5_000_000}),
        ),
    ] {
        let holder = ask("flow=udp,:9000 flow=tcp,:9001").words(words).start();
        holder.wait_for("ready").unwrap();
        let held = &bed.sender.reservations()[0];
        assert_eq!(held["flows"].as_array().unwrap().len(), 2);
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(held[field], *value, "{field} after {words}");
        }
        holder.kill().unwrap();
        bed.sender.wait_for_reservations(0);
    }
    for (words, status, text) in [
        ("rat=1M", 2, "no such option"),
        ("rate=fast", 2, "\"rate\""),
        ("priority=256", 2, "from 0 to 255"),
        ("reserve", 2, "give a rate"),
        ("limit=1M min-rate=1M reserve", 2, "promises nothing"),
        (
            "rate=1M incoming=true flow=udp,:9000 reserve",
            3,
            "--download",
        ),
        ("rate=1M unit=absent reserve", 3, "absent"),
        ("join=99", 1, "no reservation 99"),
    ] {
        ask(words).finish().exits(status).says(text);
    }

    let elastic = ask("rate=8M min-rate=1M reserve").start();
    elastic.wait_for("ready 8000000").unwrap();
    let urgent = bed
        .sender
        .reserve("--proto udp --to :1 --rate 12M --priority 1");
    elastic.wait_for("event changed 3425000").unwrap();
    urgent.stop().unwrap();
    elastic.wait_for("event changed 8000000").unwrap();
}

#[test]
fn a_process_is_named_by_either_call_and_only_its_flow_is_covered() {
    let bed = Bed::pair(Engine::Kernel);
    let program = c_client(&bed.sender);
    let _sinks = [9000, 9001].map(|port| bed.receiver.udp(&bed.to(port).to_string()));
    // At each signal it sends ten datagrams to each port.
    let script = "trap 'for n in 0 1 2 3 4 5 6 7 8 9; do echo >/dev/udp/10.0.1.2/9000; \
                  echo >/dev/udp/10.0.1.2/9001; done; echo sent' USR1; \
                  exec 3<> <(:); echo waiting; while :; do read -rt 0.05 -u 3; done";
    for words in ["who=PID", "pid=PID flow=udp,:9000 rate=1M reserve"] {
        let [named, other] = [(); 2].map(|()| {
            let shell = bed.sender.command("bash").word("-c").word(script).start();
            shell.wait_for("waiting").unwrap();
            shell
        });
        let words = words.replace("PID", &named.pid().to_string());
        let holder = bed.sender.command(&program).words(&words).start();
        holder.wait_for("ready 1000000").unwrap();
        for shell in [&named, &other] {
            shell.signal(Signal::SIGUSR1);
            shell.wait_for("sent").unwrap();
        }
        let held = &bed.sender.reservations()[0];
        assert_eq!(held["counters"]["sent_packets"], 10, "{words}");
        named.kill().unwrap();
        holder.wait_for("event ended").unwrap();
        bed.sender.wait_for_reservations(0);
    }
}

#[test]
fn an_incoming_request_takes_the_flow_that_a_socket_receives_and_attaches_none() {
    let bed = Bed::new(0, 0);
    let _manager = (bed.receiver).manager_with("--interface eth0 --bandwidth 20M --download 18M");
    let program = c_client(&bed.receiver);
    let ask = |words: &str| {
        bed.receiver
            .command(&program)
            .words("rate=1M incoming=true")
            .words(words)
    };
    let attached = ask("flow=udp,:9000 reserve send=10.0.1.1:9000").finish();
    attached
        .exits(1)
        .says("an incoming reservation shapes nothing that is sent");
    bed.receiver.wait_for_reservations(0);

    let peer = bed.sender.udp("10.0.1.1:4000");
    let holder = ask("connect=10.0.1.1:4000 reserve").start();
    let line = holder.wait_for("port").unwrap();
    let port: u16 = line.split_whitespace().last().unwrap().parse().unwrap();
    holder.wait_for("ready").unwrap();
    peer.send_to(b"for the socket", bed.to(port)).unwrap();
    bed.receiver
        .wait_for_status("the datagram to be counted", |status| {
            status["reservations"][0]["counters"]["sent_packets"] == 1
        });
}
