"""Solving LP (9) for each agent u of a block, on its own ball, which gives x^u."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct

from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Ragged, among, distinct
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Duals, Program, WarmStart, Work
from fairmesh_protocol.wire import decode, encode

if TYPE_CHECKING:
    from fairmesh_protocol.algorithms.averaging.highs import Solver

BATCH = 64  # Balls between two chances to report progress or be cancelled.
DIGEST_BYTES = 16


class _BallSolution(Struct, frozen=True, eq=False):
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

    def __init__(self, block: Block, index: BallIndex, warm_start: WarmStart | None) -> None:
        self._index, self._warm_start = index, warm_start
        self._cache: dict[bytes, bytes] = {}  # The solutions that the next epoch may reuse.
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
        if self._warm_start:
            self._warm_start.solved = self._cache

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
            solved = self._solve_cached(np.frombuffer(ball, np.int64), len(centres), solver)
            if solved.duals:
                places = self._index.agents.searchsorted(solved.agents)
                self.sums[places] += len(centres) * solved.x
                found.append(self._trusted_duals(solved.duals, centres))
        self.duals = best_duals(found, self._index.oblivious)

    def _solve_cached(self, ball: Ints, centre_count: int, solver: "Solver") -> _BallSolution:
        if self._warm_start is None:
            return self._solve(ball, solver)
        key = _digest(encode(self._index.records_of(ball)))
        cached = self._warm_start.solved.get(key, b"")
        if cached[:DIGEST_BYTES] != _digest(key + cached[DIGEST_BYTES:]):  # Missing, or damaged.
            self._warm_start.solves += centre_count
            body = encode(self._solve(ball, solver))
            cached = _digest(key + body) + body
        self._cache[key] = cached
        solved: _BallSolution = decode(cached[DIGEST_BYTES:], _BallSolution)
        return solved

    def _solve(self, ball: Ints, solver: "Solver") -> _BallSolution:
        if not (problem := self._index.local_lp(ball)):
            return _BallSolution(NO_INTS, np.empty(0), None)
        places, lp = problem
        solution = solver.solve(lp)
        return _BallSolution(self._index.agents[places], solution.x, solution.duals)

    def _trusted_duals(self, duals: Duals, centres: list[int]) -> Duals:
        """If oblivious, keep only the prices at a ball's centre: those at its rim are inflated."""
        if not self._index.oblivious:
            return duals
        central = among(duals.resources, self._index.resources_of(np.array(centres)))
        prices = duals.prices[central] / duals.weights[0]
        return Duals.of_one_party(duals.resources[central], prices)


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=DIGEST_BYTES).digest()
