"""Local LPs, solved by HiGHS so that the same LP always gives the same bits."""

from collections.abc import Sequence

import highspy
import numpy as np

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.lp import GAP_WANTED, MaxMinLP, Solution, StandardForm

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    # A limit in seconds would make answers depend on the machine's load.
    "simplex_iteration_limit": 5_000_000,
    "ipm_iteration_limit": 1_000,
}

# Tried in turn until one closes the gap. The first is the fastest, and nearly always enough.
_METHODS = (("simplex", "off"), ("simplex", "on"), ("ipm", "on"), ("ipm", "off"))
_ERROR = highspy.HighsStatus.kError


class Solver:
    """One reused HiGHS object, which is much cheaper than a new one for each LP."""

    def __init__(self, methods: Sequence[tuple[str, str]] = _METHODS, **options: float) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._methods, self._method = methods, ("", "")
        self._configure({**_OPTIONS, **options})

    def solve(self, lp: MaxMinLP) -> Solution:
        form = lp.standard_form()
        solutions = []
        for solver, presolve in self._methods:
            if self._method != (solver, presolve):
                self._method = solver, presolve
                self._configure({"solver": solver, "presolve": presolve})
            if self._run(form):
                answer = self._highs.getSolution()
                solutions.append(lp.recover(np.array(answer.col_value), np.array(answer.row_dual)))
                if solutions[-1].gap <= GAP_WANTED:
                    break
        if not solutions:
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            raise LocalError(f"HiGHS could not solve a local LP: {status}")
        return min(solutions, key=lambda solution: solution.gap)

    def _configure(self, options: dict[str, bool | int | float | str]) -> None:
        for option, value in options.items():
            if self._highs.setOptionValue(option, value) == _ERROR:
                raise LocalError(f"HiGHS refused the option {option} = {value}")

    def _run(self, form: StandardForm) -> bool:
        width, height = len(form.starts) - 1, len(form.limits)
        costs = np.zeros(width)
        costs[-1] = -1
        self._highs.clearSolver()  # A warm start would make the vertex depend on earlier LPs.
        status = self._highs.passModel(
            width,
            height,
            len(form.values),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            costs,
            np.zeros(width),
            np.full(width, np.inf),
            np.full(height, -np.inf),
            form.limits,
            form.starts.astype(np.int32),
            form.rows.astype(np.int32),
            form.values,
            np.zeros(width, np.int32),
        )
        # Each thread has one pool, sized by its first solve, and HiGHS refuses any other size.
        # So drop the pool that other code left here, and leave none of ours behind.
        self._highs.resetGlobalScheduler(True)
        ran = status != _ERROR and self._highs.run() != _ERROR
        self._highs.resetGlobalScheduler(True)
        return ran and self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
