"""The part of the network that a block has gathered, indexed to yield balls and their LPs."""

import numpy as np

from fairmesh_protocol.algorithms.records import PARTY, RESOURCE, Records
from fairmesh_protocol.arrays import Ints, Mask, Ragged, distinct
from fairmesh_protocol.lp import Matrix, MaxMinLP


class BallIndex:
    """Agents are named here by their places in `agents`, which keep the order of their ids."""

    def __init__(self, records: Records, one_party: bool) -> None:
        self._records, self.one_party = records, one_party
        self.agents = distinct(records.agents)
        places = self.agents.searchsorted(records.agents)
        edges = distinct(records.edges)
        edge_places = edges.searchsorted(records.edges)
        self._edges_of = Ragged.from_sizes(np.bincount(places), edge_places)
        self._members_of = Ragged.from_pairs(edge_places, places, len(edges))

    def balls(self, centres: Ragged, radius: int) -> Ragged:
        """For each set of centres, the agents within `radius` hops of any of them."""
        reached = centres
        for _ in range(radius):
            grown = reached.then(self._edges_of).then(self._members_of)
            if len(grown.items) == len(reached.items):
                break
            reached = grown
        return reached

    def resources_of(self, agents: Ints) -> Ints:
        edges = self._records.edges[self._edges_of.slots(agents)]
        return distinct(edges[edges % 2 == RESOURCE] // 2)

    def records_of(self, agents: Ints) -> Records:
        return self._records.select(self._edges_of.slots(agents))

    def local_lp(self, ball: Ints) -> tuple[Ints, MaxMinLP] | None:
        """LP (9) and the agents that are its columns, or None if the ball holds no whole party.

        An agent that serves none of the ball's parties is left out, since 0 is optimal for it.
        With `one_party`, the ball's part of that party's benefit is what is maximised.
        """
        entries = self.records_of(ball)
        member = np.arange(len(ball)).repeat(self._edges_of.sizes[ball])
        edges = np.sort(entries.edges)
        inside = edges.searchsorted(entries.edges, "right") - edges.searchsorted(entries.edges)
        gains = (entries.edges % 2 == PARTY) & (inside == entries.sizes)
        if not gains.any():
            return None
        useful = np.zeros(len(ball), np.bool_)
        useful[member[gains]] = True
        uses = (entries.edges % 2 == RESOURCE) & useful[member]
        columns = (useful.cumsum() - 1)[member]

        def matrix(chosen: Mask, merged: bool) -> Matrix:
            rows = entries.edges[chosen] // 2 * (not merged)
            ids = distinct(rows)
            values = entries.coefficients[chosen]
            return Matrix(ids, ids.searchsorted(rows), columns[chosen], values)

        agents = ball[useful]
        return agents, MaxMinLP(matrix(uses, False), matrix(gains, self.one_party), len(agents))
