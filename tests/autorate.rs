//! A bandwidth that moves: found by probes, or read from the driver.

use std::{fs, net::SocketAddr};

use intserv::Direction;
use qos_lab::{Port, Wire};
use qos_proto::Daemon;

use crate::harness::*;

const FLOOR: Rate = Rate::from_mbit(4);
const FAST: Rate = Rate::from_mbit(15);
const SLOW: Rate = Rate::from_mbit(6);

/// A managed host behind a modem, and the far end.
struct Line {
    net: Chain,
    direction: Direction,
}

impl Line {
    fn new(direction: Direction) -> Self {
        let net = Chain::new(0, Some((0, Wire::new(Rate::from_mbit(50))))).unwrap();
        let line = Self { net, direction };
        line.set_rate(FAST);
        line
    }

    fn host(&self) -> &Host {
        &self.net.sender
    }

    /// Both directions are ranges, whichever is loaded.
    fn manage(&self, engine: Engine, probes: &str) -> Process {
        self.host().manager_with(&format!(
            "--interface eth0 --bandwidth 4mbit..25mbit --download 4mbit..25mbit \
             --engine {engine} {probes}"
        ))
    }

    /// Who sends, who receives, and the port of that one.
    fn ends(&self) -> (&Host, &Host, &Port) {
        let net = &self.net;
        match self.direction {
            Direction::Out => (&net.sender, &net.receiver, net.destination()),
            Direction::In => (&net.receiver, &net.sender, net.source()),
        }
    }

    fn set_rate(&self, rate: Rate) {
        let queue = Duration::from_millis(600);
        let wire = Wire { rate, queue };
        self.net.lab.set_wire(self.ends().2, wire).unwrap();
    }

    fn flood(&self) -> Flood {
        let (from, to, port) = self.ends();
        Flood::tcp(from, to, SocketAddr::new(port.v4, 5001), 4).unwrap()
    }

    fn reserve_voice(&self) -> Process {
        let incoming = match self.direction {
            Direction::Out => "",
            Direction::In => "--incoming",
        };
        (self.host()).reserve(&format!("--proto udp --to :9000 --rate 400k {incoming}"))
    }

    fn voice(&self) -> Trace {
        let (from, to, port) = self.ends();
        let address = SocketAddr::new(port.v4, 9000);
        Stream::voice().run(from, to, address).unwrap()
    }

    #[track_caller]
    fn wait_for_rate(&self, link: Rate) {
        let near = link.scale(8, 10)..link.scale(11, 10);
        (self.host()).wait_for_status(&format!("a rate near {link}"), |status| {
            near.contains(&rate(status, self.direction))
        });
    }
}

fn rate(status: &Value, direction: Direction) -> Rate {
    let link = match direction {
        Direction::Out => &status["interfaces"][0],
        Direction::In => &status["interfaces"][0]["download"],
    };
    Rate::from_bps(link["rate_bps"].as_u64().unwrap())
}

/// At the ceiling the voice would wait 600 ms, and at the floor the flood would get a quarter.
fn follow_steps(line: &Line) {
    let owner = line.reserve_voice();
    let flood = line.flood();
    for link in [FAST, SLOW, FAST] {
        line.set_rate(link);
        line.wait_for_rate(link);
        let (voice, goodput) = flood.during(|| line.voice());
        assert!(
            voice.median_delay() < Duration::from_millis(15),
            "{voice:?}"
        );
        assert_eq!(voice.lost(), 0);
        assert_rate("the flood", goodput, link, 0.55, 1.05);
    }
    // Acknowledgements prove nothing of the other direction.
    let other = Direction::from_incoming(line.direction == Direction::Out);
    assert_eq!(rate(&line.host().status(), other), FLOOR);
    assert!(!owner.output().contains("without passing"));
}

fn an_upload_follows_a_link_that_steps(engine: Engine) {
    let line = Line::new(Direction::Out);
    let _manager = line.manage(engine, "--probe 10.0.1.2");
    follow_steps(&line);
}

fn a_download_follows_a_link_that_steps_by_echoes_over_ipv6(engine: Engine) {
    let line = Line::new(Direction::In);
    let _manager = line.manage(engine, "--probe fd00:1::2");
    follow_steps(&line);
}

fn owners_are_told_while_the_link_is_below_its_floor(engine: Engine) {
    let line = Line::new(Direction::Out);
    let _manager = line.manage(engine, "--probe 10.0.1.2");
    let refused = (line.host().qos("reserve --proto udp --to :9001 --rate 5M")).finish();
    refused.exits(3);
    let owner = line.reserve_voice();
    let incoming = (line.host()).reserve("--proto udp --to :9000 --rate 400k --incoming");
    let _flood = line.flood();
    line.wait_for_rate(FAST);

    line.set_rate(Rate::from_mbit(2));
    assert!(owner.wait_for("broken: ").unwrap().contains("floor"));
    assert_eq!(rate(&line.host().status(), Direction::Out), FLOOR);
    assert!(!incoming.output().contains("floor"));
    line.set_rate(FAST);
    (line.host()).wait_for_status("health to return", |status| {
        status["reservations"][0]["health"] == "idle"
    });
}

on_both_engines!(
    an_upload_follows_a_link_that_steps,
    a_download_follows_a_link_that_steps_by_echoes_over_ipv6,
    owners_are_told_while_the_link_is_below_its_floor,
);

