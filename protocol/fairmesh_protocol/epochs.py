"""A block that stays up. It plays its rounds again, as a new epoch, whenever something changes.

Any block may begin an epoch, and a block that hears of a later one than its own drops what it was
doing and joins. So an epoch spreads one hop at a time with no one in charge, and ends by itself.
"""

from dataclasses import dataclass
from random import Random

import numpy as np

from fairmesh_protocol.arrays import look_up
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.messages import Epoch, Round
from fairmesh_protocol.program import Algorithm, Program, Proposal, WarmStart
from fairmesh_protocol.recount import Holdings, LocalInput, call_roll, carry_over, recount
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.shares import Shares

EPOCH_EXTRA_ROUNDS = 2  # The roll call and the recount.
BEFORE_ALL = Epoch(0, False)


class _Absent(Exception):
    pass


class _EpochParticipant(Participant):
    def __init__(
        self,
        told: LocalInput,
        algorithm: Algorithm,
        shares: Shares,
        warm_start: WarmStart,
        incarnation: int,
    ) -> None:
        super().__init__(told.block, algorithm, shares, EPOCH_EXTRA_ROUNDS)
        self._told, self._warm_start, self._incarnation = told, warm_start, incarnation

    def _propose(self, algorithm: Algorithm) -> Program[Proposal]:
        incarnations = yield from call_roll(self._told, self._incarnation)
        proposal = yield from algorithm.resume(self.block, self._warm_start)
        yield from recount(self.shares, incarnations)
        return proposal


@dataclass
class _Heard:
    """How far a peer has come on its present link."""

    epoch: Epoch = BEFORE_ALL
    early: Round | None = None  # Its first round of an epoch that we have yet to begin.


class Epochs:
    """Tell it what happens. Whenever `due` is set and it is not `paused`, call `begin`."""

    def __init__(
        self, told: LocalInput, algorithm: Algorithm, before: Holdings, incarnation: int
    ) -> None:
        self._algorithm, self._incarnation = algorithm, incarnation
        self.told, self.shares = told, carry_over(before, told)
        self.warm_start = WarmStart()
        self.epoch = BEFORE_ALL
        self.due: Epoch | None = None
        self.paused = True
        self.absent: set[int] = set()  # Peers whose links have failed, and not come back.
        self._participant: Participant | None = None
        self._heard: dict[int, _Heard] = {}

    @property
    def holdings(self) -> Holdings:
        return Holdings.of(self.told, self.shares)

    def update(self, told: LocalInput) -> None:
        """Pauses it. A recount must wait until those who leave have stopped using their shares."""
        agents = self.told.block.agents
        if self.warm_start.start is not None:
            self.warm_start.start = look_up(told.block.agents, agents, self.warm_start.start, 0.0)
        self.told, self.shares = told, carry_over(self.holdings, told)
        self.absent &= set(told.block.peers)
        self._heard = {p: heard for p, heard in self._heard.items() if p in told.block.peers}
        self.paused, self._participant = True, None

    def go(self, epoch: Epoch) -> None:
        self.paused = False
        self._wish(max(epoch.number, self.epoch.number + 1), epoch.cold)

    def gain(self, peer: int) -> None:
        if peer in self.absent:
            self.absent.remove(peer)
            self._wish(self.epoch.number + 1, cold=True)

    def lose(self, peer: int) -> None:
        self._heard.pop(peer, None)
        if peer in self.told.block.peers and peer not in self.absent:
            self.absent.add(peer)
            self._wish(self.epoch.number + 1, cold=True)

    def receive(self, peer: int, message: Epoch | Round) -> None:
        heard = self._heard.get(peer) or self._heard.setdefault(peer, _Heard())
        if isinstance(message, Epoch):
            require(
                message > heard.epoch, Offence.REPEATED, "an epoch that is no later than the last"
            )
            heard.epoch, heard.early = message, None
            if message > self.epoch:
                self._wish(message.number, message.cold)
        elif heard.epoch == self.epoch and self._participant:
            self._participant.receive(peer, message)
        elif heard.epoch > self.epoch:
            sound = heard.early is None and message.number == 1 and message.intact
            require(sound, Offence.AHEAD, "a round that cannot be the first of its epoch")
            heard.early = message

    def begin(self) -> Participant:
        """Send `epoch` to every peer that is not absent, and then play the participant."""
        assert self.due is not None and not self.paused
        self.epoch, self.due = self.due, None
        if self.epoch.cold:
            self.warm_start.start = None
        self.shares.close_ledger()
        algorithm = self._algorithm if self.epoch.cold else self._algorithm.warm
        participant = _EpochParticipant(
            self.told, algorithm, self.shares, self.warm_start, self._incarnation
        )
        for peer in self.absent:
            participant.lose(peer, _Absent("its link is down"))
        for peer, heard in self._heard.items():
            if heard.early and heard.epoch == self.epoch:
                participant.receive(peer, heard.early)
            heard.early = None
        self._participant = participant
        return participant

    def examine(self) -> None:
        """Between epochs: begin another if warm_start has been damaged."""
        if not self.shares.intact:
            self._wish(self.epoch.number + 1, cold=True)

    def scramble(self, random: Random) -> None:
        """A fault: all that the algorithm has worked out turns to noise. Shares are spared."""
        noise = np.random.default_rng(random.getrandbits(32))
        factors = np.exp(noise.uniform(-10, 10, (2, len(self.told.block.agents))))
        self.warm_start.start, self.shares.wanted = self.shares.wanted * factors
        self.warm_start.solved = {
            key: random.randbytes(len(v)) for key, v in self.warm_start.solved.items()
        }

    def _wish(self, number: int, cold: bool) -> None:
        due = self.due or BEFORE_ALL
        self.due = Epoch(max(number, due.number), cold or due.cold)
