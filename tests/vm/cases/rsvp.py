"""Under the packaged units, an RSVP reservation carries a stream through a flooded link."""

from guest.daemons import interface, reserve, start_manager, start_rsvpd, start_rsvpd_in
from guest.network import FAR, peer
from guest.traffic import RESERVED_PORT, STREAM_SPEC, assert_protected


def test_a_stream_is_protected(engine: str) -> None:
    receiver = peer()
    start_manager(interface("wan", engine))
    start_rsvpd("wan")
    start_rsvpd_in(receiver)
    receiver.start(f"qos accept --proto udp --port {RESERVED_PORT}")
    reserve(f"--rsvp --proto udp --to {FAR}:{RESERVED_PORT} {STREAM_SPEC}")
    assert_protected(receiver)
