//! `qos modify` and `qos release`.

use std::thread;

use crate::harness::*;

fn field(host: &Host, name: &str) -> Vec<Value> {
    let all = host.reservations();
    all.iter().map(|one| one[name].clone()).collect()
}

fn modify(host: &Host, words: &str) -> Finished {
    host.qos("modify").words(words).finish()
}

/// `qos run FLAGS` of a sender of UDP that never rests.
fn greedy(bed: &Bed, flags: &str, seconds: u32) -> Process {
    let words = format!("run {flags} -- iperf3 --json -c 10.0.1.2 -t {seconds} -u -b 0 -l 972");
    let run = bed.sender.qos(&words).start();
    run.wait_for("reserved").unwrap();
    run
}

/// The rate at which the receiver's interface gets bytes for the next half second.
fn arriving(bed: &Bed) -> Rate {
    let read = || {
        let table = bed
            .receiver
            .run(|| std::fs::read_to_string("/proc/thread-self/net/dev"));
        let table = table.unwrap();
        let row = table
            .lines()
            .find_map(|line| line.trim().strip_prefix("eth0:"));
        let bytes: u64 = row
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        (bytes, std::time::Instant::now())
    };
    let mut rates = [(); 5].map(|()| {
        let (before, start) = read();
        thread::sleep(Duration::from_millis(150));
        let (after, end) = read();
        intserv::mean_rate(Bytes::new(after - before), end - start)
    });
    rates.sort();
    rates[2]
}

fn a_rate_changes_with_no_loss_and_no_unlimited_moment(engine: Engine) {
    change_the_rate(engine, "session");
}

/// The sender keeps the pool filled, and the engine alone holds the rate.
fn so_does_that_of_a_sender_that_is_ahead(engine: Engine) {
    change_the_rate(engine, "packet");
}

/// Holds this thread, and all that it starts, to the processor that it is on. A veth queues what
/// it receives for each processor, so it can reorder a burst whose sender moves to another.
fn stay_on_one_processor() {
    let mut only = nix::sched::CpuSet::new();
    only.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &only).unwrap();
}

fn change_the_rate(engine: Engine, shaping: &str) {
    stay_on_one_processor();
    let bed = Bed::pair(engine);
    let sink = Sink::bind(&bed.receiver, bed.to(9000)).unwrap();
    let program = source("tests/programs/greedy.py");
    let run = bed.sender.qos(&format!(
        "run --rate 6M --shaping {shaping} --name feed -- python3"
    ));
    let run = run.word(program).words("10.0.1.2 9000").start();
    run.wait_for("sending").unwrap();
    for mbit in [2, 6, 1, 6, 3] {
        modify(&bed.sender, &format!("feed --rate {mbit}M")).exits(0);
        run.wait_for(&format!("changed: reserved {mbit} Mbit/s"))
            .unwrap();
        assert_rate(
            "the feed",
            arriving(&bed),
            Rate::from_mbit(mbit),
            0.85,
            1.12,
        );
    }
    modify(&bed.sender, "feed --rate 30M")
        .exits(3)
        .says("not enough bandwidth");
    assert_rate("the feed", arriving(&bed), Rate::from_mbit(3), 0.85, 1.12);

    run.signal(Signal::SIGTERM);
    let sent = Finished::of(&run).stdout;
    let sent = sent.split_whitespace().last().unwrap().parse().unwrap();
    let trace = sink.finish(sent).unwrap();
    assert_eq!((trace.lost(), trace.reordered()), (0, 0), "{trace:?}");
    // The bucket of the highest rate is 75 kB. A moment at the link's rate would overflow it.
    let burst = trace.burst(Rate::from_mbit(6));
    assert!(burst < Bytes::new(110_000), "{burst}");
}

