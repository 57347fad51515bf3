"""The site manager: what ssh, mpirun or srun starts. It runs a spawner for the launcher.

It lasts as long as its link to the launcher. So a launcher that dies or is cut off leaves nothing
running here, and there is no daemon to install.
"""

import os
import socket
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

import trio
from msgspec.structs import replace

from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.wire import frame
from fairmesh_runtime.processes.control import (
    LAUNCHER,
    Arrived,
    Bootstrap,
    Command,
    Probe,
    Probed,
    Ticket,
    site_manager_id,
)
from fairmesh_runtime.processes.spawner_client import SpawnerClient, spawn
from fairmesh_runtime.transport.connection import Connection, Disconnected
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.heartbeat import run_with_heartbeats
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.network import LOOPBACK, Address, Tcp, facing
from fairmesh_runtime.transport.tls import network_for
from fairmesh_runtime.transport.tunnel import Tunnel

GREETING = b"\0fairmesh\0"  # A login script may have printed anything before it.
COMMANDS_MAX = 2**16


class SiteManager:
    def __init__(self, ticket: Ticket, launcher: Address, host: str | None) -> None:
        self._ticket, self._launcher, self._host = ticket, launcher, host
        self._endpoint = Endpoint(ticket.credentials, network_for(ticket.identity))
        self._endpoint.sites[LAUNCHER] = LAUNCHER
        incoming, self._commands = trio.open_memory_channel[Any](COMMANDS_MAX)
        self._link = Link(Command | Probe, incoming.send_nowait)

    async def run(self, rank_count: int | None = None) -> str | None:
        """Returns why the launcher could not be reached, if it never was."""
        ends = Ends(site_manager_id(self._ticket.site), LAUNCHER)
        self._link.send(frame(Arrived(socket.gethostname(), rank_count)))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._obey, nursery.cancel_scope)
            dial = partial(self._endpoint.dial, self._launcher, ends)
            failure = await run_with_heartbeats(self._link, dial, self._ticket.patience)
            nursery.cancel_scope.cancel()
        if self._link.met:
            return None
        return self._endpoint.obstacles.get(self._launcher, str(failure))

    async def _obey(self, scope: trio.CancelScope) -> None:
        bootstrap: Bootstrap = await self._commands.receive()
        host = bootstrap.listen.host or self._host or facing(self._launcher)
        bootstrap = replace(
            bootstrap, launcher=self._launcher, listen=Address(host, bootstrap.listen.port)
        )
        async with spawn() as spawner, trio.open_nursery() as nursery:
            await spawner.command(bootstrap)
            nursery.start_soon(self._pass_on_exits, spawner, scope)
            async for command in self._commands:
                if isinstance(command, Probe):
                    nursery.start_soon(self._probe, command)
                else:
                    await spawner.command(command)

    async def _pass_on_exits(self, spawner: SpawnerClient, scope: trio.CancelScope) -> None:
        while ended := await spawner.next_exit():
            await self._link.send_in_turn(frame(ended))
        scope.cancel()

    async def _probe(self, probe: Probe) -> None:
        closed = []

        async def probe_port(site: int, address: Address) -> None:
            if obstacle := await self._endpoint.probe_port(address, site, self._ticket.patience):
                closed.append((site, address, obstacle))

        async with trio.open_nursery() as nursery:
            for site, address in probe.ports:
                nursery.start_soon(probe_port, site, address)
        await self._link.send_in_turn(frame(Probed(closed)))


async def serve_over_ssh() -> str | None:
    """Standard input brings the ticket, and is then a tunnel. When it closes, this ends."""
    stdio = trio.StapledStream(*(trio.lowlevel.FdStream(os.dup(fd)) for fd in (1, 0)))
    carrier, trouble = Connection(stdio), None
    async with AsyncExitStack() as stack:
        stack.enter_context(suppress(Disconnected))
        await carrier.send(GREETING)
        ticket: Ticket = await carrier.receive(Ticket, 2**16)
        entrance, launcher = None, ticket.launcher
        if launcher is None:
            entrance, launcher = await Tcp().listen(LOOPBACK, 1)
            await stack.enter_async_context(entrance)
        async with trio.open_nursery() as nursery:

            async def keep_tunnel() -> None:
                await Tunnel(carrier).run(entrance=entrance)
                nursery.cancel_scope.cancel()

            nursery.start_soon(keep_tunnel)
            trouble = await SiteManager(ticket, launcher, _address_that_ssh_reached()).run()
            nursery.cancel_scope.cancel()
    return trouble


def _address_that_ssh_reached() -> str | None:
    match os.environ.get("SSH_CONNECTION", "").split():
        case [_, _, host, _] if host != "UNKNOWN":
            return host
    return None
