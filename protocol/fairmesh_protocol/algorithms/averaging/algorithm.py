"""Local averaging: section 5.1 of the paper, in 2R rounds.

Each agent u gathers its ball V^u and solves LP (9) on it. Only u may solve that LP: its optimum
is rarely unique, and the proof of feasibility needs everyone to use the same x^u. So the values
travel back to their owners, who apply equation (10).
"""

from collections.abc import Sequence
from importlib import import_module

from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.algorithms.averaging.damping import Damping
from fairmesh_protocol.algorithms.averaging.flood import Flood
from fairmesh_protocol.algorithms.averaging.local_lps import LocalLPs, best_duals
from fairmesh_protocol.algorithms.fill import PASS_ROUNDS, WORST_OFF_PASSES, fill_for_worst_off
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Duals, Program, Proposal


class Averaging(Algorithm, frozen=True):
    radius: int
    fill: bool = False

    @property
    def round_count(self) -> int:
        return 2 * self.radius + self.fill * WORST_OFF_PASSES * PASS_ROUNDS

    def propose(self, block: Block) -> Program[Proposal]:
        flood = Flood(block)
        for _ in range(self.radius):
            yield from flood.spread_records()

        index = BallIndex(flood.records, flood.agents, self.radius, self.oblivious)
        lps = LocalLPs(block, index)
        yield from lps.solve()

        damping = Damping(block, index, lps.ball_sizes)
        their_sizes = yield from flood.return_sums(lps.sums, self.radius, damping.sizes_to_send())
        for hop in range(self.radius - 1, 0, -1):
            yield from flood.return_sums(lps.sums, hop, {})

        values = damping.beta(their_sizes) * lps.sums[lps.own_places] / lps.ball_sizes
        if self.fill:
            values = yield from fill_for_worst_off(block, values, self.oblivious)
        return Proposal(values, lps.duals)

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        return best_duals(reported, self.oblivious)

    def preload(self) -> None:
        import_module("fairmesh_protocol.algorithms.averaging.highs")
