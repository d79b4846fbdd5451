//! Floods of control traffic, and of what only looks like it, on a router's full link.

use std::{
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};

use nix::{ifaddrs::getifaddrs, sys::socket::bind};
use socket2::{Domain, Socket, Type};

use crate::harness::*;

/// Slow, so that a light flood is many times the control rate.
const BANDWIDTH: Rate = Rate::from_mbit(5);
const PACKETS_EACH_SECOND: u32 = 2000;
const RSVP: i32 = 46;
const NEIGHBOUR_SOLICITATION: u8 = 135;

/// A socket that is ready to send, and the packet to send on it again and again.
struct Source {
    socket: Socket,
    packet: Vec<u8>,
}

fn raw_socket(host: &Host, protocol: i32, peer: IpAddr) -> Socket {
    let peer = SocketAddr::new(peer, 0);
    let domain = Domain::for_address(peer);
    let socket = host.run(|| Socket::new(domain, Type::RAW, Some(protocol.into())));
    let socket = socket.unwrap();
    socket.connect(&peer.into()).unwrap();
    socket
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn forwarded_rsvp(bed: &Bed) -> Vec<Source> {
    let source = |to| Source {
        socket: raw_socket(&bed.sender, RSVP, to),
        packet: vec![0; 200],
    };
    vec![source(bed.destination().v4), source(bed.destination().v6)]
}

/// ARP requests and solicitations from the receiver's side, which the router answers.
fn questions(bed: &Bed) -> Vec<Source> {
    let router = &bed.hops[1][0];
    let arp = bed.receiver.run(|| {
        let mut interfaces = getifaddrs()
            .unwrap()
            .filter(|one| one.interface_name == "eth0");
        let link = interfaces.find_map(|one| one.address?.as_link_addr().copied());
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        bind(socket.as_raw_fd(), &link.unwrap()).unwrap();
        socket
    });
    // A request in the receiver's own name would refresh the router's entry for it.
    let stranger_mac = [2, 0, 0, 0, 0, 77];
    let stranger_ip = [10, 0, 2, 77];
    let ethernet = [&[0xff; 6][..], &stranger_mac, &[8, 6]].concat();
    let request_for_ipv4 = [0, 1, 8, 0, 6, 4, 0, 1];
    let request = [
        &ethernet[..],
        &request_for_ipv4,
        &stranger_mac,
        &stranger_ip,
        &[0; 6],
        &octets(router.v4),
    ];
    let icmp = raw_socket(&bed.receiver, libc::IPPROTO_ICMPV6, router.v6);
    icmp.set_unicast_hops_v6(255).unwrap();
    let solicitation = [&[NEIGHBOUR_SOLICITATION][..], &[0; 7], &octets(router.v6)];
    vec![
        Source {
            socket: arp,
            packet: request.concat(),
        },
        Source {
            socket: icmp,
            packet: solicitation.concat(),
        },
    ]
}

/// Routed packets that pose as IGMP, as a solicitation, and as MLD behind a hop-by-hop header.
fn impostors(bed: &Bed) -> Vec<Source> {
    const LEN: u8 = 200;
    let padded = |start: &[u8]| [start, &vec![0; usize::from(LEN) - start.len()]].concat();
    let to = bed.destination();
    // The router forwards these two with the hop limit of the real thing, 1.
    let igmp = raw_socket(&bed.sender, libc::IPPROTO_IGMP, to.v4);
    igmp.set_ttl_v4(2).unwrap();
    let ipv6_header = [
        &[0x60, 0, 0, 0, 0, LEN, 0, 2][..],
        &octets(bed.source().v6),
        &octets(to.v6),
    ];
    let options_and_report = padded(&[58, 0, 1, 4, 0, 0, 0, 0, 143]);
    let icmp = raw_socket(&bed.sender, libc::IPPROTO_ICMPV6, to.v6);
    icmp.set_unicast_hops_v6(255).unwrap();
    vec![
        Source {
            socket: igmp,
            packet: padded(&[0x16]),
        },
        Source {
            socket: raw_socket(&bed.sender, libc::IPPROTO_RAW, to.v6),
            packet: [ipv6_header.concat(), options_and_report].concat(),
        },
        Source {
            socket: icmp,
            packet: padded(&[NEIGHBOUR_SOLICITATION]),
        },
    ]
}

/// Runs `work` while each source floods. The flood ends after a minute even if `work` panics.
fn during_flood<T>(sources: &[Source], work: impl FnOnce() -> T) -> T {
    const BATCH: u32 = 20;
    let stop = AtomicBool::new(false);
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) && start.elapsed() < Duration::from_secs(60) {
                for source in sources {
                    for _ in 0..BATCH {
                        // An ICMP error about an earlier packet fails one send.
                        let _ = source.socket.send(&source.packet);
                    }
                }
                thread::sleep(Duration::from_secs(1) * BATCH / PACKETS_EACH_SECOND);
            }
        });
        let result = work();
        stop.store(true, Relaxed);
        result
    })
}

