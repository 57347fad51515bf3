"""One step of balance: rows set their prices, and agents move. docs/protocol.md specifies it."""

from typing import NamedTuple

import numpy as np

from fairmesh_protocol.algorithms.neighbourhood import TINY, Neighbourhood
from fairmesh_protocol.arrays import (
    Floats,
    Ints,
    among,
    distinct,
    group_maxima,
    group_sums,
    positions_by_label,
)
from fairmesh_protocol.program import Duals

# Two plain steps put the values on the scale where benefit × load is 1, whatever the units.
WARM_UP_STEPS = 2

# α climbs from 2 to this many times the number of steps, slowly at first.
STEEPNESS, STEEPENING = 0.27, 4
USUAL_STEPS = 289  # Of a run of 300 rounds. Shorter runs climb as high.

# Prices remember past rounds. That makes them as exact as α / forgetting would, while steps stay
# as long as the small α allows. They forget faster early on, which leaves room to lose a neighbour.
FORGETTING, EARLY_FORGETTING, EARLY_PART = 0.012, 0.03, 0.7
# A price may stray only this far (in logarithm) below and above what the present alone would
# justify. Unbounded, memory starves parties on expanders and after a neighbour is lost.
LAG_MAX, LEAD_MAX = 25.0, 45.0

STEP = 0.26
# An agent that keeps its direction speeds up, which separates agents that are nearly as good.
SPEED_UP, SLOW_DOWN, SPEED_MAX = 1.2, 0.65, 12.0
_SPEED_CHANGES = np.array([SLOW_DOWN, SPEED_UP])
# The longest step. It shrinks over the run, which calms every oscillation.
STRIDE_FIRST, CALMING = 0.18, 1.3

FLOOR = 1e-6  # Of an agent's even value.

# A term this far below the largest (in logarithm) changes no sum, and exp is slow to underflow.
NEGLIGIBLE = -80.0

AVERAGED_PART = 0.13  # Of the steps, at the end.

COHORT = 8192  # Agents that move together, so that their arrays stay in the processor's cache.


class Pace(NamedTuple):
    """What one step's place in the run makes of it."""

    alpha: float
    forgetting: float
    stride: float
    warming_up: bool
    averaged: bool

    @classmethod
    def of(cls, step: int, steps: int, oblivious: bool) -> "Pace":
        progress = step / steps
        # Longer runs reach a higher α, and would oscillate with as long a memory.
        steady = FORGETTING * min(max(steps / USUAL_STEPS, 1), 8)
        return cls(
            alpha=2 + STEEPNESS * max(steps, USUAL_STEPS) * progress**STEEPENING,
            forgetting=steady + EARLY_FORGETTING * max(1 - progress / EARLY_PART, 0),
            stride=STRIDE_FIRST * min(1 / (STRIDE_FIRST * steps), 1) ** progress**CALMING,
            warming_up=step < WARM_UP_STEPS and not oblivious,
            averaged=steps - step <= max(AVERAGED_PART * steps, 1),
        )


