"""Our engines beside HTB with fq_codel, and CAKE. `scripts/bench peers` runs it in the guest.

The contenders take turns on one interface. Each ratio is taken within a round.
"""

import argparse
import math
import re
import signal
import socket
import struct
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from statistics import median

from guest.bulk import Bulk
from guest.commands import cleanup, defer, run, scope
from guest.daemons import interface, reserve, start_manager
from guest.network import FAR, GUEST, NEAR, Host, add_host, peer, wire
from guest.traffic import BUFFER_BYTES, RESERVED_PORT, SO_RCVBUFFORCE, open_sender

# Slow enough for an emulated processor.
LINK_KBIT = 5000

# Two fifths of the link, where its fair share is a ninth.
STREAM_KBIT = 2000
STREAM_RIVALS = 8
STREAM_DATAGRAM = 1250
STREAM_SECONDS = 2
# The stream's class or reservation has room for framing, and for a stall of the emulator.
BOOKED_KBIT = 2200
BOOKED_BURST = 50_000
# A datagram that takes longer counts as lost. Else a queue of seconds would pass for no loss.
DEADLINE_SECONDS = 0.25

# Slow start is over by then.
WARM_UP_SECONDS = 2
RTT_SECONDS = 2.5

UDP_IP_HEADERS = 28
SO_TIMESTAMPNS = 35
DSCP_EF = 46
DSCP_AF41 = 34

# HTB cannot split a GSO packet, so the interface asks TCP for none.
HTB = f"""
ip link set wan gso_max_segs 1
tc qdisc add dev wan root handle 1: htb default 20
tc class add dev wan parent 1: classid 1:1 htb rate {LINK_KBIT}kbit quantum 1514
tc class add dev wan parent 1:1 classid 1:10 htb prio 0 quantum 1514 \
    rate {BOOKED_KBIT}kbit ceil {LINK_KBIT}kbit burst {BOOKED_BURST}
tc class add dev wan parent 1:1 classid 1:20 htb prio 1 quantum 1514 \
    rate {LINK_KBIT - BOOKED_KBIT}kbit ceil {LINK_KBIT}kbit
tc qdisc add dev wan parent 1:20 fq_codel quantum 300
tc filter add dev wan parent 1: protocol ip u32 \
    match ip protocol 17 0xff match ip dport {RESERVED_PORT} 0xffff flowid 1:10
"""
# Of its four tins, Voice (EF) has priority up to a quarter of the link, and Video (AF41) to half.
CAKE = f"tc qdisc add dev wan root cake bandwidth {LINK_KBIT}kbit diffserv4"


def start_tc(commands: str) -> None:
    run(commands)
    defer(lambda: run("tc qdisc delete dev wan root; ip link set wan gso_max_segs 65535"))


def start_engine(engine: str) -> None:
    start_manager(interface("wan", engine, 1000 * LINK_KBIT))
    flow = f"--proto udp --to {FAR}:{RESERVED_PORT}"
    reserve(f"{flow} --rate {BOOKED_KBIT}kbit --burst {BOOKED_BURST}")


@dataclass(frozen=True)
class Contender:
    name: str
    start: Callable[[], None]
    # The stream's DSCP in each run, by what that adds to the row's name.
    marks: dict[str, int]


UNMARKED = {"": 0}
BASELINE = "CAKE"
CONTENDERS = [
    Contender("HTB with fq_codel", partial(start_tc, HTB), UNMARKED),
    Contender(
        BASELINE,
        partial(start_tc, CAKE),
        UNMARKED | {", marked EF": DSCP_EF, ", marked AF41": DSCP_AF41},
    ),
    Contender("kernel engine", partial(start_engine, "kernel"), UNMARKED),
    Contender("user engine", partial(start_engine, "user"), UNMARKED),
]


