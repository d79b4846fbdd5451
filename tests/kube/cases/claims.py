"""What claims can ask for, and what they are refused."""

import api
import cluster
import pods
from pods import claim, claim_spec
from programs import Daemon, wait_for
from traffic import PEER


def what_is_published_is_admitted() -> None:
    cluster.use_local_agent()
    whole = cluster.capacity()["egress"]
    outside = Daemon("outside", f"qos reserve --proto udp --to {PEER}:9 --rate 4M")
    outside.start()
    wait_for("4M less", lambda: cluster.capacity() == {"egress": whole - 4_000_000})

    room = whole - 4_000_000
    pods.create("too-large", [claim("too-large", claim_spec({"egress": room + 1}))])
    pods.wait_until_unschedulable("too-large")
    pods.delete("too-large")
    pods.create("fits", [claim("fits", claim_spec({"egress": room}))])
    pods.wait_until_running("fits")
    assert ("default/fits", room) in cluster.rates()
    assert cluster.capacity() == {"egress": room}
    # Nothing worth having was held back.
    one_more = Daemon("outside", f"qos reserve --proto udp --to {PEER}:10 --rate 10k")
    one_more.start()
    assert one_more.process and one_more.process.wait(60) == 3
    outside.stop()
    wait_for("the whole link", lambda: cluster.capacity() == {"egress": whole})

    cluster.configure_manager('bandwidth = "10mbit"')
    wait_for("half", lambda: 0 < cluster.capacity()["egress"] < whole * 0.51)
    pods.wait_for_condition("fits", "Ready", "False/Suspended")
    pods.wait_for_event("fits", "BandwidthSuspended")
    cluster.configure_manager()
    pods.wait_for_condition("fits", "Ready", "True/Reserved")


def parameters_and_health() -> None:
    cluster.use_local_agent()
    cluster.configure_manager('bandwidth = "20mbit"\ndownload = "20mbit"')
    wait_for("ingress", lambda: "ingress" in cluster.capacity())

    voice = {"delay": "50ms", "burst": "3kB", "ports": ["5004/udp"], "priority": 3}
    several = [
        claim("voice", claim_spec({"egress": "200k"}, voice, "bandwidth-guaranteed")),
        claim("both", claim_spec({"egress": "1M", "ingress": "3M"})),
        claim("more", claim_spec({"egress": "2M"})),
    ]
    # The init container never ends, and the reservations are there for it.
    pods.create("several", several, initContainers=[pods.container("init", "sleep 86400")])
    sink = Daemon("sink", "ip netns exec peer iperf3 --server --port 5004")
    sink.start()
    greedy = claim("greedy", claim_spec({"egress": "500k"}, device_class="bandwidth-guaranteed"))
    pods.create("greedy", [greedy], f"iperf3 -c {PEER} -p 5004 -u -b 2M -t 3000 -i 0")

    source = Daemon("source", "ip netns exec peer iperf3 --server --port 5005")
    source.start()
    fetcher = claim("fetcher", claim_spec({"ingress": "2M"}))
    pods.create("fetcher", [fetcher], f"iperf3 -c {PEER} -p 5005 -R -b 1M -l 1k -t 3000 -i 0")

    pods.wait_for_event("several", "Started", "init")
    held = [one for one in cluster.reservations() if one["name"] == "default/several"]
    kinds = sorted((one["direction"], one["service"], one["rate_bps"]) for one in held)
    assert kinds == [
        ("in", "controlled-load", 3_000_000),
        ("out", "controlled-load", 3_000_000),
        ("out", "guaranteed", 200_000),
    ], kinds
    [call] = [one for one in held if one["service"] == "guaranteed"]
    assert (call["priority"], call["burst_bytes"], len(call["flows"])) == (3, 3000, 2), call
    assert 0 < call["delay_bound_us"] <= 50_000, call

    pods.wait_for_condition("voice", "Healthy", "True/Idle")
    pods.wait_for_condition("greedy", "Healthy", "False/Overrun")
    pods.wait_for_event("greedy", "BandwidthOverrun", "overrun: ")
    # Only packets that the reservation has counted make it so.
    pods.wait_for_condition("fetcher", "Healthy", "True/Kept")
    sink.stop()
    source.stop()
    pods.remove_all()
    cluster.configure_manager()
    wait_for("no ingress", lambda: list(cluster.capacity()) == ["egress"])


