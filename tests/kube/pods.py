"""Pods and their claims, in the namespace `default`."""

import json
from collections.abc import Sequence

import api
import cluster
from api import Object
from programs import wait_for


def claim_spec(
    requests: Object, parameters: Object | None = None, device_class: str = "bandwidth"
) -> Object:
    exactly = {"deviceClassName": device_class, "capacity": {"requests": requests}}
    opaque = {"driver": "qos.internal", "parameters": parameters}
    config = [{"opaque": opaque}] if parameters else []
    return {"devices": {"requests": [{"name": "link", "exactly": exactly}], "config": config}}


def claim(name: str, spec: Object) -> Object:
    """Makes a claim, and returns what a pod names it by."""
    api.create(api.CLAIMS, {"metadata": {"name": name}, "spec": spec})
    return {"name": name, "resourceClaimName": name}


def template(name: str, spec: Object) -> Object:
    """The same for a template, which gives each pod a claim of its own."""
    api.create(api.TEMPLATES, {"metadata": {"name": name}, "spec": {"spec": spec}})
    return {"name": name, "resourceClaimTemplateName": name}


def container(name: str, script: str) -> Object:
    # As process 1, a shell ends on SIGTERM only if it has a trap.
    command = ["sh", "-c", f"trap exit TERM; {script} & wait"]
    return {"name": name, "image": cluster.IMAGE, "command": command}


def create(
    name: str, claims: Sequence[Object] = (), script: str = "sleep 86400", **spec: object
) -> None:
    spec |= {
        "containers": [container("main", script)],
        "resourceClaims": list(claims),
        "automountServiceAccountToken": False,
    }
    api.create(api.PODS, {"metadata": {"name": name}, "spec": spec})


def get(name: str) -> Object:
    return api.get(f"{api.PODS}/{name}")


def phase(name: str) -> str:
    return str(get(name)["status"]["phase"])


def wait_until_running(*names: str) -> None:
    for name in names:
        wait_until(name, "Running")


def wait_until(name: str, wanted: str) -> None:
    wait_for(f"the pod {name} to be {wanted}", lambda: phase(name) == wanted)


def wait_until_unschedulable(name: str) -> None:
    wait_for_event(name, "FailedScheduling", "cannot allocate all claims")
    assert "nodeName" not in get(name)["spec"]


def delete(name: str) -> None:
    api.delete(f"{api.PODS}/{name}")


def events(name: str) -> list[Object]:
    uid = get(name)["metadata"]["uid"]
    return api.items(f"{api.EVENTS}?fieldSelector=involvedObject.uid={uid}")


def wait_for_event(name: str, reason: str, words: str = "") -> None:
    def has_it() -> bool:
        return any(one["reason"] == reason and words in one["message"] for one in events(name))

    wait_for(f"an event {reason} on {name} that says {words!r}", has_it)


def conditions(claim_name: str) -> dict[str, str]:
    """Each condition of the claim's one device, as `Status/Reason`."""
    devices = api.get(f"{api.CLAIMS}/{claim_name}")["status"].get("devices", [])
    found = [one for device in devices for one in device["conditions"]]
    return {one["type"]: f"{one['status']}/{one['reason']}" for one in found}


def wait_for_condition(claim_name: str, kind: str, wanted: str) -> None:
    wait_for(f"{claim_name} {kind}={wanted}", lambda: conditions(claim_name).get(kind) == wanted)


def remove_all() -> None:
    """Deletes every pod and claim, and checks that nothing is left of them."""
    for path in (api.PODS, api.CLAIMS, api.TEMPLATES):
        api.delete(path)
    wait_for("the pods to end", lambda: not api.items(api.PODS), seconds=300)
    wait_for("the claims to go", lambda: not api.items(api.CLAIMS))
    wait_for("the manager to hold nothing", lambda: not cluster.reservations())

    def is_forgotten() -> bool:
        try:
            with open("/var/lib/kubelet/plugins/qos.internal/claims.json") as saved:
                return not json.load(saved)
        except FileNotFoundError:
            return True

    wait_for("the agent to forget the claims", is_forgotten)
