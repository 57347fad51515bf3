"""Bare Trio and msgpack: a task for each agent, and a TCP connection for each pair of neighbours.

Usage: on_trio.py AGENTS ROUNDS. Prints the CPU seconds that the rounds took.
"""

import sys
import time

import msgpack
import trio
from exchange import blend, neighbours


async def agent(value, streams, rounds):
    buffers = [bytearray() for _ in streams]
    for number in range(rounds):
        body = msgpack.packb([number, value])
        for stream in streams:
            await stream.send_all(len(body).to_bytes(4) + body)
        heard = []
        for stream, buffer in zip(streams, buffers, strict=True):
            while len(buffer) < (end := 4 + int.from_bytes(buffer[:4])):
                buffer += await stream.receive_some()
            heard.append(msgpack.unpackb(buffer[4:end])[1])
            del buffer[:end]
        value = blend(value, heard)


async def main(count, rounds):
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    streams = [[] for _ in range(count)]
    for one in range(count):
        for other in filter(one.__lt__, neighbours(one, count)):
            streams[one].append(await trio.open_tcp_stream(*listener.socket.getsockname()))
            streams[other].append(await listener.accept())
    started = time.process_time()
    async with trio.open_nursery() as nursery:
        for number, own in enumerate(streams):
            nursery.start_soon(agent, float(number), own, rounds)
    print(time.process_time() - started)


if __name__ == "__main__":
    trio.run(main, *map(int, sys.argv[1:]))
