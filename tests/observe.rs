//! What an operator can see: `qos top`, `qos doctor`, metrics, logs, health and reflection.

use crate::harness::*;

fn top_shows_the_rate_of_each_session(engine: Engine) {
    let bed = Bed::pair(engine);
    let _held = bed
        .sender
        .reserve("--proto udp --to :9000 --rate 4M --name camera");
    let _flood = Flood::udp(
        &bed.sender,
        &bed.receiver,
        bed.to(9000),
        Rate::from_mbit(8),
        1000,
    )
    .unwrap();
    let screen = bed
        .sender
        .qos("top -n 3")
        .finish()
        .exits(0)
        .says("best-effort")
        .says("POOL")
        .stdout;
    let row = screen
        .lines()
        .rfind(|line| line.contains("camera"))
        .unwrap();
    let cells: Vec<_> = row
        .split("  ")
        .map(str::trim)
        .filter(|cell| !cell.is_empty())
        .collect();
    assert_rate(row, cells[3].parse().unwrap(), RATE, 0.7, 1.2);
}

on_both_engines!(top_shows_the_rate_of_each_session);

#[test]
fn doctor_names_the_mend_for_each_fault() {
    let bed = Bed::new(0, 0);
    let doctor = || bed.sender.qos("doctor").finish();
    doctor()
        .exits(1)
        .says("FAULT  qos-manager")
        .says("sudo qos-manager --interface")
        .says("ok     kernel engine");
    let _manager = bed.sender.manager(Engine::Kernel, "eth0", LINK);
    doctor()
        .exits(0)
        .says("ok     eth0: 20 Mbit/s")
        .says("ok     user engine")
        .says("sudo rsvpd");
    bed.sender
        .qos_as(NOBODY, "doctor")
        .finish()
        .exits(0)
        .says("[access]");
    for (mode, expected) in [
        (600, "chmod 666 /dev/net/tun"),
        (666, "ok     /dev/net/tun"),
    ] {
        let script = format!(
            "mount -t tmpfs none /dev/net && install -m {mode} /dev/null /dev/net/tun && {QOS} doctor"
        );
        let mut command = bed.sender.command("unshare").words("--mount sh -c");
        command.arg(script);
        command.finish().exits(0).says(expected);
    }
    bed.sender.set_up("eth0", false).unwrap();
    bed.sender.wait_for_status("the link to go", |status| {
        status["interfaces"][0]["suspended"].is_string()
    });
    doctor()
        .exits(1)
        .says("eth0 is down")
        .says("ip link set eth0 up");
}

#[test]
fn doctor_finds_no_fault_on_a_host_that_only_receives() {
    let bed = Bed::pair(Engine::Kernel).with_rsvp("");
    let _receiver = bed.receiver.accept("--proto udp --port 5004");
    let reserve = format!("reserve --rsvp --proto udp --to {} --rate 1M", bed.to(5004));
    let _sender = bed.sender.qos(&reserve).start();
    bed.receiver.wait_for_status("the Path", |status| {
        status["rsvp"]["sessions"][0]["paths"][0].is_object()
    });
    let doctor = |host: &Host| host.qos("doctor").finish();
    doctor(&bed.receiver)
        .exits(0)
        .says("note   qos-manager")
        .says("ok     downloads");
    bed.managers[0].stop().unwrap();
    doctor(&bed.sender).exits(1).says("FAULT  qos-manager");
    // The package's own config names no interface.
    let _manager = bed.receiver.configured("version = 1");
    doctor(&bed.receiver).exits(0).says("manages no interface");
}

#[test]
fn metrics_are_off_until_asked_for_and_logs_can_be_json() {
    let bed = Bed::new(0, 0);
    let (host, interface) = (
        &bed.sender,
        "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n",
    );
    let manager = host.manager_with(&format!(
        "--log-format json --config {}",
        host.file(CONFIG, interface)
    ));
    let _rsvpd = host.rsvpd(&format!(
        "--config {}",
        host.file("rsvpd.toml", "metrics = '127.0.0.1:9101'")
    ));
    assert_eq!(host.shell("ss -Hltn").lines().count(), 1);
    host.reload(
        &manager,
        &format!("metrics = '127.0.0.1:9100'\n{interface}"),
    )
    .unwrap();
    let _held = host.reserve("--proto udp --to :1 --rate 1M --min-packet 1400");
    let scrape = |port| host.shell(&format!("curl -sf --noproxy '*' 127.0.0.1:{port}/metrics"));
    assert!(
        scrape(9100)
            .contains("qos_reserved_bps{interface=\"eth0\",queue=\"guaranteed\"} 1010000\n"),
        "{}",
        scrape(9100)
    );
    wait_until("rsvpd to find the manager", || {
        scrape(9101).contains("rsvp_manager_connected 1\n")
    });
    let added: Value = serde_json::from_str(&manager.wait_for("added").unwrap()).unwrap();
    assert_eq!([&added["level"], &added["interface"]], ["INFO", "eth0"]);
}

#[test]
fn a_generated_python_client_reserves_and_finds_health_and_reflection() {
    let bed = Bed::pair(Engine::Kernel).with_rsvp("");
    let folder = bed.sender.runtime_dir();
    let python = || bed.sender.command("python3").with_env("PYTHONPATH", folder);
    let protos = ["common", "manager"]
        .map(|name| format!("qos/v1/{name}.proto"))
        .join(" ");
    let generate = format!(
        "-m grpc_tools.protoc --python_out={0} --grpc_python_out={0} {protos} -I",
        folder.display()
    );
    python()
        .words(&generate)
        .word(source("proto"))
        .finish()
        .exits(0);
    let client = |rate| {
        python()
            .word("-u")
            .word(source("examples/reserve.py"))
            .words("10.0.1.2 5004")
            .word(rate)
    };
    client("30000000")
        .finish()
        .exits(3)
        .says("15425641 bit/s is free");
    let holder = client("2000000").start();
    holder.wait_for("reserved on eth0").unwrap();
    assert_eq!(bed.sender.reservations()[0]["rate_bps"], 2_000_000);
    drop(holder);
    bed.sender.wait_for_reservations(0);
    for (socket, service) in [
        ("manager.sock", "qos.v1.Manager"),
        ("rsvpd.sock", "qos.v1.Rsvp"),
    ] {
        python()
            .word(source("tests/programs/probe.py"))
            .word(folder.join(socket))
            .finish()
            .exits(0)
            .says("status: SERVING")
            .says(service);
    }
}
