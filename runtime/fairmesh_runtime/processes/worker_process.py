"""The process around a worker. It calls the launcher, and ends with that control link."""

import errno
import os
from functools import partial
from typing import IO, Any

import trio

from fairmesh_protocol.errors import AgentError, LocalError, first_error
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.wire import frame
from fairmesh_runtime.agent.computing import Computer
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.control import CONTROL_BYTES_MAX, LAUNCHER
from fairmesh_runtime.processes.run_worker import RunWorker
from fairmesh_runtime.processes.service_worker import ServiceWorker
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.heartbeat import HeartbeatThread, run_with_heartbeats
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.tls import network_for

ORDERS_MAX = 4096


class WorkerProcess:
    def __init__(
        self, bootstrap: control.Bootstrap, index: int, journal_file: IO[bytes] | None
    ) -> None:
        self._bootstrap, self._index, self._journal_file = bootstrap, index, journal_file
        self._endpoint = Endpoint(bootstrap.credentials, network_for(bootstrap.identity))
        self._endpoint.sites[LAUNCHER] = LAUNCHER
        incoming, self._orders = trio.open_memory_channel[Any](ORDERS_MAX)
        self._control = Link(control.Order, incoming.send_nowait, CONTROL_BYTES_MAX)

    async def run(self) -> None:
        dial = partial(self._endpoint.dial, self._bootstrap.launcher, Ends(self._index, LAUNCHER))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._work)
            await run_with_heartbeats(self._control, dial, self._bootstrap.patience)
            nursery.cancel_scope.cancel()

    async def _work(self) -> None:
        setup: control.Setup = await self._orders.receive()
        bootstrap, patience = self._bootstrap, self._bootstrap.patience
        compute = Computer(patience)
        environment = Environment(self._endpoint, bootstrap.algorithm, patience, compute)
        if setup.service is None:  # A service must stay free to lower values during a long turn.
            environment.external_links.add(self._control)
            compute.heartbeats = HeartbeatThread(
                environment.external_links, patience, self._give_up
            )
        self._control.may_stall = setup.local and setup.service is not None
        signal_self = self._signal_self if setup.real_signals else None
        worker: RunWorker | ServiceWorker | None = None
        try:
            worker = self._worker = (
                RunWorker(setup, environment, signal_self, self._journal_file)
                if setup.service is None
                else ServiceWorker(setup, environment, signal_self)
            )
            listening = self._endpoint.listening(bootstrap.listen, patience, bootstrap.port_count)
            async with listening as address:
                await self._send(control.Listening(address))
                await worker.run(self._orders, self._send)
        except* Exception as errors:
            await self._send(_describe(first_error(errors), worker))
            self._control.finish()

    async def _send(self, report: control.Report) -> None:
        await self._control.send_in_turn(frame(report, CONTROL_BYTES_MAX))
        await self._control.wait_idle()

    async def _signal_self(self, number: int) -> None:
        """The launcher must first hear which fault this is."""
        await self._send(self._worker.take_effects())
        os.kill(os.getpid(), number)

    def _give_up(self, error: LocalError) -> None:
        self._control.send_aside(frame(control.Failed(None, None, str(error))))


def _describe(error: BaseException, worker: RunWorker | ServiceWorker | None) -> control.Failed:
    reason = str(error) if isinstance(error, LocalError) else f"{type(error).__name__}: {error}"
    if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
        reason = f"{error.strerror}. Give its host more ports"
    if worker is None or isinstance(error, AgentError):
        return control.Failed(None, None, reason)
    return worker.describe_failure(reason)
