"""The resources or the parties of an instance, held as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmesh_protocol.arrays import Floats, Ints, Ragged
from fairmesh_protocol.lp import Matrix


class RowKind(NamedTuple):
    """The words that files and messages use for resources, or for parties."""

    row: str
    rows: str
    scale: str  # What a row's coefficients are divided by.


RESOURCES = RowKind("resource", "resources", "capacity")
PARTIES = RowKind("party", "parties", "demand")
KINDS = {kind.row: kind for kind in (RESOURCES, PARTIES)}


@dataclass(frozen=True, eq=False)
class Table:
    """Rows and their members are in order of name, so the order in a file changes no answer."""

    kind: RowKind
    names: tuple[str, ...]
    scales: Floats  # Capacities or demands.
    members: Ragged
    coefficients: Floats  # As the user gave them.
    width: int  # The number of agents in the instance.

    @cached_property
    def values(self) -> Floats:
        """The coefficients divided by their row's scale: the paper's a_iv or c_kv."""
        with np.errstate(over="ignore", under="ignore"):
            return self.coefficients / self.scales[self.members.row_of]

    @cached_property
    def matrix(self) -> "csr_array[np.float64]":
        arrays = (self.values, self.members.items, self.members.starts)
        return csr_array(arrays, shape=(len(self.names), self.width))

    @property
    def triplets(self) -> Matrix:
        members = self.members
        return Matrix(np.arange(len(members)), members.row_of, members.items, self.values)

    def times(self, x: Floats) -> Floats:
        """Each resource's load, or each party's benefit."""
        return np.asarray(self.matrix @ x)

    def take(self, rows: Ints) -> "Table":
        names = tuple(self.names[row] for row in rows.tolist())
        members, coefficients = self.members.take(rows), self.coefficients[self.members.slots(rows)]
        return Table(self.kind, names, self.scales[rows], members, coefficients, self.width)

    def unbundled(self) -> "Table":
        """A row for each member of each row, which is how oblivious agents see their parties."""
        rows = self.members.row_of
        names = tuple(self.names[row] for row in rows.tolist())
        alone = Ragged.singletons(self.members.items)
        return Table(self.kind, names, self.scales[rows], alone, self.coefficients, self.width)

    def to_dict(self, agents: Sequence[str]) -> dict[str, Any]:
        members = map(agents.__getitem__, self.members.items.tolist())
        pairs = list(zip(members, self.coefficients.tolist(), strict=True))
        starts, scales = self.members.starts.tolist(), self.scales.tolist()
        return {
            name: {
                self.kind.scale: scales[row],
                "agents": dict(pairs[starts[row] : starts[row + 1]]),
            }
            for row, name in enumerate(self.names)
        }


def in_order(values: Mapping[str, float | None], names: tuple[str, ...]) -> Floats:
    """The value for each name, and 0 where there is none."""
    if not values:
        return np.zeros(len(names))
    same_order = len(values) == len(names) and tuple(values) == names
    found = values.values() if same_order else map(values.get, names)
    return np.fromiter((value or 0.0 for value in found), np.float64, len(names))
