//! Flows with prefixes and ranges in each interface, and the paths that are refused.

use serde_json::json;

use super::assert_counted;
use crate::harness::*;

#[test]
fn the_config_and_the_status_write_flows_as_the_flags_do() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let _manager = host.configured(
        "[[interface]]\nname = 'eth0'\nbandwidth = '20M'\n\
         [[reservation]]\nname = 'all'\nproto = 'any'\nto = '10.0.0.0/8'\nrate = '1M'\n",
    );
    let _holder = host.reserve("--proto udp --from :1-9 --to fd00:1::/64:5000-5010 --rate 1M");
    let reservations = host.reservations();
    let flows = reservations.iter().map(|one| one["flows"][0].clone());
    let expected = [
        json!({"proto": "any", "from": "*:*", "to": "10.0.0.0/8:*"}),
        json!({"proto": "udp", "from": "*:1-9", "to": "[fd00:1::]/64:5000-5010"}),
    ];
    assert_eq!(flows.collect::<Vec<_>>(), expected);

    for (flags, status, text) in [
        (
            "--from :1-9 --to fd00:1::/64:5005-5020",
            3,
            "keep them apart",
        ),
        (
            "--from :2-65534 --to 10.0.1.0/25:2-65534",
            3,
            "may have 16384",
        ),
        ("--to :20-10", 2, "give the lower first"),
        ("--to 10.0.1.0/33", 2, "IPv4 has 32 bits"),
        ("--to 10.0.1.0/24:80 --rsvp", 2, "cannot signal a prefix"),
    ] {
        let command = host.qos(&format!("reserve --proto udp {flags} --rate 1M"));
        command.finish().exits(status).says(text);
    }
}

#[test]
fn a_wide_flow_leaves_control_traffic_alone() {
    let bed = Bed::new(0, 0).managed(Engine::Kernel);
    let _holder = bed.sender.reserve("--proto any --rate 1M");
    let rsvp = bed.sender.qos("reserve --proto 46 --rate 1M").finish();
    rsvp.exits(3).says("is control traffic");
    // The first datagram waits for neighbour discovery.
    assert_counted(&bed, bed.to6(5004));
}

#[test]
fn what_crosses_a_managed_bridge_is_refused() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    host.shell(
        "set -e; ip link add br0 up type bridge; ip addr flush dev eth0; ip link set eth0 master br0
         ip addr add 10.0.1.1/24 dev br0",
    );
    let _manager = host.manager(Engine::Kernel, "br0", LINK);
    host.wait_for_status("the bridge", |s| s["interfaces"][0]["suspended"].is_null());
    let _own = host.reserve("--proto udp --from 10.0.1.1 --to 10.0.1.2 --rate 1M");
    let bridged = host.qos("reserve --proto udp --from 10.0.1.3 --to 10.0.1.2 --rate 1M");
    bridged
        .finish()
        .exits(3)
        .says("the port that it leaves by (eth0)");
}

#[test]
fn a_tunnel_that_takes_everything_is_named() {
    let bed = Bed::new(0, 0).managed(Engine::Kernel);
    let host = &bed.sender;
    host.shell(
        "set -e; ip link add vx0 up type vxlan id 1 remote 10.0.1.2 dstport 4789
         ip route replace default dev vx0; tc qdisc add dev eth0 clsact
         tc filter add dev eth0 egress pref 7 u32 match u32 0 0 flowid 1:1",
    );
    let anywhere = host.qos("reserve --proto udp --to :5004 --rate 1M");
    anywhere.finish().exits(3).says("the tunnel vx0");
    let _outer = host.reserve("--proto udp --to 10.0.1.2:4789 --rate 1M");
    let report = host.qos("doctor").finish().stdout;
    assert!(report.contains("note   vx0: it is a tunnel"), "{report}");
    assert!(report.contains("egress filters (pref 7)"), "{report}");
}

#[test]
fn the_user_engine_gets_ahead_of_a_filter_that_comes_later() {
    let bed = Bed::pair(Engine::User);
    let host = &bed.sender;
    let _holder = host.reserve("--proto udp --to :5004 --rate 1M");
    host.shell("tc filter add dev eth0 egress pref 2 u32 match u32 0 0 flowid 1:1");
    bed.managers[0].wait_for("ahead of ours").unwrap();
    host.wait_for_status("the engine", |s| s["interfaces"][0]["suspended"].is_null());
    assert_counted(&bed, bed.to(5004));
}

#[test]
fn a_c_program_names_a_flow_as_the_flags_do() {
    let bed = Bed::pair(Engine::Kernel);
    let host = &bed.sender;
    let library = std::path::Path::new(QOS).with_file_name("deps/libqos.so");
    let folder = host.runtime_dir();
    std::os::unix::fs::symlink(&library, folder.join("libqos.so.0")).unwrap();
    let flags = format!(
        "-I {} {} -Wl,-rpath,{}",
        source("libqos/c").display(),
        library.display(),
        folder.display()
    );
    let program = cc(host, "tests/programs/flow.c", &flags);
    let invalid = host.command(&program).words("udp :20-10").finish();
    invalid.exits(1).says("-2: 20-10 is not a range of ports");

    let holder = host.command(&program).words("any 10.0.1.0/24:5000-5010");
    let holder = holder.start();
    holder.wait_for("reserved").unwrap();
    assert_counted(&bed, bed.to(5004));
}
