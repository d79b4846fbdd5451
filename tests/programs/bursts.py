"""bursts.py TRIGGER ADDRESS PORT...: sends 10 datagrams to each port, from each of two sockets.

One is open from the start. The other is a child's, which is made once the file TRIGGER exists.
It then stays until that file has gone, or for a minute.
"""

import os
import signal
import socket
import sys
import time

trigger, address, *ports = sys.argv[1:]
family = socket.AF_INET6 if ":" in address else socket.AF_INET


def send(source: socket.socket) -> None:
    for port in ports * 10:
        source.sendto(bytes(100), (address, int(port)))


signal.alarm(60)
early = socket.socket(family, socket.SOCK_DGRAM)
print("open", flush=True)
while not os.path.exists(trigger):
    time.sleep(0.02)
send(early)
if os.fork() == 0:
    send(socket.socket(family, socket.SOCK_DGRAM))
    os._exit(0)
os.wait()
print("sent", flush=True)
while os.path.exists(trigger):
    time.sleep(0.02)
