//! Limits and background service, judged by what arrives.

use std::thread::sleep;

use crate::harness::*;

const LIMIT: Rate = Rate::from_mbit(6);

fn for_seconds(seconds: u64) -> impl FnOnce() {
    move || sleep(Duration::from_secs(seconds))
}

/// iperf3 under `qos run SPEC`. Its server tells what arrives.
fn upload(bed: &Bed, spec: &str, port: u16, args: &str) -> Iperf {
    let runner = bed.sender.qos("run").words(spec).words("-- iperf3");
    let args = format!("-t 60 -C cubic {args}");
    Iperf::start_with(runner, &bed.receiver, bed.to(port), &args).warmed_up()
}

fn a_limit_holds_on_a_link_that_is_all_reserved(engine: Engine) {
    let bed = Bed::pair(engine);
    let _idle = (bed.sender).reserve("--proto udp --to :9 --rate 17M --min-packet 1000");
    let (_, goodput) = upload(&bed, "--limit 6mbit", 5201, "-P 2").during(for_seconds(4));
    assert_rate("the program", goodput, LIMIT, 0.9, 1.0);

    let flow = format!("--proto udp --to {}", bed.to(7000));
    let _held = bed.sender.reserve(&format!("{flow} --limit 6mbit"));
    let stream = Stream::new(Rate::from_mbit(12)).lasting(Duration::from_secs(3));
    let trace = stream
        .run(&bed.sender, &bed.receiver, bed.to(7000))
        .unwrap();
    assert_rate("the flow", trace.steady_rate(), LIMIT, 0.9, 1.02);
    let limited = bed.sender.wait_for_reservations(2).pop().unwrap();
    assert_eq!(limited["health"], "kept");
}

fn a_limit_beside_a_rate_is_a_ceiling(engine: Engine) {
    let bed = Bed::pair(engine);
    let tcp = upload(&bed, "--rate 3mbit --limit 6mbit", 5201, "");
    let (_, alone) = tcp.during(for_seconds(3));
    assert_rate("alone", alone, LIMIT, 0.9, 1.0);
    let _flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 16).unwrap();
    let (_, flooded) = tcp.during(for_seconds(3));
    assert_rate("under a flood", flooded, LIMIT, 0.45, 1.0);
}

fn background_fills_the_link_and_yields_to_one_connection(engine: Engine) {
    let bed = Bed::pair(engine);
    let background = upload(&bed, "--service background", 5201, "-P 8");
    let (_, alone) = background.during(for_seconds(3));
    assert!(alone >= Rate::from_mbit(17), "alone it gets {alone}");

    let flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 1).unwrap();
    flood.wait_for(Bytes::new(1 << 20)).unwrap();
    let sent = || {
        bed.sender.reservations()[0]["counters"]["sent_bytes"]
            .as_u64()
            .unwrap()
    };
    let before = sent();
    let (_, foreground) = flood.during(for_seconds(4));
    assert!(
        foreground >= Rate::from_mbit(16),
        "best effort gets {foreground}"
    );
    let part = Rate::from_bps((sent() - before) * 8 / 4);
    assert_rate("background", part, LINK, 0.02, 0.08);
}

fn a_download_is_not_slowed_by_the_same_programs_limit(engine: Engine) {
    let bed = Bed::pair(engine);
    // The download's acknowledgements alone would take more than this.
    let limited = format!("--proto tcp --to {} --limit 100kbit", bed.destination().v4);
    let _held = bed.sender.reserve(&limited);
    let upload = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 1).unwrap();
    let here = (bed.source().v4, 5002).into();
    let download = Flood::tcp(&bed.receiver, &bed.sender, here, 1).unwrap();
    download.wait_for(Bytes::new(1 << 20)).unwrap();
    let ((_, down), up) = upload.during(|| download.during(for_seconds(3)));
    assert_rate("the download", down, LINK, 0.8, 1.05);
    assert_rate("the upload", up, Rate::from_kbit(100), 0.2, 1.8);
}

fn the_totals_of_the_queues_never_fall_as_a_session_changes_its_service(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed
        .sender
        .reserve("--name moving --proto udp --to :7000 --rate 1mbit");
    let stream = Stream::voice().lasting(Duration::from_millis(200));
    let total = |queue: usize| {
        let queues = &bed.sender.status()["interfaces"][0]["queues"];
        queues[queue]["counters"]["sent_packets"].as_u64().unwrap()
    };
    let send = || {
        stream
            .run(&bed.sender, &bed.receiver, bed.to(7000))
            .unwrap()
            .sent
    };
    let mut reserved = send();
    for spec in ["--limit 2mbit", "--service background"] {
        let before = total(3);
        bed.sender
            .qos(&format!("modify moving --reset {spec}"))
            .finish()
            .exits(0);
        let unreserved = send();
        bed.sender
            .qos("modify moving --reset --rate 1mbit")
            .finish()
            .exits(0);
        reserved += send();
        assert_eq!(total(1), reserved, "{spec}");
        assert!(total(3) >= before + unreserved, "{spec}");
    }
}

on_both_engines!(
    the_totals_of_the_queues_never_fall_as_a_session_changes_its_service,
    a_limit_holds_on_a_link_that_is_all_reserved,
    a_limit_beside_a_rate_is_a_ceiling,
    background_fills_the_link_and_yields_to_one_connection,
    a_download_is_not_slowed_by_the_same_programs_limit,
);
