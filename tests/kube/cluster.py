"""A cluster of one node, with a manager on a link of 20 Mbit/s, and our agent."""

import json
import os
import re
import signal
from pathlib import Path

import api
import images
from api import Object
from programs import LOGS, Daemon, run, wait_for

CONFIG = "/source/tests/kube/config"
MANIFEST = Path("/source/qos-kube/deploy/qos-kube.yaml")
GATE = "--feature-gates=DRAConsumableCapacity=true"
IMAGE = "busybox:1.37"
AGENT_PODS = "/api/v1/namespaces/qos-system/pods"

etcd = Daemon("etcd", "etcd --data-dir /var/lib/etcd")
apiserver = Daemon(
    "apiserver",
    f"""kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1
    --advertise-address 198.51.100.1 --service-cluster-ip-range 10.96.0.0/24
    --tls-cert-file cert.pem --tls-private-key-file key.pem --token-auth-file tokens.csv
    --authorization-mode RBAC --service-account-issuer https://127.0.0.1:6443
    --service-account-key-file key.pem --service-account-signing-key-file key.pem
    --disable-admission-plugins TaintNodesByCondition --kubelet-preferred-address-types InternalIP
    --audit-policy-file {CONFIG}/audit.yaml --audit-log-path {LOGS}/audit""",
)
scheduler = Daemon(
    "scheduler", f"kube-scheduler {GATE} --config {CONFIG}/scheduler.yaml --secure-port 0"
)
controllers = Daemon(
    "controllers",
    f"""kube-controller-manager {GATE} --kubeconfig admin.json --leader-elect=false --secure-port 0
    --root-ca-file cert.pem --kube-api-qps 200 --kube-api-burst 200 --controllers
    resource-claim-controller,garbagecollector,daemonset,serviceaccount,root-ca-cert-publisher""",
)
containerd = Daemon("containerd", f"containerd --config {CONFIG}/containerd.toml")
kubelet = Daemon(
    "kubelet",
    f"kubelet {GATE} --config {CONFIG}/kubelet.yaml --kubeconfig admin.json --node-ip 198.51.100.1",
)
manager = Daemon("manager", "qos-manager --config manager.toml")
agent = Daemon("agent", "qos-kube --node node1")


def make_credentials() -> None:
    run("openssl", "ecparam", "-genkey", "-name", "prime256v1", "-noout", "-out", "key.pem")
    names = "subjectAltName=IP:127.0.0.1,IP:10.96.0.1"
    run(*f"openssl req -x509 -new -key key.pem -subj /CN=lab -addext {names} -out cert.pem".split())
    Path("tokens.csv").write_text(f"{api.TOKEN},admin,1,system:masters\n")
    server = {"server": "https://127.0.0.1:6443", "certificate-authority": api.CERTIFICATE}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "lab",
        "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": "admin"}}],
        "clusters": [{"name": "lab", "cluster": server}],
        "users": [{"name": "admin", "user": {"token": api.TOKEN}}],
    }
    Path(os.environ["KUBECONFIG"]).write_text(json.dumps(kubeconfig))


def wait_for_apiserver() -> None:
    wait_for("the API server", lambda: api.request("GET", "/readyz"))


def start() -> None:
    make_credentials()
    etcd.start()
    apiserver.start(GATE)
    containerd.start()
    wait_for("containerd", lambda: run("ctr", "version"))
    images.load(IMAGE, ["sh", "sleep", "iperf3"], ["sleep", "86400"])
    [agent_image] = re.findall(r"image: (\S+)", MANIFEST.read_text())
    images.load(agent_image, ["qos-kube"], [])
    wait_for_apiserver()
    for daemon in (scheduler, controllers, kubelet):
        daemon.start()
    configure_manager()
    manager.start()

    def is_ready() -> bool:
        conditions = api.get(f"{api.NODES}/node1")["status"]["conditions"]
        return any(one["type"] == "Ready" and one["status"] == "True" for one in conditions)

    wait_for("the node", is_ready)
    wait_for("an account", lambda: api.items("/api/v1/namespaces/default/serviceaccounts"))
    apply_parts("kind: DeviceClass")


def apply_parts(containing: str) -> None:
    """Applies those objects of the manifest that have this text."""
    parts = [part for part in MANIFEST.read_text().split("---\n") if containing in part]
    run("kubectl", "apply", "--filename", "-", text="---\n".join(parts))


def configure_manager(link: str = 'bandwidth = "20mbit"') -> None:
    Path("manager.toml").write_text(f'[[interface]]\nname = "eth0"\n{link}\n')
    if manager.process:
        manager.send(signal.SIGHUP)


def reservations() -> list[Object]:
    held: list[Object] = json.loads(run("qos", "status", "--json"))["reservations"]
    return held


def rates() -> list[tuple[str, int]]:
    """The name and the rate of each reservation that is in force, in order."""
    return sorted((one["name"], one["rate_bps"]) for one in reservations())


def slices() -> list[Object]:
    return api.items(f"{api.SLICES}?fieldSelector=spec.nodeName=node1")


def capacity() -> dict[str, int]:
    """What the node publishes. It is empty without a slice."""
    devices = [device for one in slices() for device in one["spec"]["devices"]]
    assert len(devices) <= 1, devices
    amounts = devices[0]["capacity"] if devices else {}
    return {name: api.bps(amount["value"]) for name, amount in amounts.items()}


def use_local_agent() -> None:
    """Has the agent run as a plain process, with the administrator's KUBECONFIG."""
    if api.items(AGENT_PODS):
        api.delete("/apis/apps/v1/namespaces/qos-system/daemonsets/qos-kube")
        wait_for("the deployed agent to end", lambda: not api.items(AGENT_PODS))
    if agent.process is None:
        agent.start()
        agent.wait_for_log("registered with the kubelet")
    wait_for("the slice", capacity)


def use_deployed_agent() -> None:
    """Has the agent run from the manifest, and waits until it has published by its own rights."""
    if api.items(AGENT_PODS):
        return
    agent.stop(signal.SIGTERM)
    api.delete(f"{api.SLICES}?fieldSelector=spec.nodeName=node1")
    run("kubectl", "apply", "--filename", str(MANIFEST))
    wait_for("the slice", capacity)


def agent_requests() -> list[Object]:
    """All that deployed agents have asked of the API server. A watch is in it at its start."""
    # The last line may be unfinished.
    lines = (LOGS / "audit").read_text().split("\n")[:-1]
    records = [json.loads(line) for line in lines]
    return [
        one for one in records if (one["verb"] == "watch") == (one["stage"] == "ResponseStarted")
    ]
