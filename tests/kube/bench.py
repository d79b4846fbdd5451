"""What the deployed agent costs: time at a pod's start, memory, and requests to the API server."""

import re
import statistics
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import api
import cluster
import pods
from api import Object
from programs import wait_for

STARTS = 20
IDLE_SECONDS = 300


def start_time(name: str, claims: Sequence[Object]) -> float:
    """The milliseconds from creating a pod to its container's first line of output."""
    start = time.monotonic()
    pods.create(name, claims, "echo started; sleep 86400")
    logs = Path("/var/log/pods")
    while not any(log.stat().st_size for log in logs.glob(f"default_{name}_*/main/0.log")):
        assert time.monotonic() < start + 120, f"{name} has not started"
        time.sleep(0.005)
    elapsed = time.monotonic() - start
    # The next pod must not compete with the rest of this one's start.
    pods.wait_until_running(name)
    return 1000 * elapsed


def mean_prepare_time() -> float:
    """In milliseconds, as the kubelet has measured its calls to us."""
    metrics = api.request("GET", f"{api.NODES}/node1/proxy/metrics").decode()

    def total(part: str) -> float:
        pattern = rf"dra_grpc_operations_duration_seconds_{part}{{.*NodePrepareResources.*}} (\S+)"
        return sum(map(float, re.findall(pattern, metrics)))

    return 1000 * total("sum") / total("count")


def agent_process() -> Path:
    names = Path("/proc").glob("[0-9]*/comm")
    return next(name.parent for name in names if name.read_text() == "qos-kube\n")


def memory() -> str:
    status = dict(re.findall(r"(\w+):\s+(\d+) kB", (agent_process() / "status").read_text()))
    resident = int(status["VmRSS"]) / 1024
    private = int(status["RssAnon"]) / 1024
    return f"{resident:.1f} MiB resident, of which {private:.1f} private"


def processor_seconds() -> float:
    return int((agent_process() / "schedstat").read_text().split()[0]) / 1e9


def requests_since(start: int) -> dict[str, int]:
    requests = cluster.agent_requests()[start:]
    return dict(Counter(f"{one['verb']} {one['objectRef']['resource']}" for one in requests))


def is_silent() -> bool:
    before = len(cluster.agent_requests())
    time.sleep(12)
    return len(cluster.agent_requests()) == before


def run() -> None:
    cluster.use_deployed_agent()
    print(f"memory with no claim: {memory()}")
    small = pods.template("small", pods.claim_spec({"egress": "100k"}))
    start_time("warm-up", [])
    mark = len(cluster.agent_requests())
    plain = []
    claiming = []
    for number in range(STARTS):
        plain.append(start_time(f"plain-{number}", []))
        claiming.append(start_time(f"claiming-{number}", [small]))
    for name, times in (("no claim", plain), ("a claim", claiming)):
        low, median, high = statistics.quantiles(times)
        print(f"a pod's start with {name}: {median:.0f} ms (quartiles {low:.0f} and {high:.0f})")
    print(f"of that, in our NodePrepareResources: {mean_prepare_time():.1f} ms")
    wait_for(
        "each claim's status",
        lambda: all(one["status"].get("devices") for one in api.items(api.CLAIMS)),
    )
    wait_for("the agent to fall silent", is_silent, seconds=300)
    print(f"requests for {STARTS} pods of each kind: {requests_since(mark)}")

    mark = len(cluster.agent_requests())
    busy = processor_seconds()
    time.sleep(IDLE_SECONDS)
    busy = processor_seconds() - busy
    print(f"requests in {IDLE_SECONDS} idle seconds: {requests_since(mark)}")
    print(f"processor time while idle: {100 * busy / IDLE_SECONDS:.2f}% of a core")
    print(f"memory with {STARTS} claims: {memory()}")
