"""A device: one agent loop with no launcher, which knows its peers' addresses from the start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import trio

from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence
from fairmesh_protocol.handshake import FIRST_RELEASE, Credentials, wrong_version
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
POLL_SECONDS = 0.1
RECALL_SECONDS = 2  # A caller whose connection merely broke calls again well within this.

OnObstacle = Callable[[int, str], None]  # Given a peer, and what stands in the way.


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

    async def run(
        self, journal: Journal, wait: float, on_waiting: OnObstacle, on_refusal: OnObstacle
    ) -> Outcome:
        """Peers have `wait` seconds to start."""
        endpoint = Endpoint(self.credentials, Tls(self.identity, Tcp(latecomers=True)))
        endpoint.sites.update({peer: peer for peer in self.peers})
        compute, addresses = Computer(self.patience), dict[int, Address | None](self.peers)
        environment = Environment(endpoint, self.algorithm, self.patience, compute, addresses)
        environment.meet_by = trio.current_time() + wait - self.patience
        # Holding the port shows that no earlier incarnation is still writing to the journal.
        async with endpoint.listening(self.address, self.patience), trio.open_nursery() as nursery:
            loop = AgentLoop(self.block, environment, journal)
            loop.go()
            nursery.start_soon(self._report_missing_peers, loop, endpoint, on_waiting)
            nursery.start_soon(self._refuse_other_releases, loop, endpoint, on_refusal)
            await loop.run()
            await self._stay_to_be_refused(loop, endpoint)
            nursery.cancel_scope.cancel()
        assert loop.outcome is not None
        return loop.outcome

    async def _report_missing_peers(
        self, loop: AgentLoop, endpoint: Endpoint, on_waiting: OnObstacle
    ) -> None:
        reported: dict[int, str] = {}
        while True:
            await trio.sleep(NEWS_SECONDS)
            for peer, link in loop.peers.links.items():
                obstacle = endpoint.obstacles.get(self.peers[peer], "no answer")
                if not (link.met or link.ended) and reported.get(peer) != obstacle:
                    reported[peer] = obstacle
                    on_waiting(peer, obstacle)

    async def _refuse_other_releases(
        self, loop: AgentLoop, endpoint: Endpoint, on_refusal: OnObstacle
    ) -> None:
        """Our own calls find out a listener. This finds out a caller, and reports both."""
        unmet = set(self.peers)
        while unmet:
            await trio.sleep(POLL_SECONDS)
            refused, now = _refused(loop), trio.current_time()
            for peer in unmet & loop.peers.links.keys():
                link = loop.peers.links[peer]
                if peer in refused:
                    on_refusal(peer, refused[peer])
                elif peer in endpoint.mismatches:
                    link.abort(endpoint.mismatches[peer])
                elif not link.met and endpoint.hang_ups.get(peer, now) + RECALL_SECONDS < now:
                    link.abort(wrong_version(FIRST_RELEASE.version, verb="hung up like"))
                if peer in refused or link.met:
                    unmet.remove(peer)

    async def _stay_to_be_refused(self, loop: AgentLoop, endpoint: Endpoint) -> None:
        """A listener of the first release learns our version only from a call of its own."""
        first = str(wrong_version(FIRST_RELEASE.version))
        old = {peer for peer, reason in _refused(loop).items() if reason == first}
        unaware = {peer for peer in old if peer > self.block.id}
        with trio.move_on_after(self.patience / 2 + RECALL_SECONDS):
            while unaware:
                await trio.sleep(POLL_SECONDS)
                unaware -= endpoint.hang_ups.keys()


def _refused(loop: AgentLoop) -> dict[int, str]:
    losses = loop.participant.losses.values()
    return {loss.peer: loss.reason for loss in losses if loss.offence is Offence.WRONG_VERSION}
