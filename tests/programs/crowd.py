"""crowd.py UID FIRST_PORT PORTS COPIES: holds COPIES UDP sockets on each of PORTS ports."""

import os
import resource
import signal
import socket
import sys

uid, first, ports, copies = map(int, sys.argv[1:])
_, limit = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
os.setuid(uid)
wanted = [port for port in range(first, first + ports) for _ in range(copies)]
# One process may not be allowed so many descriptors, so each hands the rest to a child.
share = limit - 16
held: list[socket.socket] = []
while wanted:
    for port in wanted[:share]:
        held.append(socket.socket(type=socket.SOCK_DGRAM))
        held[-1].setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held[-1].bind(("0.0.0.0", port))
    del wanted[:share]
    if wanted:
        if os.fork() != 0:
            signal.pause()
        held.clear()
print("bound", flush=True)
signal.pause()
