//! An ordinary user's flow is for that user's own packets, and gives way to root's.

use std::net::{SocketAddr, UdpSocket};

use crate::harness::*;

const ALICE: u32 = 61001;
const BOB: u32 = 61002;
const ACCESS: &str = "[access]\nusers = ['61001', '61002']\n";
const PACKETS: u64 = 20;

on_both_engines!(
    a_forwarded_flow_that_nat_gives_a_users_port_is_not_theirs,
    the_next_holder_of_a_port_is_not_caught_before_that_is_noticed,
    a_user_neither_blocks_nor_shadows_root,
);

/// A chain whose router manages `eth1`, toward the receiver.
fn router(engine: Engine) -> (Bed, Process) {
    let bed = Bed::new(1, 1);
    let manager = bed.routers[0].configured(&format!(
        "[[interface]]\nname = 'eth1'\nbandwidth = '20M'\nengine = '{engine}'\n{ACCESS}"
    ));
    (bed, manager)
}

fn socket_of(host: &Host, user: u32) -> UdpSocket {
    let bind = || act_as(host, user, || UdpSocket::bind("0.0.0.0:4000").ok());
    qos_lab::wait_for("port 4000", bind).unwrap()
}

fn reserve_as(host: &Host, user: u32, to: SocketAddr, more: &str) -> Process {
    let flow = format!("reserve --proto udp --from :4000 --to {to} --rate 100k {more}");
    let holder = host.qos_as(user, &flow).start();
    holder.wait_for("reserved").unwrap();
    holder
}

/// Sends a few datagrams, waits for all of them, and returns the address that they came from.
#[track_caller]
fn deliver(bed: &Bed, socket: &UdpSocket, to: SocketAddr) -> SocketAddr {
    let receiver = bed.receiver.udp(&to.to_string());
    receiver.set_read_timeout(Some(qos_lab::PATIENCE)).unwrap();
    let sources = (0..PACKETS).map(|_| {
        socket.send_to(&[0; 32], to).unwrap();
        receiver.recv_from(&mut [0; 32]).unwrap().1
    });
    sources.collect::<Vec<_>>()[0]
}

/// What each reservation in force has sent, oldest first.
fn counted(host: &Host) -> Vec<u64> {
    let sent = |one: &Value| one["counters"]["sent_packets"].as_u64().unwrap();
    host.reservations().iter().map(sent).collect()
}

fn masquerade(host: &Host) {
    host.shell(
        "nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; \
         add rule ip nat out oifname eth1 meta l4proto udp masquerade'",
    );
}

fn a_forwarded_flow_that_nat_gives_a_users_port_is_not_theirs(engine: Engine) {
    let (bed, _manager) = router(engine);
    let (router, to) = (&bed.routers[0], bed.to(9000));
    masquerade(router);
    let own = socket_of(router, ALICE);
    let _holder = reserve_as(router, ALICE, to, "");

    let translated = deliver(&bed, &bed.sender.udp("0.0.0.0:4000"), to);
    assert_eq!(translated.to_string(), "10.0.2.1:4000");
    assert_eq!(counted(router), [0]);
    // NAT gives hers another port, since that one is taken. It is still her flow.
    deliver(&bed, &own, to);
    assert_eq!(counted(router), [PACKETS]);
}

fn the_next_holder_of_a_port_is_not_caught_before_that_is_noticed(engine: Engine) {
    let (bed, _manager) = router(engine);
    let (router, to) = (&bed.routers[0], bed.to(9000));
    let own = socket_of(router, ALICE);
    let _holder = reserve_as(router, ALICE, to, "");
    drop(own);
    // Bob has the port for too short a time for the manager to be likely to see it.
    deliver(&bed, &socket_of(router, BOB), to);
    let status = router.status();
    let queues = status["interfaces"][0]["queues"].as_array().unwrap();
    let guaranteed = queues.iter().find(|queue| queue["name"] == "guaranteed");
    assert_eq!(guaranteed.unwrap()["counters"]["sent_packets"], 0);
}

fn a_user_neither_blocks_nor_shadows_root(engine: Engine) {
    let (bed, _manager) = router(engine);
    let (router, to) = (&bed.routers[0], bed.to(9000));
    let own = socket_of(router, ALICE);
    let holder = reserve_as(router, ALICE, to, "");
    for flow in [
        format!("--from 10.0.2.1:4000 --to {to}"),
        "--to :9000".into(),
    ] {
        let roots = router.reserve(&format!("--proto udp {flow} --rate 100k"));
        holder.wait_for("it is root's, which comes first").unwrap();
        deliver(&bed, &own, to);
        assert_eq!(counted(router), [PACKETS]);
        drop(roots);
        holder.wait_for("in force again").unwrap();
    }
}

#[test]
fn the_same_holds_for_a_flow_that_a_user_signals() {
    let (bed, _manager) = router(Engine::Kernel);
    let (router, to) = (&bed.routers[0], bed.to(9000));
    masquerade(router);
    let config = router.file("rsvpd.toml", ACCESS);
    let _rsvpds = [
        router.rsvpd(&format!("--config {config}")),
        bed.receiver.rsvpd(""),
    ];
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let own = socket_of(router, ALICE);
    let _holder = reserve_as(router, ALICE, to, "--rsvp");

    deliver(&bed, &bed.sender.udp("0.0.0.0:4000"), to);
    assert_eq!(counted(router), [0]);
    deliver(&bed, &own, to);
    assert_eq!(counted(router), [PACKETS]);
}
