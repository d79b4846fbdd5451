//! Restarts of rsvpd. The refresh is so slow that only a Hello can bring a flow back in time.

use super::{ask, assert_well_formed, counted, talk};
use crate::harness::*;

#[test]
fn a_flow_is_reserved_again_after_each_rsvpd_is_killed() {
    const ARGS: &str = "--refresh 600s";
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp(ARGS);
    let mut capture = Capture::start(&bed.routers[0], "eth0");
    let [sender, receiver] = ask(&bed, 5004, "--rate 1M");
    let _ipv6 = bed.sender.reserve(&format!(
        "--rsvp --proto udp --to {} --rate 1M",
        bed.to6(5004)
    ));
    let mut again = Vec::new();
    for (host, daemon) in [&bed.sender, &bed.routers[0], &bed.receiver]
        .into_iter()
        .zip(&bed.rsvpds)
    {
        daemon.kill().unwrap();
        if host.name() != "receiver" {
            host.wait_for_reservations(0);
        }
        again.push(host.rsvpd(ARGS));
        host.wait_for_status("its state", |status| {
            (0..2).all(|at| status["rsvp"]["sessions"][at]["requests"][0]["hops"] == 2)
        });
    }
    receiver.wait_for("waiting for it").unwrap();
    receiver.wait_for("confirmed").unwrap();
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(
        [
            counted(&bed.sender, "eth0"),
            counted(&bed.routers[0], "eth1")
        ],
        [sent; 2]
    );
    assert!(capture.count("rsvp.msg == 20") > 0);
    assert_well_formed(&mut capture);

    again[1].kill().unwrap();
    sender.wait_for("stopped answering").unwrap();
    let _router = bed.routers[0].rsvpd(ARGS);
    sender.wait_for("on every hop").unwrap();
}

#[test]
fn a_manager_that_is_slow_to_answer_keeps_its_reservations_and_then_takes_the_new_one() {
    let bed = Bed::new(1, 1)
        .managed(Engine::Kernel)
        .with_rsvp("--refresh 600s");
    let router = &bed.routers[0];
    let _held = ask(&bed, 5004, "--rate 1M");
    let handle = router.reservations()[0]["handle"].clone();
    let receiver = bed.receiver.accept("--proto udp --port 5006");
    bed.managers[1].signal(Signal::SIGSTOP);
    // A receiver's request stays through a failure, as long as a sender's Path does.
    let mut run = bed.sender.qos("run --rsvp --rate 1M -- socat -u");
    run = run.word("EXEC:sleep 600").word("UDP-CONNECT:10.0.2.2:5006");
    let _sender = run.start();
    receiver.wait_for("too busy to answer").unwrap();
    bed.managers[1].signal(Signal::SIGCONT);
    receiver.wait_for("confirmed").unwrap();
    router.wait_for_reservations(2);
    assert_eq!(router.reservations()[0]["handle"], handle);
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(counted(router, "eth1"), sent);
}
