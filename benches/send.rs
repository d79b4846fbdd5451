//! The time that one send takes. On a veth that includes the receiver's kernel.

use std::{io, net::TcpListener, process::Command, thread, time::Instant};

use intserv::{Flow, Flowspec, Protocol, Tspec};

use crate::{figures::*, harness::*};

const SIZES: [usize; 7] = [64, 128, 256, 512, 1024, 2048, 4096];
const FAST: Rate = Rate::from_mbit(100_000);

/// Two hosts with room for each size in one packet, and sinks on the sender's two ports.
fn pair() -> (Chain, [std::net::UdpSocket; 2]) {
    let net = Chain::new(0, None).unwrap();
    for host in [&net.sender, &net.receiver] {
        host.shell("ip link set eth0 mtu 9000");
    }
    let sinks = [9000, 9001].map(|port| {
        let listener = net
            .receiver
            .run(|| TcpListener::bind(net.to(port)))
            .unwrap();
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| {
                drop(io::copy(
                    &mut io::BufReader::with_capacity(1 << 18, stream),
                    &mut io::sink(),
                ))
            })
        });
        net.receiver.udp(&net.to(port).to_string())
    });
    (net, sinks)
}

pub fn through_the_shim() {
    let ((managed, _sinks), (bare, _more)) = (pair(), pair());
    let _manager = managed.sender.manager(Engine::Kernel, "eth0", FAST);
    let program = cc(&bare.sender, "benches/sender.c", "");
    // The median of the rounds in one process, for each of the program's ways to send.
    let time = |command: Command, proto: &str, size| {
        let output = command
            .words(&format!("{program} {proto} {size} 150"))
            .finish()
            .exits(0)
            .stdout;
        [0, 1, 2].map(|way| {
            Sample(
                output
                    .lines()
                    .map(|line| line.split(' ').nth(way).unwrap().parse().unwrap())
                    .collect(),
            )
        })
    };
    for proto in ["udp", "tcp"] {
        let shim = || {
            managed.sender.qos(&format!("run --proto {proto} --to :9000 --rate 40gbit --min-packet 1000 --max-packet 9000 --burst 8MB --"))
        };
        let trickle = || bare.sender.command("trickle").words("-s -u 2000000");
        heading(&format!(
            "{proto}, bytes | Reserved, ns | Over the same with no shim | Over best effort | Over a bare interface | trickle over none"
        ));
        for size in SIZES {
            let mut contenders: [&dyn Fn() -> Command; 2] = [&shim, &trickle];
            let samples = interleave(5, &mut contenders, |command| {
                let [library, direct, other] = time(command(), proto, size);
                [
                    library.at(0.5),
                    library.over(&direct).at(0.5),
                    library.over(&other).at(0.5),
                    other.at(0.5),
                ]
            });
            let ([reserved, over_direct, over_other, _], [_, trickle, _, plain]) =
                (&samples[0], &samples[1]);
            row(&[
                &size,
                reserved,
                over_direct,
                over_other,
                &reserved.over(plain),
                trickle,
            ]);
        }
    }
}

/// The packets are not tagged, and their filter is the last one added.
pub fn among_many_reservations() {
    let mut contenders = [1, 5000].map(|count| {
        let (net, sinks) = pair();
        let (manager, mut client) = (
            net.sender.manager(Engine::Kernel, "eth0", FAST),
            Client::to(&net.sender),
        );
        for port in (9000..9000 + count).rev() {
            let rate = if port == 9000 {
                Rate::from_mbit(10_000)
            } else {
                Rate::from_kbit(64)
            };
            let flow = Flow {
                protocol: Protocol::UDP,
                from: Default::default(),
                to: net.to(port).into(),
            };
            client
                .add(
                    flow,
                    Flowspec::ControlledLoad(Tspec {
                        min_packet: 1000,
                        ..Tspec::new(rate)
                    }),
                )
                .unwrap();
        }
        let socket = net.sender.udp("0.0.0.0:0");
        socket.connect(net.to(9000)).unwrap();
        (socket, (net, sinks, manager, client))
    });
    let samples = interleave(1001, &mut contenders, |(socket, _)| {
        let start = Instant::now();
        (0..200).for_each(|_| assert_eq!(socket.send(&[0; 972]).unwrap(), 972));
        [start.elapsed().as_nanos() as f64 / 200.0]
    })
    .concat();
    heading("Kernel engine | 1 reservation | 5,000 | Ratio");
    row(&[
        &"A send, ns",
        &samples[0],
        &samples[1],
        &samples[1].over(&samples[0]),
    ]);
}
