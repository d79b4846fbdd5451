"""Naming senders under the packaged unit and a real systemd."""

from guest.commands import Process, defer, logged_in, run, wait_for
from guest.daemons import USERS_MAY_RESERVE, interface, reservation_counters, start_manager, status
from guest.network import FAR, peer

DATAGRAMS = 5


def sender(address: str) -> str:
    """A shell's command that sends DATAGRAMS, with no socket open before it needs one."""
    return f"for n in {'x ' * DATAGRAMS}; do echo >/dev/udp/{address}/7000; done"


def test_a_unit_is_followed_from_its_first_packet() -> None:
    peer()
    start_manager(interface("wan") + '[[reservation]]\nname = "a"\nunit = "app"\nrate = "100k"\n')
    defer(lambda: run("systemctl stop app", status=None))
    for start in (1, 2):
        wait_for("it to wait", lambda: status()["reservations"][0]["waiting"])
        run(f"systemd-run --unit app --wait --collect bash -c '{sender(FAR)}'")
        assert reservation_counters()["sent_packets"] == start * DATAGRAMS


def test_a_logged_in_user_gets_a_cgroup_for_a_daemon() -> None:
    peer()
    start_manager(interface("wan") + USERS_MAY_RESERVE)
    daemon = f"({sender(FAR)}; sleep 100) >/dev/null 2>&1 &"
    session = Process(logged_in("alice", f"qos run --rate 100k -- bash -c '{daemon}'; sleep 100"))
    session.wait_to_say("stays until they end")
    wait_for("its packets", lambda: reservation_counters()["sent_packets"] == DATAGRAMS)
    (reservation,) = status()["reservations"]
    assert reservation["handed_over"], reservation
    run(f"echo 1 >/sys/fs/cgroup{reservation['who']['cgroup']}/cgroup.kill")
    wait_for("its end", lambda: not status()["reservations"])
