"""One LP after another on the same rows, each solved by HiGHS from the basis of the last."""

import time
from typing import TYPE_CHECKING, NamedTuple

import highspy
import numpy as np

from fairmesh_protocol.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from scipy.sparse import csc_array

DUAL_MIN = 1e-12  # Of the largest. A smaller dual may be rounding, and so proves nothing.
ENTERING_MAX = 300  # Columns that join the LP at once. Most of any more would leave it again.
_COST = 1e3  # Of t. It stretches the least dual tolerance that HiGHS accepts to below DUAL_MIN.
_STALE = 1e-9  # Duals this far off have drifted, and a second solve computes them afresh.
_OPTIONS: dict[str, bool | int | float] = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,
    "dual_feasibility_tolerance": 1e-10,
    "simplex_strategy": 0,  # Primal if the basis is feasible, and otherwise dual.
    "simplex_dual_edge_weight_strategy": 1,  # Devex. Exact weights cost a solve for every row.
}
_STATUS = highspy.HighsBasisStatus


class Problem(NamedTuple):
    """Maximise t, subject to Mx + t·column ≤ bounds, x ≥ 0 and lowest ≤ t ≤ highest."""

    column: Floats
    bounds: Floats
    lowest: float  # With this t, the last problem's x is feasible.
    highest: float


class Vertex(NamedTuple):
    x: Floats
    t: float
    duals: Floats
    costs: Floats  # Reduced costs.
    noise: float  # Only greater duals and costs are surely above 0.


class _Attempt(NamedTuple):
    warm: bool
    tolerance: float
    slack: float = 0.0  # Later LPs can amplify it many times over, so it is the last resort.


# Almost always the first succeeds. From cold, HiGHS also presolves and scales the LP.
_ATTEMPTS = (
    _Attempt(warm=True, tolerance=1e-9),
    _Attempt(warm=True, tolerance=1e-9),
    _Attempt(warm=False, tolerance=1e-9),
    _Attempt(warm=True, tolerance=1e-7),
    _Attempt(warm=False, tolerance=1e-9, slack=1e-8),
    _Attempt(warm=False, tolerance=1e-7, slack=1e-7),
)