class Descent:
    """The state of a block. Only agents that serve a party move, and the others stay at 0."""

    def __init__(self, near: Neighbourhood, oblivious: bool, start: Floats | None) -> None:
        self._near, block = near, near.block
        active, slots = distinct(block.servers), near.own_slots
        self.values = np.zeros(len(block.agents))
        self.values[active] = block.safe_values[active]
        if start is not None:
            known = active[start[active] > 0]
            safe = self.values[known]
            self.values[known] = start[known].clip(FLOOR * safe, safe / FLOOR)
        slots = slots[among(near.columns[slots], active)]
        self._cohorts = [
            _Cohort(near, slots[some], oblivious)
            for some in positions_by_label(near.columns[slots] // COHORT).values()
        ]
        # A high load raises a price and a high benefit lowers a weight. An oblivious agent cannot
        # know the benefit, but with one party its weight may as well stay 1.
        self._signs = np.ones(near.row_count)
        self._signs[near.resource_count :] = 0 if oblivious else -1
        self._anchors: Floats | None = None
        self._memory, self._memory_alpha = np.zeros(near.row_count), 0.0
        self._value_sum, self._price_sum = np.zeros(len(self.values)), np.zeros(near.row_count)
        self._summed = 0

    def worth(self) -> Floats:
        """What each agent's value gives the one party."""
        block, worth = self._near.block, self.values.copy()
        worth[block.servers] *= block.parties.coefficients
        return worth

    def anchor(self, worth: Floats) -> None:
        """With no benefit to balance against, prices take their units from what members give."""
        near = self._near
        self._anchors = np.log(
            group_sums(near.rows, worth[near.columns], near.row_count).clip(TINY)
        )
        self._anchors[near.resource_count :] = 0

    def step(self, totals: Floats, pace: Pace) -> None:
        pressures = self._pressures(totals)
        if not pace.warming_up:
            self._remember(pressures, pace)
        log_prices = self._log_prices(pressures, pace.alpha)
        for cohort in self._cohorts:
            values = self.values[cohort.agents]
            self.values[cohort.agents] = cohort.step(
                values, totals, log_prices, pace, self._memory_alpha
            )
        if pace.averaged:
            self._value_sum += self.values
            self._price_sum += log_prices
            self._summed += 1

    def take_mean(self) -> None:
        self.values = self._value_sum / self._summed

    def appraise(self, totals: Floats) -> None:
        """Set prices though there is no round for a step, so that the run still has a bound."""
        self._price_sum, self._summed = self._log_prices(self._pressures(totals), 2), 1

    def log_duals(self) -> Duals:
        block = self._near.block
        prices, weights = np.split(self._price_sum / self._summed, [self._near.resource_count])
        return Duals(block.parties.ids, weights, block.resources.ids, prices)

    def _pressures(self, totals: Floats) -> Floats:
        pressures: Floats = np.log(totals)
        pressures *= self._signs
        return pressures

    def _remember(self, pressures: Floats, pace: Pace) -> None:
        kept = 1 - pace.forgetting
        self._memory_alpha = kept * self._memory_alpha + pace.alpha
        present = self._memory_alpha * pressures
        self._memory *= kept
        self._memory += pace.alpha * pressures
        _within(self._memory, present - LAG_MAX, np.add(present, LEAD_MAX, out=present))

    def _log_prices(self, pressures: Floats, alpha: float) -> Floats:
        """The logarithm of each resource's price and each party's weight."""
        log_prices = alpha - self._signs
        log_prices *= pressures
        log_prices += self._memory if self._anchors is None else self._anchors + self._memory
        return log_prices


class _Cohort:
    """Some agents, with their entries in resources and then those in parties."""

    def __init__(self, near: Neighbourhood, slots: Ints, oblivious: bool) -> None:
        self._near, self._slots, self._oblivious = near, slots, oblivious
        self.agents = distinct(near.columns[slots])
        self._count, self._rows = len(self.agents), near.rows[slots]
        self._first_gain = int(self._rows.searchsorted(near.resource_count))
        # Each agent has two groups of entries: its uses, and its gains.
        self._groups = self.agents.searchsorted(near.columns[slots])
        self._groups[self._first_gain :] += self._count
        self._speeds, self._moves = np.ones(self._count), np.zeros(self._count)
        self._take_in_sizes()

    def step(
        self, x: Floats, totals: Floats, log_prices: Floats, pace: Pace, memory_alpha: float
    ) -> Floats:
        if self._sizes is not self._near.live_sizes:
            self._take_in_sizes()
        gaps = self._gaps(log_prices)
        if pace.warming_up:
            return x * np.exp(gaps / (2 * pace.alpha))
        moved = self._move(x, gaps / pace.alpha, pace.stride, self._even_values(totals))
        # A party that loses its main agent needs another to grow faster than strides allow.
        leaps = gaps / (2 * (pace.alpha + memory_alpha))
        if len(leaping := (leaps > pace.stride).nonzero()[0]):
            moved[leaping] = np.maximum(moved[leaping], x[leaping] * np.exp(leaps[leaping]))
        return moved

    def _take_in_sizes(self) -> None:
        """What changes only when a peer is lost."""
        self._sizes, coefficients = self._near.live_sizes, self._near.coefficients[self._slots]
        self._log_coefficients = np.log(coefficients)
        crowding, uses = self._sizes[self._rows] * coefficients, slice(self._first_gain)
        self._most_crowded = group_maxima(self._groups[uses], crowding[uses], self._count)
        self._gain_crowding = crowding[self._first_gain :]

    def _gaps(self, log_prices: Floats) -> Floats:
        """log(weighted gain / priced use) for each agent, in log-sum-exp form."""
        count, terms = self._count, log_prices[self._rows]
        terms += self._log_coefficients
        tops = group_maxima(self._groups, terms, 2 * count)
        terms -= tops[self._groups]
        np.exp(np.maximum(terms, NEGLIGIBLE, out=terms), out=terms)
        tops += np.log(group_sums(self._groups, terms, 2 * count))
        return tops[count:] - tops[:count]

    def _even_values(self, totals: Floats) -> Floats:
        """The value that an agent would have if all members did an even share."""
        count, terms = self._count, totals[self._rows]
        np.divide(self._gain_crowding, terms[self._first_gain :], out=terms[self._first_gain :])
        highest = group_maxima(self._groups, terms, 2 * count)
        by_resources = highest[:count] / self._most_crowded
        return by_resources if self._oblivious else np.minimum(by_resources, 1 / highest[count:])

    def _move(self, x: Floats, pulls: Floats, stride: float, even: Floats) -> Floats:
        self._speeds *= _SPEED_CHANGES.take(self._moves * pulls > 0)
        self._moves = _within(STEP * _within(self._speeds, 1.0, SPEED_MAX) * pulls, -stride, stride)
        # Steps scale with more than the value itself, so that an idle agent can return at once.
        return np.maximum(x + (x + even) * np.expm1(self._moves), FLOOR * even)


def _within(values: Floats, least: float | Floats, greatest: float | Floats) -> Floats:
    """In place. For a lone agent, np.clip takes several times as long."""
    return np.minimum(np.maximum(values, least, out=values), greatest, out=values)
