"""Links to a peer that are not Ethernet."""

from pathlib import Path

from guest.commands import defer, run, wait_for, write
from guest.network import FAR, GUEST, NEAR, Host, add_host, wire

# The addresses of the link that a tunnel runs over.
OUTER_NEAR = "10.0.9.1"
OUTER_FAR = "10.0.9.2"
WIREGUARD_PORT = 51820


def add_wireguard() -> Host:
    """`tunnel`, over `wan`."""
    receiver = add_host("peer")
    wire("wan", receiver)
    GUEST.add_address("wan", OUTER_NEAR)
    receiver.add_address("wan", OUTER_FAR)
    public_keys = {}
    for host, address in [(GUEST, NEAR), (receiver, FAR)]:
        key = f"/run/{address}.key"
        write(key, run("wg genkey"))
        public_keys[host] = run(f"wg pubkey <{key}").strip()
        host.add_link("tunnel", "type wireguard")
        host.run(f"wg set tunnel listen-port {WIREGUARD_PORT} private-key {key}")
        host.add_address("tunnel", address)
    for host, other, outer in [(GUEST, receiver, OUTER_FAR), (receiver, GUEST, OUTER_NEAR)]:
        endpoint = f"endpoint {outer}:{WIREGUARD_PORT}"
        host.run(f"wg set tunnel peer {public_keys[other]} {endpoint} allowed-ips {NEAR}/24")
    return receiver


def add_wifi() -> Host:
    """`wlan0`, with a peer whose own is `wlan1`."""
    receiver = add_host("peer")
    run("modprobe mac80211_hwsim radios=2")
    defer(lambda: run("modprobe --remove mac80211_hwsim"))
    radio = Path("/sys/class/net/wlan1/phy80211/name")
    wait_for("the radios", radio.exists)
    run(f"iw phy {radio.read_text().strip()} set netns name peer")
    for host, name in ((GUEST, "wlan0"), (receiver, "wlan1")):
        join = f"iw {name} ibss join qos 2412 fixed-freq 02:00:00:00:00:07"
        host.run(f"iw {name} set type ibss", f"ip link set {name} up", join)
    return receiver
