"""Under the packaged unit, each discipline starts, and counts a stream in the right queue."""

from guest.daemons import interface, queue_counters, start_manager, status
from guest.network import FAR, GUEST, peer
from guest.traffic import RESERVED_PORT, STREAM_PACKETS, Sink, send_streams

FILTER = f'filter = [{{ class = "voice", proto = "udp", to-port = {RESERVED_PORT} }}]'


def count_a_stream(discipline: str, *settings: str) -> dict[str, int]:
    """Returns the packets that each queue has sent."""
    receiver = peer()
    table = "\n".join([f"[interface.discipline.{discipline}]", *settings])
    start_manager(interface("wan", "user") + table)
    assert status()["interfaces"][0]["discipline"] == discipline

    sink = Sink(receiver, RESERVED_PORT)
    send_streams(GUEST, FAR, RESERVED_PORT)
    sink.wait_for(STREAM_PACKETS)
    return {name: counters["sent_packets"] for name, counters in queue_counters().items()}


def assert_one_queue_has_the_stream(sent: dict[str, int]) -> None:
    # The kernel's own few packets, such as router solicitations, share that queue.
    assert max(sent.values()) >= STREAM_PACKETS, sent


def test_fifo() -> None:
    assert_one_queue_has_the_stream(count_a_stream("fifo"))


def test_csfq() -> None:
    assert_one_queue_has_the_stream(count_a_stream("csfq"))


def test_priq() -> None:
    classes = """class = [
        { name = "voice", priority = 1 },
        { name = "rest", priority = 0, default = true },
    ]"""
    sent = count_a_stream("priq", classes, FILTER)
    assert sent["voice"] == STREAM_PACKETS, sent


def test_cbq() -> None:
    classes = """class = [
        { name = "root", share = 100 },
        { name = "voice", parent = "root", share = 40 },
        { name = "rest", parent = "root", share = 50, default = true },
    ]"""
    sent = count_a_stream("cbq", classes, FILTER)
    assert sent["voice"] == STREAM_PACKETS, sent


def test_jobs() -> None:
    classes = """class = [
        { name = "voice", delay-ratio = 2 },
        { name = "rest", default = true },
    ]"""
    sent = count_a_stream("jobs", classes, FILTER)
    assert sent["voice"] == STREAM_PACKETS, sent
