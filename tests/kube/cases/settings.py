"""With something missing, the agent names the setting and offers nothing."""

import signal

import cluster
from cluster import agent, apiserver
from programs import wait_for


def without_nri_or_the_gate() -> None:
    cluster.use_local_agent()
    agent.stop(signal.SIGTERM)
    agent.start("--nri-socket", "/run/no-nri.sock")
    agent.wait_for_log('`disable = false` under [plugins."io.containerd.nri.v1.nri"]')
    wait_for("the slice to be withdrawn", lambda: not cluster.slices())
    agent.stop(signal.SIGTERM)

    apiserver.stop()
    apiserver.start()
    cluster.wait_for_apiserver()
    agent.start()
    agent.wait_for_log("--feature-gates=DRAConsumableCapacity=true")
    assert not cluster.slices()
    apiserver.stop()
    apiserver.start(cluster.GATE)
    cluster.wait_for_apiserver()
    wait_for("the slice", cluster.capacity)
