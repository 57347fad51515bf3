"""What holds each party back: a full resource, a limit, or a resource that is down."""

import numpy as np

from fairmesh.problem.instance import Instance
from fairmesh_protocol.arrays import Floats, Ints, group_maxima, group_minima, group_sums

NEARLY_FULL = 0.99
HAS_ROOM = "nothing: it has room"


def held_back_by(instance: Instance, x: Floats) -> list[str]:
    """In words, for each of the instance's parties. It is empty for an idle one."""
    program, names = instance.program, instance.parties.names
    reasons = [""] * len(names)
    loads = program.resources.times(x)
    binding = _binding_rows(instance, x, loads)
    owners = dict(enumerate(program.limit_rows.tolist(), len(program.resource_rows)))
    for party, row in zip(program.party_rows.tolist(), binding.tolist(), strict=True):
        name = _limit(names, owners[row], party) if row in owners else program.resources.names[row]
        reasons[party] = name if loads[row] >= NEARLY_FULL else HAS_ROOM
    for row, party in owners.items():
        if loads[row] >= NEARLY_FULL and reasons[party]:
            reasons[party] = _limit(names, party, party)
    for party, reason in _starved(instance).items():
        reasons[party] = reason
    return reasons


def _limit(names: tuple[str, ...], owner: int, party: int) -> str:
    return "its limit" if owner == party else f"the limit of {names[owner]}"


def _binding_rows(instance: Instance, x: Floats, loads: Floats) -> Ints:
    """For each of the program's parties, a resource of an agent with room, or else of its main one.

    Of an agent's full resources, the one whose users are worst off is the scarcest.
    """
    uses, gains = instance.program.resources.triplets, instance.program.parties.triplets
    served = group_minima(gains.columns, gains.times(x)[gains.rows], len(x))
    parts = uses.values * x[uses.columns] / np.where(loads > 0, loads, 1)[uses.rows]
    levels = group_sums(
        uses.rows, parts * np.nan_to_num(served, posinf=0)[uses.columns], len(loads)
    )
    fullness = loads.clip(max=NEARLY_FULL)
    by_agent = np.zeros(len(x), np.int64)
    firsts = _firsts(uses.columns, -fullness[uses.rows], levels[uses.rows])
    by_agent[uses.columns[firsts]] = uses.rows[firsts]
    tightness = group_maxima(uses.columns, fullness[uses.rows], len(x))
    chosen = _firsts(gains.rows, tightness[gains.columns], -gains.values * x[gains.columns])
    return by_agent[gains.columns[chosen]]


def _firsts(groups: Ints, key: Floats, tie_break: Floats) -> Ints:
    """The position of each group's least entry."""
    order = np.lexsort((tie_break, key, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _starved(instance: Instance) -> dict[int, str]:
    """For each starved party, what stops the first of its agents."""
    resources, parties = instance.resources, instance.parties
    limits, stoppers = parties.limit_table, dict[int, str]()
    for row in np.flatnonzero(limits.scales == 0).tolist():
        stoppers |= dict.fromkeys(limits.members[row].tolist(), f"the limit of {limits.names[row]}")
    for row in np.flatnonzero(resources.scales == 0).tolist():
        reason = f"{resources.names[row]}, which is down"
        stoppers |= dict.fromkeys(resources.members[row].tolist(), reason)
    closed = set(parties.limited_rows[limits.scales == 0].tolist())
    return {
        party: "its limit" if party in closed else stoppers[parties.members[party][0]]
        for party in instance.program.starved_rows.tolist()
    }
