"""What the blocks of a service have last said, and the result that it adds up to."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import astuple

from fairmesh.checking.certificates import prove
from fairmesh.checking.checker import TOLERANCE
from fairmesh.problem.instance import Instance
from fairmesh.result import Cut, Result
from fairmesh.running.fault_report import surviving_omega
from fairmesh.running.results import Answer, algorithm_facts, conclude
from fairmesh.serving.inputs import InputTracker
from fairmesh_protocol.arrays import Floats, Ints, union
from fairmesh_protocol.program import Algorithm, Duals
from fairmesh_runtime.faults.kinds import Effect
from fairmesh_runtime.processes.orders import Effort, State


@dataclass
class Board:
    roster: InputTracker
    algorithm: Algorithm
    states: dict[int, State] = field(default_factory=dict)  # By block, for those that are up.
    down: dict[int, str] = field(default_factory=dict)  # With the cause.
    expected: dict[int, int] = field(default_factory=dict)  # The epoch that each is to play.
    effects: list[Effect] = field(default_factory=list)  # Of the plan's faults.
    changes: int = 0  # How often any block's state has changed.
    _earlier: dict[int, Effort] = field(default_factory=dict)  # As of the start of the revision.
    _returned: set[int] = field(default_factory=set)  # Since then.
    _best_duals: Duals | None = None  # So far, by id. They give a bound for any revision.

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
    def warm(self) -> bool:
        """Whether any block's last epoch left out some of the algorithm's rounds."""
        epochs = filter(None, (state.epoch for state in self.states.values()))
        return self.algorithm.warm != self.algorithm and not all(e.cold for e in epochs)

    @property
    def latest_epoch(self) -> int:
        finished = (state.epoch.number for state in self.states.values() if state.epoch)
        return max((*finished, *self.expected.values()), default=0)

    def note(self, state: State) -> None:
        self.states[state.block] = state
        if self.down.pop(state.block, None) is not None:
            self._returned.add(state.block)

    def forget(self, block: int) -> None:
        self._returned.discard(block)
        for facts in (self.states, self.down, self.expected, self._earlier):
            facts.pop(block, None)

    def start_counting(self) -> None:
        self._earlier = {block: state.effort for block, state in self.states.items()}
        self._returned = set()

    def answer(
        self, instance: Instance, revision: int, settled: bool, stuck: tuple[str, ...]
    ) -> Answer:
        """Quick, so that nothing changes meanwhile."""
        x, spent = np.zeros(len(instance.agents)), [(0, 0, 0, 0)]
        for block, state in self.states.items():
            x[self._places(block)] = state.values
            earlier = self._earlier.get(block, Effort())
            spent.append(tuple(np.subtract(astuple(state.effort), astuple(earlier)).tolist()))
        rounds, messages, size, solves = zip(*spent, strict=True)
        lost = {instance.agents[v]: why for b, why in self.down.items() for v in self._places(b)}
        degraded = self.down or (settled and (stuck or not self.whole))
        facts: dict[str, Any] = {
            "status": "degraded" if degraded else "ok",
            **algorithm_facts(self.algorithm),
            "mode": self.roster.mode,
            "processes": len({self.roster.workers[block] for block in self.states}),
            "rounds": max(rounds),
            "messages": sum(messages),
            "bytes": sum(size),
            "solves": sum(solves),
            "lost": lost,
            "restarted": tuple(
                instance.agents[v] for v in union(map(self._places, self._returned))
            ),
            "revision": revision,
            "settled": settled,
            "stuck": stuck,
        }
        if settled:
            facts["cuts"] = tuple(self._describe_cut(instance, *cut) for cut in self._cuts())
        if lost:
            is_lost = np.array([agent in lost for agent in instance.agents])
            facts["surviving_omega"] = surviving_omega(instance, x, is_lost)
        return Answer(x, None, facts)

    def duals(self) -> list[Duals]:
        """The latest, and the best from before."""
        reported = [state.duals for state in self.states.values() if state.duals]
        latest = self.algorithm.certify(reported) if reported else None
        return [duals for duals in (latest, self._best_duals) if duals]

    def conclude(
        self, instance: Instance, answer: Answer, candidates: list[Duals], exact: bool
    ) -> Result | None:
        """None if reports have overtaken each other, so that the values are of no one instant."""
        if instance.resources.times(answer.x).max() > 1 + TOLERANCE:
            return None
        for duals in candidates:
            proof = prove(instance, self._in_place(duals))
            if proof and not (answer.proof and answer.proof.bound <= proof.bound):
                answer.proof, self._best_duals = proof, duals
        return conclude(instance, answer, exact and answer.facts["settled"])

    def _in_place(self, duals: Duals) -> Duals:
        """By row of the present instance, without the rows that it no longer has."""

        def present(places: Ints, values: Floats) -> tuple[Ints, Floats]:
            return places[places >= 0], values[places >= 0]

        oblivious = self.algorithm.oblivious
        parties = duals.parties if oblivious else self.roster.parties.places(duals.parties)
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
