"""balance: lexicographic max-min fairness from the sums of rows, with no LP solved.

A party's weight is its benefit to the power −α, and a resource's price follows its load to 1. An
agent grows if its weighted gain exceeds its priced use. That maximises the α-fair utility, whose
optimum tends to the lexicographic one as α grows. docs/protocol.md gives the recurrence in full.
"""

from collections.abc import Sequence

import numpy as np

from fairmesh_protocol.algorithms.balance.descent import Descent
from fairmesh_protocol.algorithms.balance.schedule import Schedule
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal, WarmStart

WARM_ROUNDS_MIN = 60


class Balance(Algorithm, frozen=True):
    rounds: int
    resumed: bool = False  # Whether it starts from the values and prices of the last epoch.

    @property
    def round_count(self) -> int:
        return self.rounds

    @property
    def warm(self) -> "Balance":
        rounds = max(self.rounds // 5, min(self.rounds, WARM_ROUNDS_MIN))
        return Balance(rounds, rounds < self.rounds, oblivious=self.oblivious)

    def propose(self, block: Block) -> Program[Proposal]:
        return self.resume(block, WarmStart())

    def resume(self, block: Block, warm_start: WarmStart) -> Program[Proposal]:
        matrix = LocalMatrix(block, np.bincount(block.servers, minlength=len(block.agents)) > 0)
        schedule = Schedule(self.rounds, self.resumed, self.oblivious)
        if schedule.steps > 0:
            descent = Descent(matrix, schedule, warm_start)
            (values, logs), samples = (yield from descent.run()), descent.samples
        else:  # There is no time for a step, and any prices give some bound.
            values, logs, samples = block.safe_values[matrix.agents], 0.0 * matrix.sizes, []
            for _ in range(self.rounds):
                yield from matrix.pool(matrix.lines(0), 0)
        warm_start.start = values = matrix.in_block_order(values)
        duals = Duals(
            block.parties.ids, logs[matrix.parties], block.resources.ids, logs[matrix.resources]
        )
        return Proposal(values, duals, samples)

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
