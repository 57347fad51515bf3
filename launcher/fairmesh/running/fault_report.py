"""The account of a run with faults: what struck, who was lost, and who was hurt."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairmesh.planning.fault_plans import Plan
from fairmesh.problem.instance import Instance, by_users_names
from fairmesh.result import Harm, InjectedFault, LostLink
from fairmesh.running.record import Record
from fairmesh_protocol.arrays import Floats, Ints, Mask, union
from fairmesh_protocol.block import Block
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_runtime.faults.kinds import Effect

HARM_MIN = 1e-6  # Of a party's benefit.


def injections(
    instance: Instance, plan: Plan, blocks: Sequence[Block], effects: Sequence[Effect]
) -> tuple[InjectedFault, ...]:
    found = []
    for fault, targets in zip(plan.faults, plan.targets, strict=True):
        hits = [effect for effect in effects if effect.fault == fault.number]
        struck = agent_names(instance, union(blocks[hit.block].agents for hit in hits))
        when = fault.round or min((hit.round for hit in hits), default=None)
        aimed_at = agent_names(instance, targets)
        found.append(
            InjectedFault(fault.kind.value, aimed_at, when, fault.time, bool(struck), struck)
        )
    return tuple(found)


def assess(instance: Instance, record: Record, x: Floats) -> dict[str, Any]:
    """The fields of a degraded result."""
    lost = np.zeros(len(x), np.bool_)
    reasons = {}
    for block in record.blocks:
        if block.id not in record.outcomes:
            lost[block.agents] = True
            reasons.update(
                dict.fromkeys(agent_names(instance, block.agents), record.deaths[block.id])
            )
    revived = (record.blocks[o.block].agents for o in record.outcomes.values() if o.restarted)
    reserved, reserved_limits = by_users_names(instance, _reserved(instance, record, lost))
    return {
        "lost": reasons,
        "restarted": agent_names(instance, union(revived)),
        "cuts": _cuts(instance, record),
        "reserved": reserved,
        "reserved_limits": reserved_limits,
        "surviving_omega": surviving_omega(instance, x, lost),
    }


def surviving_omega(instance: Instance, x: Floats, lost: Mask) -> float | None:
    parties = instance.program.parties
    served = parties.times((~lost).astype(np.float64)) > 0
    return float(parties.times(x)[served].min()) if served.any() else None


def harm(instance: Instance, x: Floats, fault_free: Floats) -> dict[str, Harm]:
    benefits, owed = instance.parties.times(x), instance.parties.times(fault_free)
    return {
        instance.parties.names[k]: Harm(float(benefits[k]), float(owed[k]))
        for k in np.flatnonzero(benefits < owed * (1 - HARM_MIN))
    }


def _cuts(instance: Instance, record: Record) -> tuple[LostLink, ...]:
    """Violations, and links lost between the living. That the dead were lost is no news."""
    cuts = []
    for block, outcome in record.outcomes.items():
        for loss in outcome.losses:
            peer = record.outcomes.get(loss.peer)
            if loss.offence or (peer and not peer.restarted):
                border = record.blocks[block].borders[loss.peer]
                ours, theirs = (agent_names(instance, side) for side in border)
                violation = loss.offence.value if loss.offence else None
                cuts.append(LostLink(ours, theirs, loss.round, loss.reason, violation))
    return tuple(sorted(cuts, key=lambda cut: (cut.violation is None, cut.round, cut.of, cut.by)))


def _reserved(instance: Instance, record: Record, lost: Mask) -> Floats:
    """The most that lost agents can still hold of each resource, by the survivors' ledgers."""
    members = instance.program.resources.members
    units = np.bincount(members.row_of[lost[members.items]], minlength=len(members))
    units *= EVEN_SHARE
    for outcome in record.outcomes.values():
        for grant in outcome.ledger:
            giver_lives, taker_lives = (b in record.outcomes for b in (grant.giver, grant.taker))
            units[grant.resource] += grant.total * (giver_lives - taker_lives)
    return units / (members.sizes * EVEN_SHARE)


def agent_names(instance: Instance, agents: Ints) -> tuple[str, ...]:
    return tuple(instance.agents[v] for v in agents.tolist())
