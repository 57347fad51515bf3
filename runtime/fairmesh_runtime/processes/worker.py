"""A worker: it runs an agent loop for each of its blocks, takes orders, and reports on them.

The modes differ only in how agents are dealt out: one worker with a block for every agent, a
worker for every agent, or a few workers with one large block each.
"""

from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, Sequence
from typing import Generic, TypeVar

import trio

from fairmesh_protocol.arrays import Floats
from fairmesh_runtime.agent.loop import AgentLoop
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.faults.injector import FaultInjector, SignalSelf
from fairmesh_runtime.faults.kinds import Effect, Fault
from fairmesh_runtime.processes import control
from fairmesh_runtime.transport.network import Address

Loop = TypeVar("Loop", AgentLoop, ServiceLoop)
Send = Callable[[control.States], Awaitable[None]]


class Worker(Generic[Loop]):
    """`run_worker.py` and `service_worker.py` extend it."""

    def __init__(
        self, setup: control.Setup, environment: Environment, signal_self: SignalSelf | None = None
    ) -> None:
        self._setup, self._environment, self._signal_self = setup, environment, signal_self
        self.loops: dict[int, Loop] = {}
        self._effects: list[Effect] = []
        self._news, self._ack = trio.Event(), trio.Event()
        self._heard = trio.Event()  # Set once the launcher has dealt with what is now unsent.

    async def run(self, orders: AsyncIterable[control.Order], send: Send) -> None:
        self._send = send
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report)
            nursery.start_soon(self._in_background)
            async for order in orders:
                await self._obey(order, nursery)

    def take_effects(self) -> control.States:
        """What the launcher must hear before a fault strikes the process."""
        effects, self._effects = self._effects, []
        return control.States(effects)

    def describe_failure(self, reason: str) -> control.Failed:
        return control.Failed(None, None, reason)

    async def _report(self) -> None:
        while True:
            await self._news.wait()
            heard, self._heard = self._heard, trio.Event()
            self._news, self._ack = trio.Event(), trio.Event()
            if await self._send_news():
                await self._ack.wait()
            heard.set()

    async def _wait_until_heard(self) -> None:
        self._news.set()
        await self._heard.wait()

    async def _send_news(self) -> bool:
        """Returns whether it asked for an Ack."""
        raise NotImplementedError

    async def _in_background(self) -> None:
        raise NotImplementedError

    async def _obey(self, order: control.Order, nursery: trio.Nursery) -> None:
        match order:
            case control.Addresses():
                self._environment.endpoint.sites.update(order.sites)
                self._note_addresses(order.addresses, order.blocks)
            case control.Go():
                for block in filter(self.loops.__contains__, order.blocks):
                    self.loops[block].go()
            case control.Ack():
                self._ack.set()

    def _note_addresses(self, new: Mapping[int, Address | None], blocks: Sequence[int]) -> None:
        known = self._environment.addresses
        ended = {peer for peer, at in new.items() if known.get(peer, False) != at}
        ended = {peer for peer in ended if known.get(peer) or not new[peer]}
        known.update(new)
        for block in filter(self.loops.__contains__, blocks):
            self.loops[block].peers.note_addresses(ended)

    def _injector(
        self,
        block: int,
        faults: Sequence[Fault],
        trace: Callable[[int, Floats], None] | None = None,
    ) -> FaultInjector | None:
        aimed = [fault for fault in faults if block in fault.blocks]
        if not (aimed or trace):
            return None
        return FaultInjector(block, aimed, self._note_effect, trace, self._signal_self)

    def _note_effect(self, effect: Effect) -> None:
        self._effects.append(effect)
        self._news.set()
