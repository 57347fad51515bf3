"""The round in which blocks pool their parts of the rows that they share.

A block sends numbers for rows and none for agents, so a wide row costs no more than a narrow one.
"""

from collections.abc import Set

import numpy as np

from fairmesh_protocol.arrays import FEW, NO_INTS, Floats, Ints
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.program import Program, exchange

SUM_MAX = 1e250
ABSENT = 2.0**32  # The minimum of nothing. All other minima are ids or logarithms, and far smaller.


class SharedRows:
    """Rows are numbered with the block's resources first, and then its parties.

    In a run, a lost peer's agents keep their even shares and serve no one, so a resource's sums are
    scaled to the capacity that is left. In a service, the recount says what is left.
    """

    def __init__(self, block: Block, in_service: bool = False) -> None:
        self._in_service = in_service
        self._resource_count = len(block.resources.ids)
        self.sizes = np.concatenate([block.resources.members.sizes, block.parties.members.sizes])
        self._live_sizes = self.sizes
        self._parts: dict[int, tuple[Ints, Ints]] = {}  # By peer: rows, and its members there.
        uses, gains = block.resources.parts, block.parties.parts
        for peer in block.peers:
            rows = [uses.shared_with(peer), self._resource_count + gains.shared_with(peer)]
            sizes = [uses.sizes[uses.of(peer)], gains.sizes[gains.of(peer)]]
            self._parts[peer] = np.concatenate(rows), np.concatenate(sizes)
        self._index()

    def pool(self, lines: Floats, sum_count: int) -> Program[None]:
        """Play one round. Each line has a number for each row, and gets all blocks' parts.

        The first `sum_count` lines are added up, and the others take the least.
        """

        def vet(peer: int, theirs: Floats) -> None:
            width = self._widths[peer]
            if len(theirs) != len(lines) * width:
                raise Violation(Offence.MALFORMED, "too many or few values")
            if sum_count == len(lines):
                _require_within(theirs, 0, SUM_MAX)
            else:
                _require_within(theirs[: sum_count * width], 0, SUM_MAX)
                _require_within(theirs[sum_count * width :], -ABSENT, ABSENT)

        payloads: dict[int, Floats] = {}
        for rows, peers in self._audiences:
            payloads.update(dict.fromkeys(peers, lines.take(rows, axis=1).ravel()))
        heard = yield from exchange(payloads, Floats, vet)
        if len(heard) < len(payloads):
            self._drop_all_but(heard.keys())
        if heard and len(lines) == 1:
            _fold(lines[0], self._heard_rows, np.concatenate([*heard.values()]), sum_count > 0)
        elif heard and len(lines):
            parts = np.concatenate([part.reshape(len(lines), -1) for part in heard.values()], 1)
            for number, line in enumerate(lines):
                _fold(line, self._heard_rows, parts[number], number < sum_count)
        if self._live_sizes is not self.sizes and not self._in_service:
            resources = slice(self._resource_count)
            lines[:sum_count, resources] *= self.sizes[resources] / self._live_sizes[resources]

    def _index(self) -> None:
        shared = {peer: rows for peer, (rows, _) in self._parts.items()}
        self._widths = {peer: len(rows) for peer, rows in shared.items()}
        self._heard_rows = np.concatenate([NO_INTS, *shared.values()])
        # Peers that share the same rows get one payload, which is encoded only once.
        audiences: dict[bytes, tuple[Ints, list[int]]] = {}
        for peer, rows in shared.items():
            audiences.setdefault(rows.tobytes(), (rows, []))[1].append(peer)
        self._audiences = list(audiences.values())

    def _drop_all_but(self, peers: Set[int]) -> None:
        self._live_sizes = self._live_sizes.copy()
        for peer in self._parts.keys() - peers:
            rows, sizes = self._parts.pop(peer)
            self._live_sizes[rows] -= sizes
        self._index()


def _fold(line: Floats, rows: Ints, parts: Floats, adding: bool) -> None:
    (np.add if adding else np.minimum).at(line, rows, parts)


def _require_within(numbers: Floats, least: float, greatest: float) -> None:
    ends = numbers.tolist() if len(numbers) <= FEW else (numbers.min(), numbers.max())
    if ends and not (least <= min(ends) and max(ends) <= greatest):
        raise Violation(Offence.MALFORMED, "a value out of range")
