//! How near a sender that never rests comes to the rate that it was given.

use std::{io::Read, net::TcpListener, thread, time::Instant};

use socket2::Socket;

use crate::{figures::*, harness::*};

const WARM_UP: Duration = Duration::from_secs(3);
const LENGTH: Duration = Duration::from_secs(10);

/// The payload's bits a second, from the first read after the warm-up to the first 10 s later.
fn receive(mut socket: Socket) -> f64 {
    socket
        .set_read_timeout(Some(2 * qos_lab::PATIENCE))
        .unwrap();
    let (start, mut buffer) = (Instant::now(), vec![0; 1 << 20]);
    while socket.read(&mut buffer).unwrap() > 0 && start.elapsed() < WARM_UP {}
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < LENGTH {
        bytes += socket.read(&mut buffer).unwrap();
    }
    8.0 * bytes as f64 / start.elapsed().as_secs_f64()
}

/// The error in per cent. Each contender is held to what it says that it counts.
fn error(contender: &str, tcp: bool, rate: Rate) -> f64 {
    let net = Chain::new(0, None).unwrap();
    let (host, bps) = (&net.sender, rate.bps());
    let (payload, words) = if tcp {
        (1448.0, "tcp 14480")
    } else {
        (1472.0, "udp 1472")
    };
    let sender = format!("{} {words}", cc(host, "benches/sender.c", ""));
    let link = rate.scale(4, 1).max(LINK);
    let (_manager, command, expected) = match contender {
        "trickle" => (
            None,
            host.command("trickle")
                .words(&format!("-s -u {}", bps / 8192)),
            (bps / 8192 * 8192) as f64,
        ),
        "tc" => {
            host.shell(&format!("tc qdisc add dev eth0 root handle 1: htb default 1 && tc class add dev eth0 parent 1: classid 1:1 htb rate {bps}bit"));
            (None, host.command("env"), bps as f64 * payload / 1514.0)
        }
        engine => {
            let engine = if engine == "kernel" {
                Engine::Kernel
            } else {
                Engine::User
            };
            (
                Some(host.manager(engine, "eth0", link)),
                host.qos(&format!("run --rate {bps}bit --")),
                bps as f64 * payload / 1500.0,
            )
        }
    };
    let (listener, datagrams) = (
        net.receiver
            .run(|| TcpListener::bind(net.to(9000)))
            .unwrap(),
        net.receiver.udp("0.0.0.0:9000"),
    );
    nix::sys::socket::setsockopt(
        &datagrams,
        nix::sys::socket::sockopt::RcvBufForce,
        &(64 << 20),
    )
    .unwrap();
    let _sender = command.words(&sender).start();
    100.0
        * (receive(if tcp {
            listener.accept().unwrap().0.into()
        } else {
            datagrams.into()
        }) / expected
            - 1.0)
}

pub fn errors() {
    const CONTENDERS: [&str; 4] = ["kernel", "user", "tc", "trickle"];
    heading("Error, % | `qos run`, kernel engine | `qos run`, user engine | tc HTB | trickle");
    for (rate, tcp) in [64, 1000, 20_000, 1_000_000]
        .map(Rate::from_kbit)
        .into_iter()
        .flat_map(|rate| [(rate, false), (rate, true)])
    {
        // Slow senders leave the processors idle, so they can run side by side.
        let samples: Vec<Sample> = if rate <= Rate::from_mbit(1) {
            thread::scope(|scope| {
                let all = CONTENDERS
                    .map(|name| [(); 3].map(|()| scope.spawn(move || error(name, tcp, rate))));
                all.map(|rounds| Sample(rounds.map(|round| round.join().unwrap()).into()))
                    .into()
            })
        } else {
            interleave(3, &mut { CONTENDERS }, |name| [error(name, tcp, rate)]).concat()
        };
        row(&[
            &format!("{rate}, {}", if tcp { "TCP" } else { "UDP" }),
            &samples[0],
            &samples[1],
            &samples[2],
            &samples[3],
        ]);
    }
}
