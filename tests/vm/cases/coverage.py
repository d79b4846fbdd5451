"""The ways of sending that need a stock kernel, against each way of naming traffic. The others
are in tests/coverage.rs, and docs/traffic.md has the whole table."""

import os
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass

from guest.commands import run, write
from guest.daemons import interface, start_manager, status, stop_unit
from guest.devices import add_wifi
from guest.network import FAR, GUEST, Host, add_host, peer, wire
from guest.traffic import STREAM_GAP, Flood, Sink, open_sender

ENGINES = ("kernel", "user")
DATAGRAMS = 20
# Above the MTU of 1500, so that each stream starts with a datagram in two fragments.
FRAGMENTED = bytes(1600)
SMALL = bytes(64)
# The two ends of the path under test, in IPv4 and IPv6.
HERE = ("10.0.5.1", "fd00:5::1")
THERE = ("10.0.5.2", "fd00:5::2")


@dataclass(frozen=True)
class Cell:
    """One naming's stream, from and to `port`. Its bystander has the next port."""

    keys: str
    to: str
    port: int


def cells() -> Iterator[Cell]:
    for number, (here, there) in enumerate(zip(HERE, THERE, strict=True)):
        port = 6000 + 1000 * number
        length = 126 if ":" in there else 30
        yield Cell(f'proto = "udp"\nto = "[{there}]:{port}"', there, port)
        port += 100
        source = f'from = "[{here}]:{port}"'
        yield Cell(f'proto = "17"\n{source}\nto = "{there}"', there, port)
        port += 100
        ports = f"{port - 37}-{port}"
        yield Cell(f'proto = "any"\nto = "{there}/{length}:{ports}"', there, port)


def standing(managed: str, engine: str) -> str:
    tables = (
        f'[[reservation]]\nname = "{cell.port}"\n{cell.keys}\nrate = "60kbit"\nburst = "4kB"\n'
        for cell in cells()
    )
    return interface(managed, engine) + "".join(tables)


def connect(interface_name: str, receiver: Host, far_name: str | None = None) -> None:
    """Gives the two ends their addresses, and waits until they reach each other."""
    for here, there in zip(HERE, THERE, strict=True):
        GUEST.add_address(interface_name, here)
        receiver.add_address(far_name or interface_name, there)
    for there in THERE:
        run(f"ping -c 1 -w 60 {there}")


def bound_sender(to: str, port: int) -> socket.socket:
    sender = open_sender(GUEST, to)
    sender.bind(("", port))
    return sender


def assert_covered(managed: str, receiver: Host) -> None:
    """In each engine, under a flood, each reservation counts and delivers its stream, and no
    packet of its bystander's."""
    table = list(cells())
    sinks = [Sink(receiver, cell.port, cell.to) for cell in table]
    streams = [
        (bound_sender(cell.to, cell.port + step), (cell.to, cell.port + step))
        for cell in table
        for step in (0, 1)
    ]
    for rounds, engine in enumerate(ENGINES, start=1):
        start_manager(standing(managed, engine))
        suspended = status()["suspended"]
        assert not suspended, suspended
        flood = Flood(receiver, THERE[0])
        for payload in [FRAGMENTED] + [SMALL] * (DATAGRAMS - 1):
            for sender, to in streams:
                sender.sendto(payload, to)
            time.sleep(STREAM_GAP)
        for sink in sinks:
            sink.wait_for(rounds * DATAGRAMS)
        flood.stop()
        flood.sink.close()
        counted = [one["counters"]["sent_packets"] for one in status()["reservations"]]
        assert counted == [DATAGRAMS + 1] * len(table), f"{engine} engine: {counted}"
        stop_unit("qos-manager")
        assert "qos_" not in run("nft list tables")


def assert_refused(managed: str, mend: str) -> None:
    for engine in ENGINES:
        start_manager(interface(managed, engine))
        for there in THERE:
            flow = f"--proto udp --to [{there}]:5004 --interface {managed}"
            said = run(f"qos reserve {flow} --rate 100k", status=3)
            assert mend in said, said
        stop_unit("qos-manager")


def kernel_version() -> tuple[int, ...]:
    return tuple(int(part) for part in os.uname().release.split(".")[:2])


def test_a_vlan() -> None:
    receiver = peer()
    for host in (GUEST, receiver):
        host.run("ip link add wan.7 link wan type vlan id 7")
    connect("wan.7", receiver)
    assert_covered("wan", receiver)


def test_a_bond() -> None:
    receiver = add_host("peer")
    for port in ("wan", "wan2"):
        wire(port, receiver)
    for host in (GUEST, receiver):
        host.add_link("bond7", "type bond mode balance-rr")
        for port in ("wan", "wan2"):
            host.run(f"ip link set {port} down", f"ip link set {port} master bond7")
    connect("bond7", receiver)
    assert_refused("wan", "`--interface bond7")
    assert_covered("bond7", receiver)


def test_wireguard() -> None:
    receiver = peer()
    public = {}
    for host in (GUEST, receiver):
        key = f"/run/{host.namespace}.key"
        write(key, run("wg genkey"))
        public[host] = run(f"wg pubkey <{key}").strip()
        host.add_link("wg0", "mtu 1420 type wireguard")
        host.run(f"wg set wg0 listen-port 51820 private-key {key}")
    everything = "allowed-ips 0.0.0.0/0,::/0"
    GUEST.run(f"wg set wg0 peer {public[receiver]} {everything} endpoint {FAR}:51820")
    receiver.run(f"wg set wg0 peer {public[GUEST]} {everything}")
    connect("wg0", receiver)
    assert_refused("wan", "`--interface wg0")
    assert_covered("wg0", receiver)


def test_wifi() -> None:
    receiver = add_wifi()
    connect("wlan0", receiver, "wlan1")
    assert_covered("wlan0", receiver)


def test_behind_an_egress_filter() -> None:
    """Before Linux 6.6 the user engine has only a lower priority to get ahead with."""
    receiver = peer()
    connect("wan", receiver)
    ends_the_list = "u32 match u32 0 0 flowid 1:1"
    run(f"tc qdisc add dev wan clsact; tc filter add dev wan egress pref 1 {ends_the_list}")
    if kernel_version() < (6, 6):
        arguments = "--interface wan --bandwidth 1M --engine user"
        said = run(f"QOS_RUNTIME_DIR=$(mktemp -d) qos-manager {arguments}", status=1)
        assert "give it pref 2 or more" in said, said
        run(f"tc filter del dev wan egress; tc filter add dev wan egress pref 2 {ends_the_list}")
    assert_covered("wan", receiver)
    assert "qos-manager" not in run("tc filter show dev wan egress")
