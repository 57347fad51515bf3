"""The instances S and S′ of sections 4.2 and 4.3."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fairmesh.errors import InputError, RunError, require_count
from fairmesh.lower_bound.template import build_template, coordinates, field_order, girth_exceeds
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh_protocol.arrays import Ints, Mask

AGENTS_MAX = 2_000_000


@dataclass(frozen=True)
class Parameters:
    d: int  # A resource has d + 1 members.
    D: int  # A party has at most D + 1.
    horizon: int  # r
    depth: int  # R: hypertrees have 2R levels.

    def __post_init__(self) -> None:
        require_count("d", self.d, 1, 10**6)
        require_count("D", self.D, 1, 10**6)
        require_count(
            "the depth, which must exceed the horizon,", self.depth, self.horizon + 1, 10**6
        )
        if self.d == self.D == 1:
            raise InputError("the theorem says nothing for d = D = 1. Raise one of them.")

    @property
    def degree(self) -> int:
        """The number of leaves in a hypertree, which is the degree of Q."""
        return int(self.d**self.depth * self.D ** (self.depth - 1))

    @property
    def level_sizes(self) -> list[int]:
        d, D = self.d, self.D
        return [(d * D) ** (level // 2) * d ** (level % 2) for level in range(2 * self.depth)]

    @property
    def limit(self) -> float:
        """Theorem 1: no local algorithm has a better approximation ratio."""
        return self.d / 2 + 1 - 1 / (2 * self.D)

    @property
    def finite_bound(self) -> float:
        """Section 4.6: what hypertrees of this depth force."""
        d, D = self.d, self.D
        return float(self.limit + (d + 2 - 2 * d * D - 1 / D) / (2 * (d * D) ** self.depth - 2))

    def require_buildable(self) -> None:
        length = coordinates(self.horizon)
        digits = self.depth * math.log10(self.d * self.D) - math.log10(self.D)
        if digits * length > 30:
            size = f"more than 10^{int(digits * (length + 1)):,}"
        else:
            trees = 2 * self.degree * field_order(min(self.degree, 10**9)) ** (length - 1)
            if (agents := trees * sum(self.level_sizes)) <= AGENTS_MAX:
                return
            size = f"{agents:,}"
        raise InputError(
            f"with d = {self.d}, D = {self.D}, horizon {self.horizon} and depth {self.depth}, "
            f"S would have {size} agents, and the limit is {AGENTS_MAX:,}. Use smaller parameters, "
            "or an algorithm with fewer --rounds or a smaller --radius."
        )


class Construction:
    """S. Agents are numbered tree by tree and level by level, and their names sort that way."""

    def __init__(self, parameters: Parameters) -> None:
        parameters.require_buildable()
        self.parameters = parameters
        template = build_template(parameters.degree, parameters.horizon)
        if not girth_exceeds(template, 4 * parameters.horizon + 1):
            raise RunError("the template graph has a short cycle.")
        sizes = parameters.level_sizes
        self.trees: Ints = np.arange(len(template) * sum(sizes)).reshape(len(template), -1)
        levels = np.split(self.trees, np.cumsum(sizes)[:-1], axis=1)
        self.leaves: Ints = levels[-1]
        # f of the paper: leaf j of a tree is matched across that tree's j-th edge in Q.
        edges = np.arange(len(template))[:, None] * len(template) + template
        back = edges.ravel().searchsorted(template * len(template) + edges // len(template))
        self.partners: Ints = self.leaves.ravel()[back]
        self.instance = self._build(levels)

    def _build(self, levels: list[Ints]) -> Instance:
        count, size = self.trees.shape
        trees, places = _padded(count), _padded(size)
        names = [f"t{tree}.{place}" for tree in trees for place in places]

        def rows(prefix: str, edges: Iterable[Ints], coefficient: float) -> dict[str, Any]:
            return {
                prefix + names[edge[0]]: {"agents": {names[v]: coefficient for v in edge}}
                for some in edges
                for edge in some.tolist()
            }

        families = [
            np.column_stack([parents.ravel(), children.reshape(parents.size, -1)])
            for parents, children in pairwise(levels)
        ]
        matched = np.column_stack([self.leaves.ravel(), self.partners.ravel()])
        pairs = rows("III ", [matched[matched[:, 0] < matched[:, 1]]], 1)
        return Instance(
            rows("I ", families[::2], 1), rows("II ", families[1::2], 1 / self.parameters.D) | pairs
        )


def restrict(instance: Instance, kept: Mask) -> Instance:
    """The resources and parties that lie wholly among the kept agents."""

    def inside(table: Table) -> dict[str, Any]:
        members = table.members
        whole = np.logical_and.reduceat(kept[members.items], members.starts[:-1])
        return table.take(np.flatnonzero(whole)).to_dict(instance.agents)

    return Instance(inside(instance.resources), inside(instance.parties))


def _padded(count: int) -> list[str]:
    return [str(number).zfill(len(str(count - 1))) for number in range(count)]
