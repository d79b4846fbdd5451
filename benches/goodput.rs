//! Figures 6 to 8 of the host paper: what a greedy sender gets for each reserved rate, where best
//! effort has 10 Mbit/s.

use std::fs;

use crate::{figures::*, harness::*, plot::Panel};

const RATES: [u32; 5] = [5, 10, 20, 40, 60];
const WAYS: [(&str, &str); 4] = [
    ("no reservation", "--reserve none"),
    ("policing only", "--service controlled-load --shaping none"),
    ("session-level", "--shaping session"),
    ("packet-level", "--shaping packet"),
];

pub fn against_reserved_rate() {
    let net = Chain::new(0, None).unwrap();
    let _manager = net.sender.configured("[[interface]]\nname = 'eth0'\nbandwidth = '100M'\nengine = 'user'\nbest-effort.max-share = 10");
    let server = net.receiver.qos("perf server").start();
    server.wait_for("listening").unwrap();
    let (path, rates) = (
        net.sender.file("perf.json", ""),
        RATES.map(|mbit| format!("{mbit}M")).join(","),
    );
    let sweep = |proto, words| {
        net.sender.qos(&format!("perf client 10.0.1.2 --greedy --duration 3s --size 1500 --proto {proto} --rate {rates} --json {path} {words}")).finish();
        serde_json::from_str::<Value>(&fs::read_to_string(&path).unwrap()).unwrap()
    };
    let [udp, tcp] = ["udp", "tcp"].map(|proto| WAYS.map(|way| sweep(proto, way.1)));
    let panel = |title: &str, sweeps: &[Value], key: &str, scale: f64| {
        heading(&format!(
            "{title} | {}",
            RATES.map(|mbit| format!("{mbit} reserved")).join(" | ")
        ));
        let line = |(way, sweep): (&(&str, &str), &Value)| {
            let points: Vec<_> = (0..)
                .zip(RATES)
                .map(|(at, mbit)| {
                    (
                        f64::from(mbit),
                        sweep["tests"][at][key].as_f64().unwrap() * scale,
                    )
                })
                .collect();
            row(&[
                &way.0,
                &points
                    .iter()
                    .map(|point| format!("{:.1}", point.1))
                    .collect::<Vec<_>>()
                    .join(" | "),
            ]);
            (way.0.into(), points)
        };
        Panel {
            title: title.into(),
            x_label: "reserved rate, Mbit/s",
            log_x: false,
            lines: WAYS.iter().zip(sweeps).map(line).collect(),
        }
    };
    let panels = [
        panel(
            "UDP that the program gets to send, Mbit/s",
            &udp,
            "sent",
            1472.0 * 8.0 / 3e6,
        ),
        panel("UDP goodput, Mbit/s", &udp, "goodput_bps", 1e-6),
        panel("TCP goodput, Mbit/s", &tcp, "goodput_bps", 1e-6),
    ];
    save_plot("goodput.svg", &panels);
}
