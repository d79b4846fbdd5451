//! A voice stream beside four TCP flows, on a link of 20 Mbit/s.

use crate::{figures::*, harness::*, plot::Panel};

/// What one would write by hand: two classes, and a filter for the one with priority.
const TC: &str = "tc qdisc add dev eth0 root handle 1: htb default 20 &&
    tc class add dev eth0 parent 1: classid 1:1 htb rate 20mbit &&
    tc class add dev eth0 parent 1:1 classid 1:10 htb rate 400kbit ceil 20mbit prio 0 &&
    tc class add dev eth0 parent 1:1 classid 1:20 htb rate 19600kbit ceil 20mbit prio 1 &&
    tc filter add dev eth0 parent 1: protocol ip u32 match ip dport 9000 0xffff flowid 1:10";

pub fn under_a_flood() {
    let beds = [
        ("no QoS", Bed::new(0, 0)),
        ("tc HTB priority", Bed::new(0, 0)),
        ("kernel engine", Bed::pair(Engine::Kernel)),
        ("user engine", Bed::pair(Engine::User)),
    ];
    beds[1].1.sender.shell(TC);
    let _held = [2, 3].map(|at| {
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
        flood.wait_for(Bytes::new(5_000_000)).unwrap();
        let stream = Stream::voice().lasting(Duration::from_secs(12));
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
    heading(
        "Times lower | Median, than no QoS | Median, than tc | 99th, than no QoS | 99th, than tc | Flood, over tc's",
    );
    for (one, [median, tail, _, flood]) in contenders.iter().zip(&samples).skip(2) {
        let [none, tc] = [&samples[0], &samples[1]];
        row(&[
            &one.0,
            &none[0].over(median),
            &tc[0].over(median),
            &none[1].over(tail),
            &tc[1].over(tail),
            &flood.over(&tc[3]),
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
