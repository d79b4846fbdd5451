"""A reservation holds on each kind of interface, in each engine."""

import json

from guest.commands import defer, run
from guest.daemons import interface, reserve, start_manager, stop_unit
from guest.devices import add_wireguard
from guest.network import FAR, GUEST, NEAR, Host, add_host, wire
from guest.traffic import RESERVED_PORT, STREAM_SPEC, assert_protected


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


def test_vlan(engine: str) -> None:
    protect("vlan", engine, add_vlan())


def test_bridge_port(engine: str) -> None:
    sender, receiver = add_bridge()
    protect("wan", engine, receiver, sender)


def test_wireguard(engine: str) -> None:
    protect("tunnel", engine, add_wireguard())
