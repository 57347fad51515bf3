"""The allocation whose benefits are sampled. After R steps, a value depends on R hops.

It starts from the safe rule, and takes two kinds of step in turn, ending with the second:

1. Each agent divides its value by the least benefit of its parties, so that all get at least 1.
2. Each agent divides its value by the greatest load of its resources, so that none is above 1.

If ω was the least benefit, step 1 leaves no load above 1/ω, so step 2 leaves no benefit below ω.
The paper's averaging would serve too, but at these distances it gives less than the safe rule.
"""

import numpy as np

from fairmesh.checking.balls import LocalProblem
from fairmesh_protocol.arrays import Floats, Ints, group_maxima, group_minima


def levelled_values(problem: LocalProblem, resource_sizes: Ints, steps: int) -> Floats:
    """Each value whose agent's ball of radius `steps` is in the problem is that of the network.

    `resource_sizes` is by id, and counts the members outside the problem too.
    """
    uses, gains, width = problem
    x = 1 / group_maxima(uses.columns, uses.values * resource_sizes[uses.ids][uses.rows], width)
    for steps_left in reversed(range(steps)):
        if steps_left % 2:  # An agent that serves no party divides by infinity.
            divisors = group_minima(gains.columns, gains.times(x)[gains.rows], width)
        else:
            divisors = group_maxima(uses.columns, uses.times(x)[uses.rows], width)
        x = np.divide(x, divisors, out=np.zeros(width), where=divisors > 0)
    return x
