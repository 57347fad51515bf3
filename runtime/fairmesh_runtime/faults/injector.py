"""A block under test: faults strike it by round or by time, and its values can be followed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from random import Random
from typing import Protocol

import numpy as np
import trio
from msgspec.structs import replace

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_runtime.agent.journal import Journal, revive
from fairmesh_runtime.agent.node import Addresses, Node
from fairmesh_runtime.agent.player import Compute
from fairmesh_runtime.faults.kinds import Effect, Fault, FaultyConnection, Kind, LinkFaults
from fairmesh_runtime.transport.connection import Frames
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import Link


class Process(Protocol):
    """The process of a block that has one to itself, on which signals are real."""

    journal: Journal | None

    async def kill(self) -> None: ...
    async def stop(self) -> None: ...


@dataclass(frozen=True)
class Rig:
    faults: Sequence[Fault]
    on_effect: Callable[[Effect], None]  # Once for each fault and block.
    on_values: Callable[[int, Floats], None] | None = None  # Before any message tells of them.
    process: Process | None = None


class FaultInjector:
    """Carries out the faults that are aimed at one block."""

    def __init__(self, block: int, links: Mapping[int, Link], rig: Rig) -> None:
        self._block, self._links, self._rig = block, links, rig
        self.pending = [fault for fault in rig.faults if block in fault.blocks]
        self.fatal: Fault | None = None
        self.scramble: Callable[[Random], None] | None = None
        seeds = [fault.seed for fault in self.pending]
        self._link_faults = LinkFaults(Random(f"{seeds} {block}"), self._took_effect)
        self._effective: set[int] = set()
        self._round = 1
        self._life = trio.CancelScope()

    async def start(self, life: trio.Nursery) -> None:
        """A crash cancels this nursery."""
        self._life = life.cancel_scope
        await self._strike_those(lambda fault: fault.round == 1 or fault.time == 0)
        for fault in self.pending:
            if fault.time is not None:
                life.start_soon(self._strike_in_time, fault, fault.time)

    async def before_round(self, number: int) -> None:
        self._round = number
        await self._strike_those(lambda fault: fault.round == number)

    async def wait_for_path(self, peer: int) -> None:
        await self._link_faults.let_pass(peer, "out")
        await self._link_faults.let_pass(peer, "in")

    def tapped(self, peer: int, connection: Frames) -> Frames:
        return FaultyConnection(connection, peer, self._link_faults)

    def _took_effect(self, fault: Fault) -> None:
        if fault.number not in self._effective:
            self._effective.add(fault.number)
            self._rig.on_effect(Effect(fault.number, self._block, self._round))

    async def _strike_in_time(self, fault: Fault, seconds: float) -> None:
        await trio.sleep(seconds)
        await self._strike(fault)

    async def _strike_those(self, is_due: Callable[[Fault], bool]) -> None:
        for fault in [fault for fault in self.pending if is_due(fault)]:
            self.pending.remove(fault)
            for link in list(self._links.values()):
                await link.wait_idle()  # A fault in round r spares the messages of round r − 1.
            await self._strike(fault)

    async def _strike(self, fault: Fault) -> None:
        process = self._rig.process
        match fault.kind:
            case Kind.CRASH | Kind.RESTART if self.fatal is None:
                self.fatal = fault
                self._took_effect(fault)
                if process:
                    await process.kill()
                self._life.cancel()
                await trio.lowlevel.checkpoint()
            case Kind.PAUSE if process:
                self._took_effect(fault)
                await process.stop()
            case Kind.PAUSE:
                self._took_effect(fault)
                self._link_faults.lasting.append((fault, trio.current_time() + fault.duration))
                await trio.sleep(fault.duration)
            case Kind.PARTITION | Kind.DELAY:
                self._link_faults.lasting.append((fault, trio.current_time() + fault.duration))
            case Kind.RESET | Kind.DROP | Kind.REPEAT | Kind.CORRUPT:
                # In a service, rounds start from 1 in each epoch, so the next one is meant.
                armed = replace(fault, round=None) if self.scramble else fault
                for peer in self._links:
                    self._link_faults.armed.setdefault(peer, []).append(armed)
            case Kind.SCRAMBLE if self.scramble:
                self._took_effect(fault)
                self.scramble(self._link_faults.random)


class RiggedNode(Node):
    def __init__(
        self, participant: Participant, endpoint: Endpoint, patience: float, rig: Rig
    ) -> None:
        super().__init__(participant, endpoint, patience)
        self._rig, self._injector = rig, FaultInjector(self._id, self.links, rig)
        self._journal: Journal | None = None
        if any(fault.kind is Kind.RESTART for fault in self._injector.pending):
            self._journal = rig.process.journal if rig.process else Journal(BytesIO())
        self._values = participant.shares.values

    async def run(self, addresses: Addresses, compute: Compute) -> Outcome | None:
        """Returns None if the block crashed for good."""
        self._after_step()
        outcome = None
        async with trio.open_nursery() as life:
            await self._injector.start(life)
            outcome = await super().run(addresses, compute)
            life.cancel_scope.cancel()
        for peer in self.links:
            await self._endpoint.close_line(Ends(peer, self._id))
        if (fatal := self._injector.fatal) is None:
            return outcome
        if fatal.kind is Kind.CRASH or self._journal is None:
            return None
        await trio.sleep(fatal.duration)
        outcome = revive(self.participant.block, self._journal)
        self._show(outcome.values)
        return outcome

    async def _before_sending(self) -> None:
        await self._injector.before_round(self.participant.round)

    def _after_step(self) -> None:
        if self._journal:
            self._journal.write(self.participant.shares.statement())
        if self._rig.on_values:
            self._show(self.participant.shares.values)

    def _tapped(self, peer: int, connection: Frames) -> Frames:
        return self._injector.tapped(peer, connection)

    def _show(self, values: Floats) -> None:
        if self._rig.on_values and not np.array_equal(values, self._values):
            self._values = values
            self._rig.on_values(self._id, values)
