"""A hostNetwork pod is covered by its cgroup.

This node's cgroup v2 may have no controllers, so its kubelet gives pods no cgroups. The case
therefore makes one, and tells the agent of it as a runtime would.
"""

import signal
import socket
import struct
from pathlib import Path

import cluster
import pods
from cluster import agent
from programs import Daemon, wait_for
from traffic import PEER

SOCKET = "/run/k/nri.sock"


def field(number: int, value: bytes) -> bytes:
    """A field of a protobuf message, of less than 16 kB."""
    high, low = divmod(len(value), 128)
    length = [low | 128, high] if high else [low]
    return bytes([number << 3 | 2, *length]) + value


def synchronize(uid: str, cgroup: str) -> bytes:
    """The call of NRI that lists one pod, with a namespace for mounts and none for its network."""
    linux = field(3, cgroup.encode()) + field(5, field(1, b"mount"))
    names = field(1, b"sandbox") + field(2, b"host") + field(3, uid.encode()) + field(4, b"default")
    request = field(2, b"Synchronize") + field(3, field(1, names + field(8, linux)))
    frame = struct.pack(">IIBB", len(request), 1, 1, 0) + request
    return struct.pack(">II", 1, len(frame)) + frame


def covered_by_its_cgroup() -> None:
    cluster.use_local_agent()
    agent.stop(signal.SIGTERM)
    pods.create("host", [pods.claim("host", pods.claim_spec({"egress": "2M"}))], hostNetwork=True)
    uid = pods.get("host")["metadata"]["uid"]
    cgroup = Path(f"/sys/fs/cgroup/pod{uid}")
    cgroup.mkdir()
    sink = Daemon("sink", "ip netns exec peer iperf3 --server --port 5006 --forceflush")
    sink.start()
    sink.wait_for_log("listening")
    sender = Daemon("sender", "sh -c")
    sender.start(f"echo 0 >{cgroup}/cgroup.procs; exec iperf3 -c {PEER} -p 5006 -u -b 1M -t 3000")

    with socket.create_server(SOCKET, family=socket.AF_UNIX) as listener:
        listener.settimeout(60)
        agent.start("--nri-socket", SOCKET)
        connection, _ = listener.accept()
        with connection:
            connection.sendall(synchronize(uid, f"/{cgroup.name}"))
            wait_for("a reservation", cluster.reservations)
            wait_for("its packets", lambda: cluster.reservations()[0]["counters"]["sent_packets"])
            assert cluster.reservations()[0]["who"] == {"cgroup": f"/{cgroup.name}"}
            agent.stop()
    sender.stop()
    sink.stop()
    wait_for("its end with the cgroup's last process", lambda: not cluster.reservations())
    cluster.use_local_agent()
