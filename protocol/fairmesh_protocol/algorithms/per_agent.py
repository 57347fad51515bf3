"""Users' own algorithms: a generator for each agent, run inside a block like any other algorithm.

Every message is encoded and decoded, even between agents of one block. So an algorithm behaves the
same in every mode, and no two agents share an object.
"""

import math
import traceback
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from msgspec import Raw, msgpack

from fairmesh_protocol.agent import Addressed, Agent, agents_of
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import AgentError, Offence, Violation, require
from fairmesh_protocol.program import Algorithm, Program, Proposal, Work, exchange
from fairmesh_protocol.wire import decoder

BATCH = 256  # Agents between two chances to report progress or be cancelled.
DEPTH_MAX = 32  # Of the nesting in a message.

# Sender, recipient and message. No recipient means all neighbours, so that it crosses a link once.
Letter = tuple[str, str | None, Raw]
Letters = list[Letter]


class PerAgent(Algorithm, frozen=True):
    rounds: int

    @property
    def function(self) -> Callable[[Agent], Any]:
        raise NotImplementedError

    @property
    def round_count(self) -> int:
        return self.rounds

    def propose(self, block: Block) -> Program[Proposal]:
        router = _Router(block)
        programs = [_UserProgram(agent, self) for agent in router.agents.values()]
        for rounds_played in range(self.rounds + 1):
            for start in range(0, len(programs), BATCH):
                batch = _Batch(programs[start : start + BATCH], router, rounds_played)
                yield Work(batch.run, start / len(programs), batch.overdue)
            if rounds_played < self.rounds:
                letters = [letter for program in programs for letter in program.letters]
                yield from router.deliver(letters)
        return Proposal(np.array([program.value for program in programs]))


class _Router:
    """Carries the messages of a block's agents to their neighbours, here and in other blocks."""

    def __init__(self, block: Block) -> None:
        assert block.names is not None
        self._block = block
        self.agents = {agent.name: agent for agent in agents_of(block).values()}
        self._homes: dict[str, int] = {}  # The block of each neighbour that is not in ours.
        self._peers_of: dict[str, list[int]] = {v: [] for v in self.agents}
        name_of = block.names.agents.__getitem__
        for peer, border in block.borders.items():
            self._homes.update(dict.fromkeys(map(name_of, border.theirs.tolist()), peer))
            for v in map(name_of, border.ours.tolist()):
                self._peers_of[v].append(peer)
        self._arrived: dict[tuple[str, str | None], Raw] = {}

    def deliver(self, letters: Letters) -> Program[None]:
        received = yield from exchange(self._payloads(letters), Letters, self._vet)
        self._arrived = {
            (sender, recipient): message
            for payload in (letters, *received.values())
            for sender, recipient, message in payload
        }

    def inbox(self, v: str) -> dict[str, Any]:
        inbox, arrived = {}, self._arrived.get
        for neighbour in self.agents[v].neighbours:
            if message := arrived((neighbour, None)) or arrived((neighbour, v)):
                inbox[neighbour] = _decode(message)
        return inbox

    def _payloads(self, letters: Letters) -> dict[int, Letters]:
        if len(self.agents) == len(letters) == 1 and letters[0][1] is None:
            return dict.fromkeys(self._block.peers, letters)  # One payload is encoded only once.
        payloads: dict[int, Letters] = {peer: [] for peer in self._block.peers}
        for letter in letters:
            sender, recipient, _ = letter
            if recipient is None:
                for peer in self._peers_of[sender]:
                    payloads[peer].append(letter)
            elif recipient in self._homes:
                payloads[self._homes[recipient]].append(letter)
        return payloads

    def _vet(self, peer: int, letters: Letters) -> None:
        for sender, recipient, message in letters:
            for_us = recipient is None or recipient in self.agents
            if self._homes.get(sender) != peer or not for_us:
                raise Violation(Offence.BEYOND_HORIZON, "a message that is not between neighbours")
            _require_plain(_decode_from_peer(message))
        if len(letters) > 1 and len({letter[:2] for letter in letters}) < len(letters):
            raise Violation(Offence.REPEATED, "two messages from one agent to another")


