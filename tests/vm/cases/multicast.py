"""RSVP through a router whose multicast routes are the kernel's, and in no config of ours."""

import time

from guest.commands import Process, run, wait_for, write
from guest.daemons import interface, reserve, start_manager, start_rsvpd, start_rsvpd_in, status
from guest.network import GUEST, NEAR, Host, add_host, peer, wire
from guest.traffic import RESERVED_PORT, STREAM_SPEC, assert_protected

GROUP = "239.1.1.1"
SOURCE = "10.0.2.2"
GATEWAY = "10.0.2.1"


def signal_through_router(engine: str, router_is_member: bool) -> tuple[Host, Host]:
    """Reserves for the group, from a sender to a receiver, and returns those two."""
    receiver = peer()
    receiver.run(f"ip route add default via {NEAR}")
    sender = add_host("sender")
    wire("lan", sender)
    GUEST.add_address("lan", GATEWAY)
    sender.add_address("lan", SOURCE)
    sender.run(f"ip route add default via {GATEWAY}")
    GUEST.set_sysctl("net.ipv4.ip_forward", 1)

    write("/run/smcroute.conf", f"mroute from lan source {SOURCE} group {GROUP} to wan\n")
    Process("smcrouted -n -f /run/smcroute.conf")
    wait_for("the route", lambda: GROUP in run("ip mroute show"))

    start_manager(interface("wan", engine))
    start_rsvpd("lan", "wan")
    # The sender has no manager, so the router is the one hop that reserves.
    start_rsvpd_in(sender, 'unmanaged = "pass"\nrefresh = "2s"\n')
    start_rsvpd_in(receiver)
    if router_is_member:
        GUEST.start(f"qos accept --proto udp --group {GROUP} --interface lan --port 9")
        wait_for("the router to join", lambda: GROUP in run("ip maddress show dev lan"))
    # Joining the group here also lets it reach the sinks.
    receiver.start(f"qos accept --proto udp --group {GROUP} --port {RESERVED_PORT}")
    reserve(f"--rsvp --proto udp --to {GROUP}:{RESERVED_PORT} {STREAM_SPEC}", sender)
    return sender, receiver


def test_a_router_follows_the_kernels_route(engine: str) -> None:
    sender, receiver = signal_through_router(engine, router_is_member=False)
    (session,) = status()["rsvp"]["sessions"]
    (path,) = session["paths"]
    assert (path["in_interface"], path["out_interfaces"]) == ("lan", ["wan"]), path
    assert_protected(receiver, GROUP, sender)


def test_a_path_that_the_kernel_forwards_too_does_not_bypass_the_router(engine: str) -> None:
    """For a group that it has joined, the kernel forwards a Path as well as delivering it."""
    sender, receiver = signal_through_router(engine, router_is_member=True)
    wait_for("the router to reserve", lambda: status()["reservations"])
    # The sender's refreshes come every 1 to 3 s, and each brings the original again.
    for _ in range(8):
        time.sleep(1)
        (session,) = status(receiver)["rsvp"]["sessions"]
        (path,) = session["paths"]
        assert (path["previous_hop"], path["non_rsvp_hop"]) == (NEAR, False), path
    assert_protected(receiver, GROUP, sender)
