"""Sends a million bytes over TCP: sender.py ADDR PORT blocking|asyncio|multiprocessing"""

import asyncio
import multiprocessing
import socket
import sys

ADDRESS = (sys.argv[1], int(sys.argv[2]))
DATA = (bytes(range(251)) * 4000)[:1_000_000]


def blocking(size):
    with socket.create_connection(ADDRESS) as connection:
        connection.sendall(DATA[:size])


async def with_asyncio():
    _, writer = await asyncio.open_connection(*ADDRESS)
    writer.write(DATA)
    writer.close()
    await writer.wait_closed()


if __name__ == "__main__":
    if sys.argv[3] == "blocking":
        blocking(len(DATA))
    elif sys.argv[3] == "asyncio":
        asyncio.run(with_asyncio())
    else:
        with multiprocessing.Pool(4) as pool:
            pool.map(blocking, [len(DATA) // 4] * 4, chunksize=1)