class _UserProgram:
    """The user's function, running for one agent."""

    def __init__(self, agent: Agent, algorithm: PerAgent) -> None:
        self.agent, self._algorithm = agent, algorithm
        self.letters: Letters = []
        # A stopped agent has decided already, so users' code never meets one with no resource.
        self.value: float | None = None if agent.resources else 0.0
        self._generator: Generator[Any, Any, Any] | None = None

    def resume(self, router: _Router, rounds_played: int) -> None:
        self.letters = []
        if self.value is not None:
            return  # It has decided early, and is silent from then on.
        try:
            if self._generator is not None:
                outgoing = self._generator.send(router.inbox(self.agent.name))
            elif isinstance(started := self._algorithm.function(self.agent), Generator):
                self._generator, outgoing = started, next(started)
            else:
                raise StopIteration(started)  # A plain function decides at once.
        except StopIteration as end:
            self._decide(end.value)
            return
        if rounds_played == self._algorithm.rounds:
            raise _Misuse(f"it yields more than its {rounds_played} rounds. Raise `rounds`")
        self.letters = self._address(outgoing)

    def _decide(self, value: object) -> None:
        if not isinstance(value, int | float | np.number) or not 0 <= float(value) < math.inf:
            raise _Misuse(f"it returned {value!r:.40}. Return a finite number, 0 or more")
        self.value = float(value)

    def _address(self, outgoing: object) -> Letters:
        if not isinstance(outgoing, Addressed):
            return [(self.agent.name, None, _pack(outgoing))]
        for name in outgoing.messages.keys() - set(self.agent.neighbours):
            raise _Misuse(f"it wrote to {name!r:.80}, which is not its neighbour")
        return [(self.agent.name, to, _pack(sent)) for to, sent in outgoing.messages.items()]


class _Misuse(Exception):
    """The user's function broke a rule of the interface."""


class _Batch:
    """Some agents' computation between two rounds. It tracks whom to blame for an error."""

    def __init__(self, programs: list[_UserProgram], router: _Router, rounds_played: int) -> None:
        self._programs, self._router, self._rounds_played = programs, router, rounds_played
        self._current = programs[0]

    def run(self) -> None:
        for program in self._programs:
            self._current = program
            try:
                program.resume(self._router, self._rounds_played)
            except _Misuse as misuse:
                raise self._error(str(misuse)) from None
            except (Exception, SystemExit) as error:
                raise self._error(describe_exception(error)) from error

    def overdue(self) -> AgentError:
        return self._error("it is still computing. Look for an endless loop, or raise --patience")

    def _error(self, what: str) -> AgentError:
        played = self._rounds_played
        when = f"after round {played}, before round {played + 1}" if played else "before round 1"
        return AgentError(f'agent "{self._current.agent.name}" failed {when}: {what}')


def describe_exception(error: BaseException) -> str:
    """The error in one line, with the last few places in the user's code that led to it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    places = [
        f"{frame.filename.rpartition('/')[2]} line {frame.lineno}"
        for frame in frames
        if frame.filename != __file__ and not frame.filename.startswith("<frozen")
    ]
    where = f" ({', then '.join(places[-4:])})" if places else ""
    return f"{type(error).__name__}: {error!s:.500}{where}"


def _plain_numpy(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


_encode = msgpack.Encoder(enc_hook=_plain_numpy).encode
_decode = msgpack.Decoder().decode
_decode_from_peer = decoder(Any)


def _pack(message: object) -> Raw:
    try:
        packed = _encode(message)
        _require_plain(_decode(packed))
    except (TypeError, ValueError, OverflowError, RecursionError, Violation) as error:
        raise _Misuse(f"its message cannot be sent: {error}") from None
    return Raw(packed)


def _require_plain(value: object, depth: int = 0) -> None:
    if isinstance(value, float):
        if not math.isfinite(value):
            raise Violation(Offence.NON_FINITE, "a number is NaN or infinite")
    elif isinstance(value, list | tuple | dict):
        require(depth < DEPTH_MAX, Offence.MALFORMED, f"it is nested more than {DEPTH_MAX} deep")
        for item in value.items() if isinstance(value, dict) else value:
            _require_plain(item, depth + 1)
