"""A device: one block that finds its peers by itself, with no launcher."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import trio
from msgspec.structs import replace

from fairmesh_protocol.block import Block
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_runtime.agent.computing import Computer
from fairmesh_runtime.agent.node import Node
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address, Tcp
from fairmesh_runtime.transport.tls import Identity, Tls

NEWS_SECONDS = 3

OnWaiting = Callable[[int, str], None]  # Given a peer, and what stands in the way.


@dataclass(frozen=True)
class Device:
    """Its block's id is its site."""

    block: Block
    algorithm: Algorithm
    credentials: Credentials
    identity: Identity
    address: Address
    peers: Mapping[int, Address]
    patience: float


class Memory(Protocol):
    """What outlives the process. A second life that began afresh would take its grants back."""

    def recall(self) -> Outcome | None: ...
    def keep(self, outcome: Outcome) -> None: ...


class _RememberingNode(Node):
    memory: Memory

    async def _before_sending(self) -> None:
        if self.participant.shares.has_traded:
            self.memory.keep(replace(self.participant.outcome(), restarted=True))


async def run_device(device: Device, memory: Memory, wait: float, tell: OnWaiting) -> Outcome:
    """Peers have `wait` seconds to start."""
    endpoint = Endpoint(device.credentials, Tls(device.identity, Tcp(latecomers=True)))
    endpoint.sites.update({peer: peer for peer in device.peers})
    participant = Participant(device.block, device.algorithm)
    node = _RememberingNode(participant, endpoint, device.patience)
    node.memory, node.meet_by = memory, trio.current_time() + wait - device.patience

    async def tell_who_is_awaited() -> None:
        told: dict[int, str] = {}
        while True:
            await trio.sleep(NEWS_SECONDS)
            for peer in (peer for peer, link in node.links.items() if not (link.met or link.ended)):
                obstacle = endpoint.obstacles.get(device.peers[peer], "no answer")
                if told.get(peer) != obstacle:
                    told[peer] = obstacle
                    tell(peer, obstacle)

    # Holding the port shows that no earlier life is still writing to the memory.
    async with endpoint.listening(device.address, device.patience):
        if earlier := memory.recall():
            return earlier
        async with trio.open_nursery() as nursery:
            nursery.start_soon(tell_who_is_awaited)
            outcome = await node.run(device.peers, Computer(device.patience))
            nursery.cancel_scope.cancel()
        assert outcome is not None
        # Otherwise another try is safe, and may do better.
        if outcome.ledger or not outcome.losses:
            memory.keep(outcome)
    return outcome
