"""What someone with the whole instance would do instead. Each gives its solving time alone.

Usage: central.py LP.npz METHOD SECONDS. Prints the seconds that HiGHS took, and the optimum.
"""

import sys
import time

import highspy
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_array, eye_array, vstack


def standard_form(uses, gains):
    """Minimise −ω subject to Ax ≤ 1 and ω − Cx ≤ 0."""
    matrix = block_array([[uses, None], [-gains, np.ones((gains.shape[0], 1))]]).tocsc()
    costs = np.append(np.zeros(uses.shape[1]), -1.0)
    return costs, matrix, np.append(np.ones(uses.shape[0]), np.zeros(gains.shape[0]))


def save_lp(instance, path):
    costs, matrix, limits = standard_form(instance.resources.matrix, instance.parties.matrix)
    np.savez(path, costs, limits, matrix.indptr, matrix.indices, matrix.data)


def highs(path, solver, seconds_max):
    """The seconds that one method takes, which are infinite past the limit, and the optimum."""
    costs, limits, starts, rows, values = np.load(path).values()
    model, height, width = highspy.Highs(), len(limits), len(costs)
    model.setOptionValue("output_flag", False)
    model.setOptionValue("solver", solver)
    model.setOptionValue("time_limit", float(seconds_max))
    bounds = np.zeros(width), np.full(width, np.inf), np.full(height, -np.inf), limits
    entries = starts.astype(np.int32), rows.astype(np.int32), values
    model.passModel(
        width, height, len(values), 1, 1, 0.0, costs, *bounds, *entries, np.zeros(width, np.int32)
    )
    started = time.perf_counter()
    model.run()
    solved = model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return (time.perf_counter() - started if solved else np.inf), -model.getObjectiveValue()


def local_lps(instance, radius):
    """LP (9) for each agent, as dense arrays."""
    uses, gains = instance.resources.matrix.tocsc(), instance.parties.matrix.tocsc()
    edges = vstack([uses, gains]).astype(bool).astype(float)
    balls = eye_array(len(instance.agents)).tocsr()
    for _ in range(radius):
        balls = (balls @ edges.T @ edges).tocsr()
    party_sizes = np.diff(instance.parties.matrix.indptr)

    def rows_in(matrix, ball):
        part = matrix[:, ball]
        rows, counts = np.unique(part.indices, return_counts=True)
        return rows, counts, part[rows].toarray()

    problems = []
    for ball in np.split(balls.indices, balls.indptr[1:-1]):
        parties, inside, benefits = rows_in(gains, ball)
        whole = benefits[inside == party_sizes[parties]]
        costs, matrix, limits = standard_form(rows_in(uses, ball)[2], whole)
        problems.append((costs, matrix.toarray(), limits))
    return problems


def linprog_loop(problems):
    started = time.perf_counter()
    assert all(linprog(*problem).success for problem in problems)
    return time.perf_counter() - started


if __name__ == "__main__":
    print(*highs(*sys.argv[1:]))
