//! What ordinary users can and cannot do.

use std::{
    io::Write,
    net::UdpSocket,
    os::{fd::AsFd, unix::net::UnixStream},
    thread,
    time::Instant,
};

use intserv::{Flow, Flowspec, Handle, Protocol};
use qos_proto::{Daemon, v1};
use qos_shape::attach::{Op, ask_manager};
use tonic::Code;

use crate::harness::*;

const ALICE: u32 = 61001;
const BOB: u32 = 61002;
const ACCESS: &str =
    "[access]\nusers = ['61001', '61002']\nmax-rate = '3M'\nmax-reservations = 2\n";

fn bed() -> (Bed, Process) {
    let bed = Bed::new(0, 0);
    let manager = bed.sender.configured(&format!(
        "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n{ACCESS}"
    ));
    (bed, manager)
}

fn socket(host: &Host, user: u32, port: u16) -> UdpSocket {
    act_as(host, user, || UdpSocket::bind(("0.0.0.0", port)).unwrap())
}

fn reserve(bed: &Bed, user: u32, words: &str) -> std::process::Command {
    bed.sender
        .qos_as(user, "reserve --proto udp --to 10.0.1.2:9000")
        .words(words)
}

#[test]
fn a_user_needs_to_be_allowed_and_stays_within_a_quota() {
    let (bed, _manager) = bed();
    let _sockets = [
        (ALICE, 7001),
        (ALICE, 7002),
        (ALICE, 7003),
        (BOB, 7004),
        (NOBODY, 7005),
    ]
    .map(|(user, port)| socket(&bed.sender, user, port));
    reserve(&bed, NOBODY, "--from :7005 --rate 1M")
        .finish()
        .exits(1)
        .says("may not reserve")
        .says("[access]");
    let hold = |user, words| {
        let process = reserve(&bed, user, words).start();
        process.wait_for("reserved").map(|_| process).unwrap()
    };
    let _first = hold(ALICE, "--from :7001 --rate 2M");
    reserve(&bed, ALICE, "--from :7002 --rate 2M")
        .finish()
        .exits(3)
        .says("max-rate");
    reserve(&bed, ALICE, "--from :7002 --rate 1M --burst 2MB")
        .finish()
        .exits(3)
        .says("max-memory");
    let _second = hold(ALICE, "--from :7002 --rate 500k");
    reserve(&bed, ALICE, "--from :7003 --rate 100k")
        .finish()
        .exits(3)
        .says("max-reservations");
    hold(BOB, "--from :7004 --rate 3M");
}

#[test]
fn a_user_cannot_capture_anothers_traffic() {
    let (bed, _manager) = bed();
    let _rsvpd = bed.sender.rsvpd(&format!(
        "--config {}",
        bed.sender.file("rsvpd.toml", ACCESS)
    ));
    let (_bobs, own) = (
        socket(&bed.sender, BOB, 7002),
        socket(&bed.sender, ALICE, 7001),
    );
    reserve(&bed, ALICE, "--from 10.9.9.9:7001 --rate 8k")
        .finish()
        .exits(1)
        .says("user 61001 has no ");
    for from in ["--from :7002", "--from :7003", ""] {
        for how in ["", "--rsvp"] {
            reserve(&bed, ALICE, &format!("{from} {how} --rate 8k"))
                .finish()
                .exits(1)
                .says("user 61001 has no ");
        }
    }
    bed.sender
        .qos_as(ALICE, "accept --proto udp --port 7002")
        .finish()
        .exits(1)
        .says("user 61001 has no ");

    // Nor by reserving a port, and waiting for somebody else to use it.
    let holder = reserve(&bed, ALICE, "--from :7001 --rate 8k").start();
    holder.wait_for("reserved").unwrap();
    drop(own);
    wait_until("the port to be free", || {
        !bed.sender.shell("ss -Hlun").contains(":7001")
    });
    let _taken = socket(&bed.sender, BOB, 7001);
    Finished::of(&holder)
        .exits(1)
        .says("another user now has the source port");
}

