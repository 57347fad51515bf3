"""A worker process: it runs the blocks that the launcher assigns, and ends with its control link.

The modes differ only in how agents are dealt out: one worker with a block for every agent, a
worker for every agent, or a few workers with one large block each.
"""

import errno
import os
import signal
import time
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, NoReturn

import trio

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import AgentError, LocalError, first_error
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_protocol.wire import frame
from fairmesh_runtime.agent.computing import Computer, HeartbeatThread
from fairmesh_runtime.agent.journal import Journal, revive
from fairmesh_runtime.agent.node import Node
from fairmesh_runtime.faults.injector import Rig, RiggedNode
from fairmesh_runtime.processes.control import (
    CONTROL_BYTES_MAX,
    LAUNCHER,
    Assignment,
    Bootstrap,
    Change,
    Directory,
    Failed,
    Finished,
    Listening,
    News,
    Order,
    Report,
    Status,
)
from fairmesh_runtime.processes.orders import Terms
from fairmesh_runtime.processes.worker import House
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import Link, watch
from fairmesh_runtime.transport.network import Address
from fairmesh_runtime.transport.tls import network_for

ORDERS_MAX = 4096
STATUS_SECONDS = 0.25


class Worker:
    def __init__(
        self, bootstrap: Bootstrap, index: int, journal: Journal | None, reborn: bool
    ) -> None:
        self._bootstrap, self._index = bootstrap, index
        self.journal, self._reborn = journal, reborn
        self._endpoint = Endpoint(bootstrap.credentials, network_for(bootstrap.identity))
        self._endpoint.sites[LAUNCHER] = LAUNCHER
        incoming, self._orders = trio.open_memory_channel[Any](ORDERS_MAX)
        self._control = Link(Order, incoming.send_nowait, CONTROL_BYTES_MAX)
        self._news = News([], [])
        self._house: House | None = None
        self._compute = Computer(bootstrap.patience)

    async def run(self) -> None:
        ends = Ends(self._index, LAUNCHER)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch, [self._control], self._bootstrap.patience)
            nursery.start_soon(self._serve)
            await self._control.run(partial(self._endpoint.dial, self._bootstrap.launcher, ends))
            nursery.cancel_scope.cancel()

    async def kill(self) -> None:
        await self._signal_self(signal.SIGKILL)

    async def stop(self) -> None:
        await self._signal_self(signal.SIGSTOP)

    async def _signal_self(self, number: int) -> None:
        await self._control.wait_idle()
        self._report_news()
        await self._control.wait_idle()
        os.kill(os.getpid(), number)

    def _report(self, report: Report) -> None:
        self._control.send(frame(report, CONTROL_BYTES_MAX))

    def _report_news(self) -> None:
        if self._house:
            self._news.effects.extend(self._house.take_effects())
        if self._news.effects or self._news.changes:
            self._report(self._news)
            self._news = News([], [])

    async def _serve(self) -> None:
        try:
            assignment: Assignment | Terms = await self._orders.receive()
            if isinstance(assignment, Terms):
                await self._keep_house(assignment)
            elif self._reborn and self.journal:
                outcomes = [revive(block, self.journal) for block in assignment.blocks]
                self._note_values(outcomes[0].block, outcomes[0].values)
            else:
                outcomes = await self._run_blocks(assignment)
            self._report_news()
            self._report(Finished(outcomes))
        except* Exception as errors:
            self._fail(None, 0, errors)

    def _fail(self, block: int | None, round_number: int, error: BaseException) -> None:
        error = first_error(error)
        reason = str(error) if isinstance(error, LocalError) else f"{type(error).__name__}: {error}"
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            reason = f"{error.strerror}. Give its host more ports"
        explains_itself = isinstance(error, AgentError) or self._house
        self._report(Failed(block, None if explains_itself else round_number, reason))
        self._control.finish()

    def _listening(self) -> AbstractAsyncContextManager[Address]:
        bootstrap = self._bootstrap
        return self._endpoint.listening(bootstrap.listen, bootstrap.patience, bootstrap.port_count)

    async def _keep_house(self, terms: Terms) -> NoReturn:
        algorithm, patience = self._bootstrap.algorithm, self._bootstrap.patience
        process = self if terms.real_signals else None
        self._house = House(terms, self._endpoint, algorithm, patience, self._compute, process)
        async with self._listening() as address:
            self._report(Listening(address))
            await self._house.run(
                self._orders,
                lambda states: self._control.send_in_turn(frame(states, CONTROL_BYTES_MAX)),
            )
        raise AssertionError("a house ends only with its process")

    async def _run_blocks(self, assignment: Assignment) -> list[Outcome]:
        nodes = [self._make_node(block, assignment) for block in assignment.blocks]
        nodes[0].alone = len(nodes) == 1
        outcomes: list[Outcome] = []
        self._endpoint.sites.update(assignment.sites)
        async with self._listening() as address:
            self._report(Listening(address))
            directory: Directory = await self._orders.receive()
            self._fit_pacemaker(nodes, directory, address)
            async with trio.open_nursery() as reporter:
                reporter.start_soon(self._report_status, nodes)
                async with trio.open_nursery() as nursery:
                    for node in nodes:
                        nursery.start_soon(self._run_node, node, directory, outcomes)
                reporter.cancel_scope.cancel()
        return outcomes

    def _fit_pacemaker(self, nodes: list[Node], directory: Directory, own: Address) -> None:
        """Links within the process stand still at both ends, and need no heartbeat meanwhile."""

        def give_up(error: LocalError) -> None:
            self._control.send_aside(frame(Failed(None, None, str(error))))

        pairs = (pair for node in nodes for pair in node.links.items())
        outside = [link for peer, link in pairs if directory.addresses[peer] != own]
        links = [self._control, *outside]
        self._compute.pacemaker = HeartbeatThread(links, self._bootstrap.patience, give_up)

    def _make_node(self, block: Block, assignment: Assignment) -> Node:
        participant = Participant(block, self._bootstrap.algorithm)
        basics = (participant, self._endpoint, self._bootstrap.patience)
        if not (assignment.traced or any(block.id in fault.blocks for fault in assignment.faults)):
            return Node(*basics)
        rig = Rig(
            assignment.faults,
            on_effect=lambda effect: self._news.effects.append(effect),
            on_values=self._note_values if assignment.traced else None,
            process=self if assignment.real_signals else None,
        )
        return RiggedNode(*basics, rig)

    def _note_values(self, block: int, values: Floats) -> None:
        self._news.changes.append(Change(time.monotonic(), block, values))

    async def _run_node(self, node: Node, directory: Directory, outcomes: list[Outcome]) -> None:
        try:
            if outcome := await node.run(directory.addresses, self._compute):
                outcomes.append(outcome)
        except* Exception as errors:
            self._fail(node.participant.block.id, node.participant.round, errors)

    async def _report_status(self, nodes: list[Node]) -> None:
        last = None
        while True:
            await trio.sleep(STATUS_SECONDS)
            running = [node for node in nodes if node.running] or nodes
            slowest = min(node.participant.round for node in running)
            status = Status(slowest, sum(node.work_done for node in running) / len(running))
            if self._control.idle:
                self._report_news()
                if status != last:
                    self._report(last := status)
