"""A max-min LP, conditioned so that a floating-point solver can be trusted with it in any units.

HiGHS drops coefficients below 1e-9, rejects those above 1e15 and tolerates small overloads. So
the LP is scaled by what the safe rule achieves, and the solver's answer is repaired on both sides:
into values that are feasible, and into duals that bound the optimum.
"""

from typing import NamedTuple

import numpy as np

from fairmesh_protocol.arrays import Floats, Ints, group_maxima, group_minima, group_sums
from fairmesh_protocol.program import Duals

# A solution's gap is its relative distance from its own bound.
GAP_WANTED = 1e-7  # Above this, another method is tried.
GAP_MAX = 1e-6  # Above this, the solution does not count as optimal.


class Matrix(NamedTuple):
    """Sparse rows as triplets. `rows` index into `ids`, and `columns` count the LP's agents."""

    ids: Ints
    rows: Ints
    columns: Ints
    values: Floats

    def times(self, x: Floats) -> Floats:
        return group_sums(self.rows, self.values * x[self.columns], len(self.ids))

    def transposed_times(self, y: Floats, width: int) -> Floats:
        return group_sums(self.columns, self.values * y[self.rows], width)


class StandardForm(NamedTuple):
    """Maximise the last variable, subject to Mz ≤ limits and z ≥ 0. M is stored by column."""

    starts: Ints
    rows: Ints
    values: Floats
    limits: Floats


class Solution(NamedTuple):
    x: Floats
    omega: float
    duals: Duals

    @property
    def gap(self) -> float:
        return 1 - self.omega / self.duals.bound


class MaxMinLP:
    """Maximise min(Cx) subject to Ax ≤ 1, for one party or more. An agent in no row takes 0."""

    def __init__(self, uses: Matrix, gains: Matrix, width: int) -> None:
        self._uses, self._gains, self._width = uses, gains, width
        sizes = np.bincount(uses.rows)
        self._safe = group_minima(uses.columns, 1 / (uses.values * sizes[uses.rows]), width)
        self._safe[self._safe == np.inf] = 0
        self._safe_benefits = gains.times(self._safe)
        # The optimum lies between the safe rule's ω and |V_i| times that.
        self.safe_omega = self._safe_benefits.min()

    def standard_form(self) -> StandardForm:
        """Resource rows, then a row ω − Cx ≤ 0 for each party. No entry is larger than 1.

        A party with a huge safe benefit gets a tiny entry for ω, which a solver may drop.
        That does no harm, since topping the party up afterwards costs just as little.
        """
        uses, gains = self._uses, self._gains
        party_count, first_party = len(gains.ids), len(uses.ids)
        columns = np.concatenate([uses.columns, gains.columns, np.full(party_count, self._width)])
        rows = np.concatenate(
            [uses.rows, first_party + gains.rows, first_party + np.arange(party_count)]
        )
        values = np.concatenate(
            [
                uses.values * self._safe[uses.columns],
                -gains.values * self._safe[gains.columns] / self._safe_benefits[gains.rows],
                self.safe_omega / self._safe_benefits,
            ]
        )
        order = columns.argsort(kind="stable")
        starts = columns[order].searchsorted(np.arange(self._width + 2))
        limits = np.concatenate([np.ones(len(uses.ids)), np.zeros(party_count)])
        return StandardForm(starts, rows[order], values[order], limits)

    def recover(self, variables: Floats, row_duals: Floats) -> Solution:
        """Repair a solver's answer to the standard form into feasible values and valid duals."""
        x = self._repair_x(_positive(variables[:-1]) * self._safe, variables[-1] * self.safe_omega)
        duals = self._repair_duals(_positive(-row_duals))
        return Solution(x, float(self._gains.times(x).min()), duals)

    def _repair_x(self, x: Floats, omega: float) -> Floats:
        gains = self._gains
        shortfall = (omega - gains.times(x)) / self._safe_benefits
        x += self._safe * _positive(group_maxima(gains.columns, shortfall[gains.rows], len(x)))
        return x / max(float(self._uses.times(x).max()), 1.0)

    def _repair_duals(self, row_duals: Floats) -> Duals:
        uses, gains = self._uses, self._gains
        prices = row_duals[: len(uses.ids)]
        weights = row_duals[len(uses.ids) :] / self._safe_benefits
        gained = gains.transposed_times(weights, self._width)
        return Duals(gains.ids, weights, uses.ids, covering_prices(uses, gained, prices))


def covering_prices(uses: Matrix, gained: Floats, prices: Floats) -> Floats:
    """An agent that gains more than it pays raises the price of the resource that it uses most."""
    unpaid = _positive(gained - uses.transposed_times(prices, len(gained)))
    slots = np.flatnonzero((unpaid != 0)[uses.columns])
    rows, columns, values = uses.rows[slots], uses.columns[slots], uses.values[slots]
    heaviest = values == group_maxima(columns, values, len(gained))[columns]
    rises = np.where(heaviest, unpaid[columns] / values, 0)
    return prices + _positive(group_maxima(rows, rises, len(uses.ids)))


def _positive(values: Floats) -> Floats:
    """On a small LP, `clip` takes several times as long."""
    return np.maximum(values, 0.0)
