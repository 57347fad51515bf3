"""The result that the blocks' latest states add up to, and whether a revision has settled."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from fairmesh.checking.certificates import prove
from fairmesh.checking.checker import find_breach
from fairmesh.problem.instance import Instance
from fairmesh.result import LostLink, Result
from fairmesh.running.fault_report import agent_names, injections, surviving_omega
from fairmesh.running.results import Answer, algorithm_facts, conclude
from fairmesh.running.supervisor import Supervisor
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh_protocol.arrays import Floats, Ints, union
from fairmesh_protocol.program import Duals
from fairmesh_runtime.agent.callbacks import Offload
from fairmesh_runtime.agent.loop import Effort, State

GOOD_ENOUGH = 0.99  # Of the bound. A warm epoch that proves less does not settle a revision.


class ResultBuilder:
    def __init__(
        self, supervisor: Supervisor, inputs: InputTracker, exact: bool, offload: Offload
    ) -> None:
        self._supervisor, self._inputs = supervisor, inputs
        self._exact, self._offload = exact, offload
        self._states, self._down = supervisor.states, supervisor.down
        self._algorithm = supervisor.deployment.algorithm
        self._last: tuple[object, ...] = ()  # What the last result was made of.
        self._spent_before: dict[int, Effort] = {}  # As of the start of the revision.
        self._were_down: set[int] = set()  # Since then.
        self._best_duals: Duals | None = None  # So far, by id. They give a bound for any revision.

    @property
    def idle(self) -> bool:
        """Whether every epoch has ended, for all the blocks that it reached."""
        if any(state.busy for state in self._states.values()):
            return False
        for block, state in self._states.items():
            if not state.epoch or state.epoch.number < self._supervisor.expected.get(block, 0):
                return False
            for peer in set(self._inputs.inputs[block].block.peers) - _absent(state):
                if peer not in self._states or self._states[peer].epoch != state.epoch:
                    return False
        return True

    @property
    def whole(self) -> bool:
        return not self._down and next(self._cuts(), None) is None

    def start_counting(self) -> None:
        self._spent_before = {block: state.effort for block, state in self._states.items()}
        self._were_down = set(self._down)

    def note_loss(self, blocks: Collection[int]) -> None:
        self._were_down.update(blocks)
        for block in blocks:
            self._spent_before.pop(block, None)

    async def new_result(
        self, revision: Revision, settled: bool, stuck: tuple[str, ...]
    ) -> Result | None:
        """While agents are at work, only a new revision, a death, a return or a hang is news."""
        unsettled = (revision.number, stuck, *self._down, None)
        news = (*unsettled, *self._states.values()) if settled else unsettled
        if news == self._last:
            return None
        answer = self._answer(revision, settled, stuck)
        epochs = [state.epoch for state in self._states.values() if state.epoch]
        improvable = self._algorithm.warm != self._algorithm and not all(e.cold for e in epochs)
        conclude = partial(self._conclude, revision.instance, answer, self._candidate_duals())
        result: Result | None = await self._offload(conclude)
        if result is None:
            return None
        # A bound of 0 says nothing of the parties that are not starved, so it settles nothing.
        if settled and improvable and result.omega < GOOD_ENOUGH * (result.upper_bound or math.inf):
            result, news = replace(result, settled=False), unsettled
        self._last = news
        return result

    def _answer(self, revision: Revision, settled: bool, stuck: tuple[str, ...]) -> Answer:
        """Quick, so that nothing changes meanwhile."""
        instance, deployment = revision.instance, self._supervisor.deployment
        x, spent = np.zeros(len(instance.agents)), [Effort()]
        for block, state in self._states.items():
            x[self._places(block)] = state.values
            before = self._spent_before.get(block, Effort())
            spent.append(Effort(*np.subtract(state.effort, before).tolist()))
        rounds, messages, size, solves = zip(*spent, strict=True)
        lost = {instance.agents[v]: why for b, why in self._down.items() for v in self._places(b)}
        restarted = union(map(self._places, self._were_down & self._states.keys()))
        faults = (deployment.plan, deployment.layout.blocks, self._supervisor.effects)
        facts: dict[str, Any] = {
            "status": "degraded" if lost or (settled and (stuck or not self.whole)) else "ok",
            **algorithm_facts(self._algorithm),
            "mode": deployment.layout.mode,
            "processes": len(self._inputs.by_worker(self._states)),
            "rounds": max(rounds),
            "messages": sum(messages),
            "bytes": sum(size),
            "solves": sum(solves),
            "faults": injections(deployment.instance, *faults),
            "lost": lost,
            "restarted": agent_names(instance, restarted),
            "revision": revision.number,
            "settled": settled,
            "stuck": stuck,
        }
        if settled:
            facts["cuts"] = tuple(self._describe_cut(instance, *cut) for cut in self._cuts())
        if lost:
            is_lost = np.array([agent in lost for agent in instance.agents])
            facts["surviving_omega"] = surviving_omega(instance, x, is_lost)
        return Answer(x, None, facts)

    def _candidate_duals(self) -> list[Duals]:
        """The latest, and the best from before."""
        outcomes = (state.outcome for state in self._states.values())
        reported = [outcome.duals for outcome in outcomes if outcome and outcome.duals]
        latest = self._algorithm.certify(reported) if reported else None
        return [duals for duals in (latest, self._best_duals) if duals]

    def _conclude(
        self, instance: Instance, answer: Answer, candidates: list[Duals]
    ) -> Result | None:
        """None if reports have overtaken each other, so that the values are of no one instant."""
        if find_breach(instance, answer.x):
            return None
        for duals in candidates:
            proof = prove(instance, self._in_place(duals), answer.x)
            if proof and not (answer.proof and answer.proof.bound <= proof.bound):
                answer.proof, self._best_duals = proof, duals
        return conclude(instance, answer, self._exact and answer.facts["settled"])

    def _in_place(self, duals: Duals) -> Duals:
        """By row of the present instance, without the rows that it no longer has."""

        def present(places: Ints, values: Floats) -> tuple[Ints, Floats]:
            return places[places >= 0], values[places >= 0]

        oblivious = self._algorithm.oblivious
        parties = duals.parties if oblivious else self._inputs.parties.places(duals.parties)
        resources = self._inputs.registry.resources.places(duals.resources)
        return Duals(*present(parties, duals.weights), *present(resources, duals.prices))

    def _places(self, block: int) -> Ints:
        return self._inputs.registry.agents.places(self._inputs.inputs[block].block.agents)

    def _cuts(self) -> Iterator[tuple[int, int]]:
        for block, state in self._states.items():
            yield from ((block, peer) for peer in sorted(_absent(state) & self._states.keys()))

    def _describe_cut(self, instance: Instance, block: int, peer: int) -> LostLink:
        border = self._inputs.inputs[block].block.borders[peer]
        agents = self._inputs.registry.agents
        ours, theirs = (agent_names(instance, agents.places(side)) for side in border)
        return LostLink(ours, theirs, 1, "its link is down", None)


def _absent(state: State) -> set[int]:
    """The peers that the block's last epoch went without."""
    return {loss.peer for loss in state.outcome.losses} if state.outcome else set()
