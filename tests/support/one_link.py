"""A service's blocks on one link, on a virtual clock. Each hears of a change in its own time."""

import itertools
import math
from contextlib import asynccontextmanager
from random import Random

import trio

from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.service.rows import LIMIT, PARTY, RESOURCE, Row, Update
from fairmesh_runtime.agent.callbacks import CallbackRunner
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.faults.simulator import MemoryNetwork
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address

PATIENCE = 10


class OneLink:
    """Each agent is a party by itself. Change the attributes, and then `tell` the blocks."""

    def __init__(self, homes, environment, tasks):
        self.homes, self.capacity, self.demands, self.limit = dict(homes), 10, {}, None
        self.joined, self.leavers, self.revision = {}, {}, 0
        self.lags = {}  # By block: how late it hears.
        self.call_seconds = lambda agent, value: 0
        self.in_force, self.calls, self.totals = {}, [], []
        self.loops, self._inboxes, self._scopes, self._told = {}, {}, {}, {}
        self._environment, self._tasks = environment, tasks

    def join(self, agent, home):
        self.homes[agent], self.joined[agent] = home, self.revision + 1
        self.leavers.pop(agent, None)
        self.tell()

    def leave(self, agent):
        self.leavers[agent] = self.homes.pop(agent)
        self.tell()

    def kill(self, block):
        self._scopes[block].cancel()

    def tell(self):
        self.revision += 1
        for block in sorted({*self.homes.values(), *filter(self._told.get, self._told)}):
            rows = {row.key: row for row in self._rows(block)}
            gone = [Row(*key) for key in self._told.get(block, ()) if key not in rows]
            update = Update(block, self.revision, [*rows.values(), *gone], self.revision == 1)
            self._told[block] = rows
            if block in self.loops:
                due = trio.current_time() + self.lags.get(block, 0)
                self._inboxes[block].send_nowait((due, update))
            else:
                self._start(update)

    def _rows(self, block):
        if block not in self.homes.values():
            return
        members = tuple(sorted(self.homes))
        homes = tuple(self.homes[agent] for agent in members)
        own = tuple(float(home == block) for home in homes)
        slots = members, homes, own, tuple(self.joined.get(agent, 0) for agent in members)
        yield Row(RESOURCE, "link", self.capacity, *slots, tuple(sorted(self.leavers.items())))
        if self.limit:  # Of a party that has everyone, and asks for nothing itself.
            yield Row(LIMIT, "all", self.limit, *slots)
        for agent in itertools.compress(members, own):
            yield Row(PARTY, agent, self.demands.get(agent, 1), (agent,), (block,), (1.0,), (0,))

    def _start(self, first):
        zeroed = set()

        def note_calls():
            loop.note_stuck(runner.stuck)
            for agent in sorted(zeroed - runner.stuck):
                zeroed.remove(agent)
                if self.leavers.pop(agent, None) is not None:
                    self.tell()

        async def publish(report):
            if report.values:
                await runner.apply(report.values)
            zeroed.update(report.left)
            note_calls()

        runner = CallbackRunner(self._limit, note_calls)
        loop = ServiceLoop(first, self._environment, ServiceJournal(), publish)
        self._inboxes[first.block], inbox = trio.open_memory_channel(math.inf)
        self.loops[first.block], self._scopes[first.block] = loop, trio.CancelScope()
        loop.peers.accept_new()
        loop.go()
        self._tasks.start_soon(self._run, loop, runner, inbox, self._scopes[first.block])

    async def _run(self, loop, runner, inbox, scope):
        with scope:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(loop.run)
                tasks.start_soon(runner.run)
                async for due, update in inbox:
                    await trio.sleep_until(due)
                    loop.update(update)

    async def _limit(self, agent, value):
        self.calls.append((agent, value))
        self._put_in_force(agent, max(value, self.in_force.get(agent, 0)))
        await trio.sleep(self.call_seconds(agent, value))
        self._put_in_force(agent, value)

    def _put_in_force(self, agent, value):
        self.in_force[agent] = value
        self.totals.append(sum(self.in_force.values()))


@asynccontextmanager
async def one_link(homes, algorithm, delay=0.01, seed=0):
    async def compute(work):
        work.task()

    network = MemoryNetwork(Random(seed), 2 * delay)
    endpoint = Endpoint(Credentials(bytes(16), bytes(32)), network)
    async with (
        endpoint.listening(Address("simulated", 0), PATIENCE) as address,
        trio.open_nursery() as tasks,
    ):
        addresses = dict.fromkeys(range(1000), address)
        environment = Environment(endpoint, algorithm, PATIENCE, compute, addresses, serving=True)
        yield OneLink(homes, environment, tasks)
        tasks.cancel_scope.cancel()
