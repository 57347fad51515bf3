"""The exact optimum, from one central LP solved by HiGHS."""

import math

import numpy as np

from fairmesh.problem.instance import Instance
from fairmesh_protocol.algorithms.averaging.highs import Solver
from fairmesh_protocol.arrays import NO_INTS
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.lp import GAP_MAX, MaxMinLP, Solution
from fairmesh_protocol.program import Duals

# Tried in turn until one closes the gap. Interior point is the fastest on large networks.
_METHODS = (("ipm", "on"), ("simplex", "on"), ("simplex", "off"))


def central_lp(instance: Instance) -> MaxMinLP:
    program = instance.program
    return MaxMinLP(program.resources.triplets, program.parties.triplets, len(program.agents))


def solve_exactly(instance: Instance, seconds_max: float = math.inf) -> Solution | None:
    """A feasible solution with duals that prove it optimal, or None if none came in time.

    If a party is starved, the solution and its ω are those of the other parties.
    """
    if not instance.program.parties.names:
        no_duals = Duals(NO_INTS, np.empty(0), NO_INTS, np.empty(0))
        return Solution(np.zeros(len(instance.agents)), 0.0, no_duals)
    try:
        solution = Solver(_METHODS, time_limit=float(seconds_max)).solve(central_lp(instance))
    except LocalError:
        return None
    return solution if solution.gap <= GAP_MAX else None
