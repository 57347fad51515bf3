"""The resources or the parties of an instance, held as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Mask, Ragged
from fairmesh_protocol.lp import Matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class RowKind(NamedTuple):
    """The words that files and messages use for resources, or for parties."""

    row: str
    rows: str
    scale: str  # What a row's coefficients are divided by.

    @property
    def numbers(self) -> tuple[str, ...]:
        """The keys that a row may have beside "agents"."""
        return (self.scale, "limit") if self == PARTIES else (self.scale,)


RESOURCES = RowKind("resource", "resources", "capacity")
PARTIES = RowKind("party", "parties", "demand")
LIMITS = RowKind("party", "parties", "limit")
KINDS = {kind.row: kind for kind in (RESOURCES, PARTIES)}


class RowSpec(NamedTuple):
    """One resource or party, with its defaults filled in."""

    scale: float
    limit: float | None
    agents: dict[str, float]  # Only the coefficients above 0.


@dataclass(frozen=True, eq=False)
class Table:
    """Rows and their members are in order of name, so the order in a file changes no answer."""

    kind: RowKind
    names: tuple[str, ...]
    scales: Floats  # Capacities or demands.
    members: Ragged
    coefficients: Floats  # As the user gave them.
    width: int  # The number of agents in the instance.
    limits: Floats | None = None  # Infinity for a party with none, and None if no party has one.

    @cached_property
    def values(self) -> Floats:
        """The coefficients divided by their row's scale: the paper's a_iv or c_kv.

        They are 0 in a row whose scale is 0.
        """
        divisors = np.where(self.scales > 0, self.scales, np.inf)
        with np.errstate(over="ignore", under="ignore"):
            return self.coefficients / divisors.repeat(self.members.sizes)

    @cached_property
    def limited_rows(self) -> Ints:
        return NO_INTS if self.limits is None else np.flatnonzero(self.limits < np.inf)

    @cached_property
    def limit_table(self) -> "Table":
        """The rows that have a limit, with that as their scale."""
        rows = self.limited_rows
        scales = np.empty(0) if self.limits is None else self.limits[rows]
        return replace(self.take(rows), kind=LIMITS, scales=scales)

    def agents_in(self, rows: Mask) -> Mask:
        """Which agents are in any of the chosen rows."""
        found = np.zeros(self.width, np.bool_)
        found[self.members.items[rows.repeat(self.members.sizes)]] = True
        return found

    @cached_property
    def matrix(self) -> "csr_array[np.float64]":
        from scipy.sparse import csr_array  # Slow to import, and a run needs none.

        arrays = (self.values, self.members.items, self.members.starts)
        return csr_array(arrays, shape=(len(self.names), self.width))

    @property
    def triplets(self) -> Matrix:
        members = self.members
        return Matrix(np.arange(len(members)), members.row_of, members.items, self.values)

    def times(self, x: Floats) -> Floats:
        """Each resource's load, or each party's benefit."""
        with np.errstate(all="ignore"):  # The checker is given any values at all.
            return self.triplets.times(x)

    def names_of(self, rows: Ints) -> tuple[str, ...]:
        return tuple(map(self.names.__getitem__, rows.tolist()))

    def by_name(self, rows: Ints, values: Floats) -> dict[str, float]:
        """Given a value for each of some rows, those that are above 0."""
        names = self.names_of(rows[values > 0])
        return dict(zip(names, values[values > 0].tolist(), strict=True))

    def take(self, rows: Ints) -> "Table":
        names = self.names_of(rows)
        members, coefficients = self.members.take(rows), self.coefficients[self.members.slots(rows)]
        return Table(self.kind, names, self.scales[rows], members, coefficients, self.width)

    def unbundled(self) -> "Table":
        """A row for each member of each row, which is how oblivious agents see their parties."""
        rows = self.members.row_of
        names = self.names_of(rows)
        alone = Ragged.singletons(self.members.items)
        return Table(self.kind, names, self.scales[rows], alone, self.coefficients, self.width)

    def to_dict(self, agents: Sequence[str]) -> dict[str, Any]:
        members = np.array(agents, object)[self.members.items].tolist()
        pairs = zip(members, self.coefficients.tolist(), strict=True)
        sizes, scales = self.members.sizes.tolist(), self.scales.tolist()
        limited = zip(self.limited_rows.tolist(), self.limit_table.scales.tolist(), strict=True)
        limits = {row: {"limit": limit} for row, limit in limited}
        return {
            name: {
                self.kind.scale: scales[row],
                **limits.get(row, {}),
                "agents": dict(islice(pairs, sizes[row])),
            }
            for row, name in enumerate(self.names)
        }


def in_order(values: Mapping[str, float | None], names: tuple[str, ...]) -> Floats:
    """The value for each name, and 0 where there is none."""
    if not values:
        return np.zeros(len(names))
    same_order = len(values) == len(names) and tuple(values) == names
    found = values.values() if same_order else map(values.get, names)
    return np.array([value or 0.0 for value in found], np.float64)
