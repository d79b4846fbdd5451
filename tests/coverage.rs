//! Each way of naming traffic against each way of sending it: the table of `docs/traffic.md`.
//! The ways that need a stock kernel are in `tests/vm/cases/coverage.py`.

mod firewall;
mod flows;
mod namings;
mod programs;
mod sending;
mod traffic;

use std::net::SocketAddr;

use namings::{Cell, NAMINGS};
use programs::Owner;
use sending::{Network, Way};
use traffic::{DATAGRAMS, Sender};

use crate::harness::*;

const SPEC: &str = "--rate 500k --burst 60kB";

/// Makes a test of each way of sending, for each engine. A test runs all the namings at once.
macro_rules! table {
    ($($name:ident: $way:expr),+ $(,)?) => {
        $(fn $name(engine: Engine) {
            check($way, engine);
        })+
        on_both_engines!($($name),+);
    };
}

table! {
    local: Way::new(sending::local),
    local_fragments: Way::new(sending::local).fragmented(),
    options_and_extension_headers: Way::new(sending::local).with_options(),
    forwarded_fragments: Way::new(sending::forwarded).fragmented(),
    nat: Way::new(sending::nat),
    container_fragments: Way::new(sending::container).fragmented(),
    bridged_fragments: Way::new(sending::bridged).fragmented(),
    macvlan: Way::new(sending::macvlan),
    macvlan_in_a_namespace: Way::new(sending::macvlan_in_a_namespace).with_options(),
    vxlan: Way::new(sending::vxlan),
    behind_an_egress_filter: Way::new(sending::behind_an_egress_filter),
}

fn check(way: Way, engine: Engine) {
    let mut network = Network::new(engine);
    (way.build)(&mut network);
    let cells = Cell::all(&network);
    let start = |cell: &Cell| cell.who().map(|_| Owner::start(&network, cell));
    let owners: Vec<Option<Owner>> = cells.iter().map(start).collect();
    let name = |(cell, owner): (&Cell, &Option<Owner>)| match (owner, cell.who()) {
        (Some(owner), Some(who)) => owner.flags(&network, cell, who),
        _ => cell.flags(),
    };
    let names: Vec<String> = cells.iter().zip(&owners).map(name).collect();
    if let Some(mend) = network.mend.take() {
        for name in &names {
            let command = format!("reserve {name} {} {SPEC}", network.flags);
            let refused = network.host.qos(&command).finish();
            refused.exits(3).says(mend.text);
        }
        (mend.follow)(&mut network);
    }
    let reserve = |(number, name): (usize, &String)| {
        (network.host).reserve(&format!("{name} {} {SPEC} --name {number}", network.flags))
    };
    let _holders: Vec<Process> = names.iter().enumerate().map(reserve).collect();

    let sender =
        |(cell, owner): (&Cell, &Option<Owner>)| Sender::new(&network, way, cell, owner.as_ref());
    let reserved: Vec<Sender> = cells.iter().zip(&owners).map(sender).collect();
    let bystander = |cell: &Cell| Sender::new(&network, way, &cell.bystander(), None);
    let bystanders: Vec<Sender> = cells.iter().map(bystander).collect();
    // Without a flood, the bystanders lose nothing. This also finds the neighbours' addresses.
    for bystander in &bystanders {
        bystander.send();
        bystander.wait_for(1);
    }
    traffic::send_under_a_flood(&network, reserved.iter().chain(&bystanders));
    let spared: u64 = bystanders.iter().map(|one| one.arrived() - 1).sum();
    let offered = DATAGRAMS * bystanders.len() as u64;
    assert!(spared < offered, "the flood held nobody back");

    reserved.iter().for_each(|one| one.wait_for(DATAGRAMS));
    let reservations = network.host.reservations();
    assert_eq!(reservations.len(), 2 * NAMINGS.len());
    for (name, reservation) in names.iter().zip(reservations) {
        let counters = &reservation["counters"];
        assert_eq!(counters["dropped_packets"], 0, "{name}");
        // No more than that, so no bystander's packet is among them.
        let packets = DATAGRAMS * way.packets_per_datagram();
        assert_eq!(counters["sent_packets"], packets, "{name}");
    }
}

/// Asserts that the sender's only reservation counts all of a short stream.
#[track_caller]
fn assert_counted(bed: &Bed, to: SocketAddr) {
    let stream = Stream::voice().lasting(Duration::from_millis(50));
    let trace = stream.run(&bed.sender, &bed.receiver, to).unwrap();
    assert_eq!(trace.arrivals.len() as u64, trace.sent);
    let counters = &bed.sender.reservations()[0]["counters"];
    assert_eq!(counters["sent_packets"], trace.sent);
}
