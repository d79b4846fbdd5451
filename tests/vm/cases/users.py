"""Reservations by root and by users who have logged in, against the packaged units."""

import shlex

from guest.commands import Process, logged_in, run, write
from guest.daemons import (
    USERS_MAY_RESERVE,
    interface,
    reservation_counters,
    start_manager,
    start_rsvpd,
    start_rsvpd_in,
    status,
)
from guest.network import FAR, Host, peer
from guest.traffic import RESERVED_PORT, STREAM_GAP, STREAM_SPEC, Flood, Sink

FLOW = f"--proto udp --to {FAR}:{RESERVED_PORT}"
PACKETS = 20
SOURCE_PORT = 4000
CUE = "/run/cue"

# The parts of a sender. It stays when it has finished, so that its reservation can be read.
BIND = f"""
import os, socket, time
sender = socket.socket(type=socket.SOCK_DGRAM)
sender.bind(("", {SOURCE_PORT}))
print("is", "bound", flush=True)
"""
WAIT = f"""
while not os.path.exists("{CUE}"):
    time.sleep(0.2)
"""
STREAM = f"""
for _ in range({PACKETS}):
    sender.sendto(bytes(100), ("{FAR}", {RESERVED_PORT}))
    time.sleep({STREAM_GAP})
print("has", "finished", flush=True)
time.sleep(600)
"""
SEND = BIND + STREAM
SEND_ON_CUE = BIND + WAIT + STREAM
QOS_RUN = f"qos run {STREAM_SPEC} -- python3 -c {shlex.quote(SEND)}"


def network(engine: str = "kernel") -> Host:
    receiver = peer()
    start_manager(interface("wan", engine) + USERS_MAY_RESERVE)
    return receiver


def assert_counted(sender: Process, sink: Sink) -> None:
    sender.wait_to_say("has finished")
    sink.wait_for(PACKETS)
    counters = reservation_counters()
    assert counters["sent_packets"] == PACKETS, counters


def assert_covered(command: str, engine: str) -> None:
    sink = Sink(network(engine), RESERVED_PORT)
    assert_counted(Process(command), sink)


def test_a_user_reserves_with_rsvp() -> None:
    receiver = network()
    start_rsvpd("wan")
    start_rsvpd_in(receiver)
    receiver.start(f"qos accept --proto udp --port {RESERVED_PORT}")
    # A user may reserve only for a socket of their own.
    sender = Process(logged_in("alice", f"python3 -c {shlex.quote(SEND_ON_CUE)}"))
    sender.wait_to_say("is bound")
    request = f"qos reserve --rsvp {FLOW} --from :{SOURCE_PORT} {STREAM_SPEC}"
    Process(logged_in("alice", request)).wait_to_say("reserved ")
    assert "alice" in run("loginctl list-sessions")

    sink = Sink(receiver, RESERVED_PORT)
    Flood(receiver)
    write(CUE, "")
    assert_counted(sender, sink)


def test_a_user_who_is_not_named_is_refused() -> None:
    network()
    assert "[access]" in run(logged_in("bob", f"qos reserve {FLOW} {STREAM_SPEC}"), status=None)
    assert status()["reservations"] == []


def test_root_runs_a_program() -> None:
    assert_covered(QOS_RUN, "kernel")


def test_a_user_runs_a_program() -> None:
    # A session's cgroup is root's, so the shim has to show each socket.
    assert_covered(logged_in("alice", QOS_RUN), "user")


def test_a_user_runs_a_program_in_a_cgroup_of_their_own() -> None:
    # Without the shim, only the cgroup can cover the first packet.
    bare = QOS_RUN.replace("-- python3", "-- env -u LD_PRELOAD python3")
    assert_covered(logged_in("alice", f"systemd-run --user --scope {bare}"), "kernel")
