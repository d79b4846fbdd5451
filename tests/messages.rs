//! Each mistake gets a message that says what to do.

use std::process::Command;

use crate::harness::*;

#[test]
fn a_bad_rate_is_a_usage_error() {
    let host = Lab::new().unwrap().host("a").unwrap();
    for (rate, words) in [
        ("0", "above zero"),
        ("-5M", "5mbit"),
        ("NaN", "5mbit"),
        ("5mbps", "40 Mbit/s"),
        ("100", "from 1 kbit/s"),
    ] {
        host.qos(&format!("reserve --proto udp --to :9 --rate {rate}"))
            .finish()
            .exits(2)
            .says(words);
    }
    host.manager_command("--interface lo --bandwidth -1M")
        .finish()
        .exits(2)
        .says("5mbit");
    host.qos("reserve --rate 1M")
        .finish()
        .exits(2)
        .says("--proto udp");
}

#[test]
fn the_version_names_the_commit_of_a_checkout() {
    let mut expected = format!("qos {}", env!("CARGO_PKG_VERSION"));
    if source(".git").exists() {
        let git = Command::new("git").words("-c safe.directory=* -C");
        let head = git.word(source("")).words("rev-parse HEAD").finish();
        expected += &format!(" ({})", &head.exits(0).stdout[..9]);
    }
    let version = Command::new(QOS).word("--version").finish().exits(0);
    assert_eq!(version.stdout.trim_end(), expected);
}

#[test]
fn a_missing_daemon_is_named() {
    let bed = Bed::new(0, 0);
    let reserve = format!("reserve --proto udp --to {} --rate 1M", bed.to(9));
    for command in [&reserve, "status", "run --rate 1M true"] {
        bed.sender
            .qos(command)
            .finish()
            .exits(1)
            .says("start it with `sudo qos-manager --interface");
    }
    for command in [
        &format!("{reserve} --rsvp"),
        "accept --proto udp --port 9",
        "run --rsvp --rate 1M true",
    ] {
        bed.sender
            .qos(command)
            .finish()
            .exits(1)
            .says("start it with `sudo rsvpd`");
    }
    let _rsvpd = bed.sender.rsvpd("");
    bed.sender
        .qos(&reserve)
        .word("--rsvp")
        .finish()
        .exits(1)
        .says("qos-manager is not running");
}

#[test]
fn an_unknown_or_unmanaged_interface_is_named() {
    let bed = Bed::pair(Engine::Kernel);
    bed.receiver
        .manager_command("--interface eth9 --bandwidth 1M")
        .finish()
        .exits(1)
        .says("use one of lo, eth0");
    bed.sender
        .qos("reserve --proto udp --rate 1M --interface eth9")
        .finish()
        .exits(2)
        .says("use one of lo, eth0");
    bed.sender
        .qos("reserve --proto udp --to 127.0.0.1:9 --rate 1M")
        .finish()
        .exits(3)
        .says("--interface lo --bandwidth");
}

#[test]
fn a_missing_capability_is_named() {
    let host = Lab::new().unwrap().host("a").unwrap();
    host.qos_as(NOBODY, "manager --interface lo --bandwidth 1M")
        .finish()
        .exits(1)
        .says("CAP_NET_ADMIN")
        .says("sudo");
    host.qos_as(NOBODY, "rsvpd")
        .finish()
        .exits(1)
        .says("CAP_NET_RAW")
        .says("sudo");
}

fn somebody_elses_qdisc_is_replaced_only_when_we_are_told_to(engine: Engine) {
    let bed = Bed::new(0, 0);
    bed.sender
        .shell("tc qdisc add dev eth0 root handle 7: pfifo");
    let args = format!("--interface eth0 --bandwidth 20M --engine {engine}");
    bed.sender
        .manager_command(&args)
        .finish()
        .exits(1)
        .says("pfifo 7:")
        .says("--replace-qdisc");
    assert!(bed.sender.shell("tc qdisc show").contains("pfifo 7:"));
    let _manager = bed.sender.manager_with(&format!("{args} --replace-qdisc"));
    assert!(!bed.sender.shell("tc qdisc show").contains("pfifo 7:"));
}

fn overbooking_is_refused_with_what_is_free(engine: Engine) {
    let bed = Bed::pair(engine);
    let first = bed.sender.reserve("--proto udp --to :1 --rate 10M");
    let second = "reserve --proto udp --to :2 --rate 10M";
    bed.sender
        .qos(second)
        .finish()
        .exits(3)
        .says("asked for 10 Mbit/s, and 5.426 Mbit/s is free");
    bed.sender
        .qos("reserve --proto udp --to :1 --rate 1M")
        .finish()
        .exits(3)
        .says("covers udp to *:1 already");
    bed.sender
        .qos("reserve --proto udp --to :3 --rate 4M --burst 20MB")
        .finish()
        .exits(3)
        .says("buffer memory");
    let listed = &bed.sender.reservations()[0];
    assert_eq!(
        [&listed["interface"], &listed["service"]],
        ["eth0", "guaranteed"]
    );
    assert_eq!([&listed["handle"], &listed["rate_bps"]], [1, 10_000_000]);
    bed.sender
        .qos("status")
        .finish()
        .exits(0)
        .says("10 Mbit/s guaranteed");
    first.kill().unwrap();
    bed.sender.wait_for_reservations(0);
    bed.sender.qos(second).start().wait_for("reserved").unwrap();
}

on_both_engines!(
    somebody_elses_qdisc_is_replaced_only_when_we_are_told_to,
    overbooking_is_refused_with_what_is_free
);

#[test]
fn check_tells_the_kind_of_a_file_and_the_line_of_a_fault() {
    let host = Lab::new().unwrap().host("a").unwrap();
    let check = |text| host.qos("check").word(host.file("config", text)).finish();
    check("\u{feff}[[interface]]\r\nname='eth0'\r\nbandwidth = '20 MBIT'\r\n")
        .exits(0)
        .says("qos-manager: eth0 at 20 Mbit/s");
    check("refresh = '5s'").exits(0).says("rsvpd");
    check("\n[limits]\nstate = 5")
        .exits(1)
        .says("line 3: unknown key `state`: did you mean `states`?");
}
