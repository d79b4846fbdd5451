//! `qos setup`, with a stand-in for systemd. The guest's cases have the real one.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::harness::*;

/// The commands that `output` shows below the line that starts with `heading`.
fn commands(output: &str, heading: &str) -> String {
    let lines = output.lines().skip_while(|line| !line.starts_with(heading));
    let shown: Vec<_> = lines
        .skip(1)
        .take_while(|line| line.starts_with("  "))
        .collect();
    assert!(!shown.is_empty(), "no {heading:?} in:\n{output}");
    shown.join("\n")
}

#[test]
fn setup_and_the_command_that_it_shows_protect_a_call_and_can_be_undone() {
    let bed = Bed::new(0, 0);
    let machine = Machine::new(&bed.sender);
    let packaged = fs::read(&machine.config).unwrap();
    let _flood = Flood::tcp(&bed.sender, &bed.receiver, bed.to(9000), 4).unwrap();
    let call = || {
        let stream = Stream::voice().lasting(Duration::from_secs(1));
        stream
            .run(&bed.sender, &bed.receiver, bed.to(5004))
            .unwrap()
    };
    let before = call();

    // The wire's own rate, with nothing taken off.
    let setup = machine
        .typed("umask 077; qos setup --bandwidth 21mbit")
        .start();
    let manager = machine.start_unit();
    let output = Finished::of(&setup)
        .exits(0)
        .says("eth0 sends at 19.95 Mbit/s")
        .stdout;
    let mode = fs::metadata(&machine.config).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o644);
    machine
        .typed("systemctl is-enabled qos-manager")
        .finish()
        .exits(0);

    let holder = machine.typed(&commands(&output, "Try")).start();
    holder.wait_for("reserved").unwrap();
    // It drains by the 5% that setup has left unused.
    wait_until("the wire's queue to drain", || {
        call().median_delay() * 10 < before.median_delay()
    });
    let after = call();
    assert_eq!(after.lost(), 0);
    assert!(
        after.median_delay() * 10 < before.median_delay(),
        "{before:?} {after:?}"
    );
    assert!(bed.sender.reservations()[0]["counters"]["sent_packets"].as_u64() >= Some(after.sent));

    machine
        .typed(&commands(&output, "To undo"))
        .finish()
        .exits(0);
    assert!(manager.wait().unwrap().success());
    assert_eq!(fs::read(&machine.config).unwrap(), packaged);
    machine
        .typed("systemctl is-enabled qos-manager")
        .finish()
        .exits(1);
}

#[test]
fn on_a_terminal_it_asks_until_the_answers_are_rates() {
    let bed = Bed::new(0, 0);
    let machine = Machine::new(&bed.sender);
    let setup = machine.typed("qos setup --no-start");
    let mut setup = Terminal::start(setup.with_env("SUDO_USER", "nobody"));
    for (question, answer) in [
        ("The uplink is eth0", "fast"),
        ("\"fast\"", "20"),
        ("Download", "100 Mbps"),
        ("LAN", ""),
        ("Let nobody reserve", "y"),
    ] {
        setup.says(question);
        setup.press(&format!("{answer}\n"));
    }
    setup.exits(0).fits().says("qos-manager --config");
    let check = bed.sender.qos("check --toml").word(&machine.config);
    let config = check.finish().exits(0);
    assert_eq!(config.stderr, "");
    config
        .says("bandwidth = \"19mbit\"\ndownload = \"90mbit\"\nexempt = [\"on-link\"]")
        .says("users = [\"nobody\"]");
}

#[test]
fn an_edited_config_is_replaced_only_when_the_user_says_so() {
    let bed = Bed::new(0, 0);
    let machine = Machine::new(&bed.sender);
    let own = "# mine\nversion = 1\n";
    fs::write(&machine.config, own).unwrap();
    let setup = |flags: &str| machine.typed(&format!("qos setup --bandwidth {flags}"));
    let is_kept = || fs::read_to_string(&machine.config).unwrap() == own;

    setup("20M").finish().exits(1).says("--force");
    let mut asked = Terminal::start(setup("20M"));
    asked.says("[y/N]");
    asked.press("\n");
    asked.exits(1).fits();
    for (flags, mend) in [
        ("fast", "\"fast\""),
        ("20", "20mbit"),
        ("20M --interface eth9", "one of eth0"),
        ("5M..20M", "--probe"),
    ] {
        setup(&format!("{flags} --force"))
            .finish()
            .exits(2)
            .says(mend);
    }
    machine
        .typed("qos setup")
        .finish()
        .exits(2)
        .says("--bandwidth 20mbit");
    assert!(is_kept());

    let first = setup("20M --force").start();
    let _manager = machine.start_unit();
    Finished::of(&first).exits(0);
    // A second run reloads, and leaves the first one's copy alone.
    let _held = bed.sender.reserve("--proto udp --to :9 --rate 1M");
    let second = setup("10M --exact --force").finish().exits(0).stdout;
    let status = bed.sender.status();
    assert_eq!(status["interfaces"][0]["bandwidth_bps"], 10_000_000);
    assert_eq!(status["reservations"][0]["handle"], 1);
    for output in [second, first.stdout()] {
        machine
            .typed(&commands(&output, "To undo"))
            .finish()
            .exits(0);
    }
    assert!(is_kept());
}

#[test]
fn it_fails_with_the_cause_and_the_undoing_if_the_link_cannot_be_managed() {
    let bed = Bed::new(0, 0);
    let machine = Machine::new(&bed.sender);
    let rival = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    let setup = || machine.typed("qos setup --bandwidth 20M --interface eth0");
    setup().finish().exits(1).says("outside its unit");
    rival.stop().unwrap();

    bed.sender.set_up("eth0", false).unwrap();
    let setup = setup().start();
    let _manager = machine.start_unit();
    let failed = Finished::of(&setup).exits(1).says("eth0 is out of service");
    assert!(failed.stdout.contains("To undo") && !failed.stdout.contains("Try"));
}

#[test]
fn a_user_whom_it_allows_needs_no_sudo_for_the_recipes_flags() {
    let bed = Bed::new(0, 0);
    // As on a router that has had another shaper.
    bed.sender.shell("tc qdisc add dev eth0 root handle 1: htb");
    let machine = Machine::new(&bed.sender);
    let _manager = machine.enter("qos setup --bandwidth 20mbit --allow nobody --replace-qdisc");
    let flags = [
        "--rate 3mbit --delay 20ms",
        "--rate 7mbit --service controlled-load",
        "--limit 6mbit",
        // A cap takes nothing from the user's quota.
        "--limit 50mbit",
        "--service background",
    ];
    let script = format!("echo a | socat -u - UDP:{}; sleep 60", bed.to(9));
    let _programs = flags.map(|flags| {
        let run = bed.sender.qos_as(NOBODY, &format!("run {flags} -- sh -c"));
        let program = run.word(&script).start();
        program.wait_for("reserved").unwrap();
        program
    });
    bed.sender
        .wait_for_status("each to count its packet", |status| {
            let all = status["reservations"].as_array().unwrap();
            let has_counted = |one: &&Value| one["counters"]["sent_packets"] == 1;
            all.iter().filter(has_counted).count() == flags.len()
        });
    let top = bed.sender.qos_as(NOBODY, "top -n 1 --interval 100ms");
    top.finish().exits(0).says("background");
}
