"""Faults on a block's links: traffic that is held, delayed, dropped or damaged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any

import trio

from fairmesh_protocol.limits import HANDSHAKE_BYTES_MAX
from fairmesh_protocol.messages import Decline, Epoch, Goodbye, Heartbeat, Round
from fairmesh_protocol.wire import PREFIX_BYTES, decode
from fairmesh_runtime.faults.kinds import Direction, Fault, Kind
from fairmesh_runtime.transport.connection import Disconnected, Frames


@dataclass
class LinkFaults:
    """The faults now acting on one block's links."""

    random: Random
    took_effect: Callable[[Fault], None]
    lasting: list[tuple[Fault, float]] = field(default_factory=list)  # With the time of their end.
    armed: dict[int, list[Fault]] = field(default_factory=dict)  # By peer, for its next round.

    async def let_pass(self, peer: int, direction: Direction) -> None:
        """Hold traffic back and never lose it, as TCP does while a path is down."""
        while holding := self._holding(peer, direction):
            self.took_effect(holding[0])
            await trio.sleep_until(holding[1])

    async def delay(self) -> None:
        for fault, end in self.lasting:
            if fault.kind is Kind.DELAY and trio.current_time() < end:
                self.took_effect(fault)
                await trio.sleep(fault.latency + fault.jitter * self.random.random())

    def take_armed(self, peer: int, framed: bytes) -> Kind | None:
        """What is to befall this frame, if it is a round and a fault is armed for it."""
        if armed := self.armed.get(peer):
            message = decode(framed[PREFIX_BYTES:], Round | Epoch | Decline | Heartbeat | Goodbye)
            if isinstance(message, Round) and message.number >= (armed[0].round or 0):
                self.took_effect(armed[0])
                return armed.pop(0).kind
        return None

    def _holding(self, peer: int, direction: Direction) -> tuple[Fault, float] | None:
        for fault, end in self.lasting:
            across = peer not in fault.blocks and fault.direction in ("both", direction)
            holds = fault.kind is Kind.PAUSE or (fault.kind is Kind.PARTITION and across)
            if holds and trio.current_time() < end:
                return fault, end
        return None


@dataclass
class FaultyConnection(Frames):
    connection: Frames
    peer: int
    link_faults: LinkFaults

    @property
    def unframed_bytes(self) -> int:
        return self.connection.unframed_bytes

    async def send(self, framed: bytes) -> None:
        await self.link_faults.delay()
        await self.link_faults.let_pass(self.peer, "out")
        match self.link_faults.take_armed(self.peer, framed):
            case Kind.RESET:
                await self.connection.send(framed[: len(framed) // 2])
                await self.connection.close()
                raise Disconnected("the connection was reset")
            case Kind.DROP:
                return
            case Kind.REPEAT:
                framed *= 2
            case Kind.CORRUPT:
                damaged, random = bytearray(framed), self.link_faults.random
                damaged[random.randrange(PREFIX_BYTES, len(framed))] ^= 1 << random.randrange(8)
                framed = bytes(damaged)
        await self.connection.send(framed)

    async def receive(self, kind: Any, bytes_max: int = HANDSHAKE_BYTES_MAX) -> Any:
        try:
            message = await self.connection.receive(kind, bytes_max)
        except Disconnected:
            await self.link_faults.let_pass(self.peer, "in")
            raise
        await self.link_faults.let_pass(self.peer, "in")
        return message

    async def close(self) -> None:
        await self.connection.close()
