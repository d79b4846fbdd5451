//! Preemption on a full router.

use super::{ask, assert_well_formed, counted, rsvpd, talk};
use crate::harness::*;

#[test]
fn an_urgent_flow_shrinks_or_preempts_a_lower_one_which_returns_by_itself() {
    const SLOW: &str = "refresh = '600s'\n";
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let router = &bed.routers[0];
    let _ends = [&bed.sender, &bed.receiver].map(|host| rsvpd(host, SLOW));
    let daemon = rsvpd(router, SLOW);
    let mut capture = Capture::start(&bed.receiver, "eth0");
    let [sender, receiver] = ask(
        &bed,
        5004,
        "--rate 12M --min-rate 4M --service controlled-load",
    );
    let _urgent_receiver = bed.receiver.accept("--proto udp --port 5006");
    let urgent = |rate| {
        format!(
            "--rsvp --proto udp --to {} --priority 5 --rate {rate}",
            bed.to(5006)
        )
    };
    bed.sender
        .qos("reserve")
        .words(&urgent("8M"))
        .finish()
        .exits(3);

    router.file(
        "rsvpd.toml",
        &format!("{SLOW}[limits]\nneighbor-priority = 5"),
    );
    daemon.signal(Signal::SIGHUP);
    daemon.wait_for("reloaded").unwrap();
    for (rate, senders_news, receivers_news) in [
        ("8M", "a hop has reduced the rate", "reduced to"),
        ("14M", "preempted", "preempted"),
    ] {
        let winner = bed.sender.reserve(&urgent(rate));
        sender.wait_for(senders_news).unwrap();
        receiver.wait_for(receivers_news).unwrap();
        let before = counted(router, "eth1");
        let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5006));
        assert_eq!(counted(router, "eth1") - before, sent);
        winner.stop().unwrap();
        sender.wait_for("reserved 12 Mbit/s").unwrap();
        receiver.wait_for("reserved 12 Mbit/s").unwrap();
    }
    let sent = talk(&bed.sender, 4000, &bed.receiver, bed.to(5004));
    assert_eq!(counted(router, "eth1"), sent);
    for value in [102, 5] {
        let filter =
            format!("rsvp.msg == 4 && rsvp.error.error_code == 2 && rsvp.error_value == {value}");
        assert!(capture.count(&filter) > 0, "{filter}");
    }
    assert_well_formed(&mut capture);
}