fn a_transfer_goes_from_one_service_to_the_next(engine: Engine) {
    let bed = Bed::pair(engine);
    let runner = bed.sender.qos("run --rate 2M -- iperf3");
    let _tcp = Iperf::start_with(runner, &bed.receiver, bed.to(5201), "-t 60 -C cubic");
    wait_until("it to send", || arriving(&bed) > Rate::from_mbit(1));
    for (change, service, mbit) in [
        ("--limit 8M", "controlled-load", 8),
        ("--reset --limit 4M", "best-effort", 4),
        ("--limit 10M", "best-effort", 10),
        ("--service background --limit 6M", "background", 6),
        ("--reset --rate 3M", "guaranteed", 3),
    ] {
        modify(&bed.sender, &format!("iperf3 {change}")).exits(0);
        assert_eq!(field(&bed.sender, "service"), [service]);
        thread::sleep(Duration::from_millis(300));
        assert_rate(change, arriving(&bed), Rate::from_mbit(mbit), 0.8, 1.12);
    }
}

on_both_engines!(
    a_transfer_goes_from_one_service_to_the_next,
    a_rate_changes_with_no_loss_and_no_unlimited_moment,
    so_does_that_of_a_sender_that_is_ahead
);

#[test]
fn a_release_ends_qos_reserve_and_lets_a_program_go_on() {
    let bed = Bed::pair(Engine::Kernel);
    let holder = bed.sender.reserve("--proto udp --to :1 --rate 1M");
    let release = |target: &str| bed.sender.qos("release").word(target).finish();
    release("1").exits(0).says("released reservation 1");
    Finished::of(&holder).exits(1).says("has ended");
    release("1").exits(1).says("no reservation");

    let _server = Iperf::server(&bed.receiver, 5201);
    let run = greedy(&bed, "--rate 2M", 3);
    wait_until("it to send", || arriving(&bed) > Rate::from_mbit(1));
    release("iperf3").exits(0);
    run.wait_for("has ended, and traffic is best effort")
        .unwrap();
    assert_rate("the program", arriving(&bed), LINK, 0.7, 1.05);
    Finished::of(&run).exits(0);
    assert!(bed.sender.reservations().is_empty());
}

#[test]
fn a_name_takes_in_both_directions_of_a_program() {
    let bed = Bed::new(0, 0);
    let host = &bed.receiver;
    let _manager = host.manager_with("--interface eth0 --bandwidth 20M --download 18M");
    let _server = Iperf::server(&bed.sender, 5201);
    let words = "run --rate 1M --download 3M -- iperf3 -R -t 60 -C cubic -c";
    let run = host.qos(words).word(bed.source().v4.to_string()).start();
    wait_until("it to receive", || arriving(&bed) > Rate::from_mbit(2));
    let passed = || field(host, "counters")[1]["sent_bytes"].as_u64().unwrap();

    modify(host, "iperf3 --rate 30M --download 9M").exits(3);
    assert_eq!(field(host, "limit_bps")[1], 3_000_000);
    modify(host, "iperf3 --rate 2M --download 9M")
        .exits(0)
        .says("(download)");
    run.wait_for("download: changed").unwrap();
    assert_eq!(field(host, "rate_bps"), [2_000_000, 0]);
    thread::sleep(Duration::from_secs(1));
    let start = std::time::Instant::now();
    let before = passed();
    thread::sleep(Duration::from_millis(1500));
    let rate = intserv::mean_rate(Bytes::new(passed() - before), start.elapsed());
    assert_rate("the download", rate, Rate::from_mbit(9), 0.7, 1.1);

    modify(host, "1 --download 5M")
        .exits(0)
        .says("reservation 2");
    host.qos("release iperf3").finish().exits(0);
    assert!(host.reservations().is_empty());
    wait_until("it to be free", || arriving(&bed) > Rate::from_mbit(12));
}

