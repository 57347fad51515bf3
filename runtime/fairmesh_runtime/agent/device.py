"""A device: one agent loop with no launcher, which knows its peers' addresses from the start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import trio

from fairmesh_protocol.block import Block
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.messages import Epoch
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import Outcome
from fairmesh_runtime.agent.computing import Computer
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.agent.loop import AgentLoop
from fairmesh_runtime.agent.peers import Environment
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

    async def run(self, journal: Journal, wait: float, on_waiting: OnWaiting) -> Outcome:
        """Peers have `wait` seconds to start."""
        endpoint = Endpoint(self.credentials, Tls(self.identity, Tcp(latecomers=True)))
        endpoint.sites.update({peer: peer for peer in self.peers})
        compute, addresses = Computer(self.patience), dict[int, Address | None](self.peers)
        environment = Environment(endpoint, self.algorithm, self.patience, compute, addresses)
        environment.meet_by = trio.current_time() + wait - self.patience
        # Holding the port shows that no earlier incarnation is still writing to the journal.
        async with endpoint.listening(self.address, self.patience), trio.open_nursery() as nursery:
            loop = AgentLoop(LocalInput.for_run(self.block), environment, journal)
            loop.go(Epoch(1, cold=True))
            nursery.start_soon(self._report_missing_peers, loop, endpoint, on_waiting)
            await loop.run()
            nursery.cancel_scope.cancel()
        assert loop.state.outcome is not None
        return loop.state.outcome

    async def _report_missing_peers(
        self, loop: AgentLoop, endpoint: Endpoint, on_waiting: OnWaiting
    ) -> None:
        reported: dict[int, str] = {}
        while True:
            await trio.sleep(NEWS_SECONDS)
            for peer, link in loop.peers.links.items():
                obstacle = endpoint.obstacles.get(self.peers[peer], "no answer")
                if not (link.met or link.ended) and reported.get(peer) != obstacle:
                    reported[peer] = obstacle
                    on_waiting(peer, obstacle)
