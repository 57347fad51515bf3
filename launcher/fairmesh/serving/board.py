"""What the blocks of a service have last said, and the result that it adds up to."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from fairmesh.checking.checker import TOLERANCE, find_optimum, judge
from fairmesh.errors import RunError
from fairmesh.problem.instance import Instance
from fairmesh.result import Cut, Result
from fairmesh.running.answers import Answer, to_result
from fairmesh.serving.roster import Roster
from fairmesh_protocol.algorithms import Averaging
from fairmesh_protocol.arrays import Floats, Ints
from fairmesh_protocol.program import Algorithm, Duals
from fairmesh_runtime.serving.orders import Effort, State


@dataclass
class Board:
    roster: Roster
    algorithm: Algorithm
    states: dict[int, State] = field(default_factory=dict)  # By block, for those that are up.
    down: dict[int, str] = field(default_factory=dict)  # With the cause.
    expected: dict[int, int] = field(
        default_factory=dict
    )  # The epoch that a block was told to play.
    _earlier: dict[int, Effort] = field(default_factory=dict)  # As of the start of the revision.
    _proof: Duals | None = None  # The best that there has been, by id. It holds for any revision.

    @property
    def calm(self) -> bool:
        """Whether every epoch has ended, for all the blocks that it reached."""
        if any(state.busy for state in self.states.values()):
            return False
        for block, state in self.states.items():
            if not state.epoch or state.epoch.number < self.expected.get(block, 0):
                return False
            for peer in self.roster.inputs[block].block.peers:
                theirs = self.states.get(peer)
                if peer not in state.absent and not (theirs and theirs.epoch == state.epoch):
                    return False
        return True

    @property
    def whole(self) -> bool:
        return not self.down and next(self._cuts(), None) is None

    @property
    def hurried(self) -> bool:
        return any(state.epoch and not state.epoch.thorough for state in self.states.values())

    @property
    def latest_epoch(self) -> int:
        finished = (state.epoch.number for state in self.states.values() if state.epoch)
        return max((*finished, *self.expected.values()), default=0)

    def forget(self, block: int) -> None:
        for facts in (self.states, self.down, self.expected, self._earlier):
            facts.pop(block, None)

    def start_counting(self) -> None:
        self._earlier = {block: state.effort for block, state in self.states.items()}

    def answer(self, instance: Instance, revision: int, settled: bool) -> Answer:
        """Quick, so that nothing changes meanwhile."""
        x, spent = np.zeros(len(instance.agents)), [(0, 0, 0, 0)]
        for block, state in self.states.items():
            x[self._places(block)] = state.values
            now, then = map(
                msgspec.structs.astuple, (state.effort, self._earlier.get(block, Effort()))
            )
            spent.append(tuple(np.subtract(now, then).tolist()))
        rounds, messages, size, solves = zip(*spent, strict=True)
        lost = {instance.agents[v]: why for b, why in self.down.items() for v in self._places(b)}
        facts: dict[str, Any] = {
            "status": "ok" if not self.down and (self.whole or not settled) else "degraded",
            "algorithm": self.algorithm.label,
            "oblivious": self.algorithm.oblivious,
            "mode": self.roster.mode,
            "processes": len({self.roster.workers[block] for block in self.states}),
            "rounds": max(rounds),
            "messages": sum(messages),
            "bytes": sum(size),
            "solves": sum(solves),
            "lost": lost,
            "revision": revision,
            "settled": settled,
        }
        if isinstance(self.algorithm, Averaging):
            facts.update(radius=self.algorithm.radius, fill=self.algorithm.fill)
        if settled:
            facts["cuts"] = tuple(self._describe_cut(instance, *cut) for cut in self._cuts())
        if lost:
            served = (
                instance.parties.times(np.array([a not in lost for a in instance.agents], float))
                > 0
            )
            benefits = instance.parties.times(x)[served]
            facts["surviving_omega"] = float(benefits.min()) if len(benefits) else None
        return Answer(x, None, facts)

    def proofs(self) -> list[Duals]:
        reported = [state.duals for state in self.states.values() if state.duals]
        latest = self.algorithm.certify(reported) if reported else None
        return [duals for duals in (latest, self._proof) if duals]

    def conclude(
        self, instance: Instance, answer: Answer, proofs: list[Duals], exact: bool | None
    ) -> Result | None:
        """None if reports have overtaken each other, so that the values are of no one instant."""
        if instance.resources.times(answer.x).max() > 1 + TOLERANCE:
            return None
        optimum = find_optimum(instance, exact) if answer.facts["settled"] else None
        results = {}
        for place, duals in enumerate(proofs or [None]):
            answer.duals = duals and self._in_place(duals)
            results[place] = to_result(instance, answer, optimum)
        best = min(results, key=lambda place: results[place].upper_bound or np.inf)
        self._proof = proofs[best] if proofs else None
        verdict = judge(instance, results[best], optimum)
        if not verdict.passed:
            details = "; ".join(finding.detail for finding in verdict.failures)
            raise RunError(f"the result failed its check: {details}")
        return msgspec.structs.replace(results[best], checks=verdict.findings)

    def _in_place(self, duals: Duals) -> Duals:
        """By row of the present instance, without the rows that it no longer has."""

        def present(places: Ints, values: Floats) -> tuple[Ints, Floats]:
            return places[places >= 0], values[places >= 0]

        parties = (
            duals.parties if self.algorithm.oblivious else self.roster.parties.places(duals.parties)
        )
        resources = self.roster.resources.places(duals.resources)
        return Duals(*present(parties, duals.weights), *present(resources, duals.prices))

    def _places(self, block: int) -> Ints:
        return self.roster.agents.places(self.roster.inputs[block].block.agents)

    def _cuts(self) -> Iterator[tuple[int, int]]:
        for block, state in self.states.items():
            yield from ((block, peer) for peer in state.absent if peer in self.states)

    def _describe_cut(self, instance: Instance, block: int, peer: int) -> Cut:
        ours, theirs = (
            tuple(instance.agents[v] for v in self.roster.agents.places(side))
            for side in self.roster.inputs[block].block.borders[peer]
        )
        return Cut(ours, theirs, 1, "its link is down", None)
