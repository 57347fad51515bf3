"""Checking that a max-min LP keeps its optimum without the limits that an instance cannot hold.

An instance lets a party get more than ω, and sets no floor under ω.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fairmesh.errors import InputError, assume, quote, quote_some
from fairmesh.importers.models.highs_reader import Model

TOLERANCE = 1e-7


def require_same_optimum(model: Model, level: str, parties: Mapping[str, Any]) -> None:
    column = model.columns.index(level)
    factors = model.matrix[:, [column]].toarray().ravel()
    capped = {
        name: row
        for row, name in enumerate(model.rows)
        if factors[row] and name in parties and level not in parties[name]["agents"]
        if np.isfinite([model.row_lower[row], model.row_upper[row]]).all()
    }
    # A party whose variables serve no other can always give up its excess.
    served = Counter(agent for party in parties.values() for agent in party["agents"])
    tied = [name for name in capped if any(served[a] > 1 for a in parties[name]["agents"])]
    floor = model.lower[column]
    if tied or floor > 0:
        relaxed = replace(model, row_lower=model.row_lower.copy(), row_upper=model.row_upper.copy())
        for row in capped.values():
            if factors[row] > 0:
                relaxed.row_lower[row] = -np.inf
            else:
                relaxed.row_upper[row] = np.inf
        best = _optimum(relaxed, column)
        if floor > 0 and not best >= floor * (1 - TOLERANCE):
            raise InputError(
                f"variable {quote(level)} has the lower bound {floor:g}, which it cannot reach. "
                "Let it start at 0."
            )
        if tied and not _optimum(model, column) >= best * (1 - TOLERANCE):
            raise InputError(
                f"row {quote_some(tied)} keeps its party from getting more than {quote(level)}, "
                "which lowers the optimum. An instance cannot say that. Make it an inequality."
            )
    if floor > 0:
        assume(f"The lower bound on {quote(level)} was dropped, which leaves the optimum alone.")
    if capped:
        assume(
            "Equalities or ranges were relaxed so that their parties may get more than ω, which "
            f"leaves the optimum alone: {quote_some(list(capped))}."
        )


def _optimum(model: Model, column: int) -> float:
    """The most that one variable can be, with no floor under it. NaN if none is found."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # Slow to import, and seldom needed.

    chosen = np.arange(len(model.columns)) == column
    result = milp(
        np.where(chosen, -1.0, 0.0),
        constraints=LinearConstraint(model.matrix, model.row_lower, model.row_upper),
        bounds=Bounds(np.where(chosen, 0.0, model.lower), model.upper),
    )
    return np.nan if result.x is None else float(result.x[column])
