"""TCP connections that always have something to send, and what their senders measure."""

import select
import socket
import struct
import threading
import time
from dataclasses import dataclass
from statistics import median

from guest.commands import defer
from guest.network import FAR, Host

CHUNK = bytes(1 << 16)
# Seconds between readings.
GAP = 0.1
RECEIVE_BUFFER_BYTES = 1 << 20
SO_RCVBUFFORCE = 33
# Closing then resets the connection, so that its backlog stays out of the next measurement.
NO_LINGER = struct.pack("ii", 1, 0)

# Where `struct tcp_info` has tcpi_rtt (in microseconds), tcpi_bytes_acked and tcpi_bytes_retrans.
RTT_OFFSET = 68
BYTES_ACKED_OFFSET = 120
BYTES_RESENT_OFFSET = 208
TCP_INFO_BYTES = 216


@dataclass(frozen=True)
class Reading:
    # The median of all connections' smoothed round trips.
    rtt_ms: float
    goodput_mbit: float
    resent_percent: float


class Bulk:
    """Sends to FAR until the test ends."""

    def __init__(self, sender: Host, receiver: Host, flows: int, congestion: str) -> None:
        listener = receiver.tcp_socket()
        # The queue under test is to limit the senders, and never the receiver's window.
        listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
        # Above this much unread data, the kernel holds its ACKs back until the program reads.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, RECEIVE_BUFFER_BYTES // 2)
        listener.bind((FAR, 0))
        listener.listen(flows)
        self._senders = [sender.tcp_socket() for _ in range(flows)]
        self._receivers = []
        for one in self._senders:
            one.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
            one.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, NO_LINGER)
            one.connect(listener.getsockname())
            one.setblocking(False)
            accepted, _ = listener.accept()
            defer(accepted.close)
            self._receivers.append(accepted)

        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._pump)
        self._thread.start()
        defer(self._stop)

    def _pump(self) -> None:
        scratch = bytearray(RECEIVE_BUFFER_BYTES)
        while not self._stopping.is_set():
            readable, writable, _ = select.select(self._receivers, self._senders, [], GAP)
            for one in writable:
                one.send(CHUNK)
            for one in readable:
                one.recv_into(scratch, 0, socket.MSG_TRUNC)

    def _stop(self) -> None:
        self._stopping.set()
        self._thread.join()
        for one in self._senders:
            one.close()

    def _read_all(self, layout: str, offset: int) -> list[int]:
        """One field of each sender's `struct tcp_info`."""
        infos = (
            one.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_INFO_BYTES)
            for one in self._senders
        )
        return [struct.unpack_from(layout, info, offset)[0] for info in infos]

    def watch(self, seconds: float) -> Reading:
        started = time.monotonic()
        acked_before = sum(self._read_all("Q", BYTES_ACKED_OFFSET))
        resent_before = sum(self._read_all("Q", BYTES_RESENT_OFFSET))
        rtts_us = []
        while time.monotonic() < started + seconds:
            time.sleep(GAP)
            rtts_us += self._read_all("I", RTT_OFFSET)
        acked = sum(self._read_all("Q", BYTES_ACKED_OFFSET)) - acked_before
        resent = sum(self._read_all("Q", BYTES_RESENT_OFFSET)) - resent_before
        elapsed = time.monotonic() - started
        return Reading(
            rtt_ms=median(rtts_us) / 1e3,
            goodput_mbit=8 * acked / elapsed / 1e6,
            resent_percent=100 * resent / (acked + resent),
        )
