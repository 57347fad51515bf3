"""averaging in a service: only the balls that hold a change are solved again.

An agent's value follows from the solutions of the balls that it is in. A block keeps those, so an
agent whose own ball is as before need not solve or send it, and nothing stirs beyond 2R + 1 hops.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property, partial
from random import Random

import numpy as np
from msgspec.structs import replace

from fairmesh_protocol.algorithms.averaging.algorithm import Averaging
from fairmesh_protocol.algorithms.averaging.gather import Balls, Solved, gather
from fairmesh_protocol.algorithms.averaging.local_lps import BATCH
from fairmesh_protocol.algorithms.fill import PASS_ROUNDS, WORST_OFF_PASSES, fill_for_worst_off
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import VALUE_MAX
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, Work, exchange
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.repair import Repair, Repairer, Scope
from fairmesh_protocol.service.rows import Key


class Solution(Payload, frozen=True, dict=True):
    """x^u, which is the same for all centres u that have this ball."""

    centres: list[str]
    ball: list[str]
    x: Floats

    @cached_property
    def values(self) -> dict[str, float]:
        return dict(zip(self.ball, self.x.tolist(), strict=True))


class AveragingRepairer(Repairer):
    algorithm: Averaging

    def __init__(self, algorithm: Averaging, holdings: Holdings) -> None:
        self._holdings, self._radius = holdings, algorithm.radius
        # Filling keeps nothing, so its rounds carry a change further, and need as many hops again.
        self._fill_rounds = algorithm.fill * WORST_OFF_PASSES * PASS_ROUNDS
        super().__init__(algorithm, 2 * self._radius + 1 + 2 * self._fill_rounds)
        # A centre may sleep only once its whole ball has its solution. R later rounds show that.
        self._idle_rounds = max(self._radius - 2 - self._fill_rounds, 0)
        self._solved: dict[str, Solved] = {}  # By our own centres.
        self._solutions: dict[str, Solution] = {}  # By each centre that is in one of our balls.
        self._best: tuple[str, Solved] | None = None  # The one with the least bound.

    def round_count(self, cold: bool) -> int:
        return self.algorithm.round_count + self._idle_rounds

    def repair(self, scope: Scope) -> Program[Repair]:
        records = yield from gather(scope, self._radius)
        balls = Balls(records, self._radius, self.algorithm.oblivious)
        near = zip(scope.agents, (scope.hops > self._radius).tolist(), strict=True)
        centres = [agent for agent, is_near in near if is_near and agent in records]
        self.forget(self._holdings.stopped.intersection(scope.agents).difference(records), ())
        yield from self._spread(scope, (yield from self._solve(balls, centres)))
        for _ in range(self._idle_rounds):
            yield from exchange(dict.fromkeys(scope.block.peers, 0), int, lambda peer, _: None)
        values, chosen = np.zeros(len(scope.agents)), scope.awake
        yield Work(partial(self._average, scope, values), 1.0)
        if self._fill_rounds:
            values = yield from fill_for_worst_off(scope.block, values, self.algorithm.oblivious)
            chosen = scope.hops > self._fill_rounds
        self._certify(centres)
        return Repair(np.where(chosen, values, scope.proposals))

    def forget(self, agents: Collection[str], keys: Collection[Key]) -> None:
        balls = [solved.ball for agent in agents if (solved := self._solved.pop(agent, None))]
        self._drop_unused({centre for ball in balls for centre in ball})

    def forget_all(self) -> None:
        self._solved, self._solutions = {}, {}

    def scramble(self, random: Random) -> None:
        for centre, solution in self._solutions.items():
            self._solutions[centre] = replace(solution, x=solution.x * random.uniform(0, 9))

    def _solve(self, balls: Balls, centres: list[str]) -> Program[list[Solution]]:
        found: dict[str, Solved] = {}
        same: dict[bytes, Solution] = {}
        outside: set[str] = set()  # Centres that have left a ball of ours.
        for start in range(0, len(centres), BATCH):
            solve = partial(balls.solve, batch := centres[start : start + BATCH], self._solved)
            yield Work(lambda solve=solve: found.update(solve()), start / len(centres))  # type: ignore[misc]
            for centre in batch:
                old, new = self._solved.get(centre), found[centre]
                self._solved[centre] = new
                self.solves += old is not new
                if old and old.ball != new.ball:
                    outside.update(old.ball)
                same.setdefault(new.digest, Solution([], new.ball, new.x)).centres.append(centre)
        self._drop_unused(outside)
        return list(same.values())

    def _spread(self, scope: Scope, new: list[Solution]) -> Program[None]:
        """R rounds, in which each solution reaches all of its ball."""
        borders = scope.block.borders.items()
        facing = {peer: set(map(scope.name_of, border.theirs.tolist())) for peer, border in borders}
        seen = self._keep(new)
        for _ in range(self._radius):
            payloads = {
                peer: [solution for solution in new if not agents.isdisjoint(solution.ball)]
                for peer, agents in facing.items()
            }
            heard = yield from exchange(payloads, list[Solution], _vet)
            arrived = {each.centres[0]: each for some in heard.values() for each in some}
            new = [solution for centre, solution in arrived.items() if centre not in seen]
            seen |= self._keep(new)

    def _keep(self, solutions: list[Solution]) -> set[str]:
        by_centre = {centre: solution for solution in solutions for centre in solution.centres}
        self._solutions |= by_centre
        return set(by_centre)

    def _average(self, scope: Scope, values: Floats) -> None:
        """Equation (10)."""
        solutions, block = self._solutions, scope.block
        counted: dict[Solution, Counter[Solution]] = {}
        for place, agent in enumerate(scope.agents):
            if own := solutions.get(agent):
                if own not in counted:
                    counted[own] = Counter(filter(None, map(solutions.get, own.ball)))
                terms = (n * each.values.get(agent, 0) for each, n in counted[own].items())
                values[place] = math.fsum(terms) / len(own.ball)
        rows = block.resources
        ratios = np.zeros(len(rows.ids))
        for row, first in enumerate(rows.own_agents[rows.own_by_row.starts[:-1]].tolist()):
            if own := solutions.get(scope.name_of(first)):
                reached = filter(
                    own.values.__contains__, map(scope.name_of, rows.members[row].tolist())
                )
                balls = [each.ball for each in {*map(solutions.get, reached), own} if each]
                ratios[row] = min(map(len, balls)) / len(set[str]().union(*balls))
        values *= block.tightest(ratios[rows.own_rows])

    def _drop_unused(self, centres: Iterable[str]) -> None:
        for centre in centres:
            ball = self._solutions[centre].ball if centre in self._solutions else []
            if not any(centre in self._solved[v].ball for v in ball if v in self._solved):
                self._solutions.pop(centre, None)

    def _certify(self, centres: list[str]) -> None:
        """Each local LP relaxes the whole, so the least ω^u is the best bound on the optimum."""
        solved, best = self._solved, self._best
        if self.algorithm.oblivious:  # Every agent can pay the highest price that any LP gives.
            prices = sorted(
                (p, key) for v in centres if v in solved for key, p in solved[v].duals.items()
            )
            self.duals |= {key: price for price, key in prices}
            return
        standing = best and solved.get(best[0]) is best[1]
        candidates = filter(
            solved.__contains__, [*centres, best[0]] if best and standing else solved
        )
        centre = min(candidates, key=lambda v: solved[v].bound, default=None)
        self._best = new = None if centre is None else (centre, solved[centre])
        if not (best and new and best[1] is new[1]):
            self.duals |= dict.fromkeys(best[1].duals if best else ())
            self.duals |= new[1].duals if new else {}


def _vet(peer: int, solutions: list[Solution]) -> None:
    for each in solutions:
        fitting = each.centres and len(each.ball) == len(each.x) and {*each.centres} <= {*each.ball}
        in_range = ((each.x >= 0) & (each.x <= VALUE_MAX)).all()
        require(fitting and in_range, Offence.MALFORMED, "a solution that does not fit its ball")
