//! Sockets that come and go under a reservation, and processes that join another's.

use std::{
    net::{TcpListener, TcpStream, UdpSocket},
    thread,
};

use libqos::{Event, Handle, Shaping, Socket};

use crate::{c_requests::c_client, harness::*, library::as_sender};

fn restart(bed: &mut Bed, meanwhile: impl FnOnce()) {
    bed.managers.pop().unwrap().kill().unwrap();
    meanwhile();
    let manager = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    bed.managers.push(manager);
}

fn sent_packets(host: &Host, name: &str) -> u64 {
    let all = host.reservations();
    let one = all.iter().find(|one| one["name"] == name).unwrap();
    one["counters"]["sent_packets"].as_u64().unwrap()
}

#[test]
fn an_owner_hears_of_each_socket_that_connects_or_disconnects_through_a_restart() {
    let mut bed = Bed::pair(Engine::Kernel);
    let bind = |port| {
        bed.receiver
            .bind(|| TcpListener::bind(bed.to(port)))
            .unwrap()
    };
    let _listeners = [9000, 9001].map(bind);
    let connect = |port| bed.sender.run(|| TcpStream::connect(bed.to(port))).unwrap();
    let line = |word: &str, socket: &TcpStream| {
        let flow = intserv::Flow {
            protocol: intserv::Protocol::TCP,
            from: socket.local_addr().unwrap().into(),
            to: socket.peer_addr().unwrap().into(),
        };
        format!("{word}: {flow}")
    };

    let early = connect(9000);
    let owner = bed
        .sender
        .reserve("--proto tcp --to :9000 --rate 1M --watch-sockets");
    let silent = bed.sender.reserve("--proto tcp --to :9001 --rate 1M");
    let mut expected = vec![line("connected", &early)];
    owner.wait_for(&expected[0]).unwrap();
    let _stranger = connect(9001);
    let [short, long] = [(); 2].map(|()| {
        let socket = connect(9000);
        expected.push(line("connected", &socket));
        owner.wait_for(&line("connected", &socket)).unwrap();
        socket
    });
    let [short_gone, early_gone] = [&short, &early].map(|socket| line("disconnected", socket));
    drop(short);
    owner.wait_for(&short_gone).unwrap();
    restart(&mut bed, || drop(early));
    owner.wait_for(&early_gone).unwrap();

    expected.extend([short_gone, early_gone]);
    let output = owner.stdout();
    let told: Vec<_> = output
        .lines()
        .filter(|line| line.contains("connected:"))
        .collect();
    assert_eq!(told, expected);
    assert!(!silent.stdout().contains("connected"));
    drop(long);
}

#[test]
fn c_joins_and_finds_the_same_reservation_at_a_new_manager() {
    let mut bed = Bed::pair(Engine::Kernel);
    let program = c_client(&bed.sender);
    let start = |words: &str| {
        let process = bed.sender.command(&program).words(words).start();
        process.wait_for("ready").unwrap();
        process
    };
    let decoy = start("rate=5M name=decoy reserve");
    let holder = start("rate=2M name=shared watch-sockets=true reserve");
    let _sink = bed.receiver.udp(&bed.to(9000).to_string());
    let joiner = start("join=2 send=10.0.1.2:9000");
    let line = holder.wait_for("event connected").unwrap();
    assert!(line.contains("10.0.1.2:9000"), "{line}");
    bed.sender.qos("modify shared --rate 3M").finish().exits(0);
    joiner.wait_for("event changed 3000000").unwrap();

    // The two holders swap their handles.
    restart(&mut bed, || decoy.signal(Signal::SIGSTOP));
    holder.wait_for("event resumed").unwrap();
    decoy.signal(Signal::SIGCONT);
    decoy.wait_for("event resumed").unwrap();
    joiner.wait_for("event resumed 3000000").unwrap();
    let start = std::time::Instant::now();
    let before = sent_packets(&bed.sender, "shared");
    thread::sleep(Duration::from_secs(1));
    let sent = Bytes::new((sent_packets(&bed.sender, "shared") - before) * 1000);
    let rate = intserv::mean_rate(sent, start.elapsed());
    assert_rate("the joiner", rate, Rate::from_mbit(3), 0.7, 1.15);
    assert_eq!(sent_packets(&bed.sender, "decoy"), 0);

    restart(&mut bed, || drop(holder.kill()));
    joiner.wait_for("event ended 0 its owner has gone").unwrap();
}

#[test]
fn joined_sockets_share_a_connection_and_its_events_and_leave_the_reservation_be() {
    let body = || {
        let join = || {
            let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
            Socket::join(Handle(1), socket, Shaping::Session).unwrap()
        };
        drop(join());
        let sockets: Vec<_> = (0..200).map(|_| join()).collect();
        let events = sockets[199].reservation().unwrap().events();
        let next = || events.next_within(qos_lab::PATIENCE).unwrap();
        println!("joined");
        assert!(matches!(next(), Event::Suspended(why) if why.contains("preempted")));
        println!("suspended");
        assert!(matches!(next(), Event::Resumed(_)));
        let to = "10.0.1.2:9000".parse().unwrap();
        sockets[0].send_to(b"under it", to).unwrap();
        assert_eq!(
            sockets[0]
                .reservation()
                .unwrap()
                .query()
                .unwrap()
                .sent_packets,
            1
        );
        println!("resumed");
        assert!(matches!(next(), Event::Ended(_)));
    };
    let check = |bed: &Bed, start: &dyn Fn() -> Process| {
        let holder = bed.sender.reserve("--proto udp --to :1 --rate 10M");
        let connections = || descriptors(&bed.managers[0]);
        let before = connections();
        let joiner = start();
        joiner.wait_for("joined\n").unwrap();
        wait_until("the attach requests to end", || connections() < before + 10);
        let urgent = bed
            .sender
            .reserve("--proto udp --to :2 --rate 10M --priority 1");
        joiner.wait_for("suspended\n").unwrap();
        urgent.stop().unwrap();
        joiner.wait_for("resumed\n").unwrap();
        holder.stop().unwrap();
        Finished::of(&joiner).exits(0).says("1 passed");
    };
    as_sender(body, check, Engine::Kernel);
}
