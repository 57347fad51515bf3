"""The exact optimum, from one central LP solved by scipy's HiGHS."""

import math
import time

import numpy as np
from scipy.sparse import csc_array

from fairmesh.problem.instance import Instance
from fairmesh_protocol.arrays import NO_INTS
from fairmesh_protocol.lp import GAP_MAX, GAP_WANTED, MaxMinLP, Solution
from fairmesh_protocol.program import Duals

# Tried in turn until one closes the gap. Interior point is the fastest on large networks.
_METHODS = (("highs-ipm", True), ("highs-ds", True), ("highs-ds", False))
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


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
    from scipy.optimize import linprog  # Slow to import, and large runs never need it.

    lp = central_lp(instance)
    form = lp.standard_form()
    width = len(form.starts) - 1
    matrix = csc_array((form.values, form.rows, form.starts), shape=(len(form.limits), width))
    costs = np.zeros(width)
    costs[-1] = -1
    deadline = time.monotonic() + seconds_max
    solutions = []
    for method, presolve in _METHODS:
        seconds_left = max(deadline - time.monotonic(), 0)
        options = {"presolve": presolve, "time_limit": seconds_left, **_TOLERANCES}
        answer = linprog(costs, matrix, form.limits, method=method, options=options)  # type: ignore[call-overload]
        if answer.success:
            solutions.append(lp.recover(answer.x, answer.ineqlin.marginals))
            if solutions[-1].gap <= GAP_WANTED:
                break
    proven = [solution for solution in solutions if solution.gap <= GAP_MAX]
    return min(proven, key=lambda solution: solution.gap, default=None)
