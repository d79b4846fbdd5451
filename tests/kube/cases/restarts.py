"""No restart loses a claim or leaks one."""

import signal

import api
import cluster
import pods
from cluster import agent, apiserver, containerd, kubelet, manager
from programs import run, wait_for
from traffic import Transfer, assert_protected

KEPT = [("default/kept", 12_000_000)]


def handles() -> list[int]:
    return [one["handle"] for one in cluster.reservations() if one["name"] == "default/kept"]


def check_a_pod_can_come_and_go(name: str) -> None:
    pods.create(name, [pods.claim(name, pods.claim_spec({"egress": "1M"}))])
    pods.wait_until_running(name)
    assert (f"default/{name}", 1_000_000) in cluster.rates()
    pods.delete(name)
    wait_for("its release", lambda: cluster.rates() == KEPT)


def under_traffic() -> None:
    cluster.use_local_agent()
    flood = Transfer("flood", flows=8)
    kept = Transfer("kept", [pods.claim("kept", pods.claim_spec({"egress": "12M"}))])
    pods.create("leaver", [pods.claim("leaver", pods.claim_spec({"egress": "2M"}))])
    pods.wait_until_running("flood", "kept", "leaver")
    before = handles()

    print("  the agent is killed, and a pod ends without it")
    agent.stop()
    pods.delete("leaver")
    assert_protected(kept, flood)
    wait_for("the manager to end the reservation", lambda: cluster.rates() == KEPT)
    assert handles() == before

    print("  the manager is killed while the agent is away")
    manager.stop()
    manager.start()
    wait_for("the manager to restore the reservation", lambda: cluster.rates() == KEPT)
    before = handles()
    assert_protected(kept, flood)

    print("  the agent starts while the API server is away")
    apiserver.stop()
    agent.start()
    agent.wait_for_log("connected to the runtime")
    assert_protected(kept, flood)
    apiserver.start(cluster.GATE)
    cluster.wait_for_apiserver()
    check_a_pod_can_come_and_go("after-apiserver")
    wait_for("the pod that ended to go", lambda: len(api.items(api.PODS)) == 2)

    print("  the kubelet and the runtime are killed")
    [old] = cluster.slices()
    kubelet.stop()
    containerd.stop()
    assert_protected(kept, flood)
    containerd.start()
    wait_for("containerd", lambda: run("ctr", "version"))
    kubelet.start()
    wait_for("a new slice", lambda: cluster.slices() not in ([], [old]))
    check_a_pod_can_come_and_go("after-kubelet")
    assert handles() == before

    print("  the manager stops, and comes back with nothing saved")
    manager.stop(signal.SIGTERM)
    pods.wait_for_condition("kept", "Ready", "False/Lost")
    pods.wait_for_event("kept", "BandwidthLost", "qos-manager")
    wait_for("the slice to be withdrawn", lambda: not cluster.slices())
    run("find", "/run/qos", "-name", "handed-over-*", "-delete")
    manager.start()
    pods.wait_for_condition("kept", "Ready", "True/Reserved")
    assert_protected(kept, flood)
    assert cluster.rates() == KEPT
    wait_for("the slice", cluster.capacity)
