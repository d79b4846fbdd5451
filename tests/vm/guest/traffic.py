"""Counted streams and floods of UDP. The guest is emulated, so nothing here is judged by time."""

import socket
import threading
import time
from contextlib import suppress

from guest.commands import defer, wait_for
from guest.daemons import LINK_BPS, reservation_counters
from guest.network import FAR, GUEST, Host

RESERVED_PORT = 5004
CONTROL_PORT = 5006
FLOOD_PORT = 5008

# A stream is 100 kbit/s at most, for 3 s at least. It conforms to STREAM_SPEC with room to spare.
STREAM_PACKETS = 75
STREAM_PAYLOAD = bytes(472)
STREAM_GAP = 0.04
STREAM_SPEC = "--rate 200kbit"

# With this many flows, flow queueing alone gives a stream under a third of what it needs.
FLOOD_FLOWS = 32
FLOOD_PAYLOAD = bytes(1200)
FLOOD_PACKETS_PER_SECOND = 3 * LINK_BPS / (8 * len(FLOOD_PAYLOAD))

SO_SNDBUFFORCE = 32
SO_RCVBUFFORCE = 33
BUFFER_BYTES = 16 << 20


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def open_sender(host: Host, to: str) -> socket.socket:
    """A socket that never pushes back, and whose multicast crosses routers."""
    sender = host.udp_socket(family_of(to))
    sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_BYTES)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
    if sender.family == socket.AF_INET6:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
    return sender


class Sink:
    """Counts the datagrams that come to a port."""

    def __init__(self, host: Host, port: int, address: str = FAR) -> None:
        self._socket = host.udp_socket(family_of(address))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)
        self._socket.bind(("", port))
        self._socket.setblocking(False)
        self._count = 0

    def count(self) -> int:
        with suppress(BlockingIOError):
            while True:
                self._socket.recv(1)
                self._count += 1
        return self._count

    def close(self) -> None:
        self._socket.close()

    def wait_for(self, packets: int) -> None:
        with suppress(AssertionError):
            wait_for("the stream", lambda: self.count() >= packets)
        assert self.count() == packets, f"{self.count()} of {packets} packets arrived"


class Flood:
    """Sends three times what the link carries, until it is stopped or the test ends."""

    def __init__(self, receiver: Host, to: str = FAR, sender: Host = GUEST) -> None:
        self.sent = 0
        self.sink = Sink(receiver, FLOOD_PORT, to)
        self._to = to
        self._sockets = [open_sender(sender, to) for _ in range(FLOOD_FLOWS)]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send)
        self._thread.start()
        defer(self.stop)
        wait_for("a queue to build", lambda: self.sent - self.sink.count() > 3 * FLOOD_FLOWS)

    def _send(self) -> None:
        started = time.monotonic()
        while not self._stopping.wait(0.05):
            due = (time.monotonic() - started) * FLOOD_PACKETS_PER_SECOND
            while self.sent < due and not self._stopping.is_set():
                self._sockets[self.sent % FLOOD_FLOWS].sendto(FLOOD_PAYLOAD, (self._to, FLOOD_PORT))
                self.sent += 1

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()


def send_streams(sender: Host, to: str, *ports: int) -> None:
    """Sends a stream to each port. After a stall it does not catch up, so it always conforms."""
    sockets = {port: open_sender(sender, to) for port in ports}
    for _ in range(STREAM_PACKETS):
        for port, one in sockets.items():
            one.sendto(STREAM_PAYLOAD, (to, port))
        time.sleep(STREAM_GAP)


def assert_protected(receiver: Host, to: str = FAR, sender: Host = GUEST) -> None:
    """Under a flood, the guest's only reservation counts and delivers all of a stream to
    RESERVED_PORT, while the same stream to another port falls behind."""
    reserved = Sink(receiver, RESERVED_PORT, to)
    control = Sink(receiver, CONTROL_PORT, to)
    flood = Flood(receiver, to, sender)
    send_streams(sender, to, RESERVED_PORT, CONTROL_PORT)
    # Taken now: a stream that was only delayed would catch up while we wait for the other.
    control_arrived = control.count()
    reserved.wait_for(STREAM_PACKETS)
    flood.stop()

    counters = reservation_counters()
    assert counters["sent_packets"] == STREAM_PACKETS, counters
    assert counters["dropped_packets"] == 0, counters
    assert control_arrived < 0.9 * STREAM_PACKETS, f"the flood let {control_arrived} through"
