//! rsvpd's quotas, and the ports that its users speak for.

use intserv::Protocol;
use qos_proto::{Daemon, RsvpClient, v1};

use super::{ALICE, BOB, INTERFACE, daemons, hold, rsvpd, socket};
use crate::harness::*;

fn signal(from: u16, to: u16, spec: &str) -> String {
    format!("reserve --rsvp --proto udp --from :{from} --to 10.0.1.2:{to} {spec}")
}

#[test]
fn a_quota_counts_the_link_and_the_memory() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _rsvpd = bed.receiver.rsvpd("");
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let _socket = socket(host, ALICE, 7001);
    for (spec, key) in [
        ("--rate 1250k --min-packet 1", "max-rate"),
        ("--rate 1M --burst 2MB", "max-memory"),
    ] {
        let refused = host.qos_as(ALICE, &signal(7001, 9000, spec));
        refused.finish().exits(3).says(key);
    }
    hold(host, ALICE, &signal(7001, 9000, "--rate 2M"), "reserved");
}

#[test]
fn receivers_cannot_raise_a_users_sessions_past_the_quota_together() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _rsvpd = bed.receiver.rsvpd("");
    let accept = |port| {
        bed.receiver
            .accept(&format!("--proto udp --port {port} --rate 1500k"))
    };
    let _receivers = [9000, 9001].map(accept);
    let _socket = socket(host, ALICE, 7001);
    let first = hold(host, ALICE, &signal(7001, 9000, "--rate 100k"), "reserved");
    let second = signal(7001, 9001, "--rate 100k");
    host.qos_as(ALICE, &second)
        .finish()
        .exits(3)
        .says("over quota");
    drop(first);
    host.wait_for_reservations(0);
    hold(host, ALICE, &second, "reserved");
}

#[test]
fn a_neighbours_limits_count_the_link_and_the_memory() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let _manager = host.configured(&format!("{INTERFACE}overhead = 24"));
    let _own = rsvpd(
        host,
        "[limits]\nneighbor-bandwidth = '2M'\nneighbor-memory = '8MB'",
    );
    let _rsvpd = bed.receiver.rsvpd("");
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    for spec in ["--rate 200k --min-packet 1", "--rate 1M --burst 1MB"] {
        host.qos(&signal(7001, 9000, spec))
            .finish()
            .exits(3)
            .says("its limit leaves");
        host.wait_for_status("the session to end", |status| {
            status["rsvp"]["sessions"] == Value::Array(Vec::new())
        });
    }
    host.reserve("--rsvp --proto udp --to 10.0.1.2:9000 --rate 2M");
}

#[test]
fn a_session_ends_when_another_user_takes_its_port() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _rsvpd = bed.receiver.rsvpd("");
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let own = [7001, 7002].map(|port| socket(host, ALICE, port));
    let sender = hold(host, ALICE, &signal(7001, 9000, "--rate 8k"), "reserved");
    let receiver = hold(host, ALICE, "accept --proto udp --port 7002", "waiting");
    drop(own);
    wait_until("the ports to be free", || {
        !host.shell("ss -Hlun").contains(":700")
    });
    let _taken = [7001, 7002].map(|port| socket(host, BOB, port));
    for client in [sender, receiver] {
        client
            .wait_for("another user now has the udp port")
            .unwrap();
    }
    host.wait_for_reservations(0);
}

#[test]
fn opening_a_session_does_not_show_others_parts_of_it() {
    let bed = Bed::new(0, 0);
    let (host, _daemons) = (&bed.sender, daemons(&bed.sender));
    let _rsvpd = bed.receiver.rsvpd("");
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let _sockets = [socket(host, ALICE, 7001), socket(host, BOB, 7002)];
    let _bobs = hold(host, BOB, &signal(7002, 9000, "--rate 1M"), "reserved");
    let ports_seen = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let sessions = runtime.unwrap().block_on(async {
            let channel = Daemon::Rsvpd.connect(host.runtime_dir()).await.unwrap();
            let mut client = RsvpClient::new(channel);
            let session = Some(v1::Session {
                protocol: Protocol::UDP.0.into(),
                destination: Some(intserv::Endpoint::from(bed.to(9000)).into()),
            });
            let open = v1::OpenRequest {
                session,
                ..Default::default()
            };
            client.open(open).await.unwrap();
            let status = client.status(v1::RsvpStatusRequest::default()).await;
            status.unwrap().into_inner().sessions
        });
        let mut senders = Vec::new();
        for session in sessions {
            senders.extend(session.paths.into_iter().filter_map(|path| path.sender));
            senders.extend(session.reservations.into_iter().flat_map(|one| one.senders));
        }
        senders.iter().map(|sender| sender.port).collect::<Vec<_>>()
    };
    assert_eq!(act_as(host, ALICE, ports_seen), [0; 0]);
    let _alices = hold(host, ALICE, &signal(7001, 9000, "--rate 1M"), "reserved");
    assert_eq!(act_as(host, ALICE, ports_seen), [7001; 2]);
}
