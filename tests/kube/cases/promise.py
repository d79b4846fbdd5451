"""The scheduler finds room, and the node keeps the promise."""

import json
import re
from pathlib import Path

import api
import cluster
import pods
from programs import run
from traffic import Transfer, assert_protected


def one_claim_is_kept_and_the_next_waits(flood: Transfer) -> None:
    twelve = pods.template("twelve", pods.claim_spec({"egress": "12M"}))
    first = Transfer("first", [twelve])
    assert_protected(first, flood)
    [held] = cluster.reservations()
    assert (held["name"], held["service"]) == ("default/first", "controlled-load"), held
    pods.wait_for_event("first", "BandwidthReserved", "12 Mbit/s of egress")

    second = Transfer("second", [twelve])
    pods.wait_until_unschedulable("second")
    pods.delete("first")
    assert_protected(second, flood)
    assert cluster.rates() == [("default/second", 12_000_000)]


def with_kubeconfig() -> None:
    cluster.use_local_agent()
    flood = Transfer("flood", flows=8)
    control = Transfer("control")
    flood.wait_until_sending()
    unprotected = control.measure()
    print(f"    with no claim a pod gets {unprotected:.1f} Mbit/s")
    assert unprotected < 11, "the flood is too weak to show anything"
    pods.delete("control")
    one_claim_is_kept_and_the_next_waits(flood)


def from_the_manifest() -> None:
    cluster.use_deployed_agent()
    flood = Transfer("flood", flows=8)
    one_claim_is_kept_and_the_next_waits(flood)

    [claim] = pods.get("second")["status"]["resourceClaimStatuses"]
    pods.wait_for_condition(claim["resourceClaimName"], "Ready", "True/Reserved")
    requests = cluster.agent_requests()
    assert requests and not [one for one in requests if one["responseStatus"]["code"] == 403]

    held = cluster.reservations()[0]["handle"]
    [old] = api.items(cluster.AGENT_PODS)
    check_agent_is_held_to_its_node(old["metadata"]["name"])
    rollout = ["kubectl", "--namespace", "qos-system", "rollout"]
    run(*rollout, "restart", "daemonset/qos-kube")
    run(*rollout, "status", "daemonset/qos-kube", "--timeout", "180s")
    Transfer("third", [pods.claim("three", pods.claim_spec({"egress": "3M"}))]).wait_until_sending()
    assert held in [one["handle"] for one in cluster.reservations()]


def check_agent_is_held_to_its_node(pod: str) -> None:
    bound = {"boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": pod}}
    account = "/api/v1/namespaces/qos-system/serviceaccounts/qos-kube"
    token = json.loads(api.request("POST", f"{account}/token", {"spec": bound}))["status"]["token"]
    [ours] = cluster.slices()
    other = {"metadata": {"name": "other"}, "spec": ours["spec"] | {"nodeName": "node2"}}
    try:
        api.request("POST", f"{api.SLICES}?dryRun=All", other, token)
    except OSError as refusal:
        assert "its own driver and node" in str(refusal), refusal
    else:
        raise AssertionError("the agent may publish for another node")


def as_the_manual_says() -> None:
    cluster.use_deployed_agent()
    page = Path("/source/docs/kubernetes.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    run("kubectl", "apply", "--filename", "-", text="---\n".join(examples))
    pods.wait_until_running("uploader")
    pods.wait_for_event("uploader", "BandwidthReserved", "12 Mbit/s of egress, controlled-load")
    voice = {"name": "voice", "resourceClaimTemplateName": "voice"}
    pods.create("phone", [voice])
    pods.wait_for_event("phone", "BandwidthReserved", "guaranteed")
