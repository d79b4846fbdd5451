//! Well-known programs under `qos run`.

use std::{fs, thread};

use crate::harness::*;

/// A file of a million bytes that count modulo 251.
fn pattern_file(bed: &Bed) -> std::path::PathBuf {
    let path = bed.sender.runtime_dir().join("data");
    fs::write(
        &path,
        (0..1_000_000)
            .map(|at| (at % 251) as u8)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    path
}

/// Runs a program to its end, and checks that it was idle for most of the time.
#[track_caller]
fn run(bed: &Bed, words: &str) -> Finished {
    let run = bed.sender.qos("run --rate 4M --").words(words).start();
    let finished = Finished::of(&run).exits(0);
    assert!(
        cpu_time(&run) < Duration::from_millis(900),
        "{words}: {:?}",
        cpu_time(&run)
    );
    finished
}

#[track_caller]
fn stream(engine: Engine, connections: usize, words: &str) {
    let bed = Bed::pair(engine);
    let data = pattern_file(&bed);
    let drain = Drain::bind(&bed.receiver, bed.to(9000), connections);
    run(
        &bed,
        &words
            .replace("DATA", data.to_str().unwrap())
            .replace("HERE", source("tests/programs").to_str().unwrap()),
    );
    assert_rate(
        words,
        drain.finish_pattern(1_000_000).steady_rate(),
        RATE,
        0.9,
        1.05,
    );
}

fn socat(engine: Engine) {
    stream(engine, 1, "socat -u DATA TCP:10.0.1.2:9000");
}

fn python(engine: Engine) {
    for (how, connections) in [("blocking", 1), ("asyncio", 1), ("multiprocessing", 4)] {
        stream(
            engine,
            connections,
            &format!("python3 HERE/sender.py 10.0.1.2 9000 {how}"),
        );
    }
}

fn node(engine: Engine) {
    stream(engine, 1, "node HERE/sender.js 10.0.1.2 9000 tcp");
    let bed = Bed::pair(engine);
    let sink = Sink::bind(&bed.receiver, bed.to(9000)).unwrap();
    run(
        &bed,
        &format!(
            "node {} 10.0.1.2 9000 udp",
            source("tests/programs/sender.js").display()
        ),
    );
    let trace = sink.finish(1000).unwrap();
    assert_eq!((trace.lost(), trace.reordered()), (0, 0));
    assert_rate("node", trace.steady_rate(), RATE, 0.9, 1.05);
}

fn ffmpeg(engine: Engine) {
    stream(
        engine,
        1,
        "ffmpeg -nostdin -v error -f u8 -i DATA -c copy -f u8 tcp://10.0.1.2:9000",
    );
}

fn curl(engine: Engine) {
    use std::io::{BufRead, BufReader, Read, Write};

    let bed = Bed::pair(engine);
    let data = pattern_file(&bed);
    let listener = bed
        .receiver
        .run(|| std::net::TcpListener::bind(bed.to(80)))
        .unwrap();
    let server = thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        let mut reader = BufReader::new(stream.try_clone().unwrap());
        assert!(reader.by_ref().lines().any(|line| line.unwrap().is_empty()));
        let mut body = Some(reader.take(1_000_000));
        let trace = Drain::of(1, move || body.take().unwrap()).finish_pattern(1_000_000);
        stream
            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
            .unwrap();
        trace
    });
    run(
        &bed,
        &format!(
            "curl -q -sS --noproxy * -H Expect: -T {} http://10.0.1.2/",
            data.display()
        ),
    );
    assert_rate(
        "curl",
        server.join().unwrap().steady_rate(),
        RATE,
        0.9,
        1.05,
    );
}

fn iperf3(engine: Engine) {
    for (flags, payload) in [("-u -b 0 -l 972", 0.972), ("", 1448.0 / 1500.0)] {
        let bed = Bed::pair(engine);
        let _server = Iperf::server(&bed.receiver, 5201);
        let report = run(&bed, &format!("iperf3 --json -c 10.0.1.2 -t 3 {flags}")).json();
        let received = &report["end"]["sum_received"];
        let rate = Rate::from_bps((received["bits_per_second"].as_f64().unwrap() / payload) as u64);
        assert_rate(flags, rate, RATE, 0.9, 1.08);
        assert_eq!(received["lost_packets"].as_u64().unwrap_or(0), 0);
    }
}

on_both_engines!(socat, python, node, ffmpeg, curl, iperf3);
