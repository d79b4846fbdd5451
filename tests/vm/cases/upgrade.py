"""An upgrade from the released package.

released/ holds that package's maintainer scripts, units and config files, unchanged. They are all
that dpkg and systemd see of it, so today's programs stand in for its own.
"""

from pathlib import Path

from guest.commands import defer, run, write
from guest.daemons import CONFIGS, interface, status, stop_unit, unit_property
from guest.network import peer

TODAYS_PACKAGE = "/job/qos.deb"
RELEASED_PACKAGE = "/tmp/released.deb"
INSTALLED = "install ok installed"


def install_afresh(package: str) -> None:
    run(f"dpkg --purge qos; dpkg --install {package}")


def install_release() -> None:
    if not Path(RELEASED_PACKAGE).exists():
        run(f"""
            cp -r released /tmp/released
            chmod -R go-w /tmp/released
            install -D -t /tmp/released/usr/bin /usr/bin/qos /usr/bin/qos-manager /usr/bin/rsvpd
            dpkg-deb -Z none --build /tmp/released {RELEASED_PACKAGE}
        """)
    defer(restore_todays_package)
    install_afresh(RELEASED_PACKAGE)


def restore_todays_package() -> None:
    run("systemctl disable qos-manager rsvpd")
    stop_unit("qos-manager rsvpd")
    # Unpacking is slow under emulation, and a test that got as far as the upgrade has done it.
    wanted = run(f"dpkg-deb --field {TODAYS_PACKAGE} Version").strip()
    if run("dpkg-query --show --showformat '${Version} ${Status}' qos") != f"{wanted} {INSTALLED}":
        install_afresh(TODAYS_PACKAGE)


def upgrade() -> None:
    # With no terminal and no --force-confold, this fails if dpkg has to ask about a config file.
    run(f"dpkg --install {TODAYS_PACKAGE}")


def test_the_config_stays_and_running_daemons_restart() -> None:
    peer()
    install_release()
    configs = {"qos-manager": interface("wan"), "rsvpd": 'interfaces = ["wan"]\n'}
    for unit, text in configs.items():
        write(CONFIGS[unit], text)
    run("systemctl enable qos-manager; systemctl start qos-manager rsvpd")
    old_pids = {unit: unit_property(unit, "MainPID") for unit in configs}

    upgrade()

    for unit, text in configs.items():
        assert Path(CONFIGS[unit]).read_text() == text
        assert unit_property(unit, "ActiveState") == "active", unit
        assert unit_property(unit, "NeedDaemonReload") == "no", unit
        pid = unit_property(unit, "MainPID")
        assert pid != old_pids[unit], unit
        # The link of a program that has been replaced ends in "(deleted)".
        assert Path(f"/proc/{pid}/exe").readlink() == Path(f"/usr/bin/{unit}")
    assert unit_property("qos-manager", "UnitFileState") == "enabled"
    assert unit_property("rsvpd", "UnitFileState") == "disabled"
    (managed,) = status()["interfaces"]
    assert (managed["name"], managed["suspended"]) == ("wan", None)


def test_stopped_daemons_stay_stopped() -> None:
    install_release()
    run("systemctl enable qos-manager")

    upgrade()

    for unit in CONFIGS:
        assert unit_property(unit, "ActiveState") == "inactive", unit
