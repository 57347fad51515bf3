"""The round rules, and the state machine that holds a block and its peers to them.

There is no global barrier. A block sends round r to each peer, waits for round r from each, and
moves on. A peer can therefore be one round ahead, and never two.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Protocol

from msgspec import Raw, Struct

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError, Offence, Parted, Violation
from fairmesh_protocol.escrow import ESCROW_ROUNDS, run_escrow
from fairmesh_protocol.messages import Round
from fairmesh_protocol.program import (
    Duals,
    Exchange,
    Program,
    Proposal,
    Publish,
    Sample,
    Work,
    sampling_stride,
)
from fairmesh_protocol.shares import Grant, Shares
from fairmesh_protocol.wire import decoder, encode, frame


class Proposer(Protocol):
    """An algorithm, or in a service the rounds of an epoch that come before the escrow."""

    @property
    def round_count(self) -> int: ...

    @property
    def may_end_early(self) -> bool: ...

    def propose(self, block: Block) -> Program[Proposal]: ...


def rounds_in_run(algorithm: Proposer) -> int:
    return algorithm.round_count + ESCROW_ROUNDS


class Loss(Struct, frozen=True):
    """A peer that a block had to go on without."""

    peer: int
    round: int  # The first in which it was not heard, or the one in which it was cut off.
    reason: str
    offence: Offence | None = None


class Outcome(Struct, frozen=True, eq=False):
    block: int
    values: Floats
    ledger: list[Grant]
    duals: Duals | None = None
    losses: list[Loss] = []
    messages_sent: int = 0
    bytes_sent: int = 0
    restarted: bool = False
    samples: list[Sample] = []
    traffic: list[int] = []  # Bytes sent in each stride of rounds.
    rounds: int = 0


class Send(Struct, frozen=True):
    """This round's frame for each peer that is still with us."""

    frames: dict[int, bytes]


@dataclass(slots=True)
class _Inbox:
    last_round: int = 0
    payloads: deque[Raw] = field(default_factory=deque)
    ending: Loss | None = None  # Takes effect once the payloads that did arrive are used up.


