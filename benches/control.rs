//! The time to make a reservation.

use std::{collections::HashMap, time::Instant};

use intserv::{Flow, Flowspec, Protocol};

use crate::{figures::*, harness::*};

fn millis<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64() * 1e3)
}

/// It adds a reservation for a port and, if told to, deletes it. It returns the time of each.
type Adder = Box<dyn FnMut(u16, bool) -> [f64; 2]>;

fn by_grpc(engine: Engine) -> Adder {
    let bed = Bed::pair(engine);
    let mut client = Client::to(&bed.sender);
    Box::new(move |port, deletes| {
        let flow = Flow {
            protocol: Protocol::UDP,
            from: Default::default(),
            to: bed.to(port).into(),
        };
        let (handle, add) = millis(|| {
            client
                .add(flow, Flowspec::controlled_load(Rate::from_kbit(64)))
                .unwrap()
        });
        [
            add,
            millis(|| deletes.then(|| client.delete(handle).unwrap())).1,
        ]
    })
}

fn by_tc() -> Adder {
    let bed = Bed::new(0, 0);
    bed.sender.shell("tc qdisc add dev eth0 root handle 1: htb");
    Box::new(move |port, deletes| {
        let class = format!("dev eth0 parent 1: classid 1:{port} htb rate 64kbit quantum 1500");
        let filter = format!(
            "dev eth0 parent 1: prio 1 protocol ip handle 800::{port} u32 match ip dport {port} 0xffff flowid 1:{port}"
        );
        // From a thread that is in the host already, so that `tc` starts as it would from a shell.
        bed.sender.run(|| {
            let tc = |words: String| {
                assert!(
                    std::process::Command::new("tc")
                        .words(&words)
                        .status()
                        .unwrap()
                        .success()
                )
            };
            let add =
                millis(|| [format!("class add {class}"), format!("filter add {filter}")].map(tc)).1;
            [
                add,
                millis(|| {
                    deletes.then(|| {
                        [format!("filter del {filter}"), format!("class del {class}")].map(tc)
                    })
                })
                .1,
            ]
        })
    })
}

/// Table IV of the host paper, with 100 reservations in place.
pub fn add_and_delete() {
    let mut contenders = [
        ("tc", by_tc()),
        ("kernel engine", by_grpc(Engine::Kernel)),
        ("user engine", by_grpc(Engine::User)),
    ];
    for (_, add) in &mut contenders {
        for port in 1..=100 {
            add(port, false);
        }
    }
    let samples = interleave(201, &mut contenders, |one| one.1(101, true));
    heading("| Add, ms | Delete, ms | Adds, times faster than tc");
    for (one, [add, delete]) in contenders.iter().zip(&samples) {
        row(&[&one.0, add, delete, &samples[0][0].over(add)]);
    }
}

/// Each of the four hops has a manager, and installs the reservation on the way.
pub fn path_to_confirmation() {
    let bed = Bed::new(3, 0).managed(Engine::Kernel).with_rsvp("");
    let mut captures = [&bed.sender, &bed.receiver].map(|host| Capture::start(host, "eth0"));
    for port in 9000..9051 {
        let receiver = bed.receiver.accept(&format!("--proto udp --port {port}"));
        let _sender = bed.sender.reserve(&format!(
            "--rsvp --proto udp --to {} --rate 100k",
            bed.to(port)
        ));
        receiver.wait_for("confirmed").unwrap();
    }
    let mut first = |end: usize, kind| -> HashMap<_, f64> {
        let rows = captures[end].fields(
            &format!("rsvp.msg == {kind}"),
            &["rsvp.session.port", "frame.time_epoch"],
        );
        rows.into_iter()
            .rev()
            .map(|row| (row[0].clone(), row[1].parse().unwrap()))
            .collect()
    };
    let (paths, confirmations) = (first(0, 1), first(1, 7));
    heading("Three routers | ms");
    row(&[
        &"Path sent to ResvConf received",
        &Sample(
            paths
                .iter()
                .map(|(port, sent)| (confirmations[port] - sent) * 1e3)
                .collect(),
        ),
    ]);
}
