"""Under the packaged units, the daemons learn who has a port, and no descriptor stalls them."""

import socket
import struct
from contextlib import suppress
from pathlib import Path

from guest.commands import Process, logged_in, run, wait_for
from guest.daemons import (
    USERS_MAY_RESERVE,
    interface,
    start_manager,
    start_rsvpd,
    status,
    unit_property,
)
from guest.network import FAR, peer

UNITS = {"manager.sock": "qos-manager", "attach.sock": "qos-manager", "rsvpd.sock": "rsvpd"}
HOLD_PORTS = (
    'python3 -c "import signal, socket; udp = socket.socket(type=socket.SOCK_DGRAM); '
    "udp.bind(('', 7001)); tcp = socket.create_server(('', 7001)); print('bound', flush=True); "
    'signal.pause()"'
)


def start_daemons() -> None:
    peer()
    start_manager(interface("wan") + USERS_MAY_RESERVE)
    start_rsvpd("wan")


def test_ports_are_looked_up_with_the_modules_not_yet_loaded() -> None:
    start_daemons()
    Process(logged_in("alice", HOLD_PORTS)).wait_to_say("bound")
    run("modprobe --remove udp_diag tcp_diag inet_diag")
    Process(logged_in("alice", "qos accept --proto udp --port 7001")).wait_to_say("waiting")
    reserve = f"qos reserve --proto tcp --to {FAR}:9000 --rate 100k --from"
    Process(logged_in("alice", f"{reserve} :7001")).wait_to_say("reserved ")
    assert " has no " in run(logged_in("alice", f"{reserve} :7002"), status=1)


def lingering(server: socket.socket) -> socket.socket:
    """A socket whose last close waits ten minutes for its data to be taken."""
    stream = socket.create_connection(server.getsockname())
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16384)
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 600))
    stream.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            stream.send(bytes(65536))
    return stream


def test_descriptors_that_linger_stall_nothing() -> None:
    start_daemons()
    with socket.create_server(("127.0.0.1", 0)) as server:
        for name, unit in UNITS.items():
            pid = unit_property(unit, "MainPID")
            descriptors = Path(f"/proc/{pid}/fd")
            before = len(list(descriptors.iterdir()))
            # While it is stopped, so that the last close is the daemon's.
            run(f"kill -STOP {pid}")
            for flags in (0, socket.MSG_OOB) * 5:
                with socket.socket(socket.AF_UNIX) as client, lingering(server) as stream:
                    client.connect(f"/run/qos/{name}")
                    rights = struct.pack("i", stream.fileno())
                    client.sendmsg([b"P"], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, rights)], flags)
            run(f"kill -CONT {pid}")
            assert status()["interfaces"]
            wait_for_descriptors(descriptors, before)


def wait_for_descriptors(folder: Path, count: int) -> None:
    """Waits until a daemon has given back its clients' sockets. rsvpd may have reconnected."""
    wait_for("the sockets to be closed", lambda: len(list(folder.iterdir())) <= count + 1)
