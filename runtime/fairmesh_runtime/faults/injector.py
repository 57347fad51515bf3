"""The fault injector: it strikes a block from the inside, by round or by time."""

import signal
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from random import Random

import numpy as np
import trio
from msgspec.structs import replace

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.shares import Shares
from fairmesh_runtime.faults.kinds import Effect, Fault, Kind
from fairmesh_runtime.faults.links import FaultyConnection, LinkFaults
from fairmesh_runtime.transport.connection import Frames
from fairmesh_runtime.transport.link import Link

SignalSelf = Callable[[int], Awaitable[None]]


class FaultInjector:
    """With `signal_self`, the block has a process to itself, and crashes and pauses are real."""

    def __init__(
        self,
        block: int,
        faults: Sequence[Fault],
        on_effect: Callable[[Effect], None],  # Once for each fault.
        on_values: Callable[[int, Floats], None] | None,  # Before any message tells of them.
        signal_self: SignalSelf | None,
    ) -> None:
        self._block, self._pending = block, list(faults)
        self._on_effect, self._on_values, self._signal_self = on_effect, on_values, signal_self
        seeds = [fault.seed for fault in faults]
        self._link_faults = LinkFaults(Random(f"{seeds} {block}"), self._took_effect)
        self._effective: set[int] = set()
        self._round = 1

    async def start(
        self,
        peers: Collection[int],
        links: Mapping[int, Link],
        tasks: trio.Nursery,
        scramble: Callable[[Random], None] | None = None,  # Only a service has it.
    ) -> None:
        """Before the first round. A crash cancels `tasks`."""
        self._peers, self._links, self._tasks, self._scramble = peers, links, tasks, scramble
        await self._strike_those(lambda fault: fault.round == 1 or fault.time == 0)
        for fault in list(self._pending):
            if fault.time is not None:
                self._pending.remove(fault)
                tasks.start_soon(self._strike_in_time, fault, fault.time)

    def watch(self, shares: Shares) -> None:
        self._values = shares.values

    def observe(self, shares: Shares) -> None:
        if self._on_values and not np.array_equal(values := shares.values, self._values):
            self.trace(values)

    def trace(self, values: Floats) -> None:
        self._values = values
        if self._on_values:
            self._on_values(self._block, values)

    async def before_round(self, number: int) -> None:
        self._round = number
        await self._strike_those(lambda fault: fault.round == number)

    async def wait_for_path(self, peer: int) -> None:
        await self._link_faults.let_pass(peer, "out")
        await self._link_faults.let_pass(peer, "in")

    def wrap(self, peer: int, connection: Frames) -> Frames:
        return FaultyConnection(connection, peer, self._link_faults)

    def _took_effect(self, fault: Fault) -> None:
        if fault.number not in self._effective:
            self._effective.add(fault.number)
            self._on_effect(Effect(fault.number, self._block, self._round))

    async def _strike_in_time(self, fault: Fault, seconds: float) -> None:
        await trio.sleep(seconds)
        await self._strike(fault)

    async def _strike_those(self, is_due: Callable[[Fault], bool]) -> None:
        for fault in [fault for fault in self._pending if is_due(fault)]:
            if fault not in self._pending:  # Another of a service's epochs has taken it.
                continue
            self._pending.remove(fault)
            for link in list(self._links.values()):
                await link.wait_idle()  # A fault in round r spares the messages of round r − 1.
            await self._strike(fault)

    async def _strike(self, fault: Fault) -> None:
        lasting, end = self._link_faults.lasting, trio.current_time() + fault.duration
        match fault.kind:
            case Kind.CRASH | Kind.RESTART if not self._tasks.cancel_scope.cancel_called:
                self._took_effect(fault)
                if self._signal_self:
                    await self._signal_self(signal.SIGKILL)
                self._tasks.cancel_scope.cancel()
                await trio.lowlevel.checkpoint()
            case Kind.PAUSE if self._signal_self:
                self._took_effect(fault)
                await self._signal_self(signal.SIGSTOP)
            case Kind.PAUSE:
                self._took_effect(fault)
                lasting.append((fault, end))
                await trio.sleep_until(end)
            case Kind.PARTITION | Kind.DELAY:
                lasting.append((fault, end))
            case Kind.RESET | Kind.DROP | Kind.REPEAT | Kind.CORRUPT:
                # In a service, rounds start from 1 in each epoch, so the next one is meant.
                armed = replace(fault, round=None) if self._scramble else fault
                for peer in self._peers:
                    self._link_faults.armed.setdefault(peer, []).append(armed)
            case Kind.SCRAMBLE if self._scramble:
                self._took_effect(fault)
                self._scramble(self._link_faults.random)