#[test]
fn a_user_cannot_see_change_or_join_anothers_reservation() {
    let (bed, _manager) = bed();
    let (host, spec) = (&bed.sender, Flowspec::guaranteed(Rate::from_mbit(1)));
    let [_alices, bobs] = [(ALICE, 7001), (BOB, 7002)].map(|(user, port)| socket(host, user, port));
    let [mut alice, mut bob] = [ALICE, BOB].map(|user| act_as(host, user, || Client::to(host)));
    let flow = Flow {
        protocol: Protocol::UDP,
        from: ":7001".parse().unwrap(),
        to: bed.to(9000).into(),
    };
    let handle = alice.add(flow, spec).unwrap();

    let sees = |user| {
        host.qos_as(user, "status --json").finish().exits(0).json()["reservations"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(
        [sees(ALICE), sees(BOB), host.reservations().len()],
        [1, 0, 1]
    );
    assert_eq!(bob.modify(handle, spec).unwrap_err().code(), Code::NotFound);
    assert_eq!(bob.delete(handle).unwrap_err().code(), Code::NotFound);
    let join = |user| {
        act_as(host, user, || {
            ask_manager(host.runtime_dir(), Op::Tag, Handle(handle), bobs.as_fd())
        })
    };
    assert!(
        join(BOB)
            .unwrap_err()
            .to_string()
            .contains("there is no reservation")
    );
    join(ALICE).unwrap();
    alice.delete(handle).unwrap();
}

#[test]
fn a_name_that_is_not_plain_text_is_refused() {
    let (bed, manager) = bed();
    let _socket = socket(&bed.sender, ALICE, 7001);
    for option in ["--name", "--interface"] {
        let refused = reserve(&bed, ALICE, "--from :7001 --rate 1M")
            .word(option)
            .word("a\x1b[2J\nb")
            .finish()
            .exits(2);
        assert!(!refused.stderr.contains('\x1b') && !manager.output().contains('\x1b'));
    }
}

#[test]
fn silent_slow_and_flooding_clients_neither_stall_nor_bloat_a_daemon() {
    let (bed, manager) = bed();
    let (host, folder) = (&bed.sender, bed.sender.runtime_dir());
    let rsvpd = host.rsvpd("");
    let before = [&manager, &rsvpd].map(resident);
    let paths = [
        Daemon::Manager.socket(folder),
        Daemon::Rsvpd.socket(folder),
        qos_shape::attach::socket_path(folder),
    ];
    let connect = |(count, path): (usize, _)| {
        let mut stream = UnixStream::connect(path).ok()?;
        // Nothing, half a greeting, or rubbish.
        let _ = stream
            .write(&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\xff\xff\xff"[..[0, 9, 27][count / 3 % 3]]);
        Some(stream)
    };
    let _silent: Vec<_> = act_as(host, ALICE, || {
        paths
            .iter()
            .cycle()
            .take(600)
            .enumerate()
            .filter_map(connect)
            .collect()
    });

    let refused = thread::scope(|scope| {
        let flood = scope.spawn(|| {
            let (start, mut refused) = (Instant::now(), 0);
            while refused < 1000 && start.elapsed() < qos_lab::PATIENCE {
                // One that goes on after it is told to slow down loses its connection.
                let flooder = act_as(host, BOB, || Client::to(host));
                let mut calls = tokio::task::JoinSet::new();
                for mut grpc in vec![flooder.grpc.clone(); 100] {
                    calls.spawn_on(
                        async move { grpc.status(v1::StatusRequest::default()).await },
                        flooder.runtime.handle(),
                    );
                }
                let errors = flooder
                    .runtime
                    .block_on(calls.join_all())
                    .into_iter()
                    .filter_map(Result::err);
                refused += errors
                    .filter(|status| status.message().contains("too many calls"))
                    .count();
            }
            refused
        });
        while !flood.is_finished() {
            drop(host.reserve("--proto udp --to :1 --rate 1M"));
            host.wait_for_reservations(0);
        }
        flood.join().unwrap()
    });
    assert!(refused >= 1000);
    let huge = v1::AddRequest {
        name: "x".repeat(1 << 20),
        ..Default::default()
    };
    let mut root = Client::to(host);
    assert_eq!(
        root.runtime
            .block_on(root.grpc.add(huge))
            .unwrap_err()
            .code(),
        Code::OutOfRange
    );
    for (daemon, before) in [&manager, &rsvpd].into_iter().zip(before) {
        assert!(
            resident(daemon) < before + (24 << 20),
            "{before} then {}",
            resident(daemon)
        );
        assert!(descriptors(daemon) < 2 * 128 + 40);
    }
}

/// The user, and the capabilities, that a unit of the package gives its daemon.
fn as_in_unit(host: &Host, name: &str) -> std::process::Command {
    let unit = std::fs::read_to_string(source(&format!("packaging/{name}.service"))).unwrap();
    let capabilities = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="))
        .unwrap();
    let list = capabilities
        .to_lowercase()
        .replace("cap_", "+")
        .replace(' ', ",");
    let words = format!(
        "--reuid 61000 --regid 61000 --clear-groups --no-new-privs --pdeathsig KILL --inh-caps {list} --ambient-caps {list}"
    );
    std::os::unix::fs::chown(host.runtime_dir(), Some(61000), None).unwrap();
    host.command("setpriv")
        .words(&words)
        .word(binary_for_anyone(
            host,
            std::path::Path::new(QOS).with_file_name(name),
        ))
}

fn the_daemons_need_no_more_than_their_units_give(engine: Engine) {
    let bed = Bed::new(0, 0);
    // Distributions let anybody open it, and this changes nothing where that is so already.
    let device =
        "mkdir dev && mknod -m 666 dev/tun c 10 200 && mount --bind dev /dev/net && exec \"$@\"";
    let manager = as_in_unit(&bed.sender, "qos-manager").words(&format!(
        "--interface eth0 --bandwidth 20M --engine {engine}"
    ));
    let folder = tempfile::tempdir().unwrap();
    let mut private = bed
        .sender
        .command("unshare")
        .words("--mount sh -c")
        .word(device)
        .word("sh")
        .word(manager.get_program());
    private.args(manager.get_args()).current_dir(folder.path());
    let _manager = bed.sender.serve(Daemon::Manager, private);
    let _rsvpds = [&bed.sender, &bed.receiver]
        .map(|host| host.serve(Daemon::Rsvpd, as_in_unit(host, "rsvpd")));
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let _held = bed
        .sender
        .reserve("--rsvp --proto udp --to 10.0.1.2:9000 --rate 1M");
    let trace = Stream::voice()
        .run(&bed.sender, &bed.receiver, bed.to(9000))
        .unwrap();
    assert_eq!(
        bed.sender.reservations()[0]["counters"]["sent_packets"],
        trace.sent
    );
    let run = bed
        .sender
        .qos("run --rate 1M -- python3 -c")
        .word("import socket; s = socket.socket(type=2); s.sendto(b'', ('10.0.1.2', 9)); input()");
    run.finish().says("reserved").says("EOFError");
}

on_both_engines!(the_daemons_need_no_more_than_their_units_give);

#[test]
fn a_quota_counts_what_small_packets_and_a_low_delay_take_of_the_link() {
    let (bed, _manager) = bed();
    let _socket = socket(&bed.sender, ALICE, 7001);
    for greedy in [
        "--rate 1250k --min-packet 1",
        "--rate 100k --burst 50kB --delay 100ms",
    ] {
        reserve(&bed, ALICE, &format!("--from :7001 {greedy} --name greedy"))
            .finish()
            .exits(3)
            .says("max-rate");
    }
    let own = bed
        .sender
        .qos_as(ALICE, "reserve --proto udp --from :7001 --rate 100k");
    own.start().wait_for("reserved").unwrap();
    bed.sender.reserve("--proto udp --to :1 --rate 15M");
}
