"""What the runtime needs of a network, and TCP as one. The simulator brings another."""

import errno
import ipaddress
from typing import NamedTuple, Protocol

import trio

from fairmesh_runtime.connection import Disconnected, Gone

_UNREACHABLE = {errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ETIMEDOUT, errno.EPERM}


class Address(NamedTuple):
    host: str
    port: int


class Network(Protocol):
    async def listen(self, address: Address) -> tuple[trio.abc.Listener[trio.abc.Stream], Address]:
        """A listener, and its address with the port filled in."""

    async def connect(self, address: Address) -> trio.abc.Stream:
        """Raises Disconnected if it is worth another try, and Gone if it is not."""


class Tcp:
    async def listen(self, address: Address) -> tuple[trio.abc.Listener[trio.abc.Stream], Address]:
        listener = (await trio.open_tcp_listeners(address.port, host=address.host))[0]
        return listener, Address(address.host, listener.socket.getsockname()[1])

    async def connect(self, address: Address) -> trio.abc.Stream:
        # trio.open_tcp_stream would hide the errno, which tells a refusal from a lack of files.
        socket = trio.socket.socket(
            trio.socket.AF_INET6 if ":" in address.host else trio.socket.AF_INET
        )
        try:
            await socket.connect(tuple(address))
        except BaseException as error:
            socket.close()
            # Elsewhere a refusal may come from a firewall, and be lifted again.
            if isinstance(error, ConnectionRefusedError) and _is_loopback(address):
                raise Gone("its process has ended") from None
            if isinstance(error, ConnectionError) or getattr(error, "errno", 0) in _UNREACHABLE:
                raise Disconnected("it cannot be reached") from None
            raise
        return trio.SocketStream(socket)


def _is_loopback(address: Address) -> bool:
    return ipaddress.ip_address(address.host).is_loopback
