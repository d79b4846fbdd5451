"""A reservation holds on each kind of interface, in each engine."""

import json

from guest.commands import defer, run, write
from guest.daemons import interface, reserve, start_manager, stop_unit
from guest.network import FAR, GUEST, NEAR, Host, add_host, wire
from guest.traffic import RESERVED_PORT, STREAM_SPEC, assert_protected

# The addresses of the link that a tunnel runs over.
OUTER_NEAR = "10.0.9.1"
OUTER_FAR = "10.0.9.2"
WIREGUARD_PORT = 51820


def protect(managed: str, engine: str, receiver: Host, sender: Host = GUEST) -> None:
    sender.run(f"ping -c 1 -w 60 {FAR}")
    start_manager(interface(managed, engine))
    reserve(f"--interface {managed} --proto udp --to {FAR}:{RESERVED_PORT} {STREAM_SPEC}")
    assert_protected(receiver, sender=sender)


def test_several_queues(engine: str) -> None:
    def qdiscs() -> list[str]:
        return [one["kind"] for one in json.loads(run("tc -json qdisc show dev eth0"))]

    receiver = add_host("peer")
    run("ip link set eth1 netns peer; ethtool --set-channels eth0 combined 4")
    defer(lambda: receiver.run("ip link set eth1 netns 1"))
    GUEST.add_address("eth0", NEAR)
    defer(lambda: run("ip address flush eth0; ip link set eth0 down"))
    receiver.add_address("eth1", FAR)
    before = qdiscs()
    assert before[0] == "mq" and len(before) == 1 + 4, before

    protect("eth0", engine, receiver)

    stop_unit("qos-manager")
    assert qdiscs() == before


def add_vlan() -> Host:
    """`vlan`, on `wan`."""
    receiver = add_host("peer")
    wire("wan", receiver)
    for host, address in [(GUEST, NEAR), (receiver, FAR)]:
        host.add_link("vlan", "link wan type vlan id 7")
        host.add_address("vlan", address)
    return receiver


def add_bridge() -> tuple[Host, Host]:
    """`switch`, with a sender beyond its port `lan`, and a receiver beyond its port `wan`."""
    sender = add_host("sender")
    receiver = add_host("peer")
    GUEST.add_link("switch", "type bridge")
    for port, host, address in [("lan", sender, NEAR), ("wan", receiver, FAR)]:
        wire(port, host)
        host.add_address(port, address)
        run(f"ip link set {port} master switch")
    return sender, receiver


def add_wireguard() -> Host:
    """`tunnel`, over `wan`."""
    receiver = add_host("peer")
    wire("wan", receiver)
    GUEST.add_address("wan", OUTER_NEAR)
    receiver.add_address("wan", OUTER_FAR)
    public_keys = {}
    for host, address in [(GUEST, NEAR), (receiver, FAR)]:
        key = f"/run/{address}.key"
        write(key, run("wg genkey"))
        public_keys[host] = run(f"wg pubkey <{key}").strip()
        host.add_link("tunnel", "type wireguard")
        host.run(f"wg set tunnel listen-port {WIREGUARD_PORT} private-key {key}")
        host.add_address("tunnel", address)
    for host, other, outer in [(GUEST, receiver, OUTER_FAR), (receiver, GUEST, OUTER_NEAR)]:
        endpoint = f"endpoint {outer}:{WIREGUARD_PORT}"
        host.run(f"wg set tunnel peer {public_keys[other]} {endpoint} allowed-ips {NEAR}/24")
    return receiver


def test_vlan(engine: str) -> None:
    protect("vlan", engine, add_vlan())


def test_bridge_port(engine: str) -> None:
    sender, receiver = add_bridge()
    protect("wan", engine, receiver, sender)


def test_wireguard(engine: str) -> None:
    protect("tunnel", engine, add_wireguard())
