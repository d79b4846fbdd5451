//! What the programs print fits a terminal of 80 columns, and stays on one line in a pipe.

use std::{path::Path, process::Command};

use crate::harness::*;

/// Each visible command of `program`, as the words to type, found by reading the help.
fn commands(words: Vec<String>) -> Vec<Vec<String>> {
    let help = typed(&words, "-h").finish().exits(0).stdout;
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let mut all = vec![words.clone()];
    for line in list.take_while(|line| !line.is_empty()) {
        // A description that goes on starts further in, and so has no name here.
        let name = line[2..].split(' ').next().unwrap();
        if !["", "help"].contains(&name) {
            all.extend(commands([words.clone(), vec![name.into()]].concat()));
        }
    }
    all
}

fn typed(words: &[String], flag: &str) -> Command {
    let mut command = Command::new(Path::new(QOS).with_file_name(&words[0]));
    command.args(&words[1..]).arg(flag).env_remove("COLUMNS");
    command
}

/// The flags that a help text lists, apart from those that every program has.
fn listed_flags(help: &str) -> Vec<&str> {
    let entries = help
        .lines()
        .filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    entries
        .filter_map(|line| line.split_whitespace().find(|word| word.starts_with("--")))
        .filter(|flag| !["--help", "--version"].contains(flag))
        .collect()
}

#[test]
fn all_help_fits_and_the_short_one_has_five_flags() {
    let programs = ["qos", "qos-manager", "rsvpd"];
    let all = programs.map(|name| commands(vec![name.into()])).concat();
    assert!(all.iter().any(|words| words == &["qos", "perf", "client"]));
    for words in all {
        let shown = |flag, status| {
            Terminal::start(typed(&words, flag))
                .exits(status)
                .fits()
                .text()
        };
        let short = shown("-h", 0);
        let long = shown("--help", 0);
        shown("--no-such-flag", 2);

        let flags = listed_flags(&long).len();
        assert!(listed_flags(&short).len() <= 5, "{short}");
        assert_eq!(short.contains("--help` shows all"), flags > 5, "{short}");
    }
}

#[test]
fn errors_fit_and_stay_on_one_line_in_a_pipe() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let faulty = host.file(
        "faulty.toml",
        "[[interface]]\nname = 'eth0'\nbandwidth = '5mbps'",
    );
    for (args, status) in [
        ("status", 1),
        ("top", 1),
        ("doctor", 1),
        ("reserve --rate 1M", 2),
        ("reserve --proto udp --to :9 --rate 5mbps", 2),
        ("run --rate 1M true", 1),
        ("accept --proto udp --port 9", 1),
        (&format!("check {faulty}"), 1),
        ("sim reservations", 0),
    ] {
        Terminal::start(host.qos(args)).exits(status).fits();
    }
    let config = format!("--config {faulty}");
    Terminal::start(host.manager_command(&config))
        .exits(1)
        .fits();
    Terminal::start(host.rsvpd_command(&config)).exits(1).fits();

    let piped = host.qos("status").finish().stderr;
    assert!(piped.len() > 80 && piped.lines().count() == 1, "{piped}");
}

