"""The kernel engine's best effort, on a kernel that has fq_codel."""

import json

from guest.commands import run, wait_for
from guest.daemons import interface, queue_counters, start_manager
from guest.network import peer
from guest.traffic import Flood


def kernel_drops() -> int:
    qdiscs = json.loads(run("tc -json -statistics qdisc show dev wan"))
    (leaf,) = (qdisc for qdisc in qdiscs if qdisc["kind"] == "fq_codel")
    return int(leaf["drops"])


def test_its_drops_are_reported() -> None:
    receiver = peer()
    start_manager(interface("wan"))
    flood = Flood(receiver)
    wait_for("CoDel to drop", kernel_drops)
    flood.stop()

    # The queue is still draining, so the kernel's figure is read on both sides of ours.
    before = kernel_drops()
    reported = queue_counters()["best-effort"]["dropped_packets"]
    after = kernel_drops()
    assert before <= reported <= after, f"{reported} is not from {before} to {after}"
