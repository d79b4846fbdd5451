#!/usr/bin/python3 -S
"""Stands in for a call: sends 200 packets of the lab's voice stream to $FAR_HOST, and then waits."""

import os
import socket
import struct
import time

sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for sequence in range(200):
    stamp = struct.pack("!QQ", sequence, time.time_ns())
    sender.sendto(stamp.ljust(172), (os.environ["FAR_HOST"], 5004))
    time.sleep(0.005)
print("hung up", flush=True)
time.sleep(60)
