"""TCP between a pod and the peer, judged by what iperf3 there says has arrived."""

import itertools
import re
import statistics
import time
from collections.abc import Sequence

import pods
from api import Object
from programs import Daemon, wait_for

PEER = "198.51.100.2"
WINDOW_SECONDS = 5

_ports = itertools.count(5201)
_servers: list[Daemon] = []


class Transfer:
    """A pod that sends without end."""

    def __init__(self, name: str, claims: Sequence[Object] = (), flows: int = 1) -> None:
        self.name = name
        self.flows = flows
        port = next(_ports)
        self.server = Daemon(
            f"iperf-{port}-{name}",
            f"ip netns exec peer iperf3 --server --port {port} --format k --forceflush",
        )
        self.server.start()
        _servers.append(self.server)
        self.server.wait_for_log("listening")
        # Reno fills any queue, and a container may always choose it.
        script = f"iperf3 -c {PEER} -p {port} -P {flows} -C reno -t 3000 -i 0"
        pods.create(name, claims, script)

    def seconds(self) -> list[float]:
        """The Mbit/s of payload in each second so far."""
        lines = r"SUM" if self.flows > 1 else r"\s*\d+"
        kbit = re.findall(rf"\[{lines}\].* ([\d.]+) Kbits/sec", self.server.log())
        return [float(one) / 1000 for one in kbit]

    def wait_until_sending(self) -> None:
        wait_for(f"{self.name} to send", self.seconds)

    def measure(self) -> float:
        """The median of the next few seconds."""
        start = len(self.seconds())
        wait_for(f"{self.name} to send", lambda: len(self.seconds()) >= start + WINDOW_SECONDS)
        return statistics.median(self.seconds()[start:])


def assert_protected(claimant: Transfer, flood: Transfer) -> None:
    """A claim of 12M gets 11 Mbit/s. A starved machine sends less, so it has a few tries."""
    claimant.wait_until_sending()
    flood.wait_until_sending()
    deadline = time.monotonic() + 40
    while True:
        mbit = claimant.measure()
        others = statistics.median(flood.seconds()[-WINDOW_SECONDS:])
        print(f"    {claimant.name} gets {mbit:.1f} Mbit/s beside {others:.1f}")
        # The flood must be there, and the link no faster than it should be.
        if mbit >= 11 and others >= 1 and mbit + others <= 21:
            return
        assert time.monotonic() < deadline, f"{claimant.name} is not protected"


def stop_servers() -> None:
    while _servers:
        _servers.pop().stop()
