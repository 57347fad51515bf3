"""The resources or the parties of a document: validating them, and making a Table of them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, count
from operator import itemgetter
from typing import Any

import numpy as np

from fairmesh.errors import InputError, quote
from fairmesh.problem.table import RowKind, Table
from fairmesh.reading.documents import as_float, describe, require_keys, require_object, tidy_keys
from fairmesh_protocol.arrays import Floats, Ints, Ragged, is_ascending, pair_keys
from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN


class AgentNumbers(defaultdict[str, int]):
    """Numbers for the agents' names, in order of first mention."""

    def __init__(self) -> None:
        super().__init__(count().__next__)

    def of(self, names: Iterable[str]) -> Ints:
        keys = tuple(names)  # One call looks them all up, a third faster than `map`.
        return np.array(itemgetter(*keys)(self) if keys else (), np.int64, ndmin=1)


@dataclass(frozen=True)
class ParsedRows:
    """Like a Table, but its agents have only numbers, since ids need the whole instance."""

    kind: RowKind
    names: list[str]
    scales: Floats
    rows: Ints  # This and the next two hold one entry for each coefficient.
    agents: Ints
    coefficients: Floats
    limits: Floats  # By row, and infinity where there is none.
    numbers: AgentNumbers

    @classmethod
    def read(cls, kind: RowKind, document: object, numbers: AgentNumbers) -> "ParsedRows":
        by_name = require_object(document, quote(kind.rows))
        names = sorted(by_name)
        allowed = {"agents", *kind.numbers}
        scales: list[object] = []
        limits: list[float] = []
        sizes: list[int] = []
        agents: list[str] = []
        coefficients: list[object] = []
        for name in names:
            row = by_name[name]
            if not (
                type(row) is dict and row.keys() <= allowed and type(row.get("agents")) is dict
            ):
                row = _require_row(kind, name, row)
            scales.append(row.get(kind.scale, 1))
            limits.append(_read_limit(name, row["limit"]) if "limit" in row else np.inf)
            sizes.append(len(row["agents"]))
            agents.extend(row["agents"])
            coefficients.extend(row["agents"].values())
        if not set(map(type, agents)) <= {str} or not all(agents):
            for name in names:
                _require_row(kind, name, by_name[name])

        rows = np.arange(len(names)).repeat(sizes)
        parsed = cls(
            kind,
            names,
            _floats(scales),
            rows,
            numbers.of(agents),
            _floats(coefficients),
            np.array(limits),
            numbers,
        )
        parsed.require_numbers(scales, coefficients)
        return parsed

    def members(self) -> Ints:
        """A zero coefficient means "not a member"."""
        return self.agents[self.coefficients > 0]

    def limited_members(self) -> Ints:
        return self.agents[(self.limits < np.inf)[self.rows] & (self.coefficients > 0)]

    def table(self, ids: Ints, width: int) -> Table:
        """`ids` is by number, and −1 for what is no agent. Rows with no member are left out."""
        entries = np.flatnonzero(self.coefficients)
        rows, agents = self.rows[entries], ids[self.agents[entries]]
        for row in rows[agents < 0]:
            # The first by name, so that the order within the row does not change the message.
            unbounded = self.agents[entries[(agents < 0) & (rows == row)]]
            agent = min(map(list(self.numbers).__getitem__, unbounded.tolist()))
            raise InputError(
                f"agent {quote(agent)} benefits party {quote(self.names[row])} but uses no "
                "resource, so its activity has no limit. Add it to a resource, or remove it from "
                "the party."
            )
        if not is_ascending(keys := pair_keys(rows, agents)):
            order = keys.argsort(kind="stable")
            entries, agents = entries[order], agents[order]
        sizes = np.bincount(rows, minlength=len(self.names))
        kept = np.flatnonzero(sizes)
        table = Table(
            self.kind,
            tuple(compress(self.names, sizes.tolist())),
            self.scales[kept],
            Ragged.from_sizes(sizes[kept], agents),
            self.coefficients[entries],
            width,
            self.limits[kept] if (self.limits[kept] < np.inf).any() else None,
        )
        self._require_range(table, entries)
        self._require_range(table.limit_table, entries[table.members.slots(table.limited_rows)])
        return table

    def _require_range(self, table: Table, entries: Ints) -> None:
        outside = (table.values < COEFFICIENT_MIN) | (table.values > COEFFICIENT_MAX)
        for entry in entries[outside & (table.scales > 0).repeat(table.members.sizes)]:
            raise InputError(
                f"{self._place(int(entry))}, divided by the {table.kind.scale}, lies outside "
                f"{COEFFICIENT_MIN:g} to {COEFFICIENT_MAX:g}. Choose other units."
            )

    def require_numbers(
        self, scales: Sequence[object] | Floats, coefficients: Sequence[object] | Floats
    ) -> None:
        """The arguments are the values before conversion to floats, for the message to quote."""
        kind = self.kind
        for row in np.flatnonzero(~(np.isfinite(self.scales) & (self.scales >= 0))):
            raise InputError(
                f"the {kind.scale} of {kind.row} {quote(self.names[row])} is "
                f"{describe(scales[int(row)])}. Make it a finite number, 0 or more."
            )
        for entry in np.flatnonzero(~(np.isfinite(self.coefficients) & (self.coefficients >= 0))):
            raise InputError(
                f"{self._place(int(entry))} is {describe(coefficients[int(entry)])}. "
                "Make it a finite number, 0 or more."
            )

    def _agent(self, entry: int) -> str:
        return list(self.numbers)[int(self.agents[entry])]

    def _place(self, entry: int) -> str:
        agent, name = self._agent(entry), self.names[self.rows[entry]]
        return f"the coefficient of agent {quote(agent)} in {self.kind.row} {quote(name)}"


def _require_row(kind: RowKind, name: str, row: object) -> Mapping[str, Any]:
    place = f"{kind.row} {quote(name)}"
    fields = tidy_keys(row, place)
    require_keys(fields, place, ["agents"], kind.numbers)
    require_object(fields["agents"], f'"agents" of {place}')
    return fields


def _read_limit(party: str, given: object) -> float:
    """Null stands for no limit, as it does in a patch."""
    if given is None:
        return np.inf
    if not 0 <= (limit := as_float(given)) < np.inf:
        raise InputError(
            f"the limit of party {quote(party)} is {describe(given)}. "
            "Make it a finite number, 0 or more, or leave it out."
        )
    return limit


def _floats(values: list[object]) -> Floats:
    """NaN stands for whatever is not a number."""
    plain = [value if type(value) is float else as_float(value) for value in values]
    return np.array(plain, np.float64)
