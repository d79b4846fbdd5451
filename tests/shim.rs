//! The shim: each call, each way of waiting, and the faults that other shims have.

use std::{
    net::{SocketAddr, TcpStream},
    thread,
};

use crate::harness::*;

pub struct Outcome {
    pub trace: Trace,
    pub stdout: String,
}

/// Runs the C sender under `qos run`, and checks its data, its rate and its use of the processor.
#[track_caller]
pub fn send(bed: &Bed, flags: &str, program: &str, to: SocketAddr, words: &str) -> Outcome {
    let listen = SocketAddr::new(to.ip().to_canonical(), to.port());
    let start = || {
        bed.sender
            .qos(&format!(
                "run --rate 4M {flags} -- {program} {} {} {words}",
                to.ip(),
                to.port()
            ))
            .start()
    };
    let (run, trace) = if words.contains("udp") {
        let (sink, run) = (Sink::bind(&bed.receiver, listen).unwrap(), start());
        Finished::of(&run).exits(0);
        let trace = sink
            .finish(if words.contains("fragments") {
                200
            } else {
                1000
            })
            .unwrap();
        assert_eq!(trace.lost(), 0, "{words}: {trace:?}");
        (run, trace)
    } else {
        let (drain, run) = (
            Drain::bind(
                &bed.receiver,
                listen,
                if words.contains("fork") { 4 } else { 1 },
            ),
            start(),
        );
        Finished::of(&run).exits(0);
        (run, drain.finish_pattern(1_000_000))
    };
    assert_rate(words, trace.steady_rate(), RATE, 0.9, 1.05);
    assert!(
        cpu_time(&run) < Duration::from_millis(700),
        "{words}: {:?}",
        cpu_time(&run)
    );
    Outcome {
        trace,
        stdout: run.stdout(),
    }
}

/// Runs the cases side by side, each on a link of its own.
fn each(engine: Engine, cases: &[&str], check: impl Fn(&Bed, &str, &str) + Sync) {
    let host = Lab::new().unwrap().host("compiler").unwrap();
    let program = cc(&host, "tests/programs/sender.c", "");
    for few in cases.chunks(4) {
        thread::scope(|scope| {
            for words in few {
                scope.spawn(|| check(&Bed::pair(engine), &program, words));
            }
        });
    }
}

/// The program waited, and not its packets.
fn at_session_level(bed: &Bed, program: &str, words: &str) {
    let to = match words {
        _ if words.contains("ipv6") => bed.to6(9000),
        _ if words.contains("mapped") => "[::ffff:10.0.1.2]:9000".parse().unwrap(),
        _ => bed.to(9000),
    };
    let Outcome { trace, stdout } = send(bed, "", program, to, words);
    let queued: u32 = stdout.split(' ').next().unwrap().parse().unwrap();
    let prompt = if words.contains("udp") {
        trace.median_delay() < Duration::from_millis(60)
    } else {
        queued < 150_000
    };
    assert!(prompt, "{words}: {trace:?}, {stdout}");
}

fn each_call_is_shaped(engine: Engine) {
    let cases = [
        "udp",
        "udp sendto",
        "udp sendmsg",
        "udp sendmmsg",
        "udp write",
        "udp writev",
        "udp ipv6 sendto",
        "udp mapped",
        "tcp",
        "tcp sendmsg",
        "tcp sendmmsg",
        "tcp write",
        "tcp writev",
        "tcp sendfile",
        "tcp splice",
        "tcp ipv6",
    ];
    each(engine, &cases, at_session_level);
}

fn a_socket_is_writable_exactly_when_a_send_would_succeed(engine: Engine) {
    let cases = ["udp", "tcp"].map(|proto| {
        ["poll", "select", "level", "edge"].map(|wait| format!("{proto} nonblock {wait}"))
    });
    each(
        engine,
        &cases
            .as_flattened()
            .iter()
            .map(String::as_str)
            .collect::<Vec<_>>(),
        at_session_level,
    );
}

fn other_ways_of_waiting_are_shaped_at_packet_level(engine: Engine) {
    let cases = [
        "udp nonblock oneshot",
        "udp nonblock nested",
        "udp nonblock unseen",
        "tcp nonblock oneshot",
    ];
    each(engine, &cases, |bed, program, words| {
        drop(send(bed, "", program, bed.to(9000), words))
    });
}

fn nothing_that_a_program_does_with_descriptors_escapes(engine: Engine) {
    let cases = [
        "udp cloexec",
        "udp dup",
        "udp closefrom",
        "udp tos",
        "udp fragments",
        "udp ipv6 fragments",
        "udp fork",
        "tcp fork",
    ];
    each(engine, &cases, at_session_level);
}

fn packet_level_shaping_returns_at_once_and_loses_nothing(engine: Engine) {
    each(engine, &["udp", "udp fork"], |bed, program, words| {
        let trace = send(
            bed,
            "--shaping packet --min-packet 500",
            program,
            bed.to(9000),
            words,
        )
        .trace;
        assert!(
            trace.median_delay() > Duration::from_millis(60),
            "{trace:?}"
        );
    });
}

fn an_accepted_socket_is_shaped(engine: Engine) {
    each(engine, &["tcp accept"], |bed, program, words| {
        let run = bed
            .sender
            .qos(&format!("run --rate 4M {program} 0.0.0.0 9000 {words}"))
            .start();
        run.wait_for("listening").unwrap();
        let mut stream = bed
            .receiver
            .run(|| TcpStream::connect((bed.source().v4, 9000)))
            .ok();
        let trace = Drain::of(1, move || stream.take().unwrap()).finish_pattern(1_000_000);
        assert_rate(words, trace.steady_rate(), RATE, 0.9, 1.05);
    });
}

on_both_engines!(
    each_call_is_shaped,
    a_socket_is_writable_exactly_when_a_send_would_succeed,
    other_ways_of_waiting_are_shaped_at_packet_level,
    nothing_that_a_program_does_with_descriptors_escapes,
    packet_level_shaping_returns_at_once_and_loses_nothing,
    an_accepted_socket_is_shaped,
);

#[test]
fn signals_timeouts_and_cancellation_work_as_in_the_kernel() {
    each(
        Engine::Kernel,
        &["udp interruptions", "tcp interruptions"],
        |bed, program, words| {
            let _listeners = (
                Sink::bind(&bed.receiver, bed.to(9000)),
                Drain::bind(&bed.receiver, bed.to(9000), 1),
            );
            bed.sender
                .qos(&format!(
                    "run --rate 4k {program} {} 9000 {words}",
                    bed.destination().v4
                ))
                .finish()
                .exits(0);
        },
    );
}
