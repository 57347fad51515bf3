"""--gap: attempts of growing length, each followed by a check of what its certificate proves."""

from functools import partial

import numpy as np

from fairmesh_protocol.algorithms.balance.poll import poll, poll_rounds
from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
from fairmesh_protocol.algorithms.shared_rows import ABSENT
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.program import Program

REPAIR_ROUNDS = 2
CHECKING_PART = 0.1  # Of the cap. It is set aside so that no attempt's length depends on the mode.
ROUNDING = 2e-6  # Of the bound, since prices are added in single precision.
# Parts of a network that share no row report their duals on one scale, on which the part with the
# least bound outweighs the others.
LOG_WEIGHT_PER_LOG_BOUND = -1e6
NOTHING = -1e20  # The logarithm of an empty sum.


def attempts(lengths: list[int], cap: int, height: int) -> list[tuple[int, int]]:
    """The rounds of each attempt, and the height of the tree that its poll allows for.

    After those in `lengths`, each attempt is twice as long, and the last takes what is left. The
    height doubles too, since faults and patches can stretch the network. There are none if the cap
    leaves room for only one, which then needs no check.
    """
    left, chosen = cap - int(CHECKING_PART * cap), list[int]()
    while left:
        length = lengths[len(chosen)] if len(chosen) < len(lengths) else 2 * chosen[-1]
        chosen.append(length if left >= 2.5 * length else left)
        left -= chosen[-1]
    if len(chosen) == 1:
        return []
    highest = (int(CHECKING_PART * cap) // len(chosen) - check_rounds(0)) // 4
    return [(length, min(height << n, highest)) for n, length in enumerate(chosen)]


def check_rounds(height: int) -> int:
    return REPAIR_ROUNDS + poll_rounds(height)


class GapCheck:
    """Keeps the values with the highest ω, and the duals with the lowest bound, of any attempt."""

    def __init__(self, matrix: LocalMatrix, gap: float, oblivious: bool) -> None:
        self._matrix, self._gap, self._oblivious = matrix, gap, oblivious
        self._log_omega, self._log_bound = -np.inf, np.inf

    def check(self, values: Floats, logs: Floats, height: int) -> Program[bool]:
        """Whether the gap is now proven. `values` and `logs` then hold the best so far."""
        matrix, block = self._matrix, self._matrix.block
        benefits, candidates = yield from _repair(matrix, values, logs)
        if self._oblivious:  # The one party's weight is 1, and cannot be changed in part.
            candidates[0] = candidates[1]
            candidates[:, matrix.parties] = 0
        figures = self._figures(np.log(benefits.clip(TINY)), candidates)
        total, proven = yield from poll(block, height, figures, self._add, self._proves)
        if total is None:
            self.values, self.logs, self._log_omega, self._log_bound = values, logs, -np.inf, np.inf
            return False
        if total[0] >= self._log_omega:
            self.values, self._log_omega = values, total[0]
        if (bounds := self._log_bounds(total)).min() <= self._log_bound:
            best, self._log_bound = bounds.argmin(), bounds.min()
            scale = LOG_WEIGHT_PER_LOG_BOUND * self._log_bound - total[3 + best]
            self.logs = candidates[best] + (0 if self._oblivious else scale)
        return proven

    def _figures(self, log_benefits: Floats, candidates: Floats) -> Floats:
        """Our part of ω, and of the sums of each candidate's prices and weights, in logarithms."""
        matrix, block = self._matrix, self._matrix.block
        firsts = [rows.homes[rows.members.starts[:-1]] for rows in (block.resources, block.parties)]
        counted = np.where(np.concatenate(firsts) == block.id, candidates, NOTHING)
        add = partial(np.logaddexp.reduce, axis=-1, initial=NOTHING)
        omega = add(log_benefits) if self._oblivious else log_benefits.min(initial=-NOTHING)
        prices, weights = add(counted[:, matrix.resources]), add(counted[:, matrix.parties])
        return np.array([omega, *prices, *weights])

    def _add(self, one: Floats, other: Floats) -> Floats:
        total: Floats = np.logaddexp(one, other)
        total[0] = total[0] if self._oblivious else min(one[0], other[0])
        return total

    def _log_bounds(self, total: Floats) -> Floats:
        return total[1:3] if self._oblivious else total[1:3] - total[3:]

    def _proves(self, total: Floats) -> bool:
        log_bound = min(self._log_bounds(total).min(), self._log_bound)
        return bool(max(total[0], self._log_omega) >= np.log1p(-self._gap) + log_bound + ROUNDING)


def _repair(matrix: LocalMatrix, values: Floats, logs: Floats) -> Program[tuple[Floats, Floats]]:
    """Two rounds. Returns the benefits, and two certificates in which no agent underpays.

    The first lowers weights and then prices, which suits wide resources. The second raises prices
    and then weights, which suits wide parties.
    """
    resources, parties = matrix.resources, matrix.parties

    def underpaid(logs: Floats) -> Floats:
        return (matrix.gains.log_sums(logs) - matrix.uses.log_sums(logs)).clip(-ABSENT, ABSENT)

    lines, candidates = matrix.lines(1, 1), np.array([logs, logs])
    matrix.set_units(np.ones(len(logs)), 0)
    matrix.add_totals(lines[0], values, np.positive)
    for columns in (matrix.uses, matrix.gains):
        columns.lower_rows(lines[1], -underpaid(logs), 0)
    yield from matrix.pool(lines, 1)
    candidates[0, parties] += lines[1, parties]
    candidates[1, resources] -= lines[1, resources]

    (line,) = again = matrix.lines(0, 1)
    matrix.uses.lower_rows(line, -underpaid(candidates[0]), 0)
    matrix.gains.lower_rows(line, -underpaid(candidates[1]), 0)
    yield from matrix.pool(again, 0)
    candidates[0, resources] -= line[resources]
    candidates[1, parties] += line[parties]
    return lines[0, parties], candidates
