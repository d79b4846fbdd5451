//! A client that goes away with more reservations than the manager removes in one turn.

use intserv::{Flow, Flowspec, Protocol};

use crate::harness::*;

/// Together they nearly fill the link.
const RESERVATIONS: u16 = 300;
const EACH: Rate = Rate::from_kbit(48);
/// More than the classes that a link has with one reservation.
const OF_THE_LINK: usize = 40;

fn add(client: &mut Client, bed: &Bed, port: u16, rate: Rate) -> Result<u64, tonic::Status> {
    let flow = Flow {
        protocol: Protocol::UDP,
        from: Default::default(),
        to: bed.to(port).into(),
    };
    client.add(flow, Flowspec::controlled_load(rate))
}

fn its_flows_and_its_bandwidth_are_free_at_once(engine: Engine) {
    let bed = Bed::pair(engine);
    let mut first = Client::to(&bed.sender);
    let handles: Vec<u64> = (1..=RESERVATIONS)
        .map(|port| add(&mut first, &bed, port, EACH).unwrap())
        .collect();
    let mut second = Client::to(&bed.sender);
    let rate = Rate::from_mbit(2);
    assert!(add(&mut second, &bed, 9000, rate).is_err());
    let address = bed.destination().v4.to_string();
    let installed = || {
        let keys = bed
            .sender
            .shell("nft list ruleset")
            .matches(&address)
            .count();
        keys.max(bed.sender.shell("tc class show dev eth0").lines().count())
    };
    assert!(installed() >= RESERVATIONS.into());
    drop(first);

    // A change that changes nothing tells when the oldest has ended.
    let same = Flowspec::controlled_load(EACH);
    while second.modify(handles[0], same).is_ok() {}
    let port = RESERVATIONS - 1;
    add(&mut second, &bed, port, rate).unwrap();

    // Nothing is left of the others, and removing them has not harmed their successor.
    wait_until("the old classes and keys to go", || {
        installed() < OF_THE_LINK
    });
    let trace = Stream::voice().lasting(Duration::from_millis(500));
    let trace = trace.run(&bed.sender, &bed.receiver, bed.to(port)).unwrap();
    let listed = bed.sender.wait_for_reservations(1);
    assert!(!trace.arrivals.is_empty());
    assert_eq!(listed[0]["counters"]["sent_packets"], trace.arrivals.len());
}

on_both_engines!(its_flows_and_its_bandwidth_are_free_at_once);
