"""Central measurements of the communication graph: neighbours, balls and their growth.

The checker relies on these, so they share no code with what the agents compute.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh.progress import Progress, silent
from fairmesh_protocol.arrays import Floats, Ints, Ragged

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ENTRIES_AT_ONCE = 4_000_000  # Balls are measured in batches, to bound memory.


@dataclass(frozen=True)
class BallStats:
    sizes: Ints  # |V^v|: how many agents lie within the radius of each agent v.
    guarantees: Floats  # The fraction of the optimum that averaging owes each party.


class Hypergraph:
    """Agents are its vertices, and rows its edges. Two agents in one edge are neighbours."""

    def __init__(self, instance: Instance, oblivious: bool = False) -> None:
        self._program, self._oblivious = instance.program, oblivious
        self.size = len(instance.agents)

    @property
    def tables(self) -> list[Table]:
        """The resources, and then the parties if they make neighbours."""
        resources, parties = self._program.resources, self._program.parties
        return [resources] if self._oblivious else [resources, parties]

    @cached_property
    def edges(self) -> "csr_array[np.int32]":
        """A row of ones for each resource, and then for each party that makes neighbours."""
        sizes = np.concatenate([table.members.sizes for table in self.tables])
        members = np.concatenate([table.members.items for table in self.tables])
        return self._pattern(Ragged.from_sizes(sizes, members))

    @cached_property
    def memberships(self) -> "csr_array[np.int32]":
        """For each agent, a one at each edge that it is in."""
        return self.edges.T.tocsr()

    def neighbour_counts(self) -> Ints:
        return np.concatenate([np.diff(balls.indptr) - 1 for balls in self._iter_balls(1, silent)])

    def distances(self, sources: Ints, limit: int) -> Ints:
        """Each agent's hops from the nearest source, or −1 if they are more than `limit`."""
        hops = np.full(self.size, -1)
        hops[sources], frontier = 0, sources
        for hop in range(1, limit + 1):
            reached = self.edges[self.memberships[frontier].indices].indices
            frontier = np.unique(reached[hops[reached] < 0]).astype(np.int64)
            if not len(frontier):
                break
            hops[frontier] = hop
        return hops

    def sample_ball_sizes(self, count: int, radius: int) -> Iterator[float]:
        """The mean size of some balls at radius 1, 2 and so on, until they stop growing."""
        centres = np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False)
        balls = self._pattern(Ragged.singletons(centres))
        for _ in range(radius):
            smaller, balls = balls, self._grow(balls, 1)
            if balls.nnz == smaller.nnz:
                return
            yield balls.nnz / len(centres)

    def balls(self, radius: int, progress: Progress = silent) -> BallStats:
        resources, parties = self._program.resources.members, self._program.parties.members
        edge_sizes = np.diff(self.edges.indptr)
        touching, holding = np.zeros((2, len(edge_sizes)), np.int64)  # N_i and m_k, by edge.
        batches = []
        for balls in self._iter_balls(radius, progress):
            batches.append(np.diff(balls.indptr))
            inside = balls @ self.memberships
            whole = inside.data == edge_sizes[inside.indices]
            touching += np.bincount(inside.indices, minlength=len(edge_sizes))
            holding += np.bincount(inside.indices[whole], minlength=len(edge_sizes))
        sizes = np.concatenate(batches).astype(np.int64)

        smallest = np.minimum.reduceat(sizes[resources.items], resources.starts[:-1])
        beta = np.ones(self.size)
        np.minimum.at(
            beta, resources.items, (smallest / touching[: len(resources)])[resources.row_of]
        )
        if self._oblivious:
            return BallStats(sizes, self._packing_guarantee(beta / sizes, radius, progress))
        # Section 5.3, with the least β_v among the party's own agents in place of the global least.
        largest = np.maximum.reduceat(sizes[parties.items], parties.starts[:-1])
        least_beta = np.minimum.reduceat(beta[parties.items], parties.starts[:-1])
        return BallStats(sizes, least_beta * holding[len(resources) :] / largest)

    def _packing_guarantee(self, weights: Floats, radius: int, progress: Progress) -> Floats:
        """The local solution x^u matches the optimum on V^u, and counts at V^u's least weight."""
        coverage = np.zeros(self.size)
        for balls in self._iter_balls(radius, progress):
            coverage += np.minimum.reduceat(weights[balls.indices], balls.indptr[:-1]) @ balls
        parties = self._program.parties.members
        return np.minimum.reduceat(coverage[parties.items], parties.starts[:-1])

    def _iter_balls(self, radius: int, progress: Progress) -> "Iterator[csr_array[np.int32]]":
        """Every agent's ball as a row of ones, some rows at a time."""
        identity = self._pattern(Ragged.singletons(np.arange(self.size)))
        start, count = 0, max(ENTRIES_AT_ONCE // self.size, 1)
        while start < self.size:
            progress(f"Measuring balls of radius {radius}", start / self.size)
            balls = self._grow(identity[start : start + count], radius)
            yield balls
            start += count
            count = max(min(4 * count, ENTRIES_AT_ONCE * count // balls.nnz), 1)

    def _grow(self, balls: "csr_array[np.int32]", radius: int) -> "csr_array[np.int32]":
        for _ in range(radius):
            touched = balls @ self.memberships
            touched.data[:] = 1
            grown = touched @ self.edges + balls  # A stopped agent is in no edge.
            grown.data[:] = 1
            if grown.nnz == balls.nnz:
                break
            balls = grown
        return balls

    def _pattern(self, rows: Ragged) -> "csr_array[np.int32]":
        from scipy.sparse import csr_array  # Slow to import, and most runs need none.

        ones = np.ones(len(rows.items), np.int32)
        return csr_array((ones, rows.items, rows.starts), shape=(len(rows), self.size))
