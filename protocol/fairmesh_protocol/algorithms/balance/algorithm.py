"""balance: near-optimal values from one number a round, with no LP solved.

Resources put a price on use and parties a weight on benefit, both steep functions of how they
fare: to begin with, the slopes of Σ b_k^−α + Σ ℓ_i^α. An agent grows if its weighted gain exceeds
its priced use, and shrinks otherwise. Every member of a row works out the same price from the same
numbers, so rows need no owner. docs/protocol.md gives the recurrence in full.
"""

from collections.abc import Sequence

import numpy as np

from fairmesh_protocol.algorithms.balance.descent import Descent, StepParams
from fairmesh_protocol.algorithms.fill import FILL_ROUNDS, fill
from fairmesh_protocol.algorithms.local_matrix import TINY, LocalMatrix
from fairmesh_protocol.block import Block
from fairmesh_protocol.limits import VALUE_MAX
from fairmesh_protocol.program import (
    Algorithm,
    Duals,
    Program,
    Proposal,
    Sample,
    WarmStart,
    sampling_stride,
)

# The descent serves the worst-off well, but leaves slack near parties that are better off.
FILL_FROM_ROUNDS = 5 * FILL_ROUNDS
WARM_ROUNDS_MIN = 60


class Balance(Algorithm, frozen=True):
    rounds: int

    @property
    def round_count(self) -> int:
        return self.rounds

    @property
    def warm(self) -> "Balance":
        rounds = max(self.rounds // 5, min(self.rounds, WARM_ROUNDS_MIN))
        return Balance(rounds, oblivious=self.oblivious)

    def propose(self, block: Block) -> Program[Proposal]:
        return self.resume(block, WarmStart())

    def resume(self, block: Block, warm_start: WarmStart) -> Program[Proposal]:
        """A warm start keeps only the values: old prices fit the old loads, and slow it down."""
        matrix = LocalMatrix(block)
        descent = Descent(matrix, self.oblivious, warm_start.start)
        if self.oblivious:
            descent.scale_prices((yield from matrix.exchange(descent.contributions())))
        all_values = yield from matrix.exchange(descent.values)

        filling = self.rounds >= FILL_FROM_ROUNDS
        steps = self.rounds - 1 - self.oblivious - filling * FILL_ROUNDS
        samples = []
        for step in range(steps):
            totals = np.maximum(matrix.totals(all_values), TINY)
            if step % sampling_stride(steps) == 0 and not self.oblivious:
                loads, benefits = totals[: matrix.resource_count], totals[matrix.resource_count :]
                samples.append(
                    Sample(
                        step + 1,
                        float(benefits.min(initial=VALUE_MAX)),
                        float(loads.max(initial=0)),
                    )
                )
            descent.step(totals, StepParams.of(step, steps, self.oblivious))
            if step == steps - 1:
                descent.use_mean_values()
            all_values = yield from matrix.exchange(descent.values)

        loads = matrix.totals(all_values).clip(TINY)
        if not steps:
            descent.price_without_step(loads)
        values = descent.values * matrix.tightest(1 / loads)
        if filling:
            values = yield from fill(matrix, values, self.oblivious)
        warm_start.start = values
        return Proposal(values, descent.log_duals(), samples)

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        """Blocks report logarithms, since a scale that avoids overflow depends on all blocks."""
        logs = Duals.greatest(reported)
        if self.oblivious:
            return Duals.of_one_party(logs.resources, np.exp(logs.prices))
        if not len(logs.weights):
            return None  # Every agent that serves a party was lost.
        top = logs.weights.max()
        prices = np.exp(np.minimum(logs.prices - top, 700))
        return Duals(logs.parties, np.exp(logs.weights - top), logs.resources, prices)