/// The far end has another way in, and the route to its address takes that.
#[test]
fn probes_leave_by_the_managed_interface_and_a_silent_address_is_named() {
    let line = Line::new(Direction::Out);
    let (host, far) = (line.host(), &line.net.receiver);
    let [_, other] = line.net.lab.link(host, far).unwrap();
    far.shell("ip address add 10.9.0.1/32 dev lo");
    host.shell(&format!("ip route add 10.9.0.1 via {}", other.v4));
    far.shell(
        "nft 'add table ip seen; add chain ip seen in { type filter hook prerouting priority 0; }; \
         add rule ip seen in iifname eth0 ip daddr { 10.9.0.1, 10.9.0.2 } counter accept; \
         add rule ip seen in ip protocol icmp counter'",
    );
    let manager = host.configured(
        "metrics = '127.0.0.1:9100'\n[[interface]]\nname = 'eth0'\nbandwidth = '4M..25M'\n\
         download = '30M'\nprobe = ['10.9.0.1', '10.9.0.2']",
    );
    manager.wait_for("10.9.0.2 does not answer").unwrap();
    let counted = far.shell("nft list table ip seen");
    assert!(counted.contains("icmp counter packets 0 "), "{counted}");
    assert!(!counted.contains("} counter packets 0 "), "{counted}");

    let status = host.status();
    let link = &status["interfaces"][0];
    assert_eq!(link["silent_probes"], serde_json::json!(["10.9.0.2"]));
    assert_eq!(link["ceiling_bps"], 25_000_000);
    assert_eq!(rate(&status, Direction::Out), FLOOR);
    host.qos("status").finish().says("10.9.0.2");
    let metrics = host.shell("curl -sf --noproxy '*' 127.0.0.1:9100/metrics");
    for (name, value) in [
        ("rate_bps", 4_000_000),
        ("ceiling_bps", 25_000_000),
        ("silent_probes", 1),
    ] {
        let line = format!("qos_{name}{{interface=\"eth0\"}} {value}\n");
        assert!(metrics.contains(&line), "{metrics}");
    }
    assert!(metrics.contains("qos_rate_bps{interface=\"eth0 (download)\"} 30000000\n"));
}

#[test]
fn a_range_is_refused_without_an_address_that_can_be_probed() {
    let net = Chain::new(0, None).unwrap();
    let refusal = |words: &str| {
        let words = format!("--interface eth0 --bandwidth 4M..25M {words}");
        net.sender.manager_command(&words).finish().exits(2)
    };
    refusal("").says("--probe");
    for odd in ["0.0.0.0", "::1", "224.0.0.1", "ff02::1", "255.255.255.255"] {
        refusal(&format!("--probe {odd}")).says("one host");
    }
}

#[test]
fn an_address_on_the_lan_gets_a_warning() {
    let line = Line::new(Direction::Out);
    let manager = line.manage(Engine::Kernel, "--probe 10.0.1.2 --exempt on-link");
    manager.wait_for("10.0.1.2 is exempt").unwrap();
}

#[test]
fn the_speed_of_a_virtual_device_is_refused_with_the_mend() {
    let line = Line::new(Direction::Out);
    line.host().shell("ip tuntap add tun0 mode tun");
    for (words, kind) in [
        ("eth0 --bandwidth link", "veth"),
        ("eth0 --bandwidth 10M --download link", "veth"),
        ("tun0 --bandwidth link", "tun"),
        ("lo --bandwidth link", "loopback"),
    ] {
        let command = line.host().manager_command(&format!("--interface {words}"));
        let refused = command.finish().exits(1);
        refused.says(&format!("{kind} device")).says("100mbit");
    }
    assert!(!line.host().shell("tc qdisc").contains("tbf"));
}

#[test]
fn the_speed_of_a_port_is_followed() {
    let net = Chain::new(0, None).unwrap();
    let host = &net.sender;
    let speed = host.file("speed", "100");
    let command = (host.manager_command("--interface eth0 --bandwidth link"))
        .with_env(
            "LD_PRELOAD",
            cc(host, "tests/autorate/port.c", "-shared -fPIC"),
        )
        .with_env("PORT_SPEED", &speed);
    let _manager = host.serve(Daemon::Manager, command);
    let link = &host.status()["interfaces"][0];
    assert_eq!(link["bandwidth_bps"], 100_000_000);
    let owner = host.reserve("--proto udp --to :9000 --rate 20M");

    // It is renamed into place, so that it is never read half written.
    let set_speed = |mbit| fs::rename(host.file("next", mbit), &speed).unwrap();
    set_speed("10");
    owner.wait_for("not enough bandwidth").unwrap();
    let flood = Flood::tcp(host, &net.receiver, net.to(5001), 2).unwrap();
    flood.wait_for(Bytes::new(300_000)).unwrap();
    let (_, goodput) = flood.during(|| std::thread::sleep(Duration::from_secs(1)));
    assert_rate("the flood", goodput, Rate::from_mbit(10), 0.5, 1.05);
    set_speed("100000");
    host.wait_for_status("the reservation to return", |status| {
        status["interfaces"][0]["rate_bps"] == 100_000_000_000u64
            && status["reservations"][0]["health"] == "idle"
    });
}