fn a_busy_host_fits(engine: Engine) {
    let bed = Bed::new(0, 0).with_rsvp("");
    let host = &bed.sender;
    let args = format!("--interface eth0 --bandwidth 20M --engine {engine}");
    let manager = Terminal::start(host.manager_command(&args));
    host.wait_for_status("the manager", |status| status["manager_running"] == true);

    let on_terminal = |args: &str| Terminal::start(host.qos(args));
    let long = "--proto udp --from [2001:db8:aaaa:bbbb:cccc:dddd:eeee:0]/112:5000-5010 \
                --to [2001:db8:1111:2222:3333:4444:5555:0]/112:6000-6010 --interface eth0";
    let name = "the-camera-above-the-door-of-the-second-warehouse-by-the-river";
    let wordy = on_terminal(&format!("reserve {long} --rate 1234567 --name {name}"));
    wordy.says("reserved");
    let overrun = on_terminal("reserve --proto udp --to :9000 --rate 1M --service controlled-load");
    overrun.says("reserved");
    let receiver = Terminal::start(bed.receiver.qos("accept --proto udp --port 5004"));
    let to = bed.to(5004);
    let signalled = on_terminal(&format!("reserve --rsvp --proto udp --to {to} --rate 2M"));
    signalled.says("reserved");
    let too_fast = Rate::from_mbit(4);
    let _flood = Flood::udp(host, &bed.receiver, bed.to(9000), too_fast, 1000).unwrap();
    overrun.says("overrun:");

    on_terminal("status")
        .exits(0)
        .fits()
        .says(name)
        .says("NEIGHBOUR");
    on_terminal("top -n 1 --interval 100ms")
        .exits(0)
        .fits()
        .says(name);
    on_terminal("doctor").exits(0).fits();
    on_terminal("reserve --proto udp --to :1 --rate 30M")
        .exits(3)
        .fits();
    on_terminal("run --rate 1M --delay 10us true")
        .exits(3)
        .fits();
    host.set_up("eth0", false).unwrap();
    wordy.says("best effort");
    on_terminal("status").exits(0).fits().says("out of service");
    for program in [manager, wordy, overrun, receiver, signalled] {
        program.fits();
    }
}

#[test]
fn a_measurement_fits() {
    let bed = Bed::pair(Engine::Kernel);
    let server = Terminal::start(bed.receiver.qos("perf server"));
    server.says("listening");
    let client = "perf client 10.0.1.2 --rate 1M --duration 2s --background 1 --reserve none";
    Terminal::start(bed.sender.qos(client))
        .exits(0)
        .fits()
        .says("0-1");
    server.fits();
}

/// The cells of the row of a table that starts with `first`.
fn cells<'a>(text: &'a str, first: &str) -> Vec<&'a str> {
    let row = text.lines().find(|line| line.starts_with(first)).unwrap();
    let cells = row.split("  ").map(str::trim);
    cells.filter(|cell| !cell.is_empty()).collect()
}

#[test]
fn in_a_pipe_the_status_keeps_its_columns() {
    let bed = Bed::pair(Engine::Kernel);
    let _held = bed
        .sender
        .reserve("--proto udp --to :9 --rate 2M --name call");
    let text = bed.sender.qos("status").finish().exits(0).stdout;
    assert!(text.starts_with("eth0: 20 Mbit/s, kernel engine, three-queue; pools "));
    assert_eq!(
        cells(&text, "QUEUE").join(","),
        "QUEUE,HELD,FREE,SENT,CONFORMANT,DEMOTED,DROPPED,WAITING,DELAY 50%,DELAY 99%"
    );
    assert_eq!(
        cells(&text, "HANDLE").join(","),
        "HANDLE,ON,RESERVED,DELAY BOUND,POOL,HEALTH,FOR"
    );
    let row = cells(&text, "1 ");
    assert_eq!(row[1..3], ["eth0", "2 Mbit/s guaranteed"]);
    assert_eq!(row[6], "udp to *:9 (call)");
}

fn what_is_shown_as_free_is_granted(engine: Engine) {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let _manager = host.configured(&format!(
        "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\nengine = '{engine}'\n\
         [access]\nusers = ['nobody']\nmax-rate = '3M'"
    ));
    let _socket = act_as(host, NOBODY, || {
        std::net::UdpSocket::bind("0.0.0.0:7000").unwrap()
    });
    let _held = host.reserve("--proto udp --to :1 --rate 1M --delay 20ms");
    for user in [0, NOBODY] {
        let qos = |args: &str| match user {
            0 => host.qos(args),
            _ => host.qos_as(user, args),
        };
        for service in ["guaranteed", "controlled-load"] {
            let status = qos("status").finish().exits(0).stdout;
            let free = cells(&status, service)[2];
            let reserve = |rate: &str| {
                qos(&format!(
                    "reserve --proto udp --from :7000 --to :1000 --service {service} --rate"
                ))
                .word(rate)
            };
            let more = free.parse::<Rate>().unwrap().scale(101, 100);
            reserve(&more.to_string()).finish().exits(3);
            reserve(free).start().wait_for("reserved").unwrap();
            host.wait_for_reservations(1);
        }
    }
}

on_both_engines!(a_busy_host_fits, what_is_shown_as_free_is_granted);
