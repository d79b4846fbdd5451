"""The packaged units, and what `qos status` says of them."""

import json
from pathlib import Path
from typing import Any

from guest.commands import Process, defer, run, wait_for, write
from guest.network import GUEST, Host

# Slow, so that an emulated processor can flood it.
LINK_BPS = 1_000_000

CONFIGS = {"qos-manager": "/etc/qos/manager.toml", "rsvpd": "/etc/qos/rsvpd.toml"}
USERS_MAY_RESERVE = '[access]\ngroups = ["users"]\n'


def interface(name: str, engine: str = "kernel", bps: int = LINK_BPS) -> str:
    """The manager's config for one interface."""
    return f'[[interface]]\nname = "{name}"\nbandwidth = "{bps}bit"\nengine = "{engine}"\n'


def start_unit(unit: str, config: str) -> None:
    write(CONFIGS[unit], config)
    defer(lambda: stop_unit(unit))
    run(f"systemctl start {unit}")


def stop_unit(unit: str) -> None:
    # Resetting also clears the count of starts, which systemd limits.
    run(f"systemctl stop {unit}; systemctl reset-failed")


def unit_property(unit: str, name: str) -> str:
    return run(f"systemctl show --value --property {name} {unit}").strip()


def start_manager(config: str) -> None:
    """Starts the unit, and checks that it has every interface in service."""
    start_unit("qos-manager", config)
    for one in status()["interfaces"]:
        assert one["suspended"] is None, one["suspended"]


def start_rsvpd(*interfaces: str) -> None:
    """Starts the unit on these interfaces."""
    start_unit("rsvpd", f"interfaces = {json.dumps(interfaces)}\n{USERS_MAY_RESERVE}")


def start_rsvpd_in(host: Host, config: str = "") -> Process:
    """Starts rsvpd in another host, where there is no systemd."""
    path = f"/run/rsvpd-{host.namespace}.toml"
    write(path, config)
    daemon = host.start(f"rsvpd --config {path}")
    directory = Path(f"/run/qos-{host.namespace}")
    wait_for("rsvpd to listen", lambda: list(directory.glob("rsvp*.sock")))
    return daemon


def reserve(arguments: str, host: Host = GUEST) -> Process:
    """Holds a reservation, from the time that it is in force."""
    holder = host.start(f"qos reserve {arguments}")
    holder.wait_to_say("reserved ")
    return holder


def status(host: Host = GUEST) -> Any:
    return json.loads(host.run("qos status --json"))


def reservation_counters() -> Any:
    """The counters of the guest's only reservation."""
    (reservation,) = status()["reservations"]
    return reservation["counters"]


def queue_counters() -> dict[str, Any]:
    """The counters of each queue of the guest's only managed interface, by name."""
    (managed,) = status()["interfaces"]
    return {queue["name"]: queue["counters"] for queue in managed["queues"]}
