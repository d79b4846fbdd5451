//! Flags and exit statuses.

use std::{path::Path, process::Command};

use super::lines_of;
use crate::harness::*;

#[test]
fn each_flag_and_value_is_still_taken() {
    let mut refused = Vec::new();
    for line in lines_of("flags.txt") {
        let (command, flags) = line.split_once(": ").unwrap();
        let (program, subcommand) = command.split_once(' ').unwrap_or((command, ""));
        for flag in flags.split_whitespace() {
            // Arguments are parsed in order, so help comes only after a flag that is taken.
            let output = Command::new(Path::new(QOS).with_file_name(program))
                .words(subcommand)
                .word(flag)
                .word("--help")
                .output()
                .unwrap();
            if !output.status.success() {
                refused.push(format!("{command} {flag}"));
            }
        }
    }
    assert!(refused.is_empty(), "no longer taken: {refused:#?}");
}

#[track_caller]
fn assert_statuses(host: &Host, cases: &[(&str, i32)]) {
    for &(args, status) in cases {
        let finished = host.qos(args).finish();
        assert_eq!(finished.code, Some(status), "qos {args}: {finished:?}");
    }
}

#[test]
fn exit_statuses_stay_without_the_daemons() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let faulty = host.file("faulty.toml", "no-such-key = 1");
    assert_statuses(
        host,
        &[
            ("status", 1),
            ("doctor", 1),
            ("reserve --proto udp --to :9 --rate 1M", 1),
            ("run --rate 1M true", 1),
            ("accept --proto udp --port 9", 1),
            ("perf client 10.0.1.2 --rate 1M --reserve none", 1),
            (&format!("check {faulty}"), 1),
            (&format!("sim {faulty}"), 1),
            ("no-such-command", 2),
            ("status --no-such-flag", 2),
            ("reserve --proto udp --to :9 --rate fast", 2),
        ],
    );
    for (args, status) in [(&*format!("--config {faulty}"), 1), ("--no-such-flag", 2)] {
        host.manager_command(args).finish().exits(status);
        host.rsvpd_command(args).finish().exits(status);
    }
}

#[test]
fn exit_statuses_stay_with_the_daemons() {
    let bed = Bed::pair(Engine::Kernel).with_rsvp("");
    let host = &bed.sender;
    let script = host.file("exit-7.sh", "exit 7");
    let server = bed.receiver.qos("perf server").start();
    server.wait_for("listening").unwrap();
    assert_statuses(
        host,
        &[
            ("status", 0),
            ("top -n 1", 0),
            ("run --rate 1M -- true", 0),
            (&format!("run --rate 1M -- sh {script}"), 7),
            ("reserve --proto udp --to :9 --rate 1M --peak 1kbit", 2),
            ("reserve --proto udp --to :9 --rate 30M", 3),
            ("run --rate 30M -- true", 3),
            ("perf client 10.0.1.2 --rate 30M", 3),
        ],
    );

    let receiver = bed
        .receiver
        .accept("--proto udp --port 9 --exit-on-refusal");
    let too_much = "reserve --rsvp --proto udp --to 10.0.1.2:9 --rate 30M";
    let _sender = host.qos(too_much).start();
    Finished::of(&receiver).exits(3);

    let holder = host.reserve("--proto udp --to :10 --rate 1M");
    for process in [&holder, &bed.rsvpds[0], &bed.managers[0]] {
        process.signal(Signal::SIGTERM);
        Finished::of(process).exits(0);
    }
}
