//! `qos perf` between namespaces.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use crate::harness::*;

fn server(bed: &Bed, args: &str) -> Process {
    let server = bed.receiver.qos("perf server").words(args).start();
    server.wait_for("listening").unwrap();
    server
}

/// Runs a client, and returns it with the tests in its JSON.
fn client(bed: &Bed, args: &str) -> (Finished, Value) {
    let path = bed.sender.file("perf.json", "null");
    let finished = bed
        .sender
        .qos(&format!("perf client {args} --json {path}"))
        .finish();
    let json: Value = serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap();
    (finished, json["tests"].clone())
}

fn rate(test: &Value) -> Rate {
    Rate::from_bps(test["total"]["rate_bps"].as_u64().unwrap())
}

fn a_reservation_keeps_its_promise_under_load(engine: Engine) {
    let bed = Bed::new(1, 1).managed(engine).with_rsvp("");
    let _server = server(&bed, "");
    let svg = bed.sender.file("perf.svg", "");
    let (finished, tests) = client(
        &bed,
        &format!("10.0.2.2 --reserve rsvp --rate 1M,2M --duration 3s --background 4 --svg {svg}"),
    );
    finished
        .exits(0)
        .says("promise kept")
        .says("one-way delay")
        .says("1-2 ");
    for (at, mbit) in [(0, 1), (1, 2)] {
        let test = &tests[at];
        assert_rate("the stream", rate(test), Rate::from_mbit(mbit), 0.95, 1.05);
        assert!(
            test["promise_kept"] == true
                && test["total"]["lost"] == 0
                && test["delay_bound_us"].is_u64(),
            "{test}"
        );
        assert!(
            test["total"]["background_bps"].as_u64() > Some(10_000_000),
            "{test}"
        );
    }
    assert!(fs::read_to_string(svg).unwrap().contains("rate asked for"));
}

on_both_engines!(a_reservation_keeps_its_promise_under_load);

#[test]
fn a_manager_that_was_told_too_much_bandwidth_is_found_out() {
    let bed = Bed::new(0, 0);
    let _running = [
        bed.sender
            .manager(Engine::Kernel, "eth0", Rate::from_mbit(100)),
        server(&bed, ""),
    ];
    let (finished, tests) = client(&bed, "10.0.1.2 --rate 30M --duration 2s");
    finished.exits(1).says("promise BROKEN").says("were lost");
    assert_eq!(tests[0]["promise_kept"], false);
    let (finished, tests) = client(&bed, "10.0.1.2 --rate 30M --duration 1s --reserve none");
    finished.exits(0);
    assert!(tests[0]["promise_kept"].is_null() && tests[0]["total"]["lost"].as_u64() > Some(0));
    client(&bed, "10.0.1.2 --rate 99M")
        .0
        .exits(3)
        .says("is free");
}

#[test]
fn a_greedy_sender_is_held_to_its_rate_by_each_kind_of_shaping() {
    let bed = Bed::pair(Engine::Kernel);
    let _server = server(&bed, "");
    for args in [
        "10.0.1.2 --shaping session",
        "fd00:1::2 --shaping packet",
        "10.0.1.2 --shaping none",
        "fd00:1::2 --proto tcp",
    ] {
        let (finished, tests) = client(&bed, &format!("{args} --greedy --rate 4M --duration 3s"));
        finished.exits(0);
        assert_rate(args, rate(&tests[0]), RATE, 0.95, 1.1);
    }
}

#[test]
fn requests_and_responses_are_timed_as_round_trips() {
    let bed = Bed::pair(Engine::Kernel);
    let _server = server(&bed, "");
    for proto in ["udp", "tcp"] {
        let (finished, tests) = client(
            &bed,
            &format!(
                "10.0.1.2 --test rr --proto {proto} --service controlled-load --rate 1M --duration 1s"
            ),
        );
        finished.exits(0).says("round trip");
        let test = &tests[0];
        assert!(
            test["sent"].as_u64() > Some(20) && test["total"]["received"] == test["sent"],
            "{test}"
        );
    }
}

#[test]
fn the_server_bounds_each_test_and_outlives_a_rude_client() {
    let bed = Bed::new(0, 0);
    let (plain, _server) = (
        "10.0.1.2 --reserve none",
        server(&bed, "--max-duration 5s --max-rate 5M"),
    );
    client(&bed, &format!("{plain} --rate 1M --duration 6s"))
        .0
        .exits(1)
        .says("allows 5 s at most");
    client(&bed, &format!("{plain} --rate 6M"))
        .0
        .exits(1)
        .says("allows 5 Mbit/s at most");
    client(&bed, &format!("{plain} --rate 1M --greedy"))
        .0
        .exits(1)
        .says("allows 5 Mbit/s at most");
    let mut silent = bed.sender.run(|| TcpStream::connect(bed.to(5210))).unwrap();
    silent.write_all(b"{").unwrap();
    wait_until("the server to be free", || {
        client(&bed, &format!("{plain} --rate 1M --duration 200ms"))
            .0
            .code
            == Some(0)
    });
}

#[test]
fn a_silent_connection_that_came_early_does_not_hold_the_server() {
    let bed = Bed::new(0, 0);
    let server = server(&bed, "");
    let hello = r#"{"version":1,"tcp":true,"echo":false,"rsvp":false,"size":100,"payload":48,"millis":100,"background":1}"#;
    for _ in 0..10 {
        let replies = bed.sender.run(|| {
            let mut control = TcpStream::connect(bed.to(5210)).unwrap();
            control.set_read_timeout(Some(qos_lab::PATIENCE)).unwrap();
            writeln!(control, "{hello}").unwrap();
            // Each connects the moment its port opens, before the server turns to accept it.
            // `wait_for` sleeps between tries, and would miss that moment.
            let start = Instant::now();
            let _silent = [5211, 5212].map(|port| {
                loop {
                    match TcpStream::connect(bed.to(port)) {
                        Ok(stream) => break stream,
                        Err(error) => assert!(start.elapsed() < qos_lab::PATIENCE, "{error}"),
                    }
                }
            });
            writeln!(control, "0").unwrap();
            let mut replies = String::new();
            control.read_to_string(&mut replies).map(|_| replies)
        });
        assert!(replies.unwrap().contains("report"));
        server.wait_for("received").unwrap();
    }
}
