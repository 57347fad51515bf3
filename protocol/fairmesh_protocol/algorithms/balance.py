"""balance: near-optimal values from one number a round, with no LP solved.

Resources put a price on use and parties a weight on benefit, both steep functions of how they
fare: to begin with, the slopes of Σ b_k^−α + Σ ℓ_i^α. An agent grows if its weighted gain exceeds
its priced use, and shrinks otherwise. Every member of a row works out the same price from the same
numbers, so rows need no owner. docs/protocol.md gives the recurrence in full.
"""

from collections.abc import Sequence

import numpy as np

from fairmesh_protocol.algorithms.fill import FILL_ROUNDS, fill
from fairmesh_protocol.algorithms.neighbourhood import TINY, Neighbourhood
from fairmesh_protocol.arrays import Floats, among, distinct, group_maxima, group_sums
from fairmesh_protocol.block import Block
from fairmesh_protocol.limits import VALUE_MAX
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal, Sample, sampling_stride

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

# The descent serves the worst-off well, but leaves slack near parties that are better off.
ROUNDS_WORTH_FILLING = 5 * FILL_ROUNDS


class Balance(Algorithm, frozen=True):
    rounds: int

    @property
    def round_count(self) -> int:
        return self.rounds

    def propose(self, block: Block) -> Program[Proposal]:
        near = Neighbourhood(block)
        descent = _Descent(near, self.oblivious)
        if self.oblivious:
            descent.anchor((yield from near.share(descent.worth())))
        everyone = yield from near.share(descent.values)

        filling = self.rounds >= ROUNDS_WORTH_FILLING
        steps = self.rounds - 1 - self.oblivious - filling * FILL_ROUNDS
        samples = []
        for step in range(steps):
            totals = np.maximum(near.totals(everyone), TINY)
            if step % sampling_stride(steps) == 0 and not self.oblivious:
                loads, benefits = totals[: near.resource_count], totals[near.resource_count :]
                samples.append(
                    Sample(step + 1, float(benefits.min(initial=VALUE_MAX)), float(loads.max()))
                )
            descent.step(totals, step, steps)
            everyone = yield from near.share(descent.values)
        if not steps:
            descent.appraise(everyone)

        loads = near.totals(everyone).clip(TINY)
        values = descent.values * near.tightest(1 / loads)
        if filling:
            values = yield from fill(near, values, self.oblivious)
        return Proposal(values, descent.log_duals(), samples)

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        """Blocks report logarithms, since only the whole tells what scale to put them on."""
        logs = Duals.greatest(reported)
        if self.oblivious:
            return Duals.of_one_party(logs.resources, np.exp(logs.prices))
        if not len(logs.weights):
            return None  # Every agent that serves a party was lost.
        top = logs.weights.max()
        prices = np.exp(np.minimum(logs.prices - top, 700))
        return Duals(logs.parties, np.exp(logs.weights - top), logs.resources, prices)


def _forgetting(progress: float, steps: int) -> float:
    """Longer runs reach a higher α, and would oscillate with as long a memory."""
    steady = FORGETTING * min(max(steps / USUAL_STEPS, 1), 8)
    return steady + EARLY_FORGETTING * max(1 - progress / EARLY_PART, 0)


