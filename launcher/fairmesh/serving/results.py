"""A service's whole result. It costs in proportion to the network, so it is made on request."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairmesh.checking.checker import find_breach
from fairmesh.errors import RunError
from fairmesh.planning.deployment import Deployment
from fairmesh.problem.instance import by_users_names
from fairmesh.problem.table import Table
from fairmesh.result import LostLink, Result
from fairmesh.running.fault_report import agent_names, injections, surviving_omega
from fairmesh.running.results import Answer, algorithm_facts, conclude
from fairmesh.serving.bounds import Prover, row_keys
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.reports import Reports
from fairmesh_protocol.arrays import Floats, Ints, Mask, union
from fairmesh_protocol.service.rows import Key
from fairmesh_runtime.agent.report import Effort
from fairmesh_runtime.faults.kinds import Effect


class Infeasible(RunError):
    pass


@dataclass(frozen=True)
class Standing:
    """How a service stands. A change to any of this calls for a new result."""

    revision: Revision
    settled: bool
    stuck: tuple[str, ...]
    losses: int  # It rises whenever a block goes down or comes back.
    trouble: str | None = None  # Why it cannot act on patches.


class Snapshot:
    """A copy of all that a result is made of, so that another thread can make it."""

    def __init__(
        self,
        standing: Standing,
        inputs: InputTracker,
        reports: Reports,
        down: Mapping[int, str],
        were_down: Collection[int],
        effects: list[Effect],
    ) -> None:
        self._standing, self._effects = standing, list(effects)
        self._down, self._restarted = dict(down), [b for b in were_down if b in reports.latest]
        self._values, self._homes_by_name = dict(reports.values), dict(inputs.registry.homes)
        self._duals = [dict(duals) for duals in reports.duals.values()]
        self._spent = [Effort(), *reports.spent.values()]
        self._held = [report.held for report in reports.latest.values()]
        self._cuts = reports.cuts() if standing.settled else []
        self._processes = len(inputs.by_worker(reports.latest))

    def to_result(self, deployment: Deployment, prover: Prover, exact: bool) -> Result | None:
        """None if reports have overtaken each other, so that the values are of no one instant.

        Settled values are of one instant, so for those it raises Infeasible.
        """
        instance, settled = self._standing.revision.instance, self._standing.settled
        lost = np.isin(self._homes, list(self._down))
        x = np.array([self._values.get(agent, 0.0) for agent in instance.agents]) * ~lost
        if (breach := find_breach(instance, x)) and settled:
            raise Infeasible(
                f"revision {self._standing.revision.number} settled on values that are not "
                f"feasible: {breach}. This is a bug in fairmesh. Please report it."
            )
        if breach:
            return None
        facts = self._facts(deployment) | (self._losses(x, lost) if lost.any() else {})
        proof = prover.prove(instance, self._duals, x, thorough=settled)
        return conclude(instance, Answer(x, proof, facts), exact and settled)

    @cached_property
    def _homes(self) -> Ints:
        agents = self._standing.revision.instance.agents
        return np.fromiter(map(self._homes_by_name.__getitem__, agents), np.int64, len(agents))

    def _facts(self, deployment: Deployment) -> dict[str, Any]:
        standing, instance = self._standing, self._standing.revision.instance
        rounds, messages, size, solves = zip(*self._spent, strict=True)
        faults = (deployment.plan, deployment.layout.blocks, self._effects)
        degraded = standing.trouble or (standing.settled and (standing.stuck or self._cuts))
        return {
            "status": "degraded" if degraded else "ok",
            **algorithm_facts(deployment.algorithm),
            "mode": deployment.layout.mode,
            "processes": self._processes,
            "rounds": max(rounds),
            "messages": sum(messages),
            "bytes": sum(size),
            "solves": sum(solves),
            "faults": injections(deployment.instance, *faults),
            "restarted": agent_names(
                instance, np.flatnonzero(np.isin(self._homes, self._restarted))
            ),
            "cuts": tuple(self._lost_links(deployment.algorithm.oblivious)),
            "revision": standing.revision.number,
            "settled": standing.settled,
            "stuck": standing.stuck,
        }

    def _losses(self, x: Floats, lost: Mask) -> dict[str, Any]:
        instance = self._standing.revision.instance
        reserved, reserved_limits = by_users_names(instance, self._reserved(x, lost))
        return {
            "status": "degraded",
            "lost": {instance.agents[v]: self._down[self._homes[v]] for v in np.flatnonzero(lost)},
            "reserved": reserved,
            "reserved_limits": reserved_limits,
            "surviving_omega": surviving_omega(instance, x, lost),
        }

    def _reserved(self, x: Floats, lost: Mask) -> Floats:
        """The most that lost agents can still hold: all that the survivors neither hold nor use."""
        instance = self._standing.revision.instance
        resources, held = instance.program.resources, dict[Key, float]()
        for parts in self._held:
            held |= {key: held.get(key, 0) + part for key, part in parts.items()}
        keys = row_keys(instance)[: len(resources.names)]
        taken = np.maximum([held.get(key, 0) for key in keys], resources.times(x))
        reserved: Floats = (1 - taken).clip(0) * (resources.times(lost.astype(np.float64)) > 0)
        return reserved

    def _lost_links(self, oblivious: bool) -> Iterator[LostLink]:
        instance = self._standing.revision.instance
        tables = [
            instance.resources,
            instance.parties.limit_table if oblivious else instance.parties,
        ]
        for block, peer in self._cuts:
            ours, theirs = (
                agent_names(instance, union(self._facing(table, *ends) for table in tables))
                for ends in ((block, peer), (peer, block))
            )
            yield LostLink(ours, theirs, 1, "its link is down", None)

    def _facing(self, table: Table, block: int, peer: int) -> Ints:
        members, homes = table.members, self._homes[table.members.items]
        shared = np.isin(members.row_of, members.row_of[homes == peer])
        agents: Ints = members.items[shared & (homes == block)]
        return agents
