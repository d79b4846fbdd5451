//! `qos run` itself: programs that bypass the shim or fight it, signals, and RSVP.

use std::os::unix::process::ExitStatusExt;

use crate::{harness::*, shim::send};

fn a_static_program_is_held_from_its_first_packet(engine: Engine) {
    let bed = Bed::pair(engine);
    let program = cc(&bed.sender, "tests/programs/sender.c", "-static");
    for (port, flags) in [(9000, ""), (9001, "--proto tcp --to :9001")] {
        let trace = send(&bed, flags, &program, bed.to(port), "tcp").trace;
        assert!(
            trace.arrivals.last().unwrap().received - trace.arrivals[0].received
                > Duration::from_millis(1800),
            "{flags}"
        );
    }
}

fn scribbling_or_setting_a_priority_gains_nothing_and_harms_nobody(engine: Engine) {
    let bed = Bed::pair(engine);
    let program = cc(&bed.sender, "tests/programs/sender.c", "");
    let _other = bed
        .sender
        .reserve(&format!("--proto udp --to {} --rate 400k", bed.to(9001)));
    std::thread::scope(|scope| {
        let other = scope.spawn(|| {
            Stream::voice()
                .run(&bed.sender, &bed.receiver, bed.to(9001))
                .unwrap()
        });
        send(
            &bed,
            "",
            &program,
            bed.to(9000),
            "tcp scribble priority tos",
        );
        let other = other.join().unwrap();
        assert!(
            other.lost() == 0 && other.median_delay() < Duration::from_millis(3),
            "{other:?}"
        );
    });
}

fn a_killed_manager_is_reported_and_the_transfer_goes_on(engine: Engine) {
    let bed = Bed::pair(engine);
    let program = cc(&bed.sender, "tests/programs/sender.c", "");
    let drain = Drain::bind(&bed.receiver, bed.to(9000), 1);
    let run = bed
        .sender
        .qos(&format!("run --rate 1500k {program} 10.0.1.2 9000 tcp"))
        .start();
    let sends =
        |status: &Value| status["reservations"][0]["counters"]["sent_packets"].as_u64() > Some(30);
    bed.sender.wait_for_status("the transfer", sends);
    bed.managers[0].kill().unwrap();
    run.wait_for("qos-manager has stopped").unwrap();
    let manager = bed.sender.manager(engine, "eth0", LINK);
    run.wait_for("in force again").unwrap();
    bed.sender
        .wait_for_status("the transfer to be covered again", sends);
    manager.kill().unwrap();
    Finished::of(&run).exits(0);
    drain.finish_pattern(1_000_000);
}

fn an_ordinary_users_sockets_are_tagged_one_by_one(engine: Engine) {
    let bed = Bed::new(0, 0);
    let config = format!(
        "access.users = ['{NOBODY}']\n[[interface]]\nname = 'eth0'\nbandwidth = '20M'\nengine = '{engine}'"
    );
    let _manager = bed.sender.manager_with(&format!(
        "--config {}",
        bed.sender.file("qos.toml", &config)
    ));
    for (port, link, flags, words) in [
        (9000, "", "", "tos"),
        (9001, "-static", "", ""),
        (9002, "", "--proto tcp --to :9002", ""),
    ] {
        let program = cc(&bed.sender, "tests/programs/sender.c", link);
        let drain = Drain::bind(&bed.receiver, bed.to(port), 1);
        let run = bed
            .sender
            .qos_as(
                NOBODY,
                &format!("run --rate 4M {flags} {program} 10.0.1.2 {port} tcp {words}"),
            )
            .start();
        bed.sender.wait_for_status("its packets", |status| {
            status["reservations"][0]["counters"]["sent_packets"].as_u64() > Some(100)
        });
        assert_eq!(Finished::of(&run).exits(0).stderr.lines().count(), 1);
        drain.finish_pattern(1_000_000);
    }
}

fn each_flow_that_is_found_is_signalled(engine: Engine) {
    let bed = Bed::new(1, 1).managed(engine).with_rsvp("");
    for (port, link, words) in [(9000, "", "udp sendto"), (9001, "-static", "tcp stay")] {
        let receiver = bed
            .receiver
            .accept(&format!("--proto {} --port {port}", &words[..3]));
        let _listeners = (
            Sink::bind(&bed.receiver, bed.to(port)),
            Drain::bind(&bed.receiver, bed.to(port), 1),
        );
        let program = cc(&bed.sender, "tests/programs/sender.c", link);
        let run = bed
            .sender
            .qos(&format!(
                "run --rsvp --rate 2M {program} 10.0.2.2 {port} {words}"
            ))
            .start();
        run.wait_for("on every hop").unwrap();
        assert_eq!(
            bed.routers[0].reservations()[0]["flows"][0]["to"],
            bed.to(port).to_string()
        );
        run.stop().unwrap();
        receiver.wait_for("has gone").unwrap();
    }
    bed.sender
        .qos("run --rsvp --rate 1M true")
        .finish()
        .exits(0)
        .says("ended before any flow was reserved");
    let _receiver = bed.receiver.accept("--proto udp --port 9");
    bed.sender
        .qos("run --rsvp --proto udp --to 10.0.2.2:9 --rate 30M true")
        .finish()
        .exits(3)
        .says("is free");
}

on_both_engines!(
    a_static_program_is_held_from_its_first_packet,
    scribbling_or_setting_a_priority_gains_nothing_and_harms_nobody,
    a_killed_manager_is_reported_and_the_transfer_goes_on,
    an_ordinary_users_sockets_are_tagged_one_by_one,
    each_flow_that_is_found_is_signalled,
);

#[test]
fn only_the_named_flow_is_shaped() {
    let bed = Bed::pair(Engine::Kernel);
    let (program, drain) = (
        cc(&bed.sender, "tests/programs/sender.c", ""),
        Drain::bind(&bed.receiver, bed.to(9000), 1),
    );
    bed.sender
        .qos(&format!(
            "run --proto tcp --to :9001 --rate 64k {program} 10.0.1.2 9000 tcp"
        ))
        .finish()
        .exits(0);
    assert!(drain.finish_pattern(1_000_000).rate() > RATE);
}

#[test]
fn the_exit_status_signals_and_the_terminal_are_passed_on() {
    let bed = Bed::pair(Engine::Kernel);
    let shell = |line| bed.sender.qos("run -q --rate 1M -- sh -c").word(line);
    assert_eq!(
        shell("echo out; exit 42").finish().exits(42).stdout,
        "out\n"
    );
    assert_eq!(
        shell("kill -USR1 $$").start().wait().unwrap().signal(),
        Some(libc::SIGUSR1)
    );
    bed.sender
        .qos("run --rate 1M /no/such/program")
        .finish()
        .exits(127)
        .says("cannot run");
    bed.sender.qos("run --rate 30M true").finish().exits(3);
    let trapping = shell("trap 'exit 7' TERM; echo ready; while :; do sleep 0.05; done").start();
    trapping.wait_for("ready").unwrap();
    assert_eq!(trapping.stop().unwrap().code(), Some(7));
    let on_terminal = "import pty,sys; sys.exit(pty.spawn(sys.argv[1:]))";
    let python = bed
        .sender
        .command("python3")
        .word("-c")
        .word(on_terminal)
        .word(QOS)
        .with_env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    python
        .words("run --rate 1M -- sh -c")
        .word("test -t 0 && echo typed >/dev/tty")
        .finish()
        .exits(0)
        .says("typed");
    assert!(bed.sender.reservations().is_empty());
}