class _Descent:
    """The state of a block's active agents: those that serve a party. The others stay at 0."""

    def __init__(self, near: Neighbourhood, oblivious: bool) -> None:
        self._near, self._oblivious = near, oblivious
        block, slots = near.block, near.own_slots
        self._active = distinct(block.servers)
        self._x = block.safe_values[self._active]

        # The active agents' entries in their resources, and then those in their parties.
        self._slots = slots = slots[among(near.columns[slots], self._active)]
        self._rows, self._owners = near.rows[slots], self._active.searchsorted(near.columns[slots])
        self._first_gain = int(self._rows.searchsorted(near.resource_count))
        self._sums = self._owners.copy()  # Which sum each entry adds to: a use's, or a gain's.
        self._sums[self._first_gain :] += len(self._active)
        self._take_in_sizes()

        # A high load raises a price and a high benefit lowers a weight. An oblivious agent cannot
        # know the benefit, but with one party its weight may as well stay 1.
        self._signs = np.ones(near.row_count)
        self._signs[near.resource_count :] = 0 if oblivious else -1
        self._anchors = np.zeros(near.row_count)
        self._memory, self._memory_alpha = np.zeros(near.row_count), 0.0
        self._speeds, self._moves = np.ones(len(self._x)), np.zeros(len(self._x))
        self._value_sum, self._price_sum = np.zeros(len(self._x)), np.zeros(near.row_count)
        self._summed = 0

    @property
    def values(self) -> Floats:
        values = np.zeros(len(self._near.block.agents))
        values[self._active] = self._x
        return values

    def worth(self) -> Floats:
        """What each agent's value gives the one party."""
        block, worth = self._near.block, self.values
        worth[block.servers] *= block.parties.coefficients
        return worth

    def anchor(self, worth: Floats) -> None:
        """With no benefit to balance against, prices take their units from what members give."""
        near, resources = self._near, slice(self._near.resource_count)
        totals = group_sums(near.rows, worth[near.columns], near.row_count)
        self._anchors[resources] = np.log(totals[resources].clip(TINY))

    def step(self, totals: Floats, step: int, steps: int) -> None:
        if self._sizes is not self._near.live_sizes:
            self._take_in_sizes()
        progress = step / steps
        alpha = 2 + STEEPNESS * max(steps, USUAL_STEPS) * progress**STEEPENING
        warming_up = step < WARM_UP_STEPS and not self._oblivious
        pressures = self._signs * np.log(totals)
        if not warming_up:
            self._remember(pressures, alpha, _forgetting(progress, steps))
        log_prices = self._log_prices(pressures, alpha)
        gaps = self._gaps(log_prices)
        if warming_up:
            self._x = self._x * np.exp(gaps / (2 * alpha))
        else:
            stride = STRIDE_FIRST * min(1 / (STRIDE_FIRST * steps), 1) ** progress**CALMING
            # A party that loses its main agent needs another to grow faster than strides allow.
            slowing = 2 * (alpha + self._memory_alpha)
            leaping = (gaps / slowing > stride).nonzero()[0]
            leapt = self._x[leaping] * np.exp(gaps[leaping] / slowing)
            self._move(gaps / alpha, stride, self._even_values(totals))
            self._x[leaping] = np.maximum(self._x[leaping], leapt)

        if steps - step <= max(AVERAGED_PART * steps, 1):
            self._value_sum += self._x
            self._price_sum += log_prices
            self._summed += 1
        if step == steps - 1:
            self._x = self._value_sum / self._summed

    def appraise(self, everyone: Floats) -> None:
        """Set prices though there is no round for a step, so that the run still has a bound."""
        self._price_sum = self._log_prices(
            self._signs * np.log(self._near.totals(everyone).clip(TINY)), 2
        )
        self._summed = 1

    def log_duals(self) -> Duals:
        block = self._near.block
        prices, weights = np.split(self._price_sum / self._summed, [self._near.resource_count])
        return Duals(block.parties.ids, weights, block.resources.ids, prices)

    def _remember(self, pressures: Floats, alpha: float, forgetting: float) -> None:
        kept = 1 - forgetting
        self._memory_alpha = kept * self._memory_alpha + alpha
        present = self._memory_alpha * pressures
        remembered = kept * self._memory + alpha * pressures
        self._memory = _within(remembered, present - LAG_MAX, present + LEAD_MAX)

    def _log_prices(self, pressures: Floats, alpha: float) -> Floats:
        """The logarithm of each resource's price and each party's weight."""
        return self._anchors + self._memory + (alpha - self._signs) * pressures

    def _take_in_sizes(self) -> None:
        """What changes only when a peer is lost."""
        self._sizes, coefficients = self._near.live_sizes, self._near.coefficients[self._slots]
        self._log_coefficients = np.log(coefficients)
        crowding, uses = self._sizes[self._rows] * coefficients, slice(self._first_gain)
        self._most_crowded = group_maxima(self._owners[uses], crowding[uses], len(self._x))
        self._gain_crowding = crowding[self._first_gain :]

    def _gaps(self, log_prices: Floats) -> Floats:
        """log(weighted gain / priced use) for each agent, in log-sum-exp form."""
        count, terms = len(self._x), log_prices[self._rows]
        terms += self._log_coefficients
        tops = group_maxima(self._sums, terms, 2 * count)
        terms -= tops[self._sums]
        np.exp(np.maximum(terms, NEGLIGIBLE, out=terms), out=terms)
        tops += np.log(group_sums(self._sums, terms, 2 * count))
        return tops[count:] - tops[:count]

    def _even_values(self, totals: Floats) -> Floats:
        """The value that an agent would have if all members did an even share."""
        count, terms = len(self._x), totals[self._rows]
        np.divide(self._gain_crowding, terms[self._first_gain :], out=terms[self._first_gain :])
        highest = group_maxima(self._sums, terms, 2 * count)
        by_resources = highest[:count] / self._most_crowded
        return by_resources if self._oblivious else np.minimum(by_resources, 1 / highest[count:])

    def _move(self, pulls: Floats, stride: float, even: Floats) -> None:
        self._speeds *= _SPEED_CHANGES.take(self._moves * pulls > 0)
        self._speeds = _within(self._speeds, 1.0, SPEED_MAX)
        self._moves = _within(STEP * self._speeds * pulls, -stride, stride)
        # Steps scale with more than the value itself, so that an idle agent can return at once.
        moved = self._x + (self._x + even) * np.expm1(self._moves)
        self._x = np.maximum(moved, FLOOR * even)


def _within(values: Floats, least: float | Floats, greatest: float | Floats) -> Floats:
    """In place. For a lone agent, np.clip takes several times as long."""
    return np.minimum(np.maximum(values, least, out=values), greatest, out=values)
