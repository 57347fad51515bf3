"""Filling: raising feasible values into the capacity that is left, in a fixed number of rounds."""

import numpy as np

from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
from fairmesh_protocol.arrays import Floats, group_minima
from fairmesh_protocol.program import Program

PASSES = 5
FILL_ROUNDS = 2 * PASSES  # One round for the values and one for the claims.


def fill(matrix: LocalMatrix, values: Floats, oblivious: bool) -> Program[Floats]:
    """Each resource splits its slack in proportion to claims, which favour the worst-off.

    An agent gets the least that any of its resources offers. What it thus leaves elsewhere goes to
    others in the next pass, since an agent with a full resource claims nothing.
    """
    block = matrix.block
    for _ in range(PASSES):
        totals = matrix.totals((yield from matrix.exchange(values)))
        slack = (1 - totals[: matrix.resource_count]).clip(0)

        sizes = matrix.live_sizes[block.resources.own_rows]
        headroom = block.tightest(slack[block.resources.own_rows] * sizes * block.even_values)
        benefits = totals[matrix.resource_count + block.parties.own_rows].clip(TINY)
        least_benefit = group_minima(
            block.servers, np.ones_like(benefits) if oblivious else benefits, len(values)
        )
        claims = (headroom / least_benefit).clip(max=1e150)

        claimed = matrix.totals((yield from matrix.exchange(claims)))[: matrix.resource_count]
        values = values + claims * matrix.tightest(slack / claimed.clip(TINY))
    return values
