"""The units start after root has run the daemons by hand, and the other way round."""

import signal

from guest.commands import Process, run, wait_for
from guest.daemons import interface, start_manager, start_rsvpd, status, stop_unit
from guest.network import peer


def both_answer() -> bool:
    printed = run("qos status --json", status=None)
    return '"manager_running": true' in printed and '"neighbors"' in printed


def run_by_hand(end: signal.Signals) -> None:
    daemons = [Process("qos-manager --interface wan --bandwidth 1mbit"), Process("rsvpd")]
    wait_for("root's daemons", both_answer)
    for daemon in daemons:
        daemon.stop(end)


def start_units() -> None:
    start_manager(interface("wan"))
    start_rsvpd("wan")
    assert status()["rsvp"] is not None


def test_in_a_directory_that_a_unit_made() -> None:
    peer()
    for end in [signal.SIGTERM, signal.SIGKILL]:
        # systemd mends what is inside only when the directory itself has the wrong owner.
        run("rm -rf /run/qos; install -d -o qos -g qos /run/qos")
        run_by_hand(end)
        start_units()
        stop_unit("qos-manager rsvpd")
    run_by_hand(signal.SIGTERM)


def test_in_a_directory_that_root_made() -> None:
    peer()
    run("rm -rf /run/qos")
    run_by_hand(signal.SIGKILL)
    start_units()
