//! RSVP between real daemons.

mod captures;
mod features;
mod health;
mod limits;
mod other_nodes;
mod paths;
mod peer;
mod priorities;
mod proxy;
mod restarts;
mod routes;
mod transit;

use std::net::SocketAddr;

use crate::harness::*;

fn ask(bed: &Bed, port: u16, spec: &str) -> [Process; 2] {
    let receiver = bed.receiver.accept(&format!("--proto udp --port {port}"));
    let sender = bed
        .sender
        .reserve(&format!("--rsvp --proto udp --to {} {spec}", bed.to(port)));
    receiver.wait_for("confirmed").unwrap();
    [sender, receiver]
}

fn rsvpd(host: &Host, config: &str) -> Process {
    host.rsvpd(&format!("--config {}", host.file("rsvpd.toml", config)))
}

/// The packets that the reservations of `host` have sent by `interface`.
fn counted(host: &Host, interface: &str) -> u64 {
    let all = host.reservations();
    let there = all.iter().filter(|one| one["interface"] == interface);
    there
        .map(|one| one["counters"]["sent_packets"].as_u64().unwrap())
        .sum()
}

/// Sends a fifth of a second of voice, all of which must arrive, and returns the number of packets.
#[track_caller]
fn talk(from: &Host, source_port: u16, to: &Host, address: SocketAddr) -> u64 {
    let any = if address.is_ipv4() { "0.0.0.0" } else { "[::]" };
    let socket = from.udp(&format!("{any}:{source_port}"));
    let sink = Sink::bind(to, address).unwrap();
    let voice = Stream::voice().lasting(Duration::from_millis(200));
    let trace = sink.finish(voice.send(&socket, address).unwrap()).unwrap();
    assert_eq!(trace.lost(), 0);
    trace.sent
}

/// Asserts that tshark finds every RSVP message whole, with right checksums.
#[track_caller]
fn assert_well_formed(capture: &mut Capture) {
    let text = capture.tshark(&["-Y", "rsvp && !icmp && !icmpv6", "-V", "-O", "rsvp"]);
    let all = text
        .lines()
        .filter(|line| line.starts_with("Frame "))
        .count();
    let correct = text
        .lines()
        .filter(|line| line.contains("Message Checksum") && line.ends_with("[correct]"));
    assert!(all > 0 && correct.count() == all, "{text}");
    // tshark does not know the handshake of RFC 2747, and warns that its two messages name no session.
    let odd = "(ip.proto == 46 && !rsvp && !icmp) || (rsvp && _ws.malformed) \
        || (rsvp.msg < 25 && !icmp && !icmpv6 && _ws.expert.severity >= warning)";
    let odd = capture.tshark(&["-Y", odd, "-V"]);
    assert!(odd.is_empty(), "{odd}");
}

fn protects(engine: Engine, bottleneck: usize) {
    let measure = |bed: &Bed, port, seconds| {
        let flood = Iperf::start(
            &bed.sender,
            &bed.receiver,
            bed.to(port),
            "-t 60 -P 4 -C cubic",
        )
        .warmed_up();
        let stream = Stream::new(Rate::from_kbit(1800)).lasting(Duration::from_secs(seconds));
        flood.during(|| {
            stream
                .run(&bed.sender, &bed.receiver, bed.to(5004))
                .unwrap()
        })
    };
    let (without, _) = measure(&Bed::new(1, bottleneck), 5201, 3);
    let bed = Bed::new(1, bottleneck).managed(engine).with_rsvp("");
    let _held = ask(&bed, 5004, "--rate 2M");
    // Long enough that the data which TCP holds back at either end is a small part of the flood.
    let (with, flood) = measure(&bed, 5202, 10);
    println!("no QoS: {without:?}; reserved: {with:?}; flood {flood}");
    assert_eq!(with.lost(), 0);
    assert!(with.median_delay() * 50 < without.median_delay());
    // What the stream's frames leave, as TCP payload.
    let left = LINK
        .saturating_sub(Rate::from_kbit(1800).scale(1014, 1000))
        .scale(1448, 1514);
    assert_rate("the flood", flood, left, 0.9, 1.05);
}

fn a_stream_is_protected_at_the_sender(engine: Engine) {
    protects(engine, 0);
}

fn a_stream_is_protected_at_the_router(engine: Engine) {
    protects(engine, 1);
}

