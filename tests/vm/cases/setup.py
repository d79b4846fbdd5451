"""`qos setup` on a fresh install, with the real units."""

from pathlib import Path

from guest.commands import defer, run, write
from guest.daemons import CONFIGS, LINK_BPS, reserve, status, stop_unit
from guest.network import FAR, peer
from guest.traffic import assert_protected

CONFIG = Path(CONFIGS["qos-manager"])


def shown(output: str, heading: str) -> str:
    """The commands in the paragraph that starts with `heading`, for root to run."""
    (paragraph,) = (one for one in output.split("\n\n") if one.startswith(heading))
    return "\n".join(line.strip().removeprefix("sudo ") for line in paragraph.splitlines()[1:])


def set_up(flags: str) -> str:
    """Runs `qos setup`, whose work is undone when the test ends."""
    write(str(CONFIG), CONFIG.read_text())
    defer(lambda: run(f"systemctl disable qos-manager; rm -f {CONFIG}.old*"))
    defer(lambda: stop_unit("qos-manager"))
    return run(f"umask 077; qos setup {flags}")


def test_setup_and_one_more_command_protect_a_call_and_can_be_undone() -> None:
    receiver = peer()
    # The route goes with its interface.
    run(f"ip route add default via {FAR}")
    packaged = CONFIG.read_text()

    output = set_up(f"--bandwidth {LINK_BPS}bit --download 10mbit")

    (managed,) = status()["interfaces"]
    assert managed["name"] == "wan", managed
    assert managed["bandwidth_bps"] == LINK_BPS * 95 // 100, managed
    assert managed["download"]["bandwidth_bps"] == 9_000_000, managed
    run("systemctl is-enabled qos-manager")
    holder = reserve(shown(output, "Try").removeprefix("qos reserve "))
    assert_protected(receiver)

    holder.stop()
    run(shown(output, "To undo"))
    assert CONFIG.read_text() == packaged
    run("systemctl is-enabled qos-manager", status=1)
    run("systemctl is-active qos-manager", status=3)


def test_a_second_setup_asks_first_and_then_reloads() -> None:
    peer()
    set_up("--interface wan --bandwidth 2mbit")
    again = "qos setup --interface wan --bandwidth 4mbit --exact"

    assert "--force" in run(again, status=1)
    run(f"{again} --force")

    assert status()["interfaces"][0]["bandwidth_bps"] == 4_000_000
