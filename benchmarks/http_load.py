"""Latencies of a service's routes, with 200 readers beside 20 patches a second, and without them.

Usage: python benchmarks/http_load.py [--seconds N] [--sides N,N] [INSTANCE ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from random import Random
from urllib.parse import quote

import numpy as np
import trio
from harness import heading, row, torus
from repair import draw_changes

import fairmesh

PATCHES_PER_SECOND = 20
# Each asks once a second, but for the streams.
READERS = {"/agents/NAME": 140, "/result": 10, "/metrics": 10, "/events": 40}
STALLED = 50


class Client:
    """Bare HTTP/1.1, since a library would take more of the processors than the server does."""

    def __init__(self, stream):
        self._stream = stream

    async def send(self, method, path, body=b""):
        kind = "Content-Type: application/merge-patch+json"
        head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n{kind}\r\n"
        await self._stream.send_all(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)

    async def ask(self, *request):
        await self.send(*request)
        data = b""
        while b"\r\n\r\n" not in data:
            data += await self.receive()
        head, _, body = data.partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200"), data
        body, length = bytearray(body), int(head.partition(b"content-length: ")[2].split()[0])
        while len(body) < length:
            body += await self.receive()
        return body

    async def receive(self):
        data = await self._stream.receive_some(2**18)
        assert data, "the server closed the connection"
        return data


async def load(port, instance, seconds, readers, stalled):
    """The seconds that each request took from when it was due, so that a backlog counts."""
    times, rng = defaultdict(list), Random(0)
    patches = [each[-1] for each in draw_changes(instance, int(seconds * PATCHES_PER_SECOND))]

    async def connect():
        return Client(await trio.open_tcp_stream("127.0.0.1", port))

    async def repeat(name, interval, requests):
        client, first = await connect(), trio.current_time() + rng.random() * interval
        for number, request in enumerate(requests):
            await trio.sleep_until(due := first + number * interval)
            await client.ask(*request)
            times[name].append(trio.current_time() - due)

    async def listen():
        await (client := await connect()).send("GET", "/events")
        while True:
            await client.receive()

    async def stall():
        client = await connect()
        for _ in range(100):
            await client.send("GET", "/instance")
        await trio.sleep_forever()

    def reads(route):
        return (("GET", route.replace("NAME", quote(rng.choice(instance.agents)))) for _ in count())

    assert json.loads(await (await connect()).ask("GET", "/status?wait=300"))["settled"]
    async with trio.open_nursery() as nursery:
        for route, clients in readers.items():
            for _ in range(clients):
                job = (listen,) if route == "/events" else (repeat, route, 1, reads(route))
                nursery.start_soon(*job)
        for _ in range(stalled):
            nursery.start_soon(stall)
        await trio.sleep(2)
        times.clear()
        requests = (("PATCH", "/instance", json.dumps(patch).encode()) for patch in patches)
        await repeat("PATCH", 1 / PATCHES_PER_SECOND, requests)
        nursery.cancel_scope.cancel()
    started = time.monotonic()
    assert json.loads(await (await connect()).ask("GET", "/status?wait=300"))["settled"]
    return times, time.monotonic() - started


@contextmanager
def served(instance):
    with tempfile.TemporaryDirectory() as folder:
        instance.save(path := Path(folder, "instance.json"))
        flags = ["--http", "0", "--workers", "1", "--state", Path(folder, "state")]
        command = [sys.executable, "-m", "fairmesh", "serve", path, *flags]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **streams) as service:
            try:
                yield int(service.stderr.readline().strip("/\n").rpartition(":")[2])
            finally:
                service.terminate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--sides", default="32,100", help="of the tori")
    given = parser.parse_intermixed_args()
    instances = [(f"Torus of {int(n) ** 2:,}", torus(int(n))) for n in given.sides.split(",") if n]
    instances += [(path.stem, fairmesh.Instance.load(path)) for path in given.paths]
    routes = ["PATCH", *(route for route in READERS if route != "/events")]
    heading("Network", "Other clients", *(f"`{route}`" for route in routes), "Settled after")
    crowds = {"None": ({}, 0), "200 readers": (READERS, 0), f"{STALLED} stalled": ({}, STALLED)}
    for name, instance in instances:
        for crowd, clients in crowds.items():
            with served(instance) as port:
                times, settling = trio.run(load, port, instance, given.seconds, *clients)
            figures = (np.percentile(times[r], [50, 99]) * 1000 if times[r] else () for r in routes)
            cells = (", ".join(f"{each:,.0f}" for each in pair) for pair in figures)
            row(name, crowd, *cells, f"{settling:.1f} s")


if __name__ == "__main__":
    main()
