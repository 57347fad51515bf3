"""Keeping the blocks of a resource at one price, in a service.

Each block works out a price for itself. If one of them loses a peer a round later than the others,
or has met a newcomer that they have not, the prices part for good. The agents of the dearest block
would then fall to 0. So each survey also pools the highest level and load that any block has.
"""

import numpy as np

from fairmesh_protocol.algorithms.local_matrix import TINY
from fairmesh_protocol.algorithms.shared_rows import ABSENT
from fairmesh_protocol.arrays import Floats

LINES = 2


class Agreement:
    """It changes nothing while all blocks hear from the same others."""

    def __init__(self, loads: Floats) -> None:
        self._seen, self._unseen = loads.copy(), np.zeros(len(loads))

    def state(self, levels: Floats, lines: Floats) -> None:
        """Put our part into lines of minima, which have a number for each resource."""
        lines[0] = -levels.clip(-ABSENT, ABSENT)
        lines[1] = self._stated = -np.log(self._seen.clip(TINY))

    def hear(self, levels: Floats, lines: Floats) -> None:
        np.maximum(levels, -lines[0], out=levels)
        highest = np.exp(-lines[1].clip(np.log(TINY)))
        self._unseen = np.where(lines[1] < self._stated, highest - self._seen, 0)

    def complete(self, loads: Floats) -> None:
        """Add what others saw of each load at the last survey, and we did not."""
        self._seen = loads.copy()
        loads += self._unseen
