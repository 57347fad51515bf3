"""What the runtime needs of a network, and TCP as one. TLS and the simulator bring others."""

import errno
import ipaddress
import socket
from typing import NamedTuple, Protocol

import trio

from fairmesh_runtime.transport.connection import Disconnected, Gone

OUT_OF_ROOM = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
BACKLOG = 2**16 - 1  # The kernel lowers it to its own limit.

Listener = trio.abc.Listener[trio.abc.Stream]


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


LOOPBACK = Address("127.0.0.1", 0)


class Network(Protocol):
    """A site is a host, a rank or a device. Where no one can prove theirs, it is always None."""

    async def listen(self, address: Address, port_count: int) -> tuple[Listener, Address]:
        """A listener on the first free one of so many ports, and the address to call it at."""

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        """Raises Disconnected if it is worth another try, and Gone if it is not."""

    async def identify(self, accepted: trio.abc.Stream) -> int | None:
        """The caller's site. Raises Disconnected if it has no right to call."""


class Tcp:
    """With `latecomers`, a peer that refuses a call may just not have started yet."""

    def __init__(self, latecomers: bool = False) -> None:
        self._latecomers = latecomers

    async def listen(self, address: Address, port_count: int) -> tuple[Listener, Address]:
        ports = range(address.port, address.port + port_count)
        for port in ports:
            try:
                server = _open_server(_pinned(address.host), port)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                listener = trio.SocketListener(trio.socket.from_stdlib_socket(server))
                return listener, Address(address.host, server.getsockname()[1])
        taken = f"ports {ports[0]} to {ports[-1]} are" if port_count > 1 else f"port {ports[0]} is"
        raise OSError(errno.EADDRINUSE, f"{taken} in use")

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        try:
            return await _open_stream(_pinned(address.host), address.port)
        except (socket.gaierror, UnicodeError):
            raise Disconnected("its name has no address") from None
        except OSError as error:
            # One for each address of the name.
            attempts = getattr(error.__cause__, "exceptions", [error])
        for attempt in attempts:
            if attempt.errno in OUT_OF_ROOM:
                raise attempt
        # Elsewhere a refusal may come from a firewall, and be lifted again.
        final = is_loopback(address.host) and not self._latecomers
        if final and attempts[0].errno == errno.ECONNREFUSED:
            raise Gone("its process has ended")
        causes = {str(attempt.strerror).rpartition(": ")[2].lower() for attempt in attempts}
        raise Disconnected(", or ".join(sorted(causes)))

    async def identify(self, accepted: trio.abc.Stream) -> int | None:
        return None


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback if _is_numeric(host) else host == "localhost"


def is_ours(host: str) -> bool:
    """Whether this machine has that IP address."""
    try:
        with socket.socket(_family(host)) as trial:
            trial.bind((host, 0))
    except OSError:
        return False
    return True


def facing(address: Address) -> str:
    """Our own IP address on the route to another. No packet is sent."""
    with socket.socket(_family(address.host), socket.SOCK_DGRAM) as trial:
        trial.connect(address)
        return str(trial.getsockname()[0])


async def _open_stream(host: str, port: int) -> trio.SocketStream:
    if host != LOOPBACK.host:
        return await trio.open_tcp_stream(host, port)
    # There is no name to look up, and no race between addresses, which needs a task for each.
    caller = trio.socket.socket()
    try:
        await caller.connect((host, port))
        return trio.SocketStream(caller)
    except BaseException:
        caller.close()
        raise


def _open_server(advertised: str, port: int) -> socket.socket:
    """A name, or an address behind NAT, need not lead here from here. Then any interface may."""
    host, family, both = advertised, _family(advertised), False
    if not (_is_numeric(host) and is_ours(host)):
        both = socket.has_dualstack_ipv6()
        host, family = "", socket.AF_INET6 if both else family
    return socket.create_server((host, port), family=family, backlog=BACKLOG, dualstack_ipv6=both)


def _pinned(host: str) -> str:
    """Both ends must take localhost for the same one of its addresses."""
    return LOOPBACK.host if host == "localhost" else host


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
