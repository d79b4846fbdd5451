//! libqos, from Rust and from C.

use std::{
    env,
    io::Write,
    net::{TcpStream, UdpSocket},
    path::Path,
};

use libqos::{ErrorKind, Event, Flowspec, Request, Shaping, Socket};
use tokio::io::AsyncWriteExt;

use crate::harness::*;

/// The library finds its daemons through the environment, so `body` runs in a copy of this test
/// program, on the sender of a managed link. `check` runs here meanwhile.
pub fn as_sender(body: fn(), check: impl FnOnce(&Bed, &dyn Fn() -> Process), engine: Engine) {
    if env::var_os("QOS_TEST_BODY").is_some() {
        return body();
    }
    let (bed, name) = (
        Bed::pair(engine),
        std::thread::current().name().unwrap().to_owned(),
    );
    check(&bed, &|| {
        let copy = bed
            .sender
            .command(env::current_exe().unwrap())
            .with_env("QOS_TEST_BODY", "1");
        copy.words("--nocapture --exact").word(&name).start()
    });
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn sockets_of_every_kind_share_one_rate(engine: Engine) {
    let body = || {
        let reservation = Request::new(Flowspec::guaranteed(RATE)).reserve().unwrap();
        let connect = || TcpStream::connect("10.0.1.2:9000").unwrap();
        let mut plain = reservation.attach(connect(), Shaping::Session).unwrap();
        let mut other = reservation
            .attach(socket2::Socket::from(connect()), Shaping::Session)
            .unwrap();
        let mut joined =
            Socket::join(reservation.grant().handle, connect(), Shaping::Session).unwrap();
        other.set_tos_v4(0x10).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| plain.write_all(&pattern(250_000)).unwrap());
            scope.spawn(|| other.write_all(&pattern(250_000)).unwrap());
            scope.spawn(|| joined.write_all(&pattern(250_000)).unwrap());
            tokio::runtime::Runtime::new().unwrap().block_on(async {
                let stream = tokio::net::TcpStream::connect("10.0.1.2:9000")
                    .await
                    .unwrap();
                reservation
                    .attach(stream, Shaping::Session)
                    .unwrap()
                    .write_all(&pattern(250_000))
                    .await
                    .unwrap();
            });
        });
        wait_until("the tag to be back", || {
            other.priority().unwrap() == socket2::SockRef::from(&plain).priority().unwrap()
        });
        assert!(reservation.query().unwrap().sent_bytes > 700_000);
    };
    let check = |bed: &Bed, start: &dyn Fn() -> Process| {
        let drain = Drain::bind(&bed.receiver, bed.to(9000), 4);
        Finished::of(&start()).exits(0).says("1 passed");
        assert_rate(
            "all four",
            drain.finish_pattern(1_000_000).steady_rate(),
            RATE,
            0.9,
            1.06,
        );
    };
    as_sender(body, check, engine);
}

fn a_sender_that_fills_its_pool_waits_and_loses_nothing(engine: Engine) {
    let body = || {
        let tspec = libqos::Tspec {
            min_packet: 1000,
            ..libqos::Tspec::new(RATE)
        };
        let reservation = Request::new(Flowspec::new(libqos::Service::Guaranteed, tspec))
            .reserve()
            .unwrap();
        let to = "10.0.1.2:9000".parse().unwrap();
        let plain = reservation
            .attach(UdpSocket::bind("0.0.0.0:0").unwrap(), Shaping::Packet)
            .unwrap();
        (0..500).for_each(|_| assert_eq!(plain.send_to(&[0; 972], to).unwrap(), 972));
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let socket = tokio::net::UdpSocket::bind("0.0.0.0:0").await.unwrap();
            let socket = reservation.attach(socket, Shaping::Packet).unwrap();
            for _ in 0..500 {
                socket.send_to(&[0; 972], to).await.unwrap();
            }
        });
        assert_eq!(reservation.query().unwrap().dropped_packets, 0);
    };
    let check = |bed: &Bed, start: &dyn Fn() -> Process| {
        let sink = Sink::bind(&bed.receiver, bed.to(9000)).unwrap();
        Finished::of(&start()).exits(0).says("1 passed");
        let trace = sink.finish(1000).unwrap();
        assert_eq!(trace.lost(), 0);
        assert_rate("the sender", trace.steady_rate(), RATE, 0.9, 1.05);
    };
    as_sender(body, check, engine);
}

on_both_engines!(
    sockets_of_every_kind_share_one_rate,
    a_sender_that_fills_its_pool_waits_and_loses_nothing
);