class Participant:
    """One block's part in a run: its algorithm, then the escrow rounds.

    Call `advance` and carry out what it returns, until that is None. After a `Send`, feed in what
    arrives with `receive` and `lose` until `ready`, and then advance again.
    """

    def __init__(self, block: Block, algorithm: Proposer, shares: Shares | None = None) -> None:
        self.block = block
        self.shares = shares or Shares(block)
        self.round = 0  # The last one that we sent.
        self.finished = False
        self.losses: dict[int, Loss] = {}
        self._last_round = rounds_in_run(algorithm)
        self._may_end_early = algorithm.may_end_early
        self._program = self._play(algorithm)
        self._exchange: Exchange | None = None
        self._duals: Duals | None = None
        self._inboxes = {peer: _Inbox() for peer in block.peers}
        self._awaited: set[int] = set()
        self._messages_sent = 0
        self._samples: list[Sample] = []
        self._stride = sampling_stride(self._last_round)
        self._traffic = [0] * -(-self._last_round // self._stride)

    @property
    def ready(self) -> bool:
        return not self._awaited

    @property
    def granting(self) -> bool:
        """Whether the round that it has opened carries grants, which must be journalled first."""
        return self.round == self._last_round

    @property
    def sent(self) -> tuple[int, int]:
        """Messages and bytes."""
        return self._messages_sent, sum(self._traffic)

    def receive(self, peer: int, message: Round) -> None:
        """Take in a peer's message, or raise the rule that it breaks."""
        inbox = self._inboxes.get(peer)
        if inbox is None:
            return
        number = message.number
        if not message.intact:
            raise Violation(Offence.CORRUPT, "a message that does not match its checksum")
        if number <= inbox.last_round:
            raise Violation(Offence.REPEATED, f"round {number} after round {inbox.last_round}")
        if number > inbox.last_round + 1:
            raise Violation(Offence.SKIPPED, f"round {number} after round {inbox.last_round}")
        if number > self._last_round:
            raise Violation(Offence.AHEAD, f"round {number} in a run of {self._last_round}")
        if number > self.round + 1:
            raise Violation(Offence.AHEAD, f"round {number} before hearing our {number - 1}")
        inbox.last_round = number
        inbox.payloads.append(message.payload)
        self._awaited.discard(peer)

    def lose(self, peer: int, cause: Exception) -> None:
        """Go on without a peer for good. What it said still counts, unless it broke a rule."""
        inbox = self._inboxes.get(peer)
        if inbox is None:
            return
        if isinstance(cause, Violation):
            self._drop(Loss(peer, max(self.round, 1), str(cause), cause.offence))
        elif not self.has_heard_all(peer):
            inbox.ending = Loss(peer, inbox.last_round + 1, str(cause))
            if not inbox.payloads:
                self._drop(inbox.ending)

    def part(self, peer: int) -> None:
        """The peer has said goodbye."""
        if not self.has_heard_all(peer):
            early = "it said goodbye before the last round"
            self.lose(
                peer, Parted(early) if self._may_end_early else Violation(Offence.SKIPPED, early)
            )

    def has_heard_all(self, peer: int) -> bool:
        return peer in self._inboxes and self._inboxes[peer].last_round == self._last_round

    def advance(self) -> Send | Work | Publish | None:
        assert self.ready, "a round cannot end while a peer is still to be heard"
        heard = self._collect(self._exchange) if self._exchange else None
        self._exchange = None
        try:
            step = self._program.send(heard)
        except StopIteration:
            self.finished = True
            return None
        return self._open_round(step) if isinstance(step, Exchange) else step

    def abandon(self) -> None:
        """Free the program now. It refers back to us, and so would wait for a collection."""
        self._program.close()

    def outcome(self) -> Outcome:
        return Outcome(
            block=self.block.id,
            values=self.shares.values,
            ledger=self.shares.ledger(),
            duals=self._duals,
            losses=list(self.losses.values()),
            messages_sent=self._messages_sent,
            bytes_sent=sum(self._traffic),
            samples=self._samples,
            traffic=self._traffic,
            rounds=self.round,
        )

    def _drop(self, loss: Loss) -> None:
        self.losses[loss.peer] = loss
        del self._inboxes[loss.peer]
        self._awaited.discard(loss.peer)

    def _play(self, algorithm: Proposer) -> Program[None]:
        proposal = yield from algorithm.propose(self.block)
        if algorithm.may_end_early:
            self._last_round = min(self._last_round, self.round + ESCROW_ROUNDS)
        if surplus := self.round + ESCROW_ROUNDS - self._last_round:
            played = algorithm.round_count + surplus
            raise LocalError(
                f"the algorithm played {played} rounds and promised {algorithm.round_count}"
            )
        self._duals, self._samples = proposal.duals, list(proposal.samples)
        yield from run_escrow(self.shares, proposal.values)

    def _open_round(self, exchange: Exchange) -> Send:
        self.round += 1
        self._exchange = exchange
        encoded: dict[int, bytes] = {}  # By identity, so that a broadcast is encoded once.
        frames = {}
        for peer, inbox in self._inboxes.items():
            if not inbox.payloads:
                self._awaited.add(peer)
            payload = exchange.payloads[peer]
            if (key := id(payload)) not in encoded:
                encoded[key] = frame(Round.of(self.round, encode(payload)))
            frames[peer] = encoded[key]
        self._messages_sent += len(frames)
        self._traffic[(self.round - 1) // self._stride] += sum(map(len, frames.values()))
        return Send(frames)

    def _collect(self, exchange: Exchange) -> dict[int, object]:
        heard, decode = {}, decoder(exchange.kind)
        for peer, inbox in list(self._inboxes.items()):
            try:
                payload = decode(inbox.payloads.popleft())
                exchange.vet(peer, payload)
            except Violation as violation:
                self.lose(peer, violation)
            except Parted as parting:
                self._drop(Loss(peer, self.round, str(parting)))
            else:
                heard[peer] = payload
                if inbox.ending and not inbox.payloads:
                    self._drop(inbox.ending)
        return heard
