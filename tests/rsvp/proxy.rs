//! Receivers that run no RSVP.

use super::{assert_well_formed, counted, rsvpd};
use crate::harness::*;

#[test]
fn a_call_to_a_host_with_no_rsvp_is_protected_through_a_flooded_router() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let router = &bed.routers[0];
    let _daemons = [&bed.sender, router].map(|host| host.rsvpd(""));
    let mut capture = Capture::start(&bed.sender, "eth0");
    let proxy = router.accept("--proxy 10.0.2.0/24 fd00:2::/64");
    let reserve = |to, rate| format!("--rsvp --proto udp --to {to} --rate {rate} --whole-path");
    let _senders = [(bed.to(5004), "10.0.2.1"), (bed.to6(5004), "fd00:2::1")].map(|(to, own)| {
        let sender = bed.sender.reserve(&reserve(to, "400k"));
        assert!(
            sender
                .stdout()
                .contains(&format!("ending at the proxy {own}"))
        );
        proxy.wait_for(&format!("to {to}, confirmed")).unwrap();
        sender
    });
    let too_much = bed
        .sender
        .qos("reserve")
        .words(&reserve(bed.to(5006), "30M"));
    too_much
        .finish()
        .exits(3)
        .says("the proxy's request failed");
    assert_well_formed(&mut capture);
    drop(capture);

    let rate = Rate::from_mbit(40);
    let _flood = Flood::udp(&bed.sender, &bed.receiver, bed.to(9), rate, 1400).unwrap();
    let call = |to| {
        Stream::voice()
            .lasting(Duration::from_secs(1))
            .run(&bed.sender, &bed.receiver, to)
            .unwrap()
    };
    let calls = [bed.to(5004), bed.to6(5004)].map(call);
    for call in &calls {
        assert_eq!(call.lost(), 0);
    }
    assert_eq!(counted(router, "eth1"), calls[0].sent + calls[1].sent);
    let best_effort = &router.status()["interfaces"][0]["queues"][3]["counters"];
    assert!(
        best_effort["dropped_packets"].as_u64() > Some(0),
        "{best_effort}"
    );
}

#[test]
fn a_proxy_in_the_config_gives_way_to_a_real_receiver_and_goes_with_a_reload() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel);
    let router = &bed.routers[0];
    let daemon = rsvpd(
        router,
        "[[proxy]]\nprefix = '10.0.2.2'\nproto = 'udp'\nport = 5004",
    );
    let _ends = [&bed.sender, &bed.receiver].map(|host| host.rsvpd(""));
    let to = bed.to(5004);
    let sender = bed
        .sender
        .reserve(&format!("--rsvp --proto udp --to {to} --rate 2M"));
    let handle = router.reservations()[0]["handle"].clone();
    let receiver = bed.receiver.accept("--proto udp --port 5004 --rate 1M");
    sender
        .wait_for("reserved 1 Mbit/s guaranteed on every hop")
        .unwrap();
    let held = &router.reservations()[0];
    assert!(
        held["handle"] == handle && held["rate_bps"] == 1_000_000,
        "{held}"
    );
    receiver.stop().unwrap();
    sender.wait_for("ending at the proxy").unwrap();
    router.file("rsvpd.toml", "");
    daemon.signal(Signal::SIGHUP);
    sender.wait_for("lost").unwrap();
    router.wait_for_reservations(0);
}

#[test]
fn an_ordinary_user_may_be_no_proxy_and_has_a_ceiling_on_priority() {
    let bed = Bed::new(0, 0);
    let config = format!("[access]\nusers = ['{NOBODY}']\nmax-priority = 2");
    let _daemon = rsvpd(&bed.receiver, &config);
    let accept = |args: &str| {
        bed.receiver
            .qos_as(NOBODY, &format!("accept {args}"))
            .finish()
    };
    accept("--proxy 10.0.0.0/8").exits(1).says("only root");
    accept("--proxy 10.0.0.0/33").exits(2).says("not a prefix");
    let _socket = act_as(&bed.receiver, NOBODY, || {
        std::net::UdpSocket::bind("0.0.0.0:5004").unwrap()
    });
    accept("--proto udp --port 5004 --priority 3")
        .exits(3)
        .says("max-priority");
}

#[test]
fn a_c_program_is_a_proxy_and_a_sender_with_conditions() {
    let bed = Bed::new(0, 0).managed(Engine::Kernel);
    let _daemon = bed.sender.rsvpd("");
    let library = std::path::Path::new(QOS).with_file_name("deps/libqos.a");
    let header = source("libqos/c");
    let flags = format!("-I{} {} -lm -ldl", header.display(), library.display());
    let program = cc(&bed.sender, "tests/programs/proxied.c", &flags);
    let command = bed.sender.command(program).words("10.0.1.0/24 10.0.1.2");
    let told = "kind 4, hops 1, proxy 10.0.1.1, partial no, bound 80000 us";
    command.finish().exits(0).says(told);
}
