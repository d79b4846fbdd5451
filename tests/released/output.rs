//! What programs read from ours: JSON and metrics.

use std::fs;

use super::{facts::Facts, fixture, lines_of};
use crate::harness::*;

/// Two hosts with an RSVP reservation between them. The sender's daemons run on the release's
/// configs, which add a standing reservation and a suspended one.
struct Scene {
    manager: Process,
    _others: Vec<Process>,
    bed: Bed,
}

impl Scene {
    fn new() -> Self {
        let bed = Bed::new(0, 0);
        let config = |name| format!("--log-format json --config {}", fixture(name).display());
        let manager = bed.sender.manager_with(&config("config/manager.toml"));
        let flow = "--proto udp --to 10.0.1.2:5004";
        let others = vec![
            bed.sender.rsvpd(&config("config/rsvpd.toml")),
            bed.receiver.rsvpd(""),
            bed.receiver.accept("--proto udp --port 5004"),
            bed.sender.reserve(&format!("--rsvp {flow} --rate 2M")),
        ];
        Self {
            manager,
            _others: others,
            bed,
        }
    }
}

fn read_json(path: &str) -> Value {
    serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap()
}

#[test]
fn each_field_of_the_status_and_the_logs_stays() {
    let scene = Scene::new();
    let bed = &scene.bed;
    // Delays are null until a packet has been timed.
    let stream = Stream::voice().lasting(Duration::from_millis(100));
    stream
        .run(&bed.sender, &bed.receiver, bed.to(5004))
        .unwrap();

    let mut facts = Facts::default();
    facts.add_json("sender", &bed.sender.status());
    facts.add_json("receiver", &bed.receiver.status());
    let line = scene.manager.wait_for("added").unwrap();
    facts.add_json("log", &serde_json::from_str(&line).unwrap());
    facts.assert_keeps(lines_of("status.txt"));
}

#[test]
fn flags_that_are_left_out_keep_their_defaults() {
    let bed = Bed::new(0, 0);
    let _manager = bed.sender.manager_with("--interface eth0 --bandwidth 20M");
    let _held = bed.sender.reserve("--proto udp --to :9 --rate 2M");
    let mut facts = Facts::default();
    facts.add_json("status", &bed.sender.status());
    facts.assert_keeps(lines_of("defaults.txt"));
}

#[test]
fn each_field_of_a_perf_report_stays() {
    let bed = Bed::pair(Engine::Kernel);
    let server = bed.receiver.qos("perf server").start();
    server.wait_for("listening").unwrap();
    let report = bed.sender.file("perf.json", "");
    // The exit status says whether the promise was kept, which is not the question here.
    let client = "perf client 10.0.1.2 --port 5210 --rate 1M --duration 2s --json";
    bed.sender.qos(client).word(&report).finish();

    let mut facts = Facts::default();
    facts.add_json("perf", &read_json(&report));
    facts.assert_keeps(lines_of("perf.txt"));
}

#[test]
fn each_field_of_a_simulation_stays() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let report = host.file("sim.json", "");
    let sim = host.qos("sim --json").word(&report);
    sim.word(fixture("scenarios/jobs.toml")).finish().exits(0);

    let mut facts = Facts::default();
    facts.add_json("sim", &read_json(&report));
    facts.assert_keeps(lines_of("sim.txt"));
}

/// Adds `NAME TYPE` for each metric, and `NAME{LABEL="VALUE"}` for each label of each sample.
fn add_metrics(facts: &mut Facts, page: &str) {
    for line in page.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.add(name_and_type.to_owned());
        } else if !line.starts_with('#') {
            let (series, _value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            facts.add(name.to_owned());
            for label in labels.trim_end_matches('}').split_terminator(',') {
                facts.add(format!("{name}{{{label}}}"));
            }
        }
    }
}

#[test]
fn each_metric_stays_with_its_type_and_labels() {
    let scene = Scene::new();
    let mut facts = Facts::default();
    for port in [9470, 9471] {
        let curl = format!("curl -sf --noproxy '*' 127.0.0.1:{port}/metrics");
        add_metrics(&mut facts, &scene.bed.sender.shell(&curl));
    }
    facts.assert_keeps(lines_of("metrics.txt"));
}
