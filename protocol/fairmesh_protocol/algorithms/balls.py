"""The solutions x^u of a block's agents, each on its own ball."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct

from fairmesh_protocol.algorithms.ball_index import BallIndex
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Ragged, among
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Duals, Program, WarmStart, Work
from fairmesh_protocol.wire import decode, encode

if TYPE_CHECKING:
    from fairmesh_protocol.algorithms.highs import Solver

BATCH = 64  # Balls between two chances to report progress or be cancelled.
DIGEST_BYTES = 16


class _Solved(Struct, frozen=True, eq=False):
    agents: Ints
    x: Floats
    duals: Duals | None  # None if the ball holds no whole party.


def best_duals(candidates: Sequence[Duals], oblivious: bool) -> Duals | None:
    if not candidates:
        return None
    if oblivious:  # Every agent can pay its own LP's prices, and so the highest of any.
        highest = Duals.greatest(candidates)
        return Duals.of_one_party(highest.resources, highest.prices)
    # Each local LP relaxes the whole, so the least ω^u is the best bound on the optimum.
    return min(candidates, key=lambda duals: duals.bound)


class LocalSolutions:
    """Σ x^u over the block's agents u, for every agent in the index."""

    def __init__(
        self, block: Block, index: BallIndex, radius: int, warm_start: WarmStart | None
    ) -> None:
        self._warm_start, self._kept = warm_start, dict[bytes, bytes]()
        self.index, self.radius = index, radius
        self.own_places = index.agents.searchsorted(block.agents)
        self.ball_sizes = np.zeros(len(block.agents), np.int64)
        self.sums = np.zeros(len(index.agents))
        self.duals: Duals | None = None
        self._owners: dict[bytes, list[int]] = {}  # Identical balls need only one solve.

    def solve(self) -> Program[None]:
        for start in range(0, len(self.own_places), BATCH):
            yield Work(partial(self._find_balls, slice(start, start + BATCH)), 0.0)
        balls = list(self._owners)
        for start in range(0, len(balls), BATCH):
            yield Work(partial(self._solve_balls, balls[start : start + BATCH]), start / len(balls))
        if self._warm_start:
            self._warm_start.solved = self._kept

    def _find_balls(self, batch: slice) -> None:
        balls = self.index.balls(Ragged.singletons(self.own_places[batch]), self.radius)
        self.ball_sizes[batch] = balls.sizes
        for row, owner in enumerate(self.own_places[batch].tolist()):
            self._owners.setdefault(balls[row].tobytes(), []).append(owner)

    def _solve_balls(self, balls: list[bytes]) -> None:
        from fairmesh_protocol.algorithms.highs import Solver  # No other algorithm pays for HiGHS.

        solver = Solver()
        found = [self.duals] if self.duals else []
        for ball in balls:
            owners = self._owners[ball]
            solved = self._recall_or_solve(np.frombuffer(ball, np.int64), len(owners), solver)
            if solved.duals:
                self.sums[self.index.agents.searchsorted(solved.agents)] += len(owners) * solved.x
                found.append(self._vouched_for(solved.duals, owners))
        self.duals = best_duals(found, self.index.one_party)

    def _recall_or_solve(self, ball: Ints, owner_count: int, solver: "Solver") -> _Solved:
        if self._warm_start is None:
            return self._solve(ball, solver)
        key = _digest(encode(self.index.records_of(ball)))
        kept = self._warm_start.solved.get(key, b"")
        if kept[:DIGEST_BYTES] != _digest(key + kept[DIGEST_BYTES:]):  # Missing, or damaged.
            self._warm_start.solves += owner_count
            body = encode(self._solve(ball, solver))
            kept = _digest(key + body) + body
        self._kept[key] = kept
        solved: _Solved = decode(kept[DIGEST_BYTES:], _Solved)
        return solved

    def _solve(self, ball: Ints, solver: "Solver") -> _Solved:
        if not (problem := self.index.local_lp(ball)):
            return _Solved(NO_INTS, np.empty(0), None)
        places, lp = problem
        solution = solver.solve(lp)
        return _Solved(self.index.agents[places], solution.x, solution.duals)

    def _vouched_for(self, duals: Duals, owners: list[int]) -> Duals:
        """With one party, only the prices at a ball's centre: those at its rim are inflated."""
        if not self.index.one_party:
            return duals
        central = among(duals.resources, self.index.resources_of(np.array(owners)))
        prices = duals.prices[central] / duals.weights[0]
        return Duals.of_one_party(duals.resources[central], prices)


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=DIGEST_BYTES).digest()
