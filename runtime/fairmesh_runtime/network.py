"""What the runtime needs of a network, and TCP as one. TLS and the simulator bring others."""

import errno
import ipaddress
import socket
from typing import NamedTuple, Protocol

import trio

from fairmesh_runtime.connection import Disconnected, Gone

OUT_OF_ROOM = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}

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
        host, ports = _interface(address.host), range(address.port, address.port + port_count)
        for port in ports:
            try:
                listener = (await trio.open_tcp_listeners(port, host=host))[0]
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                return listener, Address(address.host, listener.socket.getsockname()[1])
        taken = f"ports {ports[0]} to {ports[-1]} are" if port_count > 1 else f"port {ports[0]} is"
        raise OSError(errno.EADDRINUSE, f"{taken} in use")

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        # trio.open_tcp_stream would hide the errno, which tells a refusal from a lack of files.
        host = address.host if _is_numeric(address.host) else await _resolve(address.host)
        call = trio.socket.socket(_family(host))
        try:
            await call.connect((host, address.port))
        except BaseException as error:
            call.close()
            # Elsewhere a refusal may come from a firewall, and be lifted again.
            final = is_loopback(host) and not self._latecomers
            if isinstance(error, ConnectionRefusedError) and final:
                raise Gone("its process has ended") from None
            if isinstance(error, OSError) and error.errno not in OUT_OF_ROOM:
                raise Disconnected(str(error.strerror).rpartition(": ")[2].lower()) from None
            raise
        return trio.SocketStream(call)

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


def _interface(advertised: str) -> str:
    """A name, or an address behind NAT, need not lead here from here. Then any interface may."""
    if advertised == "localhost":
        return LOOPBACK.host
    if _is_numeric(advertised) and is_ours(advertised):
        return advertised
    return "::" if ":" in advertised else "0.0.0.0"


async def _resolve(name: str) -> str:
    try:
        found = await trio.socket.getaddrinfo(name, 0, socket.AF_INET, socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise Disconnected("its name has no IPv4 address") from None
    return str(found[0][4][0])


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
