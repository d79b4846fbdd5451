"""Boots one cluster, and runs the cases whose names contain an argument, or all, or `bench`."""

import sys
import time
import traceback

import bench
import cluster
import pods
import traffic
from cases import claims, host_network, promise, restarts, scale, settings
from programs import LOGS, run

CASES = [
    promise.from_the_manifest,
    promise.as_the_manual_says,
    promise.with_kubeconfig,
    claims.what_is_published_is_admitted,
    claims.parameters_and_health,
    claims.one_claim_for_several_pods,
    claims.refusals_name_their_cause,
    claims.a_count_is_refused_before_it_reaches_the_scheduler,
    claims.a_pod_that_completes_makes_room,
    host_network.covered_by_its_cgroup,
    restarts.under_traffic,
    scale.pods_come_and_go,
    settings.without_nri_or_the_gate,
    scale.no_node_is_overbooked,
]


def describe_failure() -> None:
    traceback.print_exc()
    for name in ("agent", "manager"):
        if (LOGS / name).exists():
            print(f"--- {name}", *(LOGS / name).read_text().splitlines()[-20:], sep="\n")
    for what in ("pods,resourceclaims,resourceslices", "events"):
        print(*run("kubectl", "get", what, "--all-namespaces").splitlines()[-30:], sep="\n")


def main(wanted: list[str]) -> int:
    names = {f"{case.__module__.removeprefix('cases.')}.{case.__name__}": case for case in CASES}
    chosen = [name for name in names if not wanted or any(word in name for word in wanted)]
    if not chosen and wanted != ["bench"]:
        print("there is no such case; name `bench` or some of:", *names, sep="\n  ")
        return 2
    try:
        cluster.start()
        if wanted == ["bench"]:
            bench.run()
        for name in chosen:
            print(name)
            start = time.monotonic()
            names[name]()
            if names[name] is not CASES[-1]:
                pods.remove_all()
                traffic.stop_servers()
            print(f"  ok in {time.monotonic() - start:.0f} s")
    except (AssertionError, OSError):
        describe_failure()
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