#[test]
fn a_change_outlasts_the_manager_and_so_does_a_release() {
    let mut bed = Bed::pair(Engine::Kernel);
    let holder = bed
        .sender
        .reserve("--proto udp --to :1 --rate 1M --delay 50ms --name call");
    let released = bed.sender.qos("run --rate 1M -- sleep 60").start();
    released.wait_for("reserved").unwrap();
    modify(&bed.sender, "call --rate 3M --priority 4")
        .exits(0)
        .says("3 Mbit/s");
    holder.wait_for("changed").unwrap();
    bed.sender.qos("release sleep").finish().exits(0);
    released.wait_for("has ended").unwrap();

    bed.managers.pop().unwrap().kill().unwrap();
    let _manager = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    holder
        .wait_for("in force again: reserved 3 Mbit/s")
        .unwrap();
    thread::sleep(Duration::from_millis(600));
    assert_eq!(field(&bed.sender, "priority"), [4]);
    assert!(field(&bed.sender, "delay_bound_us")[0].as_u64().unwrap() <= 50_000);
}

#[test]
fn only_the_owner_and_root_may_and_an_unclear_name_changes_nothing() {
    let bed = Bed::new(0, 0);
    let other = NOBODY - 1;
    let _manager = bed.sender.configured(&format!(
        "[access]\nusers = ['{NOBODY}', '{other}']\n\
         [[interface]]\nname = 'eth0'\nbandwidth = '20M'\n\
         [[reservation]]\nname = 'voice'\nproto = 'udp'\nto = ':1'\nrate = '1M'\n"
    ));
    let users = bed
        .sender
        .qos_as(NOBODY, "run --rate 1M -- sleep 60")
        .start();
    users.wait_for("reserved").unwrap();
    let roots = bed.sender.qos("run --rate 1M -- sleep 60").start();
    roots.wait_for("reserved").unwrap();
    let as_user = |user, words| bed.sender.qos_as(user, words).finish();

    as_user(other, "modify 2 --rate 2M")
        .exits(1)
        .says("no reservation");
    as_user(other, "release sleep")
        .exits(1)
        .says("no reservation");
    as_user(NOBODY, "release 3").exits(1).says("no reservation");
    as_user(NOBODY, "modify sleep --rate 11M")
        .exits(3)
        .says("max-rate");
    as_user(NOBODY, "modify sleep --priority 1")
        .exits(3)
        .says("max-priority");
    modify(&bed.sender, "sleep --rate 2M")
        .exits(2)
        .says("give the handle");
    modify(&bed.sender, "voice --rate 2M")
        .exits(1)
        .says("config");
    bed.sender
        .qos("release voice")
        .finish()
        .exits(1)
        .says("config");
    modify(&bed.sender, "3").exits(2).says("say what to change");
    modify(&bed.sender, "3 --download 1M")
        .exits(1)
        .says("qos run --download");
    assert_eq!(field(&bed.sender, "rate_bps"), [1_000_000; 3]);

    as_user(NOBODY, "modify sleep --rate 2M").exits(0);
    modify(&bed.sender, "2 --min-rate 500k").exits(0);
    assert_eq!(
        field(&bed.sender, "rate_bps"),
        [1_000_000, 2_000_000, 1_000_000]
    );
    assert_eq!(field(&bed.sender, "min_rate_bps")[1], 500_000);
    modify(&bed.sender, "2 --reset --rate 2M").exits(0);
    assert_eq!(field(&bed.sender, "min_rate_bps")[1], Value::Null);
    as_user(NOBODY, "release sleep").exits(0);
    assert_eq!(field(&bed.sender, "handle"), [1, 3]);
}

#[test]
fn a_reservation_of_rsvps_is_left_to_its_ends() {
    let bed = Bed::pair(Engine::Kernel).with_rsvp("");
    let _receiver = bed.receiver.accept("--proto udp --port 9000");
    let _sender = bed
        .sender
        .reserve("--rsvp --proto udp --from 10.0.1.1:4000 --to 10.0.1.2:9000 --rate 1M");
    modify(&bed.sender, "rsvp --rate 2M")
        .exits(1)
        .says("signalled by RSVP");
    bed.sender
        .qos("release 1")
        .finish()
        .exits(1)
        .says("signalled by RSVP");
    assert_eq!(field(&bed.sender, "rate_bps"), [1_000_000]);
}