/// Sends RSVP from the router, tagged as rsvpd does, and returns how many of the messages arrive.
fn own_rsvp_arrivals(bed: &Bed, count: usize) -> usize {
    let listener = raw_socket(&bed.receiver, RSVP, bed.hops[1][0].v4);
    listener
        .set_read_timeout(Some(Duration::from_secs(2)))
        .unwrap();
    let socket = raw_socket(&bed.routers[0], RSVP, bed.destination().v4);
    socket.set_priority(qos_daemon::CONTROL_PRIORITY).unwrap();
    let arrives = |_: &usize| {
        thread::sleep(Duration::from_millis(100));
        socket.send(&[0; 40]).unwrap();
        std::io::Read::read(&mut &listener, &mut [0; 100]).is_ok()
    };
    (0..count).take_while(arrives).count()
}

/// Returns how many packets the control classes dropped.
fn nothing_else_suffers(engine: Engine, flood: fn(&Bed) -> Vec<Source>) -> u64 {
    const MESSAGES: usize = 15;
    let bed = Bed::new(1, 1);
    let router = &bed.routers[0];
    // The router asks for its neighbour twice a second, and gives it up after 0.9 s.
    for family in ["ipv4", "ipv6"] {
        for (key, value) in [
            ("base_reachable_time_ms", "500"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "300"),
        ] {
            let key = format!("{family}/neigh/eth1/{key}");
            router.sysctl(&key, value).unwrap();
        }
    }
    let _manager = router.manager(engine, "eth1", BANDWIDTH);
    let _held = router.reserve("--proto udp --to :9000 --rate 1M --burst 100000");
    let addresses = [bed.to(9000), bed.to6(9000)];
    let voice = |to, duration| {
        let stream = Stream::voice().lasting(duration);
        stream.run(&bed.sender, &bed.receiver, to).unwrap()
    };
    for to in addresses {
        wait_until("a first datagram to arrive", || {
            voice(to, Duration::from_millis(5)).lost() == 0
        });
    }
    let rate = BANDWIDTH.scale(3, 2);
    let _best_effort = Flood::udp(&bed.sender, &bed.receiver, bed.to(9), rate, 1400).unwrap();

    let (traces, arrivals) = during_flood(&flood(&bed), || {
        thread::scope(|scope| {
            let streams =
                addresses.map(|to| scope.spawn(move || voice(to, Duration::from_secs(4))));
            thread::sleep(Duration::from_secs(1));
            let arrivals = own_rsvp_arrivals(&bed, MESSAGES);
            (streams.map(|stream| stream.join().unwrap()), arrivals)
        })
    });
    assert_eq!(traces.map(|trace| trace.lost()), [0, 0]);
    assert_eq!(arrivals, MESSAGES);
    let status = router.status();
    let control = &status["interfaces"][0]["queues"][0];
    assert_eq!(control["name"], "control");
    let dropped = control["counters"]["dropped_packets"].as_u64();
    dropped.unwrap()
}

fn a_flood_of_rsvp_costs_only_itself(engine: Engine) {
    assert!(nothing_else_suffers(engine, forwarded_rsvp) > 0);
}

fn a_flood_of_arp_and_solicitations_costs_only_the_replies(engine: Engine) {
    assert!(nothing_else_suffers(engine, questions) > 0);
}

fn a_flood_that_poses_as_link_control_costs_only_itself(engine: Engine) {
    nothing_else_suffers(engine, impostors);
}

on_both_engines!(
    a_flood_of_rsvp_costs_only_itself,
    a_flood_of_arp_and_solicitations_costs_only_the_replies,
    a_flood_that_poses_as_link_control_costs_only_itself
);