fn a_flood_cannot_expire_a_reservation(engine: Engine) {
    let bed = Bed::new(1, 1).managed(engine).with_rsvp("--refresh 200ms");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let _flood = Flood::udp(
        &bed.sender,
        &bed.receiver,
        bed.to(9),
        Rate::from_mbit(60),
        1400,
    )
    .unwrap();
    std::thread::sleep(Duration::from_secs(3));
    let control = &bed.routers[0].status()["interfaces"][0]["queues"][0]["counters"];
    assert!(
        control["sent_packets"].as_u64() > Some(10) && control["dropped_packets"] == 0,
        "{control}"
    );
    assert_eq!(sender.stdout().lines().count(), 1);
}

on_both_engines!(
    a_stream_is_protected_at_the_sender,
    a_stream_is_protected_at_the_router,
    a_flood_cannot_expire_a_reservation
);

#[test]
fn a_refusal_at_the_router_reaches_both_ends() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let mut capture = Capture::start(&bed.receiver, "eth0");
    let receiver = bed
        .receiver
        .accept("--proto udp --port 5004 --exit-on-refusal");
    let words = "asked for 30 Mbit/s, and 15.426 Mbit/s is free";
    bed.sender
        .qos(&format!(
            "reserve --rsvp --proto udp --to {} --rate 30M",
            bed.to(5004)
        ))
        .finish()
        .exits(3)
        .says(words);
    Finished::of(&receiver).exits(3).says(words);
    let errors = capture.fields(
        "rsvp.msg == 4",
        &[
            "rsvp.error.error_node_ipv4",
            "rsvp.error.error_code",
            "rsvp.error_value",
        ],
    );
    assert_eq!(errors[0], ["10.0.2.1", "1", "2"]);
    assert_well_formed(&mut capture);
    assert!(bed.sender.reservations().is_empty() && bed.routers[0].reservations().is_empty());
}

#[test]
fn killing_either_owner_frees_every_hop() {
    let bed = Bed::new(2, 1).managed(Engine::Kernel).with_rsvp("");
    for (port, killed) in [(5004, 0), (5006, 1)] {
        let owners = ask(&bed, port, "--rate 1M");
        (0..3).for_each(|hop| assert_eq!(bed.egress(hop).0.reservations().len(), 1));
        owners[killed].kill().unwrap();
        (0..3).for_each(|hop| drop(bed.egress(hop).0.wait_for_reservations(0)));
    }
}

#[test]
fn a_cut_link_expires_a_reservation_and_a_mended_one_brings_it_back() {
    let bed = Bed::new(1, 1)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 200ms");
    let [sender, receiver] = ask(&bed, 5004, "--rate 1M");
    bed.lab.set_cut(bed.destination(), true).unwrap();
    sender.wait_for("lost").unwrap();
    receiver.wait_for("has gone").unwrap();
    (0..2).for_each(|hop| drop(bed.egress(hop).0.wait_for_reservations(0)));
    bed.lab.set_cut(bed.destination(), false).unwrap();
    sender.wait_for("reserved").unwrap();
    assert_eq!(bed.routers[0].reservations().len(), 1);
}

#[test]
fn tshark_reads_the_values_that_were_asked_for() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let mut capture = Capture::start(&bed.receiver, "eth0");
    let spec = "--from :4000 --rate 2M --burst 30kB --peak 4M --min-packet 100 --max-packet 1200";
    let [first, _receiver] = ask(&bed, 5004, spec);
    let [_sender, second] = ask(&bed, 5006, "--rate 1M --service controlled-load");
    first.stop().unwrap();
    second.stop().unwrap();
    capture.wait_for("rsvp.msg == 5");
    capture.wait_for("rsvp.msg == 6");
    assert_well_formed(&mut capture);
    let mut row = |filter: &str, fields: &str| {
        capture
            .fields(filter, &fields.split(' ').collect::<Vec<_>>())
            .remove(0)
            .join(" ")
    };
    let sizes = "rsvp.minimum_policed_unit rsvp.maximum_packet_size";
    assert_eq!(
        row(
            "rsvp.msg == 1",
            &format!(
                "ip.src ip.opt.ra rsvp.session.port rsvp.sender.port rsvp.hop.neighbor_address_ipv4 rsvp.refresh_interval rsvp.tspec.token_bucket_rate rsvp.tspec.token_bucket_size rsvp.tspec.peak_data_rate {sizes}"
            )
        ),
        "10.0.1.1 0 5004 4000 10.0.2.1 30000 250000 30000 500000 100 1200"
    );
    let flowspec =
        "rsvp.flowspec.service_header rsvp.flowspec.token_bucket_rate rsvp.flowspec.rate";
    assert_eq!(row("rsvp.msg == 2", flowspec), "2 250000 250000");
    assert_eq!(
        row("rsvp.msg == 7 && rsvp.session.port == 5006", flowspec),
        "5 125000 "
    );
}
