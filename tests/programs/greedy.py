"""Sends numbered datagrams of 1000 bytes to HOST PORT until SIGTERM, and prints how many."""

import signal
import socket
import struct
import sys
from types import FrameType

stopped = False


def stop(_number: int, _frame: FrameType | None) -> None:
    global stopped
    stopped = True


signal.signal(signal.SIGTERM, stop)
sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sender.connect((sys.argv[1], int(sys.argv[2])))
print("sending", flush=True)
sent = 0
while not stopped:
    sender.send(struct.pack("!Q964x", sent))
    sent += 1
print(sent)
