"""Where balance starts: its first values, and the two rounds that give its first prices."""

from dataclasses import dataclass

import numpy as np

from fairmesh_protocol.algorithms.balance import limits
from fairmesh_protocol.algorithms.balance.moves import FLOOR
from fairmesh_protocol.algorithms.balance.prices import Prices
from fairmesh_protocol.algorithms.balance.schedule import Schedule
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.algorithms.shared_rows import ABSENT
from fairmesh_protocol.arrays import Floats, group_maxima
from fairmesh_protocol.program import Program

BITS = 42  # Of a total. It can grow 2,000-fold between two surveys and still be exact.
LOG_BENEFIT_MAX = 500  # Beyond what any instance can give, and within a double's range.


@dataclass
class WarmStart:
    """What an attempt may start from, and what it leaves for the next."""

    start: Floats | None = None  # Each agent's last proposal, with 0 for newcomers.
    levels: Floats | None = None  # Each resource's last level, or ABSENT.
    loads: Floats | None = None  # Before filling.
    net_levels: Floats | None = None  # Each row's price or weight as agents saw it, in log / α.


def first_values(matrix: LocalMatrix, schedule: Schedule, warm_start: WarmStart) -> Floats:
    safe = matrix.block.safe_values[matrix.agents]
    if not schedule.warm or warm_start.start is None:
        return safe
    last = warm_start.start[matrix.agents]
    most = matrix.uses.least(np.ones(len(matrix.sizes)), over_coefficient=True)
    return np.where(last > 0, last.clip(FLOOR * safe, most), safe)


def first_prices(
    matrix: LocalMatrix, schedule: Schedule, warm_start: WarmStart, values: Floats
) -> Program[tuple[Prices, Floats]]:
    """Returns the prices, and the totals that the values give."""
    block, resources, parties = matrix.block, matrix.resources, matrix.parties
    slots = limits.candidates(block) & (not schedule.oblivious)
    uses = np.where(slots, 0, block.resources.coefficients[block.resources.own_slots])
    uses *= matrix.room[block.resources.own_rows]
    heaviest_uses = group_maxima(block.users, uses, len(block.agents))[matrix.agents]
    lines = matrix.lines(0, 1 + limits.LINES)
    if schedule.warm and warm_start.levels is not None:
        lines[0, resources] = warm_start.levels
    limits.describe(block, slots, matrix.asleep[block.users], lines[1:, resources])
    matrix.gains.lower_rows(lines[0], -np.log(values), -1)  # The largest term of a benefit.
    matrix.gains.lower_rows(lines[1], np.log(heaviest_uses), -1)  # A benefit's least cost.
    yield from matrix.pool(lines, 0)

    last_levels, priors = lines[0, resources], None if schedule.oblivious else lines[1, parties]
    limit_rows, limited = limits.find(block, lines[1:, resources])
    scales, logs = matrix.sizes.astype(np.float64), np.zeros(len(matrix.sizes))
    scales[parties] *= np.exp(-lines[0, parties].clip(-LOG_BENEFIT_MAX, LOG_BENEFIT_MAX))
    alpha = schedule.step(0).alpha
    if priors is not None:
        logs[parties] = priors - alpha * np.log(scales[parties])
    matrix.set_units(scales, BITS)
    lines = matrix.lines(1, 1)
    matrix.add_totals(lines[0], values)
    payments = matrix.gains.log_sums(logs) + np.log(block.safe_values[matrix.agents])
    matrix.uses.lower_rows(lines[1], -payments, 0, alpha)
    yield from matrix.pool(lines, 1)

    # A price is the sum of what members pay, which lies between the most and size times that.
    levels = np.log(matrix.sizes[resources]) / (2 * alpha) - lines[1, resources]
    levels[limit_rows] = 0
    levels = np.where(last_levels < ABSENT, last_levels, levels)
    return Prices(matrix, levels, priors, (limit_rows, limited)), lines[0]
