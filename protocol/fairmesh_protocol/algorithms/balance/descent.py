"""One step of balance: rows set their prices, and agents move. docs/protocol.md specifies it."""

from typing import NamedTuple

import numpy as np

from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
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
ALPHA_PER_STEP, ALPHA_POWER = 0.27, 4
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
# The stride is the longest step. It shrinks over the run, which damps oscillation.
STRIDE_FIRST, STRIDE_DECAY = 0.18, 1.3

FLOOR = 1e-6  # Of an agent's even value.

# A term this far below the largest (in logarithm) changes no sum, and exp is slow to underflow.
NEGLIGIBLE = -80.0

AVERAGED_PART = 0.13  # Of the steps, at the end.

CHUNK_SIZE = 8192  # Agents updated at a time, so that their arrays stay in the processor's cache.


class StepParams(NamedTuple):
    """The parameters that change from step to step."""

    alpha: float
    forgetting: float
    stride: float
    warming_up: bool
    averaged: bool

    @classmethod
    def of(cls, step: int, steps: int, oblivious: bool) -> "StepParams":
        progress = step / steps
        # Longer runs reach a higher α, and would oscillate with as long a memory.
        steady = FORGETTING * min(max(steps / USUAL_STEPS, 1), 8)
        return cls(
            alpha=2 + ALPHA_PER_STEP * max(steps, USUAL_STEPS) * progress**ALPHA_POWER,
            forgetting=steady + EARLY_FORGETTING * max(1 - progress / EARLY_PART, 0),
            stride=STRIDE_FIRST * min(1 / (STRIDE_FIRST * steps), 1) ** progress**STRIDE_DECAY,
            warming_up=step < WARM_UP_STEPS and not oblivious,
            averaged=steps - step <= max(AVERAGED_PART * steps, 1),
        )


