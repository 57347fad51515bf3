"""The server has a thread and a Trio run of its own, so that no client can hold up an agent."""

import resource
import threading
from concurrent.futures import Future
from contextlib import suppress

import trio

from fairmesh.web import limits
from fairmesh.web.connections import Acceptor
from fairmesh.web.guard import Guard
from fairmesh.web.listener import Listener
from fairmesh.web.routes import Routes
from fairmesh.web.source import Source
from fairmesh_runtime.processes.spawner import raise_descriptor_limit

STOP_SECONDS = 1.0  # A result that is being made cannot be interrupted, and is not waited for.


class Server:
    """It serves from when it is made until `stop`."""

    def __init__(self, listener: Listener, source: Source) -> None:
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        raise_descriptor_limit(
            allowed + limits.CONNECTIONS_MAX
        )  # Clients take none of the agents'.
        routes = Routes(source)
        source.watch(routes.mirror.take)
        self._scope, self._token = trio.CancelScope(), Future[trio.lowlevel.TrioToken]()
        acceptor = Acceptor(listener, Guard(routes.application(), listener))
        self._thread = threading.Thread(
            None, trio.run, "fairmesh-http", (self._run, acceptor, routes), daemon=True
        )
        self._thread.start()
        self._token.result()

    def stop(self) -> None:
        with suppress(trio.RunFinishedError):
            self._token.result().run_sync_soon(self._scope.cancel)
        self._thread.join(STOP_SECONDS)

    async def _run(self, acceptor: Acceptor, routes: Routes) -> None:
        self._token.set_result(trio.lowlevel.current_trio_token())
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(routes.events.run)
                await acceptor.run()
