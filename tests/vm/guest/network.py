"""Hosts made of network namespaces, and links between them."""

import ctypes
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from guest.commands import Process, defer, run

CLONE_NEWNET = 0x40000000

# The two ends of the link that `peer` makes.
NEAR = "10.0.1.1"
FAR = "10.0.1.2"


@dataclass(frozen=True)
class Host:
    """A network namespace, with a runtime directory of its own for the daemons."""

    # None is the guest's first namespace, where the units run.
    namespace: str | None

    def _prefix(self) -> str:
        if self.namespace is None:
            return ""
        directory = f"QOS_RUNTIME_DIR=/run/qos-{self.namespace}"
        return f"nsenter --net=/run/netns/{self.namespace} env {directory} "

    def run(self, *commands: str) -> str:
        return run("\n".join(self._prefix() + command for command in commands))

    def start(self, command: str) -> Process:
        return Process(self._prefix() + command)

    def udp_socket(self, family: socket.AddressFamily = socket.AF_INET) -> socket.socket:
        return self._socket(family, socket.SOCK_DGRAM)

    def tcp_socket(self) -> socket.socket:
        return self._socket(socket.AF_INET, socket.SOCK_STREAM)

    def _socket(self, family: socket.AddressFamily, kind: socket.SocketKind) -> socket.socket:
        def open_inside() -> socket.socket:
            if self.namespace is not None:
                with open(f"/run/netns/{self.namespace}") as namespace:
                    assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return socket.socket(family, kind)

        # Only the thread moves, and the socket stays in the namespace where it was made.
        with ThreadPoolExecutor() as thread:
            opened = thread.submit(open_inside).result()
        defer(opened.close)
        return opened

    def add_link(self, name: str, kind: str) -> None:
        """Adds an interface, as `ip link add NAME KIND` does."""
        self.run(f"ip link add {name} up {kind}")
        defer(lambda: self.run(f"ip link delete {name}"))

    def add_address(self, interface: str, address: str) -> None:
        """Puts the interface in the address's /24 or /64, and brings it up."""
        suffix = "/64 nodad" if ":" in address else "/24"
        self.run(f"ip address add dev {interface} {address}{suffix}", f"ip link set {interface} up")

    def set_sysctl(self, key: str, value: int) -> None:
        before = self.run(f"sysctl --values {key}").strip()
        self.run(f"sysctl {key}={value}")
        defer(lambda: self.run(f"sysctl {key}={before}"))


GUEST = Host(None)


def add_host(name: str) -> Host:
    run(f"ip netns add {name}; ip -netns {name} link set lo up")
    defer(lambda: run(f"ip netns delete {name}; rm -rf /run/qos-{name}"))
    return Host(name)


def wire(interface: str, host: Host) -> None:
    """Joins the guest to `host` by a veth pair, whose ends are both called `interface`."""
    GUEST.add_link(interface, f"type veth peer name {interface} netns {host.namespace}")
    host.run(f"ip link set {interface} up")


def peer() -> Host:
    """The usual network: a host at FAR, beyond the guest's interface `wan` at NEAR."""
    host = add_host("peer")
    wire("wan", host)
    GUEST.add_address("wan", NEAR)
    host.add_address("wan", FAR)
    return host
