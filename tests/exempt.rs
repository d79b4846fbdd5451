//! A LAN and a WAN behind one interface.

use std::{net::SocketAddr, thread::sleep};

use qos_lab::Port;

use crate::harness::*;

const WAN: Rate = Rate::from_mbit(10);
const LAN: Rate = Rate::from_mbit(150);

/// A host and a neighbour, which is also its gateway to a far host.
struct Home {
    _lab: Lab,
    host: Host,
    gateway: Host,
    far: Host,
    host_port: Port,
    gateway_port: Port,
    far_port: Port,
}

impl Home {
    fn new() -> Self {
        let Chain {
            lab,
            sender,
            mut routers,
            receiver,
            hops,
        } = Chain::new(1, None).unwrap();
        Self {
            _lab: lab,
            host: sender,
            gateway: routers.remove(0),
            far: receiver,
            host_port: hops[0][0].clone(),
            gateway_port: hops[0][1].clone(),
            far_port: hops[1][1].clone(),
        }
    }

    fn manager(&self, engine: Engine, exempt: &str) -> Process {
        self.host.manager_with(&format!(
            "--interface eth0 --bandwidth 10mbit --download 10mbit --exempt {exempt} --engine {engine}"
        ))
    }
}

fn goodput(from: &Host, to: &Host, address: impl Into<SocketAddr>) -> Rate {
    let flood = Flood::tcp(from, to, address.into(), 1).unwrap();
    flood.wait_for(Bytes::new(500_000)).unwrap();
    flood.during(|| sleep(Duration::from_secs(1))).1
}

#[track_caller]
fn assert_unshaped(from: &Host, to: &Host, address: impl Into<SocketAddr>) {
    let flood = Flood::tcp(from, to, address.into(), 1).unwrap();
    // A busy machine is slow at times, but no moment at the WAN's rate comes near this.
    wait_until("the LAN's speed", || {
        flood.during(|| sleep(Duration::from_millis(200))).1 > LAN
    });
}

fn the_lan_has_its_own_speed_and_the_wan_its_bandwidth(engine: Engine) {
    let home = Home::new();
    let _manager = home.manager(engine, "on-link");
    let Home {
        host, gateway, far, ..
    } = &home;
    assert_unshaped(host, gateway, (home.gateway_port.v4, 5001));
    assert_unshaped(host, gateway, (home.gateway_port.v6, 5002));
    assert_unshaped(gateway, host, (home.host_port.v4, 5003));
    assert_unshaped(gateway, host, (home.host_port.v6, 5004));
    let up = goodput(host, far, (home.far_port.v4, 5005));
    assert_rate("to the far host", up, WAN, 0.7, 1.05);
    let down = goodput(far, host, (home.host_port.v6, 5006));
    assert_rate("from the far host", down, WAN, 0.7, 1.05);
}

fn a_reservation_holds_beside_a_busy_lan_and_is_refused_on_it(engine: Engine) {
    let home = Home::new();
    let _manager = home.manager(engine, "on-link");
    let Home {
        host, gateway, far, ..
    } = &home;
    let neighbour = home.gateway_port.v4;
    for flow in [
        format!("--to {neighbour}:5004"),
        format!("--incoming --from {neighbour}"),
    ] {
        let refused = host
            .qos(&format!("reserve --proto udp {flow} --rate 1M"))
            .finish();
        assert!(refused.exits(3).stderr.contains("is exempt on eth0"));
    }

    let to = SocketAddr::new(home.far_port.v4, 5004);
    let _held = host.reserve(&format!("--proto udp --to {to} --rate 400k"));
    let _wan = Flood::tcp(host, far, (to.ip(), 5001).into(), 2).unwrap();
    let _lan = Flood::udp(
        host,
        gateway,
        (neighbour, 5002).into(),
        WAN.scale(4, 1),
        1400,
    )
    .unwrap();
    let call = Stream::voice().lasting(Duration::from_secs(5));
    let trace = call.run(host, far, to).unwrap();
    assert_eq!(trace.lost(), 0);
    let reservation = &host.reservations()[0];
    assert_eq!(reservation["counters"]["sent_packets"], trace.sent);
    assert_ne!(reservation["health"], "broken", "{reservation:#}");
}

#[test]
fn a_program_under_a_reservation_has_the_lans_speed_too() {
    let home = Home::new();
    let _manager = home.manager(Engine::Kernel, "on-link");
    let upload = |to: &Host, address: SocketAddr| {
        let runner = home.host.qos("run --rate 2mbit -- iperf3");
        let transfer = Iperf::start_with(runner, to, address, "-t 60").warmed_up();
        transfer.during(|| sleep(Duration::from_secs(2))).1
    };
    let near = upload(&home.gateway, (home.gateway_port.v4, 5201).into());
    assert!(near > WAN.scale(3, 1), "{near}");
    let far = upload(&home.far, (home.far_port.v4, 5201).into());
    assert_rate("through the gateway", far, Rate::from_mbit(2), 0.85, 1.05);
}

#[test]
fn so_it_has_on_the_network_of_another_interface() {
    let home = Home::new();
    let _manager = home.gateway.manager(Engine::Kernel, "eth1", WAN);
    let runner = home.gateway.qos("run --rate 2mbit -- iperf3");
    let inside = (home.host_port.v4, 5201).into();
    let transfer = Iperf::start_with(runner, &home.host, inside, "-t 60").warmed_up();
    let (_, rate) = transfer.during(|| sleep(Duration::from_secs(2)));
    assert!(rate > WAN.scale(3, 1), "{rate}");
}

fn on_link_follows_the_addresses(engine: Engine) {
    let home = Home::new();
    let _manager = home.manager(engine, "on-link");
    let Home { host, gateway, .. } = &home;
    gateway.shell("ip address add 10.9.0.2/24 dev eth0");
    let neighbour: SocketAddr = "10.9.0.2:5001".parse().unwrap();
    let held = host.reserve("--proto udp --to 10.9.0.2:5004 --rate 1M");
    assert_rate("routed", goodput(host, gateway, neighbour), WAN, 0.7, 1.05);

    host.shell("ip address add 10.9.0.1/24 dev eth0");
    assert!(held.wait_for("lost for now").unwrap().contains("is exempt"));
    assert_unshaped(host, gateway, neighbour);

    host.shell("ip address del 10.9.0.1/24 dev eth0");
    held.wait_for("in force again").unwrap();
    assert_rate(
        "routed again",
        goodput(host, gateway, neighbour),
        WAN,
        0.7,
        1.05,
    );
}

#[test]
fn a_prefix_need_not_be_on_link_and_nothing_is_left_behind() {
    let home = Home::new();
    let Home {
        host, gateway, far, ..
    } = &home;
    let state = || host.shell("tc qdisc show; ip -brief link; nft list ruleset");
    let before = state();
    home.manager(Engine::Kernel, "10.0.2.0/24").kill().unwrap();
    let manager = home.manager(Engine::Kernel, "10.0.2.0/24");
    assert_unshaped(host, far, (home.far_port.v4, 5001));
    let near = goodput(host, gateway, (home.gateway_port.v4, 5002));
    assert_rate("the neighbour", near, WAN, 0.7, 1.05);
    manager.stop().unwrap();
    assert_eq!(state(), before);
}

on_both_engines!(
    the_lan_has_its_own_speed_and_the_wan_its_bandwidth,
    a_reservation_holds_beside_a_busy_lan_and_is_refused_on_it,
    on_link_follows_the_addresses,
);
