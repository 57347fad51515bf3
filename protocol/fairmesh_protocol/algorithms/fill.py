"""Spending the slack that feasible values leave, in a fixed number of rounds. No value falls."""

import numpy as np

from fairmesh_protocol.algorithms.neighbourhood import TINY, Neighbourhood
from fairmesh_protocol.arrays import Floats, group_minima
from fairmesh_protocol.program import Program

PASSES = 5
FILL_ROUNDS = 2 * PASSES  # One round for the values and one for the claims.


def fill(near: Neighbourhood, values: Floats, oblivious: bool) -> Program[Floats]:
    """Each resource splits its slack in proportion to claims, which are largest for the poor.

    An agent gets the least that any of its resources offers. What it thus leaves elsewhere goes to
    others in the next pass, since an agent with a full resource claims nothing.
    """
    block = near.block
    for _ in range(PASSES):
        totals = near.totals((yield from near.share(values)))
        slack = (1 - totals[: near.resource_count]).clip(0)

        sizes = near.live_sizes[block.resources.own_rows]
        headroom = block.tightest(slack[block.resources.own_rows] * sizes * block.even_values)
        benefits = totals[near.resource_count + block.parties.own_rows].clip(TINY)
        poorest = group_minima(
            block.servers, np.ones_like(benefits) if oblivious else benefits, len(values)
        )
        claims = (headroom / poorest).clip(max=1e150)

        claimed = near.totals((yield from near.share(claims)))[: near.resource_count]
        values = values + claims * near.tightest(slack / claimed.clip(TINY))
    return values
