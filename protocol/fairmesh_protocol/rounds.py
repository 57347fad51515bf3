"""The round rules, and the state machine that holds a block and its peers to them.

There is no global barrier. A block sends round r to each peer, waits for round r from each, and
moves on. A peer can therefore be one round ahead, and never two.
"""

from collections import deque
from dataclasses import dataclass, field

from msgspec import Raw, Struct

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError, Offence, Violation
from fairmesh_protocol.messages import Round
from fairmesh_protocol.program import Algorithm, Duals, Exchange, Program, Proposal, Work
from fairmesh_protocol.shares import SETTLING_ROUNDS, Shares, settle
from fairmesh_protocol.wire import decode, encode, frame


def rounds_in_run(algorithm: Algorithm) -> int:
    return algorithm.round_count + SETTLING_ROUNDS


class Loss(Struct, frozen=True):
    """A peer that a block had to go on without."""

    peer: int
    round: int
    reason: str
    offence: Offence | None = None


class Outcome(Struct, frozen=True, eq=False):
    block: int
    values: Floats
    duals: Duals | None
    losses: list[Loss]
    messages_sent: int
    bytes_sent: int


@dataclass(frozen=True, slots=True)
class Send:
    """This round's frame for each peer that is still with us."""

    frames: dict[int, bytes]


@dataclass(slots=True)
class _Inbox:
    last_round: int = 0
    payloads: deque[Raw] = field(default_factory=deque)


class Participant:
    """One block's part in a run: its algorithm, then settling.

    Call `advance` and carry out what it returns. After a `Send`, feed in what arrives with
    `receive` and `lose` until `ready`, and then advance again.
    """

    def __init__(self, block: Block, algorithm: Algorithm) -> None:
        self.block = block
        self.shares = Shares(block)
        self.round = 0  # The last one that we sent.
        self.losses: dict[int, Loss] = {}
        self._last_round = rounds_in_run(algorithm)
        self._program = self._play(algorithm)
        self._exchange: Exchange | None = None
        self._inboxes = {peer: _Inbox() for peer in block.peers}
        self._awaited: set[int] = set()
        self._messages_sent = self._bytes_sent = 0

    @property
    def ready(self) -> bool:
        return not self._awaited

    def receive(self, peer: int, message: Round) -> None:
        """Take in a peer's message, or raise the rule that it breaks."""
        inbox = self._inboxes.get(peer)
        if inbox is None:
            return
        number = message.number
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
        """Go on without a peer for good, unless it has merely left after its last round."""
        inbox = self._inboxes.get(peer)
        offence = cause.offence if isinstance(cause, Violation) else None
        if inbox is None or (inbox.last_round == self._last_round and offence is None):
            return
        self.losses[peer] = Loss(peer, self.round, str(cause), offence)
        del self._inboxes[peer]
        self._awaited.discard(peer)

    def advance(self) -> Send | Work | Outcome:
        assert self.ready, "a round cannot end while a peer is still to be heard"
        heard = self._collect(self._exchange) if self._exchange else None
        self._exchange = None
        try:
            step = self._program.send(heard)
        except StopIteration as end:
            return self._outcome(end.value)
        return step if isinstance(step, Work) else self._open_round(step)

    def _play(self, algorithm: Algorithm) -> Program[Proposal]:
        proposal = yield from algorithm.propose(self.block)
        if self.round != algorithm.round_count:
            raise LocalError(
                f"the algorithm played {self.round} rounds and promised {algorithm.round_count}"
            )
        yield from settle(self.shares, proposal.values)
        return proposal

    def _open_round(self, exchange: Exchange) -> Send:
        self.round += 1
        self._exchange = exchange
        self._awaited = {peer for peer, inbox in self._inboxes.items() if not inbox.payloads}
        encoded: dict[int, bytes] = {}  # By identity, so that a broadcast is encoded once.
        frames = {}
        for peer in self._inboxes:
            payload = exchange.payloads[peer]
            if id(payload) not in encoded:
                encoded[id(payload)] = frame(Round(self.round, Raw(encode(payload))))
            frames[peer] = encoded[id(payload)]
        self._messages_sent += len(frames)
        self._bytes_sent += sum(map(len, frames.values()))
        return Send(frames)

    def _collect(self, exchange: Exchange) -> dict[int, object]:
        heard = {}
        for peer, inbox in list(self._inboxes.items()):
            try:
                payload = decode(inbox.payloads.popleft(), exchange.kind)
                exchange.vet(peer, payload)
            except Violation as violation:
                self.lose(peer, violation)
            else:
                heard[peer] = payload
        return heard

    def _outcome(self, proposal: Proposal) -> Outcome:
        return Outcome(
            block=self.block.id,
            values=self.shares.values,
            duals=proposal.duals,
            losses=list(self.losses.values()),
            messages_sent=self._messages_sent,
            bytes_sent=self._bytes_sent,
        )
