"""`qos doctor` sees what fails only under the units."""

from guest.commands import defer, logged_in, run, write
from guest.daemons import CONFIGS, interface, start_manager, unit_property
from guest.network import peer


def finding(report: str, subject: str) -> str:
    found = [line for line in report.splitlines() if f" {subject}: " in line]
    assert found, f"nothing on {subject}:\n{report}"
    return found[0]


def test_a_sound_install_has_no_fault_and_is_left_as_it_was() -> None:
    peer()
    start_manager(interface("wan"))
    machine = "tc qdisc show; ls /run /run/qos /run/systemd/system; systemctl --failed"
    before = run(machine)
    pid = unit_property("qos-manager", "MainPID")

    report = run("qos doctor")

    for subject in ["kernel engine", "user engine", "downloads", "RSVP sockets"]:
        assert "works, also under" in finding(report, subject), report
    for subject in ["Linux", "nftables", "fq_codel", *CONFIGS.values()]:
        assert finding(report, subject).startswith("ok"), report
    assert run(machine) == before
    assert unit_property("qos-manager", "MainPID") == pid
    assert "with sudo" in finding(run(logged_in("alice", "qos doctor")), "privileges")


def test_faults_that_root_does_not_have() -> None:
    peer()
    start_manager(interface("wan"))
    defer(lambda: run("systemctl daemon-reload"))
    write(
        "/etc/systemd/system/qos-manager.service.d/devices.conf", "[Service]\nPrivateDevices=yes\n"
    )
    run("systemctl daemon-reload")
    defer(lambda: run(f"chmod 644 {CONFIGS['rsvpd']}"))
    run(f"chmod 600 {CONFIGS['rsvpd']}")

    report = run("qos doctor", status=1)

    assert finding(report, "kernel engine").startswith("ok"), report
    user_engine = finding(report, "user engine")
    assert user_engine.startswith("FAULT") and "/dev/net/tun" in user_engine, report
    config = finding(report, CONFIGS["rsvpd"])
    assert config.startswith("FAULT") and "Permission denied" in config, report
