"""Choosing the cluster from --listen, --hosts and --launch-with."""

import ipaddress
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from fairmesh.algorithms import warn_unused
from fairmesh.errors import InputError, quote, require_count
from fairmesh.planning.limits import core_count
from fairmesh.reading.documents import require_positive
from fairmesh.remote.hosts import HOSTS_MAX, Host, HostSource, read_hosts
from fairmesh.remote.ranks import Ranks
from fairmesh.remote.ssh import Ssh
from fairmesh_runtime.transport.network import LOOPBACK, Address, is_ours

WAIT_SECONDS = 30


@dataclass(frozen=True)
class Cluster:
    """Where agents run, and how the launcher gets there."""

    listen: Address = LOOPBACK
    hosts: Sequence[Host] = ()
    engine: Ssh | Ranks | None = None  # What starts the site managers. None on this machine.

    @property
    def cores(self) -> int:
        return max(sum(host.slots or 1 for host in self.hosts), core_count())

    @property
    def by_rank(self) -> bool:
        return isinstance(self.engine, Ranks)


def choose_cluster(
    listen: str,
    hosts: HostSource | None,
    launch_with: str | Sequence[str] | None,
    workers: int | None,
    wait: float | None,
) -> Cluster:
    address = _parse_listen(listen)
    if wait is not None:
        require_positive("the wait", wait)
    if hosts is not None and launch_with is not None:
        raise InputError("--hosts and --launch-with both say where to run. Keep one.")
    if hosts is not None:
        return Cluster(address, read_hosts(hosts), Ssh(wait or WAIT_SECONDS))
    if launch_with is None:
        warn_unused("a run on this machine", wait=wait)
        return Cluster(address)
    ranks = Ranks(launch_with, wait or WAIT_SECONDS)
    count = ranks.rank_count() if workers is None else workers
    require_count("the number of workers", count, 1, HOSTS_MAX)
    return Cluster(address, [Host(f"rank {rank}") for rank in range(count)], ranks)


def _parse_listen(text: str) -> Address:
    """HOST, HOST:PORT or [HOST]:PORT, where the host is an address or a name of this machine."""
    host, colon, port = text.rpartition(":")
    if not colon or (":" in host and not host.endswith("]")):
        host, port = text, "0"
    host = host.strip("[]")
    try:
        entries = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        found, number = [ipaddress.ip_address(entry[4][0]) for entry in entries], int(port)
    except (ValueError, OSError):
        raise InputError(
            f"cannot listen on {quote(text)}. Give an address of this machine, "
            "with :PORT if you wish."
        ) from None
    require_count("the port", number, 0, 65535)
    ours = [ip for ip in found if not ip.is_unspecified and is_ours(str(ip))]
    if not ours:
        raise InputError(
            f"cannot listen on {quote(text)}: agents call this address, so it must be one that "
            "this machine has. `ip address` lists them."
        )
    # A name may have several addresses. Take one that other machines can reach, if any.
    best = min(ours, key=lambda ip: (ip.is_loopback or ip.is_link_local, ip.version))
    return Address(str(best), number)
