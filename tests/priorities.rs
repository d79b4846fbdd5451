//! Priorities and elastic reservations, judged by what arrives under a flood.

use std::{path::Path, thread, time::Instant};

use crate::harness::*;

const WHOLE_AGAIN: Duration = Duration::from_secs(5);

/// Sends a stream to each port at once, and returns what arrived of each.
fn streams<const N: usize>(bed: &Bed, wanted: [(u16, u64); N]) -> [Trace; N] {
    thread::scope(|scope| {
        let senders = wanted.map(|(port, kbit)| {
            let stream = Stream::new(Rate::from_kbit(kbit)).lasting(Duration::from_millis(1500));
            scope.spawn(move || stream.run(&bed.sender, &bed.receiver, bed.to(port)))
        });
        senders.map(|sender| sender.join().unwrap().unwrap())
    })
}

/// The `rate_bps` in kbit/s of each reservation in force, oldest first.
fn rates(host: &Host) -> Vec<u64> {
    let rate = |one: &Value| one["rate_bps"].as_u64().unwrap() / 1000;
    host.reservations().iter().map(rate).collect()
}

fn sent_packets(host: &Host, name: &str) -> u64 {
    let all = host.reservations();
    let one = all.iter().find(|one| one["name"] == name).unwrap();
    one["counters"]["sent_packets"].as_u64().unwrap()
}

fn guaranteed_packets(host: &Host) -> u64 {
    let status = host.status();
    let queues = status["interfaces"][0]["queues"].as_array().unwrap();
    let queue = queues.iter().find(|one| one["name"] == "guaranteed");
    queue.unwrap()["counters"]["sent_packets"].as_u64().unwrap()
}

fn an_urgent_request_shrinks_before_it_suspends_and_both_return(engine: Engine) {
    let bed = Bed::pair(engine);
    let reserve = |port: u16, name: &str, spec: &str| {
        bed.sender
            .reserve(&format!("--proto udp --to :{port} --name {name} {spec}"))
    };
    // The link has 15.4 Mbit/s to reserve.
    let video = reserve(9001, "video", "--rate 8M --min-rate 2M --priority 2");
    let files = reserve(9002, "files", "--rate 7M --priority 1");
    let flood = Flood::udp(
        &bed.sender,
        &bed.receiver,
        bed.to(9100),
        Rate::from_mbit(30),
        1000,
    )
    .unwrap();
    flood.wait_for(Bytes::new(100_000)).unwrap();

    let first = reserve(9003, "first", "--rate 4M --priority 9");
    let line = video.wait_for("changed").unwrap();
    assert!(line.contains("shrunk from 8 Mbit/s"), "{line}");
    let [shrunk, 7000, 4000] = rates(&bed.sender)[..] else {
        panic!("{:#}", bed.sender.status());
    };
    assert!((4000..5000).contains(&shrunk), "{shrunk}");
    let [held, rigid, urgent] = streams(&bed, [(9001, 7500), (9002, 6500), (9003, 3500)]);
    assert_rate(
        "video",
        held.steady_rate(),
        Rate::from_kbit(shrunk),
        0.9,
        1.05,
    );
    assert_eq!((rigid.lost(), urgent.lost()), (0, 0));

    let second = reserve(9004, "second", "--rate 5M --priority 9");
    let line = files.wait_for("lost for now").unwrap();
    assert!(line.contains("priority 9"), "{line}");
    let before = guaranteed_packets(&bed.sender);
    let [suspended, urgent] = streams(&bed, [(9002, 6500), (9004, 4500)]);
    assert_eq!(urgent.lost(), 0);
    // What the suspended one sends still arrives, but as best effort.
    assert!(!suspended.arrivals.is_empty());
    assert_eq!(guaranteed_packets(&bed.sender) - before, urgent.sent);

    // What cannot fit even so disturbs nobody.
    let before = rates(&bed.sender);
    let refused = bed
        .sender
        .qos("reserve --proto udp --to :9005 --rate 7M --priority 9");
    refused.finish().exits(3).says("not enough bandwidth");
    assert_eq!(rates(&bed.sender), before);

    let end = Instant::now();
    second.stop().unwrap();
    first.stop().unwrap();
    files.wait_for("in force again").unwrap();
    video.wait_for("changed: reserved 8 Mbit/s").unwrap();
    assert!(end.elapsed() < WHOLE_AGAIN);
    let counted = ["video", "files"].map(|name| sent_packets(&bed.sender, name));
    let traces = streams(&bed, [(9001, 7500), (9002, 6500)]);
    for ((name, before), trace) in ["video", "files"].into_iter().zip(counted).zip(traces) {
        assert_eq!(trace.lost(), 0, "{name}");
        assert_eq!(sent_packets(&bed.sender, name) - before, trace.sent);
    }
}

