//! The release's example programs, with today's libraries and daemons.

use std::{os::unix::fs::symlink, path::Path};

use super::{FIXTURES, fixture, grpc::protoc};
use crate::harness::*;

/// Lays out today's C library as the package does, and returns the flags that link with it.
fn c_library(host: &Host) -> String {
    let built = Path::new(QOS).with_file_name("deps").join("libqos.so");
    for name in ["libqos.so", "libqos.so.0"] {
        symlink(&built, host.runtime_dir().join(name)).unwrap();
    }
    let folder = host.runtime_dir().display();
    format!("-L{folder} -lqos -Wl,-rpath,{folder}")
}

#[test]
fn each_c_symbol_constant_and_layout_stays() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let library = c_library(&host);
    // Today's header speaks for the library, since qos-c tests that it matches the source.
    // The release's header shows that the fixture is true.
    for header in [fixture("c"), source("libqos/c")] {
        let flags = format!("-Werror -I{} {library}", header.display());
        let program = cc(&host, &format!("{FIXTURES}/c/abi.c"), &flags);
        host.command(&program).finish().exits(0);
        let ldd = host.command("ldd").word(&program);
        ldd.finish().says("libqos.so.0 => /");
    }
}

/// Runs a sender and a receiver, with a local reservation and then with RSVP.
#[track_caller]
fn exchange(bed: &Bed, sender: &str, receiver: &str) {
    for rsvp in ["", "--rsvp"] {
        let receiver = bed.receiver.command(receiver).word("5004").start();
        receiver.wait_for("listening").unwrap();
        let before = guaranteed_packets(&bed.sender);
        bed.sender.shell(&format!("{sender} {rsvp}"));
        let said = Finished::of(&receiver).exits(0).says("received 250").stdout;
        assert_eq!(said.contains("Confirmed"), !rsvp.is_empty(), "{said}");
        assert!(guaranteed_packets(&bed.sender) > before);
        bed.routers[0].wait_for_reservations(0);
    }
}

fn guaranteed_packets(host: &Host) -> u64 {
    let status = host.status();
    let queues = status["interfaces"][0]["queues"].as_array().unwrap();
    let queue = queues.iter().find(|queue| queue["name"] == "guaranteed");
    queue.unwrap()["counters"]["sent_packets"].as_u64().unwrap()
}

#[test]
fn the_c_clients_run_with_the_released_header() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let flags = format!("-I{} {}", fixture("c").display(), c_library(&bed.sender));
    let sender = cc(&bed.sender, &format!("{FIXTURES}/c/sender.c"), &flags);
    let receiver = cc(&bed.sender, &format!("{FIXTURES}/c/receiver.c"), &flags);
    exchange(&bed, &format!("{sender} 10.0.2.2 5004"), &receiver);
}

#[test]
fn the_rust_clients_run() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let examples = Path::new(QOS).with_file_name("examples");
    let sender = format!("{}/released-sender 10.0.2.2:5004", examples.display());
    let receiver = format!("{}/released-receiver", examples.display());
    exchange(&bed, &sender, &receiver);
}

#[test]
fn the_python_client_runs_with_the_released_protos() {
    let bed = Bed::pair(Engine::Kernel);
    let stubs = bed.sender.runtime_dir();
    protoc(&format!(
        "--python_out={0} --grpc_python_out={0}",
        stubs.display()
    ));
    let client = |rate_bps| {
        let python = bed.sender.command("python3").with_env("PYTHONPATH", stubs);
        let script = python.word("-u").word(fixture("python/reserve.py"));
        script.words("10.0.1.2 5004").word(rate_bps)
    };
    client("30000000").finish().exits(3).says("bit/s is free");

    let holder = client("2000000").start();
    holder.wait_for("reserved on eth0").unwrap();
    assert_eq!(bed.sender.reservations()[0]["rate_bps"], 2_000_000);
    drop(holder);
    bed.sender.wait_for_reservations(0);
}
