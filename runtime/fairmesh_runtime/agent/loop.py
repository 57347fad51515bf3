"""The agent loop: the one task that runs a block, in a run, in a service and on a device.

It waits for an epoch, plays its rounds, and publishes the values. A run has only one epoch.
"""

import secrets
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio
from msgspec import Struct
from msgspec.structs import replace

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.epochs import Epochs, SingleEpoch
from fairmesh_protocol.holdings import NOTHING, Holdings, LocalInput
from fairmesh_protocol.messages import Epoch
from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.recount import INCARNATION_MAX
from fairmesh_protocol.rounds import Outcome, Participant, Send
from fairmesh_protocol.shares import Shares
from fairmesh_protocol.wire import frame
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.agent.peers import Environment, Peers
from fairmesh_runtime.faults.injector import FaultInjector
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE, Link
from fairmesh_runtime.transport.poller import Poller

SLICE_SECONDS = 0.05  # How long a loop may keep other tasks from running.


class Effort(NamedTuple):
    """What a block has spent since it last started."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    solves: int = 0


class State(Struct, frozen=True, eq=False):
    """What a block publishes. Each one makes its earlier ones obsolete."""

    block: int
    revision: int
    values: Floats | None  # None once it has crashed, or has left and is `busy` until told to go.
    busy: bool = False
    epoch: Epoch | None = None  # The last that it finished,
    outcome: Outcome | None = None  # and how that ended.
    effort: Effort = Effort()


# Returns once the values are in force, and marks in the shares what stuck callbacks hold up.
Publisher = Callable[[LocalInput, State, Shares], Awaitable[None]]


class AgentLoop:
    """It stands still until `go`, and again after each `update`."""

    def __init__(
        self,
        local: LocalInput,
        environment: Environment,
        journal: Journal,
        publish: Publisher | None = None,
        injector: FaultInjector | None = None,
    ) -> None:
        self._environment, self._journal, self._publisher = environment, journal, publish
        self._injector, self._earlier = injector, journal.recall(local.block)
        if environment.serving:
            before = self._earlier if isinstance(self._earlier, Holdings) else NOTHING
            incarnation = INCARNATION_MAX // 2 + secrets.randbelow(INCARNATION_MAX // 2)
            self.epochs: SingleEpoch = Epochs(local, environment.algorithm, before, incarnation)
        else:
            self.epochs = SingleEpoch(local, environment.algorithm)
        self.state = State(local.block.id, local.revision, None)
        self.peers = Peers(self.epochs, environment, injector, self._wake)
        self.work_done = 1.0  # How far the present computation has come, if there is one.
        self._next_input: LocalInput | None = None
        self._leaving = self._done = False
        self._waiting, self._slice_ends = trio.lowlevel.ParkingLot(), 0.0

    def update(self, local: LocalInput) -> None:
        self._next_input = local
        self._wake()

    def leave(self) -> None:
        """It keeps its links until `go`, when its peers know that they should drop theirs."""
        self._leaving = True
        self._wake()

    def go(self, epoch: Epoch) -> None:
        self._done = self._leaving
        self.epochs.go(epoch)
        self._wake()

    async def run(self) -> None:
        """Until the block has finished its run, left its service, or been crashed by a fault."""
        if isinstance(self._earlier, Outcome):  # Restarted in a run, whose rounds it has missed.
            self.state = replace(self.state, outcome=self._earlier, values=self._earlier.values)
            if self._injector:
                self._injector.trace(self._earlier.values)
            await self._report()
            return
        async with self.peers.accepting(), trio.open_nursery() as tasks:
            await self._publish(busy=True)
            while not (self._done or self._leaving):
                await self._step(tasks)
            if self._leaving:
                self.epochs.shares.want(0 * self.epochs.shares.values)
                await self._publish(busy=True, gone=True)
                while not self._done:
                    await self._waiting.park()
            tasks.cancel_scope.cancel()
        if not self._done:
            self.state = State(self.state.block, self.state.revision, None)
            await self._report()

    async def _step(self, tasks: trio.Nursery) -> None:
        epochs = self.epochs
        epochs.examine()
        if local := self._next_input:
            assert isinstance(epochs, Epochs), "only a service has patches"
            self._next_input = None
            epochs.update(local)
            self.peers.accept_new()
            await self._publish(busy=True)
        elif epochs.due and not epochs.paused:
            await self._play_epoch(tasks)
        else:
            with trio.move_on_after(self._environment.patience / TICKS_OF_PATIENCE):
                await self._waiting.park()

    async def _play_epoch(self, tasks: trio.Nursery) -> None:
        epochs, serving, solves = self.epochs, self._environment.serving, self.epochs.solves
        if self._injector:
            await self._injector.start(epochs, self.peers.links, tasks)
        self.peers.connect(tasks)
        await self._publish(busy=True)
        if self._next_input or self._leaving:
            return
        participant = epochs.begin()
        for peer in self.peers.links.keys() - epochs.absent if serving else ():
            self.peers.links[peer].send_instead(frame(epochs.epoch))
        finished = await self._play_rounds(participant)
        if not serving:
            await self.peers.say_goodbye()
            self._done = True
        outcome = participant.outcome()
        spent = (
            participant.round,
            outcome.messages_sent,
            outcome.bytes_sent,
            epochs.solves - solves,
        )
        effort = Effort(*map(sum, zip(self.state.effort, spent, strict=True)))
        self.state = replace(self.state, effort=effort)
        if finished:
            epochs.examine()
            if serving:  # These are long, and only a run's result has them.
                outcome = replace(outcome, ledger=[], samples=[], traffic=[])
            self.state = replace(self.state, epoch=epochs.epoch, outcome=outcome)
            await self._publish(busy=self._interrupted())

    async def _play_rounds(self, participant: Participant) -> bool:
        """Returns whether it came to the end, and was not overtaken by another epoch."""
        environment, injector = self._environment, self._injector
        now = trio.lowlevel.current_clock().current_time
        while not self._interrupted():
            step = participant.advance()
            if injector:
                injector.observe(participant.shares)
            for peer, loss in participant.losses.items():
                if loss.offence:
                    self.peers.links[peer].abort(Gone(loss.reason))
            if isinstance(step, Send):
                if participant.granting:
                    self._journal.record(self.epochs)
                if injector:
                    await injector.before_round(self.state.effort.rounds + participant.round)
                self._send(step)
            elif isinstance(step, Work):
                self.work_done = step.fraction_done
                await environment.compute(step)
                self.work_done = 1.0
            elif isinstance(step, Publish):
                await self._publish(busy=True)
            else:
                return True
            may_keep_core = environment.alone or not isinstance(step, Send)
            if not self._may_go_on():
                await self._waiting.park()
            elif may_keep_core and now() < self._slice_ends:
                continue
            else:
                await trio.lowlevel.checkpoint()
            self._slice_ends = now() + SLICE_SECONDS
        return False

    def _send(self, step: Send) -> None:
        if self._interrupted():  # A link may have been replaced since the round began.
            return
        links = self.peers.links
        for peer, framed in step.frames.items():
            links[peer].send(framed)
        if self._environment.alone and not self._may_go_on() and Link.all_polled(links.values()):
            # Wait for the round outside Trio, whose wake-ups would cost more than the round does.
            Poller.current().read_until(self._may_go_on, self._slice_ends - trio.current_time())

    async def _publish(self, busy: bool, gone: bool = False) -> None:
        local, shares = self.epochs.local, self.epochs.shares
        self._journal.record(self.epochs)
        values = None if gone else shares.values
        self.state = replace(self.state, revision=local.revision, values=values, busy=busy)
        await self._report()

    async def _report(self) -> None:
        if self._publisher:
            await self._publisher(self.epochs.local, self.state, self.epochs.shares)

    def _interrupted(self) -> bool:
        return bool(self.epochs.due or self._next_input or self._leaving)

    def _may_go_on(self) -> bool:
        return self.epochs.participant.ready or self._interrupted()

    def _wake(self) -> None:
        if self._waiting and self._may_go_on():
            self._waiting.unpark()
