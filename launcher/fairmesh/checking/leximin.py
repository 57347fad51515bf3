"""The lexicographic max-min optimum: serve the worst-off party, then the next, and so on.

Each step maximises a common level for the parties that are still rising, and freezes those that
its duals prove can go no higher. Limits are left out of the LP where that is safe. The level then
passes many limits in one step, and all of those parties are frozen at once.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from fairmesh.checking.party_limits import find_limits, find_private
from fairmesh.checking.simplex import Problem, Simplex, Vertex
from fairmesh.problem.table import Table
from fairmesh.progress import Progress, silent
from fairmesh_protocol.arrays import NO_INTS, Floats, group_maxima, group_minima
from fairmesh_protocol.lp import GAP_MAX, covering_prices
from fairmesh_protocol.program import Duals

ROUNDING = 1e-13  # A smaller rise of the level, in the scaled LP, is none.
TIE = 1e-9  # A level this near to a limit has reached it.
FRAGILE = 1e-9  # A party held by a dual this small could gain much if others lost a trifle.
RISE_MAX = 1e3  # Of the level in one step, so that the LP stays well scaled.


class Leximin(NamedTuple):
    x: Floats
    benefits: Floats
    duals: Duals  # They prove that the least benefit is the optimum.
    fragile: bool  # Whether rounding may have changed some benefits by far more than itself.


def solve_leximin(
    resources: Table, parties: Table, seconds_max: float = math.inf, progress: Progress = silent
) -> Leximin | None:
    """The optimum, or None if the time ran out or the solver could not prove it."""
    deadline = time.monotonic() + seconds_max
    if not parties.names:
        nothing = Duals(NO_INTS, np.zeros(0), NO_INTS, np.zeros(0))
        return Leximin(np.zeros(parties.width), np.zeros(0), nothing, False)
    levels = _Levels(resources, parties)
    while levels.rising.any():
        progress("Finding each party's fair share", 1 - float(levels.rising.mean()))
        if not levels.step(deadline):
            return None
    x = levels.allocation()
    benefits, duals = parties.times(x), levels.certificate()
    proven = benefits.min() >= duals.bound * (1 - GAP_MAX)
    return Leximin(x, benefits, duals, levels.fragile) if proven else None


class _Levels:
    """As in `MaxMinLP`, values are in units of the safe rule's, and so are benefits."""

    def __init__(self, resources: Table, parties: Table) -> None:
        from scipy.sparse import csc_array, diags_array, vstack  # Slow to import.

        self._resources, self._parties = resources, parties
        uses, gains, width = resources.triplets, parties.triplets, parties.width
        served = np.bincount(gains.columns, minlength=width)
        even_shares = 1 / (uses.values * resources.members.sizes[uses.rows])
        self._safe = np.where(served > 0, group_minima(uses.columns, even_shares, width), 0)
        self._safe_benefits = parties.times(self._safe)
        self._limits = find_limits(resources, parties)
        self._private = find_private(parties)
        # The limit of a private party needs no row, since `allocation` takes any excess away.
        rows = np.arange(len(resources.names))
        self._kept = np.setdiff1d(rows, self._limits.rows[self._private])
        scaled_gains = diags_array(-1 / self._safe_benefits) @ parties.matrix
        matrix = vstack([resources.matrix[self._kept], scaled_gains]) @ diags_array(self._safe)
        owners = np.append(np.zeros(len(self._kept), bool), self._private)
        self._simplex = Simplex(csc_array(matrix), served > 0, owners)
        self.rising = np.ones(len(parties.names), bool)
        self._frozen = np.zeros(len(parties.names))  # The level of each party that is not rising.
        self._level = 0.0
        self.fragile = False
        self._x = np.zeros(width)
        self._first: Vertex | None = None

    def step(self, deadline: float) -> bool:
        """Raise the level and freeze those who cannot follow it. False if the solver gave up."""
        rising, caps = self.rising, self._limits.caps
        unit = max(self._level, self._safe_benefits[rising].min())
        if (vertex := self._maximise(unit, deadline)) is None:
            return False
        self._first = self._first or vertex
        self._x = vertex.x * self._safe
        if vertex.t > self._level / unit + ROUNDING:
            self._level = vertex.t * unit
        duals = vertex.duals[len(self._kept) :]
        blocked = rising & (duals > vertex.noise)
        if (blocked & (caps < self._level * (1 - TIE))).any():
            blocked[:] = False  # Some got more than their limit, which the others may now have.
        elif blocked.any():
            self._simplex.keep_optimal(vertex)
            self.fragile |= bool(duals[blocked].min() < FRAGILE * abs(vertex.duals).max())
            # A party that needs less than the solver's tolerance can be shut out with no dual.
            usable = np.where(self._simplex.allowed, self._safe, 0)
            blocked |= rising & (self._parties.times(usable) == 0)
        done = blocked | (rising & (caps <= self._level * (1 + TIE)))
        self._frozen[done] = caps[done].clip(max=self._level)
        self.rising = rising & ~done
        return bool(done.any()) or vertex.t > RISE_MAX / 2

    def _maximise(self, unit: float, deadline: float) -> Vertex | None:
        capacities = np.ones(len(self._kept))
        column = np.concatenate([0 * capacities, self.rising * unit / self._safe_benefits])
        bounds = np.concatenate([capacities, -self._frozen / self._safe_benefits])
        problem = Problem(column, bounds, self._level / unit, RISE_MAX)
        return self._simplex.maximise(problem, deadline)

    def allocation(self) -> Floats:
        """The solver's last values, repaired to give each party its level and to be feasible."""
        gains, width = self._parties.triplets, self._parties.width
        owed = np.where(self.rising, self._level, self._frozen)
        x: Floats = self._x.clip(0)
        shortfall = (owed - gains.times(x)) / self._safe_benefits
        x += self._safe * group_maxima(gains.columns, shortfall[gains.rows], width).clip(0)
        needed = np.where(self._private, owed / gains.times(x).clip(np.finfo(float).tiny), 1)
        x[gains.columns] *= needed[gains.rows]
        return x / max(float(self._resources.times(x).max()), 1.0)

    def certificate(self) -> Duals:
        """The first LP's duals, unless the lowest limit proves a lower bound."""
        assert self._first is not None
        uses, gains = self._resources.triplets, self._parties.triplets
        weights, prices = np.zeros(len(gains.ids)), np.zeros(len(uses.ids))
        poorest = int(self._limits.caps.argmin())
        if (cap := self._limits.caps[poorest]) <= self._frozen.min() * (1 + GAP_MAX / 2):
            weights[poorest], prices[self._limits.rows[poorest]] = 1, cap
        else:
            prices[self._kept], weights = np.split(self._first.duals.clip(0), [len(self._kept)])
            weights = weights / self._safe_benefits
        gained = gains.transposed_times(weights, self._parties.width)
        return Duals(gains.ids, weights, uses.ids, covering_prices(uses, gained, prices))
