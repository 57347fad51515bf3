"""Trimming values to be feasible, and filling the capacity that is left, in a few rounds.

In each pass of filling, a resource splits its slack in proportion to its members' claims, and an
agent gets the least that any of its resources offers. What it thus leaves elsewhere goes to others
in the next pass, since an agent with a full resource claims nothing.
"""

import numpy as np

from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Program

PASS_ROUNDS = 2  # One for the loads and one for the claims.
TRIM_ROUNDS = 3
WORST_OFF_PASSES = 5
FULL = 1e-10  # A resource with less slack than this has only what rounding left.
BITS = 50  # Of a total that cannot exceed its scale.


def fill_for_worst_off(block: Block, values: Floats, oblivious: bool) -> Program[Floats]:
    """For values that are far from fair. A claim is the room to grow, divided by the benefit."""
    matrix = LocalMatrix(block, np.bincount(block.users, minlength=len(values)) > 0)
    values = values[matrix.agents]
    for _ in range(WORST_OFF_PASSES):
        lines = matrix.lines(1)
        matrix.add_totals(totals := lines[0], values, np.positive)  # Not rounded.
        yield from matrix.pool(lines, 1)
        slack = _slack(totals)
        benefits = np.ones_like(totals) if oblivious else totals.clip(TINY)
        room = matrix.uses.least(slack, over_coefficient=True)
        claims = (room / matrix.gains.least(benefits)).clip(max=1e140)
        values = values + (yield from _award(matrix, claims, slack, np.positive))
    return matrix.in_block_order(values)


def fill_in_proportion(matrix: LocalMatrix, values: Floats, passes: int) -> Program[Floats]:
    """For values that are nearly fair, and should stay so. A claim is the value times the slack."""
    ones = np.ones(len(matrix.sizes))
    for _ in range(passes):
        matrix.set_units(ones, BITS)
        slack = _slack((yield from matrix.loads(values, np.ceil)))
        matrix.set_units(slack, BITS)
        claims = values * matrix.uses.least(slack)
        values = values + (yield from _award(matrix, claims, slack, np.ceil))
    return values


def trim(matrix: LocalMatrix, values: Floats, totals: Floats) -> Program[Floats]:
    """Make values feasible. An overload comes first from what agents' parties have to spare.

    That is what they get beyond the worst-off party nearby, so it costs ω nothing.
    """
    benefits = matrix.gains.least(matrix.logs(totals))
    matrix.set_units(totals.clip(1), BITS)
    lines = matrix.lines(0, 1)
    matrix.uses.lower_rows(lines[0], benefits, 0)
    yield from matrix.pool(lines, 0)
    spare = -values * np.expm1(np.minimum(matrix.uses.least(lines[0]) - benefits, 0))
    offered = yield from matrix.loads(spare, np.floor)
    excess = (totals - 1).clip(0, offered)
    values = values + spare * matrix.uses.least(-excess / offered.clip(TINY))
    loads = yield from matrix.loads(values, np.ceil)
    return values * matrix.uses.least(1 / np.maximum(loads, matrix.units))


def _slack(loads: Floats) -> Floats:
    slack = 1 - loads
    slack[slack < FULL] = 0
    return slack


def _award(
    matrix: LocalMatrix, claims: Floats, slack: Floats, rounding: np.ufunc
) -> Program[Floats]:
    claimed = yield from matrix.loads(claims, rounding)
    return claims * matrix.uses.least(slack / claimed.clip(TINY))