def one_claim_for_several_pods() -> None:
    cluster.use_local_agent()
    shared = claim("shared", claim_spec({"egress": "12M"}))
    pods.create("a", [shared])
    pods.wait_until_running("a")
    pods.create("b", [shared])
    pods.wait_until_running("b")
    halves = [("default/a", 6_000_000), ("default/b", 6_000_000)]
    wait_for("equal parts", lambda: cluster.rates() == halves)
    pods.wait_for_event("a", "BandwidthReserved", "equal parts for 2 pods")
    pods.delete("a")
    wait_for("the whole", lambda: cluster.rates() == [("default/b", 12_000_000)])
    pods.delete("b")
    wait_for("an empty status", lambda: not api.get(f"{api.CLAIMS}/shared")["status"])


def refusals_name_their_cause() -> None:
    cluster.use_local_agent()
    one = {"egress": "1M"}
    pods.create("typo", [claim("typo", claim_spec(one, {"dealy": "20ms"}))])
    pods.create("nothing", [claim("nothing", claim_spec({}))])
    pods.create("hasty", [claim("hasty", claim_spec(one, {"delay": "1us"}))])
    pods.create("host", [claim("host", claim_spec(one))], hostNetwork=True)
    pods.wait_for_event("typo", "FailedPrepareDynamicResources", "no parameter `dealy`")
    pods.wait_for_event("nothing", "FailedPrepareDynamicResources", "asks for no bandwidth")
    pods.wait_for_event("hasty", "Failed", "delay")
    pods.wait_for_event("hasty", "BandwidthRefused", "delay")
    pods.wait_for_condition("hasty", "Ready", "False/Refused")
    # This kubelet gives pods no cgroups.
    pods.wait_for_event("host", "Failed", "cgroupsPerQOS")
    assert {pod["status"]["phase"] for pod in api.items(api.PODS)} == {"Pending"}
    assert not cluster.reservations()


def a_count_is_refused_before_it_reaches_the_scheduler() -> None:
    def is_refused(path: str, spec: api.Object) -> bool:
        try:
            api.create(f"{path}?dryRun=All", {"metadata": {"name": "two"}, "spec": spec})
        except OSError as error:
            assert "count above 1" in str(error), error
            return True
        return False

    cluster.apply_parts("name: qos-kube-claims")
    spec = claim_spec({"egress": "1M"})
    [request] = spec["devices"]["requests"]
    request["exactly"]["count"] = 2
    wait_for("the policy", lambda: is_refused(api.CLAIMS, spec))
    assert is_refused(api.TEMPLATES, {"spec": spec})
    alternatives = [{"name": "link", "firstAvailable": [request["exactly"] | {"name": "first"}]}]
    assert is_refused(api.CLAIMS, {"devices": {"requests": alternatives}})
    request["exactly"]["deviceClassName"] = "gpu"
    assert not is_refused(api.CLAIMS, spec)
    assert not is_refused(api.TEMPLATES, {"spec": {}})


def a_pod_that_completes_makes_room() -> None:
    cluster.use_local_agent()
    twelve = pods.template("twelve", claim_spec({"egress": "12M"}))
    pods.create("job", [twelve], "sleep 1", restartPolicy="Never")
    wait_for("its node", lambda: "nodeName" in pods.get("job")["spec"])
    pods.create("next", [twelve])
    pods.wait_until_running("next")
    assert pods.phase("job") == "Succeeded"
    assert cluster.rates() == [("default/next", 12_000_000)]
