"""The records that a block has gathered, indexed to find balls and build their LPs."""

import numpy as np

from fairmesh_protocol.algorithms.averaging.records import PARTY, RESOURCE, Records
from fairmesh_protocol.arrays import Ints, Mask, Ragged, distinct
from fairmesh_protocol.lp import Matrix, MaxMinLP


class BallIndex:
    """An agent is known here by its place: its index in `agents`, which holds ascending ids."""

    def __init__(self, records: Records, agents: Ints, radius: int, oblivious: bool) -> None:
        self._records, self._radius, self.oblivious = records, radius, oblivious
        self.agents = agents
        places = self.agents.searchsorted(records.agents)
        edges = distinct(records.edges)
        edge_places = edges.searchsorted(records.edges)
        self._edges_of = Ragged.from_sizes(np.bincount(places, minlength=len(agents)), edge_places)
        self._members_of = Ragged.from_pairs(edge_places, places, len(edges))

    def balls(self, centres: Ragged) -> Ragged:
        """For each set of centres, the agents within the radius of any of them."""
        reached = centres
        for _ in range(self._radius):
            grown = reached.compose(self._edges_of).compose(self._members_of)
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
        Oblivious agents have one party, and maximise the ball's part of its benefit.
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
        return agents, MaxMinLP(matrix(uses, False), matrix(gains, self.oblivious), len(agents))
