"""Solving LP (9) for each agent u of a block, on its own ball, which gives x^u."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct

from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Ragged, among, distinct
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Duals, Program, Work

if TYPE_CHECKING:
    from fairmesh_protocol.algorithms.averaging.highs import Solver

BATCH = 64  # Balls between two chances to report progress or be cancelled.


class BallSolution(Struct, frozen=True, eq=False):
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


class LocalLPs:
    """`solve` leaves Σ x^u over the block's agents u in `sums`, for every agent in the index."""

    def __init__(self, block: Block, index: BallIndex) -> None:
        self._index = index
        self.own_places = index.agents.searchsorted(block.agents)
        self.ball_sizes = np.ones(len(block.agents), np.int64)
        self._running = distinct(block.users)  # A stopped agent is alone, with nothing to solve.
        self.sums = np.zeros(len(index.agents))
        self.duals: Duals | None = None
        self._centres: dict[bytes, list[int]] = {}  # By ball: identical ones are solved only once.

    def solve(self) -> Program[None]:
        for start in range(0, len(self._running), BATCH):
            yield Work(partial(self._find_balls, self._running[start : start + BATCH]), 0.0)
        balls = list(self._centres)
        for start in range(0, len(balls), BATCH):
            yield Work(partial(self._solve_balls, balls[start : start + BATCH]), start / len(balls))

    def _find_balls(self, batch: Ints) -> None:
        balls = self._index.balls(Ragged.singletons(self.own_places[batch]))
        self.ball_sizes[batch] = balls.sizes
        for row, centre in enumerate(self.own_places[batch].tolist()):
            self._centres.setdefault(balls[row].tobytes(), []).append(centre)

    def _solve_balls(self, balls: list[bytes]) -> None:
        from fairmesh_protocol.algorithms.averaging.highs import Solver  # Slow to import.

        solver = Solver()
        found = [self.duals] if self.duals else []
        for ball in balls:
            centres = self._centres[ball]
            solved = solve_ball(self._index, np.frombuffer(ball, np.int64), solver)
            if solved.duals:
                places = self._index.agents.searchsorted(solved.agents)
                self.sums[places] += len(centres) * solved.x
                found.append(trusted_duals(self._index, solved.duals, centres))
        self.duals = best_duals(found, self._index.oblivious)


def solve_ball(index: BallIndex, ball: Ints, solver: "Solver") -> BallSolution:
    if not (problem := index.local_lp(ball)):
        return BallSolution(NO_INTS, np.empty(0), None)
    places, lp = problem
    solution = solver.solve(lp)
    return BallSolution(index.agents[places], solution.x, solution.duals)


def trusted_duals(index: BallIndex, duals: Duals, centres: list[int]) -> Duals:
    """If oblivious, keep only the prices at a ball's centre: those at its rim are inflated."""
    if not index.oblivious:
        return duals
    central = among(duals.resources, index.resources_of(np.array(centres)))
    return Duals.of_one_party(duals.resources[central], duals.prices[central] / duals.weights[0])
