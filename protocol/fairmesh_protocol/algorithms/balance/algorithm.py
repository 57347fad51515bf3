"""balance: lexicographic max-min fairness from the sums of rows, with no LP solved.

A party's weight is its benefit to the power −α, and a resource's price follows its load to 1. An
agent grows if its weighted gain exceeds its priced use. That maximises the α-fair utility, whose
optimum tends to the lexicographic one as α grows. docs/protocol.md gives the recurrence in full.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from fairmesh_protocol.algorithms.balance.descent import Descent
from fairmesh_protocol.algorithms.balance.gap import GapCheck, attempts, check_rounds
from fairmesh_protocol.algorithms.balance.schedule import Schedule
from fairmesh_protocol.algorithms.balance.start import WarmStart
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.block import Block
from fairmesh_protocol.messages import Start
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal

DEFAULT_ROUNDS = 600
WARM_ROUNDS_MIN = 60


class Balance(Algorithm, frozen=True):
    rounds: int  # With a gap, the cap.
    gap: float | None = None
    height: int = 0  # With a gap: the most hops from the lowest block to any other.
    resumed: bool = False  # Whether it starts from the values and prices of the last epoch.

    @property
    def round_count(self) -> int:
        return (
            sum(length + check_rounds(height) for length, height in self._attempts) or self.rounds
        )

    @property
    def may_end_early(self) -> bool:
        return self.gap is not None

    def started(self, start: Start) -> "Balance":
        """For an epoch of a service. A region needs fewer rounds than a whole network."""
        if start is Start.FULL or (self.gap is not None and start is Start.COLD):
            return self
        if self.gap is not None:
            return replace(self, resumed=True) if self._attempts else self
        if start is Start.COLD:
            return replace(self, rounds=max(self.rounds * 3 // 4, _warm_rounds(self.rounds)))
        rounds = _warm_rounds(self.rounds)
        return replace(self, rounds=rounds, resumed=rounds < self.rounds)

    @property
    def _attempts(self) -> list[tuple[int, int]]:
        first = [_warm_rounds(DEFAULT_ROUNDS)] * self.resumed + [DEFAULT_ROUNDS]
        return [] if self.gap is None else attempts(first, self.rounds, self.height)

    def propose(self, block: Block) -> Program[Proposal]:
        return self.resume(LocalMatrix(block, block.serving), WarmStart())

    def resume(self, matrix: LocalMatrix, warm_start: WarmStart) -> Program[Proposal]:
        block = matrix.block
        if self.gap is None or not self._attempts:
            schedule = Schedule(self.rounds, self.resumed, self.oblivious)
            descent = Descent(matrix, schedule, warm_start)
            (values, logs), samples = (yield from descent.run()), descent.samples
        else:
            best, played, samples = GapCheck(matrix, self.gap, self.oblivious), 0, []
            for length, height in self._attempts:
                schedule = Schedule(length, self.resumed and not played, self.oblivious)
                values, logs = yield from (descent := Descent(matrix, schedule, warm_start)).run()
                samples += [each._replace(round=played + each.round) for each in descent.samples]
                played += length + check_rounds(height)
                if (yield from best.check(values, logs, height)):
                    break
            values, logs = best.values, best.logs
        values = matrix.in_block_order(values)
        weights, prices = logs[matrix.parties], logs[matrix.resources]
        duals = Duals(block.parties.ids, weights, block.resources.ids, prices)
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


def _warm_rounds(rounds: int) -> int:
    return max(rounds // 5, min(rounds, WARM_ROUNDS_MIN))
