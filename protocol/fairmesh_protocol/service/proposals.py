"""What each agent last proposed, with a seal that shows if the block's memory has been damaged."""

from collections.abc import Iterable, Sequence
from random import Random

import numpy as np

from fairmesh_protocol.arrays import Floats

CHECKED_AT_ONCE = 1000


class Proposals:
    def __init__(self) -> None:
        self._sealed: dict[str, tuple[float, int]] = {}
        self._unchecked: list[str] = []
        self._damaged = False

    def of(self, agents: Sequence[str]) -> Floats:
        """0 for an agent that has yet to propose. It is sealed, to guard its first epoch."""
        entries = [self._sealed.setdefault(agent, (0.0, 0)) for agent in agents]
        self._damaged |= any(hash(value) != seal for value, seal in entries)
        return np.array([value for value, _ in entries], np.float64)

    def set(self, agents: Sequence[str], values: Floats) -> None:
        self.of(agents)  # Damage must not be overwritten unseen, since it spreads.
        for agent, value in zip(agents, values.tolist(), strict=True):
            self._sealed[agent] = value, hash(value)

    def forget(self, agents: Iterable[str]) -> None:
        for agent in agents:
            self._sealed.pop(agent, None)

    def take_damage(self, search: bool) -> bool:
        """Whether any has been found, and so all is forgotten. It may `search` a few more."""
        if search:
            self._unchecked = self._unchecked or list(self._sealed)
            self.of(self._unchecked[-CHECKED_AT_ONCE:])
            del self._unchecked[-CHECKED_AT_ONCE:]
        damaged, self._damaged = self._damaged, False
        if damaged:
            self._sealed.clear()
        return damaged

    def scramble(self, random: Random) -> None:
        for agent, (value, seal) in self._sealed.items():
            self._sealed[agent] = (value or 1) * 2 ** random.uniform(-14, 14), seal
