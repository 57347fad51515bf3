"""A worker process: it runs the blocks that the launcher assigns, and ends with its control link.

The modes differ only in how agents are dealt out: one worker with a block for every agent, a
worker for every agent, or a few workers with one large block each.
"""

import math
from functools import partial
from typing import Any

import trio

from fairmesh_protocol.errors import AgentError, LocalError
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.program import Work
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_protocol.wire import frame
from fairmesh_runtime.connection import Connection
from fairmesh_runtime.control import (
    CONTROL_BYTES_MAX,
    LAUNCHER,
    Assignment,
    Bootstrap,
    Directory,
    Failed,
    Finished,
    Listening,
    Order,
    Report,
    Status,
)
from fairmesh_runtime.link import Link, watch
from fairmesh_runtime.node import Node
from fairmesh_runtime.switchboard import Address, Switchboard

STATUS_SECONDS = 0.25
USERS_TURN_PATIENCES = 4  # How long users' code may compute between two rounds.


class Worker:
    def __init__(self, bootstrap: Bootstrap, index: int) -> None:
        self._bootstrap, self._index = bootstrap, index
        self._switchboard = Switchboard(bootstrap.credentials)
        incoming, self._orders = trio.open_memory_channel[Any](1)
        self._control = Link(Order, incoming.send_nowait, CONTROL_BYTES_MAX)
        self._directory = Directory({})
        self._one_solver = trio.Lock()

    async def run(self) -> None:
        dial = partial(
            self._switchboard.dial, self._bootstrap.launcher, Ends(self._index, LAUNCHER)
        )
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch, [self._control], self._bootstrap.patience)
            nursery.start_soon(self._serve)
            await self._control.run(dial)
            nursery.cancel_scope.cancel()

    def _report(self, report: Report) -> None:
        self._control.send(frame(report, CONTROL_BYTES_MAX))

    async def _serve(self) -> None:
        try:
            self._report(Finished(await self._run_blocks()))
        except* Exception as errors:
            self._fail(None, 0, errors)

    def _fail(self, block: int | None, round_number: int, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        reason = str(error) if isinstance(error, LocalError) else f"{type(error).__name__}: {error}"
        self._report(Failed(block, None if isinstance(error, AgentError) else round_number, reason))
        self._control.finish()

    async def _run_blocks(self) -> list[Outcome]:
        assignment: Assignment = await self._orders.receive()
        nodes = [Node(Participant(block, self._bootstrap.algorithm)) for block in assignment.blocks]
        for block in assignment.blocks:
            for peer in block.peers:
                if peer < block.id:
                    self._switchboard.expect(Ends(peer, block.id))

        outcomes: list[Outcome] = []
        anywhere = Address(assignment.host, 0)
        async with self._switchboard.listening(anywhere, self._bootstrap.patience) as address:
            self._report(Listening(address))
            self._directory = await self._orders.receive()
            async with trio.open_nursery() as reporter:
                reporter.start_soon(self._report_status, nodes)
                async with trio.open_nursery() as nursery:
                    for node in nodes:
                        nursery.start_soon(self._run_node, node, outcomes)
                reporter.cancel_scope.cancel()
        return outcomes

    async def _run_node(self, node: Node, outcomes: list[Outcome]) -> None:
        block = node.participant.block.id
        try:
            connect = partial(self._connect, block)
            outcomes.append(await node.run(connect, self._compute, self._bootstrap.patience))
        except* Exception as errors:
            self._fail(block, node.participant.round, errors)

    async def _connect(self, block: int, peer: int) -> Connection:
        """The block with the lower id calls."""
        if peer < block:
            return await self._switchboard.accept(Ends(peer, block))
        return await self._switchboard.dial(self._directory.addresses[peer], Ends(block, peer))

    async def _compute(self, work: Work) -> None:
        seconds = USERS_TURN_PATIENCES * self._bootstrap.patience if work.overdue else math.inf
        async with self._one_solver:
            with trio.move_on_after(seconds) as deadline:
                # Abandoned on cancellation: the process ends then, and a solve can take minutes.
                await trio.to_thread.run_sync(work.task, abandon_on_cancel=True)
        if work.overdue and deadline.cancelled_caught:
            raise work.overdue()

    async def _report_status(self, nodes: list[Node]) -> None:
        last = None
        while True:
            await trio.sleep(STATUS_SECONDS)
            slowest = min(node.participant.round for node in nodes)
            status = Status(slowest, sum(node.work_done for node in nodes) / len(nodes))
            if status != last and self._control.idle:
                self._report(last := status)
