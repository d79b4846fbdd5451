//! A voice stream beside four TCP flows, on a link of 20 Mbit/s.

use crate::{figures::*, harness::*, plot::Panel};

/// What one would write by hand: two classes, and a filter for the one with priority.
const TC: &str = "tc qdisc add dev eth0 root handle 1: htb default 20 &&
    tc class add dev eth0 parent 1: classid 1:1 htb rate 20mbit &&
    tc class add dev eth0 parent 1:1 classid 1:10 htb rate 400kbit ceil 20mbit prio 0 &&
    tc class add dev eth0 parent 1:1 classid 1:20 htb rate 19600kbit ceil 20mbit prio 1 &&
    tc filter add dev eth0 parent 1: protocol ip u32 match ip dport 9000 0xffff flowid 1:10";

/// What an expert adds: TCP then hands down single packets, so none holds the link for long.
const TUNING: &str = "ip link set eth0 gso_max_segs 1";

pub fn under_a_flood() {
    let beds = [
        ("tuned HTB", Bed::new(0, 0)),
        ("kernel engine", Bed::pair(Engine::Kernel)),
        ("user engine", Bed::pair(Engine::User)),
        ("HTB, not tuned", Bed::new(0, 0)),
        ("no QoS", Bed::new(0, 0)),
    ];
    beds[0].1.sender.shell(&format!("{TUNING} && {TC}"));
    beds[3].1.sender.shell(TC);
    let _held = [1, 2].map(|at| {
        beds[at]
            .1
            .sender
            .reserve("--proto udp --to :9000 --rate 400k")
    });
    let mut contenders = beds.map(|(name, bed)| {
        (
            name,
            bed,
            Trace {
                sent: 0,
                arrivals: Vec::new(),
            },
        )
    });
    let millis = |trace: &Trace, fraction| trace.delay(fraction).as_secs_f64() * 1e3;
    let samples = interleave(5, &mut contenders, |(_, bed, all)| {
        let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 4).unwrap();
        flood.wait_for(Bytes::new(3_000_000)).unwrap();
        let stream = Stream::voice().lasting(Duration::from_secs(6));
        let (trace, goodput) = flood.during(|| {
            stream
                .run(&bed.sender, &bed.receiver, bed.to(9000))
                .unwrap()
        });
        all.arrivals.extend(&trace.arrivals);
        [
            millis(&trace, 0.5),
            millis(&trace, 0.99),
            trace.loss() * 100.0,
            goodput.bps() as f64 / 1e6,
        ]
    });

    heading("| Median delay, ms | 99th percentile, ms | Loss, % | Flood, Mbit/s");
    for (one, [median, tail, loss, flood]) in contenders.iter().zip(&samples) {
        row(&[&one.0, median, tail, loss, flood]);
    }
    heading("Over tuned HTB | Median delay | 99th percentile | Flood");
    let [tuned_median, tuned_tail, _, tuned_flood] = &samples[0];
    for (one, [median, tail, _, flood]) in contenders.iter().zip(&samples).skip(1) {
        row(&[
            &one.0,
            &median.over(tuned_median),
            &tail.over(tuned_tail),
            &flood.over(tuned_flood),
        ]);
    }
    let line = |(name, _, all): &(&str, Bed, Trace)| {
        let points =
            (1..200).map(|step| (millis(all, f64::from(step) / 200.0), f64::from(step) / 2.0));
        (name.to_string(), points.collect())
    };
    let title = "Voice packets within each delay, %, under a TCP flood at 20 Mbit/s".into();
    save_plot(
        "delay.svg",
        &[Panel {
            title,
            x_label: "one-way delay, ms",
            log_x: true,
            lines: contenders.iter().map(line).collect(),
        }],
    );
}
