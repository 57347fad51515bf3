"""When a block plays its rounds: once in a run, and in a service whenever something changes.

Each time is an epoch. In a service any block may begin one, and a block that hears of a later one
than its own joins it. So an epoch spreads hop by hop with no one in charge, and ends by itself.
"""

from dataclasses import dataclass
from random import Random

import numpy as np

from fairmesh_protocol.arrays import look_up
from fairmesh_protocol.errors import Offence, Parted, Violation, require
from fairmesh_protocol.holdings import Holdings, LocalInput, carry_over
from fairmesh_protocol.messages import Epoch, Round
from fairmesh_protocol.program import Algorithm, Program, Proposal, WarmStart
from fairmesh_protocol.recount import call_roll, recount
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.shares import Shares

EPOCH_EXTRA_ROUNDS = 2  # The roll call and the recount.
BEFORE_ALL = Epoch(0, False)


class _EpochParticipant(Participant):
    def __init__(
        self,
        local: LocalInput,
        algorithm: Algorithm,
        shares: Shares,
        warm_start: WarmStart,
        incarnation: int,
    ) -> None:
        super().__init__(local.block, algorithm, shares, EPOCH_EXTRA_ROUNDS)
        self._local, self._warm_start, self._incarnation = local, warm_start, incarnation

    def _propose(self, algorithm: Algorithm) -> Program[Proposal]:
        incarnations = yield from call_roll(self._local, self._incarnation)
        proposal = yield from algorithm.resume(self.block, self._warm_start)
        yield from recount(self.shares, incarnations)
        return proposal


@dataclass
class _Heard:
    """How far a peer has come on its present link."""

    epoch: Epoch = BEFORE_ALL
    early: Round | None = None  # Its first round of an epoch that we have yet to begin.


class SingleEpoch:
    """A block in a run. Tell it what happens, and call `begin` when `due` and not `paused`."""

    def __init__(self, local: LocalInput, algorithm: Algorithm) -> None:
        self.local, self.participant = local, Participant(local.block, algorithm)
        self.shares, self.warm_start = self.participant.shares, WarmStart()
        self.epoch, self.paused = BEFORE_ALL, True
        self._may_end_early = algorithm.may_end_early
        self.due: Epoch | None = None
        self.absent: set[int] = set()  # Peers whose links have failed, and may come back.

    @property
    def solves(self) -> int:
        return self.warm_start.solves

    def go(self, epoch: Epoch) -> None:
        self.paused, self.due = False, epoch

    def gain(self, peer: int) -> None:
        """A connection to the peer has opened."""

    def lose(self, peer: int, cause: Exception | None) -> None:
        """The link to the peer has ended, with no cause if it said goodbye."""
        if cause is None and not self.participant.has_heard_all(peer):
            early = "it said goodbye before the last round"
            cause = Parted(early) if self._may_end_early else Violation(Offence.SKIPPED, early)
        if cause:
            self.participant.lose(peer, cause)

    def receive(self, peer: int, message: Epoch | Round) -> None:
        assert isinstance(message, Round), "a run's links carry nothing else"
        self.participant.receive(peer, message)

    def begin(self) -> Participant:
        assert self.due is not None and not self.paused
        self.epoch, self.due = self.due, None
        return self.participant

    def examine(self) -> None:
        """Between epochs: begin another if the block's memory has been damaged."""


class Epochs(SingleEpoch):
    """A block in a service."""

    def __init__(
        self, local: LocalInput, algorithm: Algorithm, before: Holdings, incarnation: int
    ) -> None:
        super().__init__(local, algorithm)
        self._algorithm, self._incarnation = algorithm, incarnation
        self.shares = carry_over(before, local)
        self._heard: dict[int, _Heard] = {}
        self._current = False  # Whether the participant is for the present input.

    def update(self, local: LocalInput) -> None:
        """Pauses it. A recount must wait until those who leave have stopped using their shares."""
        agents = self.local.block.agents
        if self.warm_start.start is not None:
            self.warm_start.start = look_up(local.block.agents, agents, self.warm_start.start, 0.0)
        self.local, self.shares = local, carry_over(Holdings.of(self.local, self.shares), local)
        self.absent &= set(local.block.peers)
        self._heard = {p: heard for p, heard in self._heard.items() if p in local.block.peers}
        self.paused, self._current = True, False

    def go(self, epoch: Epoch) -> None:
        self.paused = False
        self._schedule(max(epoch.number, self.epoch.number + 1), epoch.cold)

    def gain(self, peer: int) -> None:
        if peer in self.absent:
            self.absent.remove(peer)
            self._schedule(self.epoch.number + 1, cold=True)

    def lose(self, peer: int, cause: Exception | None) -> None:
        self._heard.pop(peer, None)
        if peer in self.local.block.peers and peer not in self.absent:
            self.absent.add(peer)
            self._schedule(self.epoch.number + 1, cold=True)

    def receive(self, peer: int, message: Epoch | Round) -> None:
        heard = self._heard.get(peer) or self._heard.setdefault(peer, _Heard())
        if isinstance(message, Epoch):
            require(
                message > heard.epoch, Offence.REPEATED, "an epoch that is no later than the last"
            )
            heard.epoch, heard.early = message, None
            if message > self.epoch:
                self._schedule(message.number, message.cold)
        elif heard.epoch == self.epoch and self._current:
            self.participant.receive(peer, message)
        elif heard.epoch > self.epoch:
            sound = heard.early is None and message.number == 1 and message.intact
            require(sound, Offence.AHEAD, "a round that cannot be the first of its epoch")
            heard.early = message

    def begin(self) -> Participant:
        """Send `epoch` to every peer that is not absent, and then play the participant."""
        super().begin()
        if self.epoch.cold:
            self.warm_start.start = None
        self.shares.close_ledger()
        algorithm = self._algorithm if self.epoch.cold else self._algorithm.warm
        participant = _EpochParticipant(
            self.local, algorithm, self.shares, self.warm_start, self._incarnation
        )
        for peer in self.absent:
            participant.lose(peer, ConnectionError("its link is down"))
        for peer, heard in self._heard.items():
            if heard.early and heard.epoch == self.epoch:
                participant.receive(peer, heard.early)
            heard.early = None
        self.participant, self._current = participant, True
        return participant

    def examine(self) -> None:
        if not self.shares.intact:
            self._schedule(self.epoch.number + 1, cold=True)

    def scramble(self, random: Random) -> None:
        """A fault: all that the algorithm has worked out turns to noise. Shares are spared."""
        noise = np.random.default_rng(random.getrandbits(32))
        factors = np.exp(noise.uniform(-10, 10, (2, len(self.local.block.agents))))
        self.warm_start.start, self.shares.wanted = self.shares.wanted * factors
        self.warm_start.solved = {
            key: random.randbytes(len(v)) for key, v in self.warm_start.solved.items()
        }

    def _schedule(self, number: int, cold: bool) -> None:
        due = self.due or BEFORE_ALL
        self.due = Epoch(max(number, due.number), cold or due.cold)