class Table:
    """For each row and column, one value from each round."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._rows: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: str, values: dict[str, float]) -> None:
        for column, value in values.items():
            self._rows[row][column].append(value)

    def add_ratio(self, column: str, name: str) -> None:
        baseline = self._rows[BASELINE][column]
        for row in self._rows.values():
            row[name] = [own / base for own, base in zip(row[column], baseline, strict=True)]

    def print(self) -> None:
        columns = self._rows[BASELINE]
        print(f"\n| {self._title} | {' | '.join(columns)} |")
        print("|---" * (1 + len(columns)) + "|")
        for name, row in self._rows.items():
            print(f"| {name} | {' | '.join(map(spread, row.values()))} |")


def spread(values: list[float]) -> str:
    """The median, and in brackets the quartiles, to three figures."""
    ordered = sorted(values)
    quarter = (len(ordered) - 1) // 4
    middle = median(ordered)
    digits = min(max(2 - math.floor(math.log10(middle)), 0), 3) if middle > 0 else 1
    return (
        f"{middle:.{digits}f} ({ordered[quarter]:.{digits}f} to {ordered[-1 - quarter]:.{digits}f})"
    )


def add_lan(receiver: Host) -> Host:
    """A host whose packets the guest forwards to `wan`."""
    host = add_host("lan")
    wire("lan", host)
    GUEST.add_address("lan", "10.0.2.1")
    host.add_address("lan", "10.0.2.2")
    host.run("ip route add default via 10.0.2.1")
    receiver.run(f"ip route add default via {NEAR}")
    GUEST.set_sysctl("net.ipv4.ip_forward", 1)
    # Else a connection would start from what TCP had learnt under the contender before.
    for sender in (GUEST, host):
        sender.set_sysctl("net.ipv4.tcp_no_metrics_save", 1)
    return host


def stream_loss(receiver: Host, dscp: int) -> float:
    """Sends the stream, and returns the percentage that missed the deadline."""
    sink = receiver.udp_socket()
    sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)
    sink.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    sink.bind((FAR, RESERVED_PORT))
    sink.setblocking(False)
    sender = open_sender(GUEST, FAR)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)

    gap = 8 * STREAM_DATAGRAM / (1000 * STREAM_KBIT)
    count = round(STREAM_SECONDS / gap)
    started = time.time()
    for number in range(count):
        time.sleep(max(started + number * gap - time.time(), 0))
        payload = struct.pack("d", time.time()).ljust(STREAM_DATAGRAM - UDP_IP_HEADERS)
        sender.sendto(payload, (FAR, RESERVED_PORT))
    time.sleep(DEADLINE_SECONDS)

    in_time = 0
    with suppress(BlockingIOError):
        while True:
            payload, [(_, _, stamp)], _, _ = sink.recvmsg(8, socket.CMSG_SPACE(16))
            (sent,) = struct.unpack("d", payload)
            seconds, nanoseconds = struct.unpack("qq", stamp)
            # A datagram of the run before may still have been queued.
            in_time += started <= sent and seconds + nanoseconds / 1e9 - sent <= DEADLINE_SECONDS
    return 100 * (count - in_time) / count


def round_trips(sender: Host, receiver: Host, flows: int, congestion: str) -> dict[str, float]:
    bulk = Bulk(sender, receiver, flows, congestion)
    time.sleep(WARM_UP_SECONDS)
    ping = sender.start(f"ping -n -i 0.05 {FAR}")
    reading = bulk.watch(RTT_SECONDS)
    ping.stop(signal.SIGINT)
    probes = [float(ms) for ms in re.findall(r"time=([\d.]+)", ping.output())]
    return {
        "TCP, ms": reading.rtt_ms,
        "Ping, ms": median(probes),
        "Goodput, Mbit/s": reading.goodput_mbit,
        "Resent, %": reading.resent_percent,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--flows", type=int, default=4, help="for the round trips")
    parser.add_argument("--congestion", default="cubic")
    options = parser.parse_args()

    # The kernel patches its own code as the first socket asks for timestamps and the last one
    # closes. Under load the emulator can crash on that, so one stays open.
    GUEST.udp_socket().setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    receiver = peer()
    senders = {"From the host": GUEST, "Forwarded": add_lan(receiver)}
    rtt_tables = {title: Table(title) for title in senders}
    loss_table = Table("A stream above its fair share")
    for first in range(options.rounds):
        for turn in range(len(CONTENDERS)):
            contender = CONTENDERS[(first + turn) % len(CONTENDERS)]
            with scope():
                contender.start()
                for title, sender in senders.items():
                    with scope():
                        values = round_trips(sender, receiver, options.flows, options.congestion)
                    rtt_tables[title].add(contender.name, values)
                Bulk(GUEST, receiver, STREAM_RIVALS, options.congestion)
                time.sleep(WARM_UP_SECONDS / 2)
                # Unmarked comes last, since it leaves a backlog.
                for suffix, dscp in reversed(contender.marks.items()):
                    with scope():
                        loss = stream_loss(receiver, dscp)
                    loss_table.add(contender.name + suffix, {"Lost or late, %": loss})

    print(f"Linux {run('uname --kernel-release').strip()}, emulated")
    loss_table.print()
    for table in rtt_tables.values():
        table.add_ratio("TCP, ms", "TCP, over CAKE")
        table.add_ratio("Ping, ms", "Ping, over CAKE")
        table.print()


if __name__ == "__main__":
    with cleanup:
        main()
