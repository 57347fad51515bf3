"""The tenants of one process: it takes their orders, and publishes their values."""

from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import trio

from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.recount import LocalInput
from fairmesh_runtime.agent.callbacks import CallbackRunner, by_name
from fairmesh_runtime.agent.journal import Journal, journal_path, open_journal
from fairmesh_runtime.agent.loop import Amenities, Tenant
from fairmesh_runtime.agent.player import Compute
from fairmesh_runtime.faults.injector import Process, Rig
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.processes.orders import (
    Go,
    Holds,
    Inputs,
    Noted,
    Order,
    Retire,
    State,
    States,
    Terms,
    Whereabouts,
)
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address

LOCK_PATIENCES = 2  # An earlier life ends within one patience of losing the launcher.


class House:
    def __init__(
        self,
        terms: Terms,
        endpoint: Endpoint,
        algorithm: Algorithm,
        patience: float,
        compute: Compute,
        process: Process | None = None,
    ) -> None:
        self._terms, self._process = terms, process
        self._addresses: dict[int, Address | None] = {}
        self._amenities = Amenities(
            endpoint, algorithm, patience, compute, self._addresses, terms.service, self._publish
        )
        self.tenants: dict[int, Tenant] = {}
        self._published: dict[int, State] = {}
        code = terms.on_value
        self._applier = CallbackRunner(code.function, lambda: self._news.set()) if code else None
        self._holds = Holds([], [])
        self._unsent: dict[int, State] = {}
        self._effects: list[Effect] = []
        self._news, self._noted = trio.Event(), trio.Event()
        self._taken_in = trio.Event()  # Set once the launcher has what is now unsent.

    async def run(
        self, orders: AsyncIterable[Order], send: Callable[[States], Awaitable[None]]
    ) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report, send)
            if self._applier:
                nursery.start_soon(self._applier.run)
            async for order in orders:
                self._obey(order, nursery)

    def take_effects(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def _obey(self, order: Order, nursery: trio.Nursery) -> None:
        match order:
            case Inputs(inputs, leaving, faults):
                for told in inputs:
                    if tenant := self.tenants.get(told.block.id):
                        tenant.update(told)
                    else:
                        nursery.start_soon(self._lodge, told, faults)
                for block in self.tenants.keys() & leaving:
                    self.tenants[block].leave()
                    if self._terms.state is not None:
                        journal_path(self._terms.state, block).unlink(missing_ok=True)
            case Whereabouts(addresses, sites):
                moved = {b for b, at in addresses.items() if self._addresses.get(b, at) != at}
                self._addresses.update(addresses)
                self._amenities.endpoint.sites.update(sites)
                for tenant in self.tenants.values():
                    for peer in moved & tenant.links.keys():
                        tenant.note_move(peer)
            case Go(epoch, blocks):
                for block in blocks:
                    if tenant := self.tenants.get(block):
                        tenant.go(epoch)
                        tenant.alone = len(self.tenants) == 1
                self._forget_strangers()
            case Retire(agents) if self._applier:
                nursery.start_soon(self._applier.retire, agents)
            case Holds():
                self._holds = order
            case Noted():
                self._noted.set()

    def _forget_strangers(self) -> None:
        peers = {p for tenant in self.tenants.values() for p in tenant.epochs.told.block.peers}
        for block in self._addresses.keys() - peers:
            del self._addresses[block]
            self._amenities.endpoint.sites.pop(block, None)

    async def _lodge(self, told: LocalInput, faults: list[Fault]) -> None:
        block = told.block.id
        rig = Rig(faults, self._note_effect, process=self._process)
        with ExitStack() as stack:
            tenant = Tenant(told, self._amenities, await self._take_journal(block, stack), rig)
            for other in self.tenants.values():
                other.alone = False
            self.tenants[block] = tenant
            left = await tenant.run()
        del self.tenants[block]
        self._published.pop(block, None)
        if not left:
            self._unsent[block] = State(block, tenant.epochs.told.revision, None)
            self._news.set()

    async def _take_journal(self, block: int, stack: ExitStack) -> Journal | None:
        with trio.move_on_after(LOCK_PATIENCES * self._amenities.patience):
            while True:
                try:
                    return stack.enter_context(self._journal(block))
                except BlockingIOError:
                    await trio.sleep(0.1)
        raise LocalError(f"another process uses {self._terms.state}. Name another --state")

    @contextmanager
    def _journal(self, block: int) -> Iterator[Journal | None]:
        if self._terms.state is None:
            yield None
        else:
            with open_journal(self._terms.state, block) as journal:
                yield journal

    def _note_effect(self, effect: Effect) -> None:
        self._effects.append(effect)
        self._news.set()

    async def _publish(self, told: LocalInput, state: State) -> tuple[Ints, Ints]:
        await self._put_in_force(told, state)
        stuck = {*self._holds.agents, *(self._applier.stuck if self._applier else ())}
        names = told.block.names.agents if stuck and told.block.names else {}
        agents = [agent for agent, name in names.items() if name in stuck]
        return np.array(agents, np.int64), np.array(self._holds.resources, np.int64)

    async def _put_in_force(self, told: LocalInput, state: State) -> None:
        before, self._published[state.block] = self._published.get(state.block), state
        changed = before is None or _values(before) != _values(state)
        if before and not changed and (before.busy, before.epoch) == (state.busy, state.epoch):
            return
        if changed and self._applier:
            await self._applier.apply(by_name(told, state.values))
        self._unsent[state.block], taken_in = state, self._taken_in
        self._news.set()
        if changed and self._terms.guarded:
            await taken_in.wait()

    async def _report(self, send: Callable[[States], Awaitable[None]]) -> None:
        while True:
            await self._news.wait()
            states, self._unsent = list(self._unsent.values()), {}
            taken_in, self._taken_in = self._taken_in, trio.Event()
            self._news, self._noted = trio.Event(), trio.Event()
            callbacks = self._applier.report() if self._applier else None
            await send(States(states, self.take_effects(), callbacks))
            await self._noted.wait()
            taken_in.set()


def _values(state: State) -> tuple[int, bytes | None]:
    return state.revision, None if state.values is None else state.values.tobytes()
