"""What the live page shows of one instant: its colours, its lists, and any one name's details."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from heapq import nlargest
from itertools import islice
from typing import Any

import numpy as np

from fairmesh.checking.constraints import HAS_ROOM, held_back_by
from fairmesh.geometry.backbone import link_levels
from fairmesh.geometry.ranges import benefit_range, lightest_load
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh.serving.changes import Edit
from fairmesh.web.map_layout import Layout, pack
from fairmesh.web.mirror import Patch
from fairmesh.web.source import View
from fairmesh_protocol.arrays import Floats, Ints

LISTED = 8
EDITS_LISTED = 3
NEGLIGIBLE = 1e-3  # Of what a party's main agent gives it.


class MapState:
    def __init__(self, view: View, instance: Instance, layout: Layout) -> None:
        self._view, self._instance, self.layout = view, instance, layout
        self._tables = {"resources": instance.resources, "parties": instance.parties}
        self._x = x = np.array([view.x.get(agent) or 0.0 for agent in instance.agents])
        parties = instance.parties
        self._loads = instance.resources.times(x)
        unknown = [("parties", name) in view.shared for name in parties.names]
        self._benefits = np.where((parties.scales == 0) | unknown, np.nan, parties.times(x))
        self._reasons = held_back_by(instance, x)

    def to_dict(self, patches: list[Patch], before: Mapping[str, float | None]) -> dict[str, Any]:
        view, instance, benefits = self._view, self._instance, self._benefits
        lost = _indices(instance.agents, view.lost)
        known = np.flatnonzero(~np.isnan(benefits))
        worst = known[benefits[known].argsort(kind="stable")[:LISTED]].tolist()
        moved = {v: old for v, old in before.items() if v in view.x and view.x[v] != old}
        return {
            "layout": self.layout.id,
            "loads": pack(np.where(instance.resources.scales > 0, self._loads, np.nan)),
            "capacities": pack(
                instance.resources.scales / (instance.resources.scales.max(initial=0) or 1)
            ),
            "benefits": pack(benefits),
            "levels": pack(self._levels()),
            "ranges": {
                "load": (lightest_load(self._loads), 1),
                "benefit": benefit_range(benefits[known]),
            },
            "marks": {
                "lost": self._marks(lost),
                "moved": pack(_indices(instance.agents, moved)),
                "patched": self._patched(patches[-1].edits if patches else ()),
            },
            "worst": [self._party(party) for party in worst],
            "moved": len(moved),
            "moved_most": self._moved_most(moved),
        }

    def details(self, section: str, name: str) -> dict[str, Any] | None:
        names = self._instance.agents if section == "agents" else self._tables[section].names
        for index in _indices(names, [name]).tolist():
            if section == "agents":
                return {**self._agent(index), "marks": self._marks(np.array([index]))}
            return self._row(section, index)
        return None

    def _agent(self, index: int) -> dict[str, Any]:
        name, view = self._instance.agents[index], self._view
        rows = {
            section: table.names_of(_rows_of(table, np.array([index]))[:LISTED])
            for section, table in self._tables.items()
        }
        return {"value": view.x.get(name), "lost": view.lost.get(name), **rows}

    def _row(self, section: str, index: int) -> dict[str, Any]:
        table, agents = self._tables[section], self._instance.agents
        members = table.members[index]
        uses = table.coefficients[table.members.starts[index] :][: len(members)] * self._x[members]
        largest = members[(-uses).argsort(kind="stable")[:LISTED]].tolist()
        if section == "parties":
            carrying = members[uses >= NEGLIGIBLE * uses.max()]
            limit = None if table.limits is None else float(table.limits[index])
            facts = {**self._party(index), "limit": limit, "marks": self._marks(carrying)}
        else:
            ends = self._instance.network_map.links.get(table.names[index])
            marks = {"resources": pack([index])}
            facts = {"load": float(self._loads[index]), "ends": ends, "marks": marks}
        return {
            **facts,
            table.kind.scale: float(table.scales[index]),
            "shared": (section, table.names[index]) in self._view.shared,
            "members": len(members),
            "largest": [(agents[v], self._view.x.get(agents[v])) for v in largest],
        }

    def _party(self, index: int) -> dict[str, Any]:
        parties, resources = self._instance.parties, self._instance.resources
        reason = self._reasons[index]
        if any(self._instance.agents[v] in self._view.lost for v in parties.members[index]):
            reason = "the loss of its agent"
        elif reason == HAS_ROOM and self._view.shared:  # Other devices' use is not in the loads.
            used = resources.names_of(_rows_of(resources, parties.members[index]))
            if shared := [name for name in used if ("resources", name) in self._view.shared]:
                reason = f"its share of {' or '.join(shared[:EDITS_LISTED])}"
        benefit = None if np.isnan(self._benefits[index]) else float(self._benefits[index])
        return {"name": parties.names[index], "benefit": benefit, "held_back_by": reason}

    def _levels(self) -> Floats:
        if not self.layout.backbone:
            return np.empty(0)
        return link_levels(self._instance, self._x, np.nan_to_num(self._benefits))

    def _marks(self, agents: Ints) -> dict[str, str]:
        """A map of links has no place for an agent, and marks the links that it uses."""
        if self.layout.backbone:
            return {"resources": pack(_rows_of(self._instance.resources, agents))}
        return {"agents": pack(agents)}

    def _patched(self, edits: Sequence[Edit]) -> dict[str, str]:
        rows = {
            section: _indices(table.names, (e.name for e in edits if e.section == section))
            for section, table in self._tables.items()
        }
        if self.layout.backbone:
            members = self._instance.parties.members
            agents = members.items[np.isin(members.row_of, rows["parties"])]
            used = _rows_of(self._instance.resources, agents[self._x[agents] > 0])
            return {"resources": pack(np.union1d(rows["resources"], used))}
        return {section: pack(indices) for section, indices in rows.items()}

    def _moved_most(self, moved: Mapping[str, float | None]) -> list[tuple[object, ...]]:
        x = self._view.x
        agents = nlargest(LISTED, moved, lambda v: abs((x[v] or 0) - (moved[v] or 0)))
        return [(agent, moved[agent], x[agent]) for agent in agents]


def describe_patch(patch: Patch) -> dict[str, Any]:
    edits = [(e.section, e.name, _in_words(e)) for e in patch.edits[:EDITS_LISTED]]
    return {"revision": patch.revision, "rows": patch.rows, "edits": edits}


def describe_losses(view: View) -> dict[str, Any]:
    return {"count": len(view.lost), "first": list(islice(view.lost.items(), LISTED))}


def _in_words(edit: Edit) -> str:
    before, after = edit.before, edit.after
    if before is None or after is None:
        return "added" if after else "removed"
    parts = [
        f"{key} {_number(before.get(key), key)} → {_number(after.get(key), key)}"
        for key in ("capacity", "demand", "limit")
        if before.get(key) != after.get(key)
    ]
    return ", ".join(parts + ["its agents changed"] * (before["agents"] != after["agents"]))


def _number(value: float | None, key: str) -> str:
    return f"{value:.6g}" if value is not None else "none" if key == "limit" else "1"


def _rows_of(table: Table, agents: Ints) -> Ints:
    return np.unique(table.members.row_of[np.isin(table.members.items, agents)])


def _indices(names: Sequence[str], wanted: Iterable[str]) -> Ints:
    """Of those that are among the names, which are sorted."""
    places = ((bisect_left(names, name), name) for name in wanted)
    return np.array([at for at, name in places if at < len(names) and names[at] == name], np.int64)
