//! `qos demo`.

use std::fs;

use crate::harness::*;

#[test]
fn the_demo_needs_no_root_and_no_tools() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let mut demo = Terminal::start(host.qos_as(NOBODY, "demo").with_env("PATH", "/nowhere"));
    let output = demo.exits(0).fits().says("refused").says("is free").text();
    let row = |name| {
        output
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
    };
    let (without, with) = (row("no QoS"), row("reserved"));
    assert!(
        without[0].parse::<f64>().unwrap() > 20.0 * with[0].parse::<f64>().unwrap(),
        "{output}"
    );
    assert_eq!(with[4], "0", "{output}");
}

#[test]
fn an_interrupted_demo_leaves_no_process() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let demo = host.qos("demo").start();
    demo.wait_for("[4/5]").unwrap();
    let threads = fs::read_dir(format!("/proc/{}/task", demo.pid())).unwrap();
    let children: String = threads
        .filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("children")).ok())
        .collect();
    assert_eq!(children.split_whitespace().count(), 7);
    demo.signal(Signal::SIGINT);
    demo.wait().unwrap();
    for child in children.split_whitespace() {
        wait_until("a daemon to die", || {
            fs::read_link(format!("/proc/{child}/ns/net")).is_err()
        });
    }
}
