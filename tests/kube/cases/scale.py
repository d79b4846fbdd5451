"""Many pods, and many nodes."""

import copy
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import api
import cluster
import pods
from api import Object
from programs import wait_for

WAVES = 8
WAVE = 25
NODES = 100
CLAIMS = 1000
RATE = 1_500_000


def pods_come_and_go() -> None:
    cluster.use_local_agent()
    small = pods.template("small", pods.claim_spec({"egress": "100k"}))
    for wave in range(WAVES):
        names = [f"pod-{wave}-{number}" for number in range(WAVE)]
        come_and_go(names, small)
    wait_for("the manager to hold nothing", lambda: not cluster.reservations(), seconds=300)


def come_and_go(names: list[str], template: Object) -> None:
    for name in names:
        pods.create(name, [template])
    running = f"{api.PODS}?fieldSelector=status.phase=Running"

    def all_run() -> bool:
        return set(names) <= {pod["metadata"]["name"] for pod in api.items(running)}

    wait_for("a wave of pods", all_run, seconds=400)
    wanted = {(f"default/{name}", 100_000) for name in names}
    wait_for("their reservations", lambda: wanted <= set(cluster.rates()))
    for number, name in enumerate(names):
        # By force, a pod and its claim are gone from the API server before the kubelet knows.
        api.delete(f"{api.PODS}/{name}" + ("?gracePeriodSeconds=0" if number % 2 else ""))


def add_node(name: str, room: int, real: Object) -> None:
    """A node with no kubelet, whose slice is a copy of the real one's but for its capacity."""
    size = {"cpu": "2", "memory": "4Gi", "pods": "110"}
    metadata = {"name": name, "labels": {"simulated": "yes"}}
    api.create(api.NODES, {"metadata": metadata, "status": {"capacity": size}})
    spec = copy.deepcopy(real["spec"])
    spec["nodeName"] = spec["pool"]["name"] = name
    spec["devices"][0]["capacity"]["egress"]["value"] = room
    api.create(api.SLICES, {"metadata": {"name": name}, "spec": spec})


def place(number: int) -> None:
    name = f"pod-{number}"
    claim = pods.claim(name, pods.claim_spec({"egress": RATE}))
    pods.create(name, [claim], nodeSelector={"simulated": "yes"})
    if number < CLAIMS:
        wait_for(f"a node for {name}", lambda: "nodeName" in pods.get(name)["spec"], pause=0.01)
    else:
        pods.wait_until_unschedulable(name)


def no_node_is_overbooked() -> None:
    """It leaves its nodes and pods there, so it must be the last case."""
    cluster.use_local_agent()
    [real] = cluster.slices()
    # The scheduler would spread pods evenly, so only their claims keep them off the small nodes.
    rooms = {f"simulated-{number}": (12 if number % 2 else 8) * RATE for number in range(NODES)}
    for name, room in rooms.items():
        add_node(name, room + RATE // 2, real)

    # The scheduler of 1.34.3 can overlook an allocation that it is writing at that moment. So
    # pods come together only while no node is nearly full.
    together = 6 * NODES
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(place, range(together)))
    for number in range(together, CLAIMS + 3):
        place(number)

    booked: Counter[str] = Counter()
    allocations = [one["status"].get("allocation") for one in api.items(api.CLAIMS)]
    results = [one["devices"]["results"][0] for one in allocations if one]
    for result in results:
        booked[result["pool"]] += api.bps(result["consumedCapacity"]["egress"])
    print(f"    {len(results)} claims on {len(booked)} nodes")
    assert len(results) == CLAIMS
    assert booked == rooms, booked