#[test]
fn a_reservation_can_be_changed_and_its_owner_is_told_of_its_end() {
    let body = || {
        let spec = |mbit| Flowspec::guaranteed(Rate::from_mbit(mbit));
        drop(Request::new(spec(15)).reserve().unwrap());
        let reservation = Request::new(spec(15)).reserve().unwrap();
        let refusal = reservation.modify(spec(16)).unwrap_err();
        assert_eq!(
            (refusal.kind(), refusal.free()),
            (ErrorKind::Refused, Some(Rate::from_bps(15_425_641)))
        );
        assert_eq!(reservation.query().unwrap().flowspec, spec(15));
        let grant = reservation.modify(spec(2)).unwrap();
        let next = || reservation.events().next_within(qos_lab::PATIENCE).unwrap();
        assert_eq!((next(), grant.flowspec), (Event::Changed(grant), spec(2)));
        println!("changed");
        assert!(matches!(next(), Event::Ended(why) if why.contains("deleted")));
    };
    let check = |bed: &Bed, start: &dyn Fn() -> Process| {
        let owner = start();
        owner.wait_for("changed\n").unwrap();
        Client::to(&bed.sender).delete(2).unwrap();
        Finished::of(&owner).exits(0).says("1 passed");
    };
    as_sender(body, check, Engine::Kernel);
}

#[test]
fn the_examples_work_with_each_other() {
    let bed = Bed::new(1, 1).managed(Engine::Kernel).with_rsvp("");
    let (built, libraries) = (
        Path::new(QOS).with_file_name("examples"),
        bed.sender.runtime_dir(),
    );
    for (name, file) in [
        ("libqos.so", "libqos.so"),
        ("libqos.so.0", "libqos.so"),
        ("libstatic.a", "libqos.a"),
    ] {
        std::os::unix::fs::symlink(
            Path::new(QOS).with_file_name("deps").join(file),
            libraries.join(name),
        )
        .unwrap();
    }
    let (header, libraries) = (source("libqos/c"), libraries.display());
    let places = format!(
        "--define-variable=includedir={} --define-variable=libdir={libraries}",
        header.display()
    );
    let flags = |more| {
        bed.sender.shell(&format!(
            "pkg-config {places} --cflags --libs {more} {}/qos.pc",
            header.display()
        ))
    };
    let c_sender = cc(
        &bed.sender,
        "examples/sender.c",
        &format!("{} -Wl,-rpath,{libraries}", flags("")),
    );
    let c_receiver = cc(
        &bed.sender,
        "examples/receiver.c",
        &flags("--static").replace("-lqos", "-lstatic"),
    );
    let rust = |name| built.join(name).to_str().unwrap().to_owned();
    let pairs = [
        (format!("{} 10.0.2.2:5004", rust("sender")), c_receiver),
        (format!("{c_sender} 10.0.2.2 5004"), rust("receiver")),
    ];
    for (sender, receiver) in pairs {
        for rsvp in ["", "--rsvp"] {
            let receiver = bed.receiver.command(&receiver).word("5004").start();
            receiver.wait_for("listening").unwrap();
            let start = std::time::Instant::now();
            bed.sender.shell(&format!("{sender} {rsvp}"));
            assert!(start.elapsed() > Duration::from_millis(850));
            let said = Finished::of(&receiver).exits(0).says("received 250").stdout;
            assert_eq!(said.contains("Confirmed"), !rsvp.is_empty(), "{said}");
        }
    }
}

#[test]
fn a_delay_is_a_condition_that_stays_through_changes() {
    let body = || {
        let request = |delay| {
            let flowspec = Flowspec::guaranteed(Rate::from_mbit(1));
            Request::new(flowspec).delay(delay).any_burst().reserve()
        };
        let refusal = request(Duration::from_millis(1)).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Refused);
        drop(request(refusal.lowest_delay().unwrap()).unwrap());

        let delay = Duration::from_millis(40);
        let reservation = request(delay).unwrap();
        let grant = reservation
            .modify(Flowspec::guaranteed(Rate::from_mbit(3)))
            .unwrap();
        assert!(grant.delay_bound.unwrap() <= delay);
        assert_eq!(grant.flowspec.tspec().burst, Bytes::new(7500));
    };
    let check = |bed: &Bed, start: &dyn Fn() -> Process| {
        Finished::of(&start()).exits(0).says("1 passed");
        let library = Path::new(QOS).with_file_name("deps/libqos.a");
        let header = source("libqos/c");
        let flags = format!("-I{} {} -lm", header.display(), library.display());
        let program = cc(&bed.sender, "tests/programs/delay.c", &flags);
        let asking = |micros| bed.sender.command(&program).word(micros).finish();
        asking("40000").exits(0).says("bound 40000 burst 7500");
        asking("1000").exits(3).says("the lowest delay");
    };
    as_sender(body, check, Engine::User);
}
