"""Replacing a few rows of an instance's tables. The other rows are only copied, as arrays."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fairmesh.problem.table import RowSpec, Table
from fairmesh_protocol.arrays import Array, Ints, Ragged, distinct

Names = tuple[str, ...]  # In ascending order.
Rows = Mapping[str, RowSpec | None]


def splice(
    agents: Names, changes: Sequence[tuple[Table, Rows]], is_agent: Callable[[str], bool]
) -> tuple[Names, list[Table]]:
    """The agents and the tables once each table has its new rows. None takes a row out."""
    joined: set[str] = set()
    left: set[str] = set()
    for table, rows in changes:
        members = distinct(table.members.take(_find(table.names, rows)).items)
        left.update(agents[v] for v in members.tolist() if not is_agent(agents[v]))
        joined.update(v for row in rows.values() if row for v in row.agents if not _has(agents, v))
    tables = [table for table, _ in changes]
    if joined or left:
        edit = _Edit(agents, left, sorted(joined))
        old_ids = edit.apply(np.arange(len(agents)), [-1] * len(joined))
        new_ids = np.full(len(agents), -1)  # It stays −1 only in rows that are about to go.
        new_ids[old_ids[old_ids >= 0]] = np.flatnonzero(old_ids >= 0)
        agents = edit.names
        tables = [_renumbered(table, new_ids, len(agents)) for table in tables]
    return agents, [
        _with_rows(table, rows, agents) if rows else table
        for table, (_, rows) in zip(tables, changes, strict=True)
    ]


class _Edit:
    """Takes some names out of a sorted list and then puts some in, and does the same to arrays."""

    def __init__(self, names: Names, removed: Iterable[str], added: list[str]) -> None:
        self.gone = _find(names, removed)
        places = _places(names, added)
        self.places = places - self.gone.searchsorted(places)  # Among those that stay.
        if [names[index] for index in self.gone.tolist()] != added:
            staying = np.delete(np.array(names, object), self.gone)
            names = tuple(np.insert(staying, self.places, np.array(added, object)).tolist())
        self.names = names

    def apply(self, values: Array, added: Sequence[float]) -> Array:
        return np.insert(np.delete(values, self.gone), self.places, added)


def _renumbered(table: Table, new_ids: Ints, width: int) -> Table:
    members = Ragged(table.members.starts, new_ids[table.members.items])
    return replace(table, members=members, width=width)


def _with_rows(table: Table, changes: Rows, agents: Names) -> Table:
    rows = {name: row for name in sorted(changes) if (row := changes[name]) and row.agents}
    edit, members = _Edit(table.names, changes, list(rows)), table.members
    sizes = [len(row.agents) for row in rows.values()]
    entries = [entry for row in rows.values() for entry in sorted(row.agents.items())]

    gone = members.slots(edit.gone)
    starts = np.append(0, np.delete(members.sizes, edit.gone).cumsum())
    slots = starts[edit.places].repeat(sizes)
    ids = _places(agents, [agent for agent, _ in entries])
    items = np.insert(np.delete(members.items, gone), slots, ids)
    coefficients = np.insert(np.delete(table.coefficients, gone), slots, [c for _, c in entries])

    limits = edit.apply(
        np.full(len(table.names), np.inf) if table.limits is None else table.limits,
        [np.inf if row.limit is None else row.limit for row in rows.values()],
    )
    return Table(
        table.kind,
        edit.names,
        edit.apply(table.scales, [row.scale for row in rows.values()]),
        Ragged.from_sizes(edit.apply(members.sizes, sizes), items),
        coefficients,
        table.width,
        limits if (limits < np.inf).any() else None,
    )


def _has(names: Names, name: str) -> bool:
    place = bisect_left(names, name)
    return names[place : place + 1] == (name,)


def _places(names: Names, wanted: Iterable[str]) -> Ints:
    """Where each is, or would go."""
    return np.array([bisect_left(names, name) for name in wanted], np.int64)


def _find(names: Names, wanted: Iterable[str]) -> Ints:
    """The places of those that are there, in ascending order."""
    return np.sort(_places(names, (name for name in wanted if _has(names, name))))
