"""The agent loop of a run: the one task that plays a block's rounds, and publishes its values."""

from collections.abc import Awaitable, Callable

import trio
from msgspec import Struct

from fairmesh_protocol.block import Block
from fairmesh_protocol.messages import Decline, Epoch, Round
from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.rounds import Outcome, Participant, Send
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.agent.peers import Environment, Peers
from fairmesh_runtime.agent.player import Player
from fairmesh_runtime.faults.injector import FaultInjector


class State(Struct, frozen=True, eq=False):
    """A block has started, finished or been crashed by a fault."""

    block: int
    outcome: Outcome | None = None
    crashed: bool = False


class AgentLoop(Player):
    """It stands still until `go`."""

    def __init__(
        self,
        block: Block,
        environment: Environment,
        journal: Journal,
        on_state: Callable[[State], None] = lambda state: None,
        injector: FaultInjector | None = None,
        before_granting: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._before_granting = before_granting
        self.id, self.peer_ids, self.absent = block.id, block.peers, set[int]()
        self._journal, self._on_state, self._injector = journal, on_state, injector
        self.outcome = journal.recall(block)  # A block that restarts has missed the rounds.
        self.peers = Peers(self, environment, injector, self.wake)
        super().__init__(Participant(block, environment.algorithm), self.peers.links, environment)
        self._going = trio.Event()

    def go(self) -> None:
        self._going.set()

    async def run(self) -> None:
        if self.outcome is None:
            await self._take_part()
        elif self._injector:
            self._injector.trace(self.outcome.values)
        self._on_state(State(self.id, self.outcome, crashed=self.outcome is None))

    def gain(self, peer: int) -> None:
        """A link of a run resumes where it broke, so this is no news."""

    def lose(self, peer: int, cause: Exception | None) -> None:
        if cause:
            self.participant.lose(peer, cause)
        else:
            self.participant.part(peer)

    def receive(self, peer: int, message: Epoch | Decline | Round) -> bool:
        assert isinstance(message, Round), "a run's links carry nothing else"
        self.participant.receive(peer, message)
        return self.participant.ready

    async def _take_part(self) -> None:
        async with self.peers.accepting(), trio.open_nursery() as tasks:
            await self._publish()
            self._on_state(State(self.id))
            await self._going.wait()
            if self._injector:
                self._injector.watch(self.participant.shares)
                await self._injector.start(self.peer_ids, self.peers.links, tasks)
            self.peers.connect(tasks)
            await self.play()
            await self.peers.say_goodbye()
            await self._publish()
            self.outcome = self.participant.outcome()
            tasks.cancel_scope.cancel()

    def _advance(self) -> Send | Work | Publish | None:
        step = self.participant.advance()
        if self._injector:
            self._injector.observe(self.participant.shares)
        return step

    async def _before_sending(self) -> None:
        if self.participant.granting:
            self._journal.record(self.participant)
            if self._before_granting:
                await self._before_granting()
        if self._injector:
            await self._injector.before_round(self.participant.round)

    async def _publish(self) -> None:
        """No one uses a run's values before its end, unless it restarts from these."""
        self._journal.record(self.participant)
