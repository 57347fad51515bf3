"""Which of a service's blocks have gone down and come back, and what its log says of that."""

import math
from collections.abc import Collection, Iterable

import trio

from fairmesh.errors import quote_some, service_log
from fairmesh.serving.inputs import InputTracker


class Losses:
    def __init__(self, inputs: InputTracker, patience: float) -> None:
        self._inputs, self._patience = inputs, patience
        self.changes = 0  # It rises whenever a block goes down or comes back.
        self.returned: set[int] = set()  # During this revision.
        self._since: dict[int, float] = {}  # For each block that is down.

    def agents_of(self, blocks: Iterable[int]) -> list[str]:
        return sorted(agent for block in blocks for agent in self._inputs.agents.get(block, ()))

    def deadline(self, restarting: Iterable[int]) -> float:
        """When results stop waiting for these blocks, if they are waiting."""
        deadline = max(map(self._since.__getitem__, restarting), default=-math.inf) + self._patience
        return deadline if deadline > trio.current_time() else math.inf

    def note_lost(self, blocks: Collection[int], explanation: str | None) -> None:
        """A restart that fails is not logged, since there may be no end of them."""
        new = [block for block in blocks if block not in self._since]
        self._since |= dict.fromkeys(new, trio.current_time())
        self.changes += len(blocks)
        if explanation and (agents := self.agents_of(new)):
            service_log.warning("lost %s: %s", quote_some(agents), explanation)

    def note_back(self, blocks: Collection[int]) -> None:
        self.returned.update(blocks)
        self.changes += len(blocks)
        for block in blocks:
            self.forget(block)
        if agents := self.agents_of(blocks):
            service_log.warning("these agents are back: %s.", quote_some(agents))

    def note_revision(self) -> None:
        inputs, self.returned = self._inputs, set()
        if missed := self.agents_of(self._since.keys() & inputs.untold.keys()):
            number, names = inputs.revision.number, quote_some(missed)
            service_log.warning("revision %d cannot reach the lost agents %s.", number, names)

    def forget(self, block: int) -> None:
        self._since.pop(block, None)