class Simplex:
    """Each row in `owners` is an equation, and no column is in two of those rows.

    In a network, such a row is a demand and its columns are paths. Most demands use one path, which
    the equation then fixes. So HiGHS sees only the demands that are split, and other paths join
    when their reduced costs show that they would help.
    """

    def __init__(self, matrix: "csc_array[np.float64]", allowed: Mask, owners: Mask) -> None:
        self._matrix, self._transposed = matrix, matrix.T
        height, width = matrix.shape
        entries = matrix.tocoo()
        owned = owners[entries.row]
        self._owner, self._pivot = np.full(width, -1), np.ones(width)
        self._owner[entries.col[owned]] = entries.row[owned]
        self._pivot[entries.col[owned]] = entries.data[owned]
        self.allowed = allowed.copy()  # The other columns are held at 0.
        self._owners, self._equations = owners, owners.copy()
        self._active = allowed & (self._owner < 0)
        usage = self._costs(np.where(owners, 0.0, 1.0)) / abs(self._pivot)
        self._active[self._cheapest(self._owner >= 0, usage)] = True
        # Each has one more entry: for t, and for the row that holds t to its highest value.
        self._basic_columns, self._basic_rows = np.zeros(width + 1, bool), np.append(~owners, True)
        self._passed_rows = np.arange(height)
        self._x, self._forgiven = np.zeros(width), np.zeros(height)
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def maximise(self, problem: Problem, deadline: float) -> Vertex | None:
        """None if the time ran out, or the solver failed."""
        for attempt in _ATTEMPTS:
            if attempt.slack:
                self._equations = self._owners.copy()
                self._forgiven += attempt.slack * ~self._owners
            moved = problem._replace(bounds=problem.bounds + self._forgiven)
            while vertex := self._solve_active(moved, attempt, deadline):
                if vertex.noise > _STALE:
                    vertex = self._solve_active(moved, attempt, deadline) or vertex
                helpful = self.allowed & ~self._active & (vertex.costs < -DUAL_MIN)
                if not helpful.any():
                    basic = self._active & self._basic_columns[:-1]
                    self._active &= basic | (self._siblings(basic) == 0)
                    self._x = vertex.x.clip(0)
                    return vertex
                self._active[self._cheapest(helpful, vertex.costs)[:ENTERING_MAX]] = True
            # What the last LP's tolerance let pass can make this one infeasible, so allow it.
            excess = self._matrix @ self._x + moved.lowest * moved.column - moved.bounds
            self._forgiven += np.where(self._equations, excess, excess.clip(0))
        return None

    def keep_optimal(self, vertex: Vertex) -> None:
        """Confine all later solutions to those that are as good as this one, by its duals."""
        self.allowed &= (vertex.costs <= vertex.noise) | self._basic_columns[:-1] & self._active
        self._active &= self.allowed
        self._equations |= vertex.duals > vertex.noise
        # The rows now fix t. Swapping it for one of them leaves a basis that suits any next column.
        if self._basic_columns[-1]:
            rows = self._passed_rows
            self._basic_columns[-1] = False
            self._basic_rows[rows[abs(vertex.duals[rows]).argmax()]] = True

    def _costs(self, duals: Floats) -> Floats:
        return np.asarray(self._transposed @ duals)

    def _cheapest(self, among: Mask, costs: Floats) -> Ints:
        """Each owner's cheapest column, and the cheapest of those first."""
        columns = np.flatnonzero(among)
        columns = columns[costs[columns].argsort(kind="stable")]
        return columns[np.sort(np.unique(self._owner[columns], return_index=True)[1])]

    def _siblings(self, among: Mask) -> Ints:
        """For each column, how many of its owner's columns are among these."""
        counts = np.bincount(self._owner[among] + 1, minlength=len(self._equations) + 1)
        return np.where(self._owner < 0, 0, counts[self._owner + 1])

    def _solve_active(self, problem: Problem, attempt: _Attempt, deadline: float) -> Vertex | None:
        """A column that is alone in its equation is base + slope·t, and is substituted."""
        alone = self._active & (self._siblings(self._active) == 1)
        owners, pivots = self._owner[alone], self._pivot[alone]
        self._basic_columns[:-1][alone], self._basic_rows[owners] = True, False
        base, slope = np.zeros((2, len(alone)))
        base[alone], slope[alone] = (
            problem.bounds[owners] / pivots,
            -problem.column[owners] / pivots,
        )
        self._passed_rows = rows = np.delete(np.arange(len(problem.bounds)), owners)
        columns = np.flatnonzero(self._active & ~alone)
        column = problem.column + self._matrix @ slope
        bounds = problem.bounds - self._matrix @ base
        self._pass(columns, rows, problem._replace(column=column[rows], bounds=bounds[rows]))
        if not self._run(np.append(columns, -1), np.append(rows, -1), attempt, deadline):
            return None
        solution = self._highs.getSolution()
        *values, t = solution.col_value
        x, duals = base + slope * t, np.zeros(len(bounds))
        x[columns], duals[rows] = values, np.divide(solution.row_dual[:-1], -_COST)
        duals[owners] = -self._costs(duals)[alone] / pivots
        costs = self._costs(duals)
        wrong_sign = min(costs[self._active].min(initial=0), duals[~self._equations].min(initial=0))
        noise = max(DUAL_MIN * abs(duals).max(initial=1), -10 * wrong_sign)
        return Vertex(x, t, duals, costs, noise)

    def _pass(self, columns: Ints, rows: Ints, problem: Problem) -> None:
        part, height, zeros = self._matrix[:, columns], len(rows), np.zeros(len(columns))
        raised = np.flatnonzero(problem.column)
        values = np.concatenate([part.data, problem.column[raised], [1]])
        self._highs.passModel(
            len(columns) + 1,
            height + 1,
            len(values),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            np.append(zeros, -_COST),
            np.append(zeros, problem.lowest),
            np.full(len(columns) + 1, np.inf),
            np.append(np.where(self._equations[rows], problem.bounds, -np.inf), -np.inf),
            np.append(problem.bounds, problem.highest),
            np.append(part.indptr, len(values)),
            np.concatenate([rows.searchsorted(part.indices), raised, [height]]),
            values,
            np.zeros(len(columns) + 1, np.int32),  # No column is an integer.
        )

    def _run(self, columns: Ints, rows: Ints, attempt: _Attempt, deadline: float) -> bool:
        highs = self._highs
        if (seconds_left := deadline - time.monotonic()) <= 0:
            return False
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left)
        highs.setOptionValue("primal_feasibility_tolerance", attempt.tolerance)
        highs.setOptionValue("simplex_scale_strategy", 0 if attempt.warm else 2)
        if attempt.warm:
            basis = highspy.HighsBasis()
            basis.col_status = _statuses(self._basic_columns[columns], _STATUS.kLower)
            basis.row_status = _statuses(self._basic_rows[rows], _STATUS.kUpper)
            highs.setBasis(basis)
        highs.resetGlobalScheduler(True)  # As in averaging, a caller's pool must not meet ours.
        highs.run()
        highs.resetGlobalScheduler(True)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return False
        basic = highs.getBasicVariables()[1]  # type: ignore[attr-defined]
        self._basic_columns[columns], self._basic_rows[rows] = False, False
        self._basic_columns[columns[basic[basic >= 0]]] = True
        self._basic_rows[rows[-1 - basic[basic < 0]]] = True
        return True


def _statuses(basic: Mask, otherwise: highspy.HighsBasisStatus) -> list[highspy.HighsBasisStatus]:
    return list(map((otherwise, _STATUS.kBasic).__getitem__, basic.tolist()))
