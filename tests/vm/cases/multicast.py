"""RSVP through a router whose multicast routes are the kernel's, and in no config of ours."""

from guest.commands import Process, run, wait_for, write
from guest.daemons import interface, reserve, start_manager, start_rsvpd, start_rsvpd_in, status
from guest.network import GUEST, NEAR, add_host, peer, wire
from guest.traffic import RESERVED_PORT, STREAM_SPEC, assert_protected

GROUP = "239.1.1.1"
SOURCE = "10.0.2.2"
GATEWAY = "10.0.2.1"


def test_a_router_follows_the_kernels_route(engine: str) -> None:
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
    # Joining the group here also lets it reach the sinks.
    receiver.start(f"qos accept --proto udp --group {GROUP} --port {RESERVED_PORT}")
    reserve(f"--rsvp --proto udp --to {GROUP}:{RESERVED_PORT} {STREAM_SPEC}", sender)

    (session,) = status()["rsvp"]["sessions"]
    (path,) = session["paths"]
    assert (path["in_interface"], path["out_interfaces"]) == ("lan", ["wan"]), path
    assert_protected(receiver, GROUP, sender)