/// Only the real engine's test can tell that the link has bandwidth but no time.
fn a_delay_bound_preempts_where_bandwidth_is_free(engine: Engine) {
    let bed = Bed::pair(engine);
    let spec = "--proto udp --rate 1M --burst 25000 --delay 25ms";
    let low = bed.sender.reserve(&format!("{spec} --to :1"));
    let equal = bed.sender.qos(&format!("reserve {spec} --to :2"));
    equal.finish().exits(3).says("delay");
    let urgent = bed.sender.reserve(&format!("{spec} --to :2 --priority 1"));
    low.wait_for("preempted").unwrap();
    urgent.stop().unwrap();
    low.wait_for("in force again").unwrap();
}

on_both_engines!(
    an_urgent_request_shrinks_before_it_suspends_and_both_return,
    a_delay_bound_preempts_where_bandwidth_is_free,
);

#[test]
fn a_program_is_slowed_to_each_new_rate_and_loses_nothing() {
    let bed = Bed::pair(Engine::Kernel);
    let _server = Iperf::server(&bed.receiver, 5201);
    let run =
        "run --rate 12M --min-rate 1M -- iperf3 --json -c 10.0.1.2 -t 3 -i 0.5 -u -b 0 -l 972";
    let run = bed.sender.qos(run).start();
    run.wait_for("reserved").unwrap();
    wait_until("it to send", || sent_packets(&bed.sender, "iperf3") > 500);
    let _urgent = bed
        .sender
        .reserve("--proto udp --to :1 --rate 12M --priority 1");
    run.wait_for("shrunk from 12 Mbit/s").unwrap();
    let shrunk = Rate::from_kbit(rates(&bed.sender)[0]);

    let report = Finished::of(&run).exits(0).json();
    assert_eq!(report["end"]["sum_received"]["lost_packets"], 0);
    let last = &report["intervals"][4]["sum"]["bits_per_second"];
    let sent = Rate::from_bps((last.as_f64().unwrap() / 0.972) as u64);
    assert_rate("its sends", sent, shrunk, 0.8, 1.2);
}

#[test]
fn the_example_follows_its_rate() {
    let bed = Bed::pair(Engine::Kernel);
    let sink = Sink::bind(&bed.receiver, bed.to(9000)).unwrap();
    let example = Path::new(QOS).with_file_name("examples/adaptive");
    let sender = bed
        .sender
        .command(example)
        .words("10.0.1.2:9000 20")
        .start();
    sender.wait_for("sending 8 Mbit/s").unwrap();
    let urgent = bed
        .sender
        .reserve("--proto udp --to :1 --rate 12M --priority 1");
    sender.wait_for("sending 3.4").unwrap();
    thread::sleep(Duration::from_secs(2));
    let _all = bed
        .sender
        .reserve("--proto udp --to :2 --rate 3M --priority 1");
    sender.wait_for("sending 0").unwrap();
    let trace = sink.finish(u64::MAX).unwrap();
    assert_rate("it", trace.steady_rate(), Rate::from_kbit(3400), 0.85, 1.0);
    urgent.stop().unwrap();
    sender.wait_for("sending 8 Mbit/s").unwrap();
}

#[test]
fn the_config_sets_priorities_and_a_ceiling_and_a_shrunken_link_follows_them() {
    let bed = Bed::new(0, 0);
    let config = |bandwidth: &str| {
        format!(
            "[access]\nusers = ['{NOBODY}']\nmax-priority = 3\n\
             [[interface]]\nname = 'eth0'\nbandwidth = '{bandwidth}'\n\
             [[reservation]]\nname = 'video'\nproto = 'udp'\nto = ':1'\n\
             rate = '8M'\nmin-rate = '1M'\npriority = 1\n"
        )
    };
    let manager = bed.sender.configured(&config("20M"));
    let run = |priority: u8| {
        let words = format!("run --rate 1M --priority {priority} -- true");
        bed.sender.qos_as(NOBODY, &words).finish()
    };
    run(3).exits(0);
    run(4).exits(3).says("max-priority");

    let old = bed.sender.reserve("--proto udp --to :2 --rate 3M");
    let _new = bed
        .sender
        .reserve("--proto udp --to :3 --rate 3M --priority 5");
    bed.sender.reload(&manager, &config("12M")).unwrap();
    assert!(matches!(rates(&bed.sender)[..], [3000..4000, 3000, 3000]));
    assert_eq!(
        bed.sender.reservations()[0]["requested_rate_bps"],
        8_000_000
    );
    bed.sender.reload(&manager, &config("7M")).unwrap();
    old.wait_for("lost for now").unwrap();
    assert!(matches!(rates(&bed.sender)[..], [2000..3000, 3000]));
    bed.sender.reload(&manager, &config("20M")).unwrap();
    assert_eq!(rates(&bed.sender), [8000, 3000, 3000]);
}
