"""Ports that stay free between the choice and the use, while other tests run."""

import atexit
import socket
from contextlib import suppress
from itertools import islice
from pathlib import Path

FIRST = 20_000


def free_ports(count):
    """The kernel hands out none of these, and no other test process takes them while ours lives."""
    low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    candidates = (port for port in range(FIRST, 2**16) if not low <= port <= high)
    ports = list(islice(filter(_claim, candidates), count))
    assert len(ports) == count, "too few ports lie outside net.ipv4.ip_local_port_range"
    return ports


def _claim(port):
    """An abstract socket's name has one holder at a time, so it serves as a lock."""
    lock = socket.socket(socket.AF_UNIX)
    with suppress(OSError):
        lock.bind(f"\0fairmesh-test-port-{port}")
        socket.create_server(("127.0.0.1", port)).close()
        atexit.register(lock.close)
        return True
    lock.close()
    return False
