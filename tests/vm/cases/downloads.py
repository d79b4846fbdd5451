"""Downloads, exemptions, limits and background under the packaged unit."""

from guest.commands import defer, run, wait_for
from guest.daemons import LINK_BPS, interface, reservation_counters, reserve, start_manager
from guest.devices import add_wifi, add_wireguard
from guest.network import FAR, GUEST, NEAR, add_host, peer, wire
from guest.traffic import (
    FLOOD_PORT,
    RESERVED_PORT,
    STREAM_PACKETS,
    STREAM_SPEC,
    Flood,
    Sink,
    assert_protected,
    open_sender,
    send_streams,
)

DOWNLOAD = f'download = "{LINK_BPS}bit"\n'
INCOMING = f"--incoming --proto udp {STREAM_SPEC}"


def test_an_incoming_stream_passes_a_flood_on_wireguard(engine: str) -> None:
    sender = add_wireguard()
    sender.run(f"ping -c 1 -w 60 {NEAR}")
    start_manager(interface("tunnel", engine) + DOWNLOAD)
    reserve(f"{INCOMING} --to :{RESERVED_PORT}")
    assert_protected(GUEST, NEAR, sender)


def test_a_container_behind_nat_is_known(engine: str) -> None:
    server = peer()
    container = add_host("container")
    wire("lan", container)
    GUEST.add_address("lan", "10.0.2.1")
    container.add_address("lan", "10.0.2.2")
    container.run("ip route add default via 10.0.2.1")
    GUEST.set_sysctl("net.ipv4.ip_forward", 1)
    run(
        "nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; };"
        " add rule ip nat out oifname wan masquerade'"
    )
    defer(lambda: run("nft delete table ip nat"))
    container.run(f"ping -c 1 -w 60 {FAR}")
    start_manager(interface("wan", engine) + DOWNLOAD)
    reserve(f"{INCOMING} --netns container")

    client = container.udp_socket()
    listener = server.udp_socket()
    listener.bind((FAR, RESERVED_PORT))
    client.sendto(b"hello", (FAR, RESERVED_PORT))
    _, translated = listener.recvfrom(16)
    assert translated[0] == NEAR, translated
    for _ in range(10):
        listener.sendto(b"answer", translated)
    wait_for("all the answers", lambda: reservation_counters()["sent_packets"] == 10)
    assert "_flows" in run("nft list ruleset")

    run("systemctl kill --signal KILL qos-manager")
    container.run(f"ping -c 1 -w 10 {FAR}")


def test_a_units_downloads_are_limited() -> None:
    server = peer()
    listener = server.udp_socket()
    listener.bind((FAR, RESERVED_PORT))
    limit = '[[reservation]]\nname = "a"\nunit = "app"\nincoming = true\nlimit = "100k"\n'
    start_manager(interface("wan") + DOWNLOAD + limit)
    defer(lambda: run("systemctl stop app", status=None))
    client = f"exec 3<>/dev/udp/{FAR}/{RESERVED_PORT}; while sleep 1; do echo >&3; done"
    run(f"systemd-run --unit app --collect bash -c '{client}'")
    # By its second datagram the manager has long found the unit.
    listener.recvfrom(16)
    _, address = listener.recvfrom(16)
    for _ in range(100):
        listener.sendto(bytes(1200), address)

    def accounted() -> int:
        counters = reservation_counters()
        return int(counters["sent_packets"] + counters["dropped_packets"])

    wait_for("all to be sent or dropped", lambda: accounted() == 100)
    assert reservation_counters()["dropped_packets"] > 0


def test_the_lan_is_exempt_on_wifi(engine: str) -> None:
    neighbour = add_wifi()
    GUEST.add_address("wlan0", NEAR)
    neighbour.add_address("wlan1", FAR)
    run(f"ping -c 1 -w 60 {FAR}")
    start_manager(interface("wlan0", engine) + 'exempt = ["on-link"]\n')
    reserve("--proto udp --to :7000 --limit 8kbit")
    sink = Sink(neighbour, 7000)
    sender = open_sender(GUEST, FAR)
    for _ in range(30):
        sender.sendto(bytes(1200), (FAR, 7000))
    sink.wait_for(30)
    assert reservation_counters()["sent_packets"] == 0


def test_best_effort_passes_a_flood_in_the_background() -> None:
    receiver = peer()
    run(f"ping -c 1 -w 60 {FAR}")
    start_manager(interface("wan"))
    reserve(f"--proto udp --to :{FLOOD_PORT} --service background")
    ordinary = Sink(receiver, RESERVED_PORT)
    Flood(receiver)
    send_streams(GUEST, FAR, RESERVED_PORT)
    ordinary.wait_for(STREAM_PACKETS)
    assert reservation_counters()["dropped_packets"] > 0
