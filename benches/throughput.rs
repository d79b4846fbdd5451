//! TCP on a link that is faster than the processors.

use std::{fs, thread};

use crate::{figures::*, harness::*};

/// Each contender is its name and the rest of its `[[interface]]`. The first is the baseline.
fn compare(connections: usize, contenders: &[(&str, Option<String>)]) {
    let build = |(_, keys): &(&str, Option<String>)| {
        let net = Chain::new(0, None).unwrap();
        let manager = keys.as_ref().map(|keys| {
            net.sender.configured(&format!(
                "[[interface]]\nname = 'eth0'\nbandwidth = '100G'\n{keys}"
            ))
        });
        (net, manager)
    };
    let mut labs: Vec<_> = contenders.iter().map(build).collect();
    let samples = interleave(51, &mut labs, |(net, _)| {
        let flood = Flood::tcp(&net.sender, &net.receiver, net.to(5001), connections).unwrap();
        flood.wait_for(Bytes::new(20_000_000)).unwrap();
        [flood
            .during(|| thread::sleep(Duration::from_millis(400)))
            .1
            .bps() as f64
            / 1e9]
    })
    .concat();
    heading(&format!("| Gbit/s | Over {}", contenders[0].0));
    for (one, sample) in contenders.iter().zip(&samples) {
        row(&[&one.0, sample, &sample.over(&samples[0])]);
    }
}

/// The nanoseconds that all of a process's threads have run.
fn run_time(process: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid()))
        .unwrap()
        .flatten();
    let stats =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    stats
        .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}

pub fn of_each_engine() {
    let engine = |name| Some(format!("engine = '{name}'"));
    compare(
        1,
        &[
            ("the bare veth", None),
            ("kernel engine", engine("kernel")),
            ("user engine", engine("user")),
        ],
    );
    heading("Idle link | Processor, % of one core");
    for engine in [Engine::Kernel, Engine::User] {
        let bed = Bed::pair(engine);
        let _held = bed.sender.reserve("--proto udp --to :9000 --rate 1M");
        let second = |_| {
            let before = run_time(&bed.managers[0]);
            thread::sleep(Duration::from_secs(1));
            (run_time(&bed.managers[0]) - before) / 1e7
        };
        row(&[
            &format!("{engine} engine"),
            &Sample((0..9).map(second).collect()),
        ]);
    }
}

pub fn of_each_discipline() {
    let filter = "filter = [{ class = 'a', proto = 'udp' }, { class = 'b', to-port = 5001 }]";
    let with = |name, classes| {
        Some(format!(
            "[interface.discipline.{name}]\nclass = [{classes}]\n{filter}"
        ))
    };
    compare(4, &[
        ("FIFO", Some("discipline.fifo.qlimit = 2000".into())),
        ("priq", with("priq", "{ name = 'a', default = true }, { name = 'b', priority = 1, qlimit = 2000 }")),
        ("CBQ", with("cbq", "{ name = 'root', share = 100, default = true }, { name = 'a', parent = 'root', share = 50 },
            { name = 'b', parent = 'root', share = 1, borrow = true, qlimit = 2000 }")),
        ("JoBS", with("jobs", "{ name = 'a', delay-ratio = 2 }, { name = 'b', default = true }").map(|text| text + "\nqlimit = 2000")),
        ("CSFQ", Some("discipline.csfq.qlimit = 2000".into())),
    ]);
}