class Descent:
    """The state of a block. Only agents that serve a party move, and the others stay at 0."""

    def __init__(self, matrix: LocalMatrix, oblivious: bool, start: Floats | None) -> None:
        self._matrix, block = matrix, matrix.block
        active, slots = distinct(block.servers), matrix.own_slots
        self.values = np.zeros(len(block.agents))
        self.values[active] = block.safe_values[active]
        if start is not None:
            known = active[start[active] > 0]
            safe = self.values[known]
            self.values[known] = start[known].clip(FLOOR * safe, safe / FLOOR)
        slots = slots[among(matrix.columns[slots], active)]
        self._chunks = [
            _Chunk(matrix, slots[some], oblivious)
            for some in positions_by_label(matrix.columns[slots] // CHUNK_SIZE).values()
        ]
        # A high load raises a price and a high benefit lowers a weight. An oblivious agent cannot
        # know the benefit, but with one party its weight may as well stay 1.
        self._signs = np.ones(matrix.row_count)
        self._signs[matrix.resource_count :] = 0 if oblivious else -1
        self._log_scales: Floats | None = None
        self._memory, self._memory_alpha = np.zeros(matrix.row_count), 0.0
        self._value_sum, self._price_sum = np.zeros(len(self.values)), np.zeros(matrix.row_count)
        self._summed = 0

    def contributions(self) -> Floats:
        """What each oblivious agent's value adds to the benefit of the one party."""
        block, contributions = self._matrix.block, self.values.copy()
        contributions[block.servers] *= block.parties.coefficients
        return contributions

    def scale_prices(self, contributions: Floats) -> None:
        """Oblivious agents see no benefit, so prices are scaled by what members contribute."""
        matrix = self._matrix
        sums = group_sums(matrix.rows, contributions[matrix.columns], matrix.row_count)
        self._log_scales = np.log(sums.clip(TINY))
        self._log_scales[matrix.resource_count :] = 0

    def step(self, totals: Floats, params: StepParams) -> None:
        logs = self._signed_logs(totals)
        if not params.warming_up:
            self._update_memory(logs, params)
        log_prices = self._log_prices(logs, params.alpha)
        for chunk in self._chunks:
            old = self.values[chunk.agents]
            moved = chunk.step(old, totals, log_prices, params, self._memory_alpha)
            self.values[chunk.agents] = moved
        if params.averaged:
            self._value_sum += self.values
            self._price_sum += log_prices
            self._summed += 1

    def use_mean_values(self) -> None:
        self.values = self._value_sum / self._summed

    def price_without_step(self, totals: Floats) -> None:
        """A run that is too short for any step still needs prices, for its bound."""
        self._price_sum, self._summed = self._log_prices(self._signed_logs(totals), 2), 1

    def log_duals(self) -> Duals:
        block = self._matrix.block
        prices, weights = np.split(self._price_sum / self._summed, [self._matrix.resource_count])
        return Duals(block.parties.ids, weights, block.resources.ids, prices)

    def _signed_logs(self, totals: Floats) -> Floats:
        logs: Floats = np.log(totals)
        logs *= self._signs
        return logs

    def _update_memory(self, logs: Floats, params: StepParams) -> None:
        kept = 1 - params.forgetting
        self._memory_alpha = kept * self._memory_alpha + params.alpha
        present = self._memory_alpha * logs
        self._memory *= kept
        self._memory += params.alpha * logs
        _clip(self._memory, present - LAG_MAX, np.add(present, LEAD_MAX, out=present))

    def _log_prices(self, logs: Floats, alpha: float) -> Floats:
        """The logarithm of each resource's price and each party's weight."""
        log_prices = alpha - self._signs
        log_prices *= logs
        log_prices += self._memory if self._log_scales is None else self._log_scales + self._memory
        return log_prices


class _Chunk:
    """Some agents, with their entries in resources and then those in parties."""

    def __init__(self, matrix: LocalMatrix, slots: Ints, oblivious: bool) -> None:
        self._matrix, self._slots, self._oblivious = matrix, slots, oblivious
        self.agents = distinct(matrix.columns[slots])
        self._count, self._rows = len(self.agents), matrix.rows[slots]
        self._first_gain = int(self._rows.searchsorted(matrix.resource_count))
        # Each agent has two groups of entries: its uses, and its gains.
        self._groups = self.agents.searchsorted(matrix.columns[slots])
        self._groups[self._first_gain :] += self._count
        self._speeds, self._moves = np.ones(self._count), np.zeros(self._count)
        self._update_sizes()

    def step(
        self, x: Floats, totals: Floats, log_prices: Floats, params: StepParams, memory_alpha: float
    ) -> Floats:
        if self._sizes is not self._matrix.live_sizes:
            self._update_sizes()
        gaps = self._gaps(log_prices)
        if params.warming_up:
            return x * np.exp(gaps / (2 * params.alpha))
        moved = self._move(x, gaps / params.alpha, params.stride, self._even_values(totals))
        # A party that loses its main agent needs another to grow faster than strides allow.
        leaps = gaps / (2 * (params.alpha + memory_alpha))
        if len(leaping := (leaps > params.stride).nonzero()[0]):
            moved[leaping] = np.maximum(moved[leaping], x[leaping] * np.exp(leaps[leaping]))
        return moved

    def _update_sizes(self) -> None:
        """Recompute what depends on the sizes of rows, which change only when a peer is lost."""
        self._sizes, coefficients = self._matrix.live_sizes, self._matrix.coefficients[self._slots]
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
        """The value that an agent would have if all members did an equal part."""
        count, terms = self._count, totals[self._rows]
        np.divide(self._gain_crowding, terms[self._first_gain :], out=terms[self._first_gain :])
        highest = group_maxima(self._groups, terms, 2 * count)
        by_resources = highest[:count] / self._most_crowded
        return by_resources if self._oblivious else np.minimum(by_resources, 1 / highest[count:])

    def _move(self, x: Floats, gradients: Floats, stride: float, even: Floats) -> Floats:
        self._speeds *= _SPEED_CHANGES.take(self._moves * gradients > 0)
        self._moves = _clip(STEP * _clip(self._speeds, 1.0, SPEED_MAX) * gradients, -stride, stride)
        # Steps scale with more than the value itself, so that an idle agent can return at once.
        return np.maximum(x + (x + even) * np.expm1(self._moves), FLOOR * even)


def _clip(values: Floats, least: float | Floats, greatest: float | Floats) -> Floats:
    """Clip in place. For a lone agent, np.clip takes several times as long."""
    return np.minimum(np.maximum(values, least, out=values), greatest, out=values)
