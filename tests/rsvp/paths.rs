//! What the ends are told of the path, and the conditions that a sender puts on it.

use super::{ask, assert_well_formed, counted, talk};
use crate::harness::*;

fn reserve(bed: &Bed, spec: &str) -> std::process::Command {
    let to = bed.to(5004);
    bed.sender.qos(&format!(
        "reserve --rsvp --proto udp --to {to} --rate 1M {spec}"
    ))
}

#[test]
fn a_path_is_partial_until_its_router_runs_rsvp() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let _daemons = [&bed.sender, &bed.receiver].map(|host| host.rsvpd("--refresh 1s"));
    let receiver = bed.receiver.accept("--proto udp --port 5004");
    for condition in ["--whole-path", "--delay 1s"] {
        reserve(&bed, condition)
            .finish()
            .exits(3)
            .says("runs no RSVP");
    }
    let sender = reserve(&bed, "").start();
    let line = sender.wait_for("reserved").unwrap();
    assert!(
        line.contains("on 1 hop") && line.contains("partial") && !line.contains("bound"),
        "{line}"
    );
    receiver
        .wait_for("confirmed on 1 hop; the path is partial")
        .unwrap();

    let _router = bed.routers[0].rsvpd("--refresh 1s");
    assert!(
        sender
            .wait_for("on every hop")
            .unwrap()
            .contains("2 hops in all, delay bound")
    );
    receiver.wait_for("delay bound").unwrap();
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(counted(&bed.routers[0], "eth1"), sent);
}

#[test]
fn a_senders_delay_is_a_condition_on_the_whole_path_and_a_receivers_reason_comes_back() {
    let bed = Bed::new(1, 1).managed(Engine::User).with_rsvp("");
    let mut capture = Capture::start(&bed.routers[0], "eth0");
    let strict = bed.receiver.accept("--proto udp --port 5004 --delay 1ms");
    reserve(&bed, "")
        .finish()
        .exits(3)
        .says("at 10.0.2.2, asked for a delay of 1 ms");
    strict.stop().unwrap();

    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    reserve(&bed, "--delay 2ms")
        .finish()
        .exits(3)
        .says("the lowest possible is");
    let sender = reserve(&bed, "--delay 30ms --whole-path").start();
    sender.wait_for("delay bound 30 ms").unwrap();
    assert!(bed.routers[0].reservations()[0]["rate_bps"].as_u64() > Some(1_000_000));
    assert_well_formed(&mut capture);
}

#[test]
fn a_receiver_protects_its_own_last_hop() {
    let bed = Bed::new(0, 0).managed(Engine::Kernel);
    let _manager = bed
        .receiver
        .manager_with("--interface eth0 --bandwidth 20M --download 5M");
    let bed = bed.with_rsvp("");
    let [sender, _receiver] = ask(&bed, 5004, "--rate 1M");
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(bed.receiver.reservations()[0]["direction"], "in");
    assert_eq!(counted(&bed.receiver, "eth0"), sent);
    sender.stop().unwrap();
    bed.receiver.wait_for_reservations(0);
    let too_much = format!("reserve --rsvp --proto udp --to {} --rate 8M", bed.to(5004));
    bed.sender
        .qos(&too_much)
        .finish()
        .exits(3)
        .says("at 10.0.1.2");
}
