//! The queue that forwarded TCP builds inside a reservation.

use crate::harness::*;

const RESERVED: Rate = Rate::from_mbit(4);

fn forwarded_cubic_has_a_short_round_trip_and_its_rate(engine: Engine) {
    // What a full segment carries, with IPv4 and timestamps. The Tspec counts whole datagrams.
    let payload_rate = RESERVED.scale(1448, 1500);
    let bed = Bed::new(1, 1);
    let router = &bed.routers[0];
    let _manager = router.manager(engine, "eth1", LINK);
    let _held = router.reserve(&format!("--proto tcp --to {} --rate 4M", bed.to(5001)));
    let tcp = Flood::tcp(&bed.sender, &bed.receiver, bed.to(5001), 3).unwrap();
    tcp.wait_for(RESERVED.bytes_in(Duration::from_secs(2)))
        .unwrap();

    let mut round_trips = Vec::new();
    let ((), goodput) = tcp.during(|| {
        for _ in 0..16 {
            std::thread::sleep(Duration::from_millis(500));
            round_trips.extend(smoothed_round_trips(&bed.sender));
        }
    });
    assert_eq!(round_trips.len(), 3 * 16);
    round_trips.sort();
    let high = round_trips[round_trips.len() * 9 / 10];
    assert!(high < Duration::from_millis(200), "{round_trips:?}");
    assert_rate("TCP", goodput, payload_rate, 0.95, 1.05);
}

/// Of each of the host's connections, from words such as `rtt:41.5/3.2`.
fn smoothed_round_trips(host: &Host) -> Vec<Duration> {
    let sockets = host.shell("ss --tcp --info --numeric state established");
    let millis = |word: &str| word.strip_prefix("rtt:")?.split_once('/')?.0.parse().ok();
    (sockets.split_whitespace().filter_map(millis))
        .map(|millis: f64| Duration::from_secs_f64(millis / 1e3))
        .collect()
}

on_both_engines!(forwarded_cubic_has_a_short_round_trip_and_its_rate);
