"""Balls of agents and their local LPs, each at a cost that follows the ball."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairmesh.problem.program import MaxMinProgram
from fairmesh.problem.table import Table
from fairmesh_protocol.algorithms.averaging.highs import Solver
from fairmesh_protocol.arrays import Ints, Ragged, among, distinct, union
from fairmesh_protocol.lp import Matrix, MaxMinLP, Solution


class LocalProblem(NamedTuple):
    """LP (9) of the paper: a ball's whole parties, and its agents' part of their resources."""

    uses: Matrix
    gains: Matrix
    width: int


class _Columns:
    """A table, arranged so that an agent's rows can be read without reading any others."""

    def __init__(self, table: Table) -> None:
        by_agent = table.matrix.tocsc()
        self.members, self._values = table.members, by_agent.data
        self.rows = Ragged(by_agent.indptr.astype(np.int64), by_agent.indices.astype(np.int64))

    def rows_of(self, agents: Ints) -> Ints:
        return distinct(self.rows.take(agents).items)

    def part(self, agents: Ints, whole_rows_only: bool) -> Matrix:
        slots = self.rows.slots(agents)
        rows, columns = (
            self.rows.items[slots],
            np.arange(len(agents)).repeat(self.rows.sizes[agents]),
        )
        ids, counts = np.unique(rows, return_counts=True)
        if whole_rows_only:
            ids = ids[counts == self.members.sizes[ids]]
        kept = among(rows, ids)
        return Matrix(ids, ids.searchsorted(rows[kept]), columns[kept], self._values[slots[kept]])


class Balls:
    """Building this takes a pass over the coefficients. Every set of agents is ascending."""

    def __init__(self, program: MaxMinProgram) -> None:
        self._uses, self._gains = _Columns(program.resources), _Columns(program.parties)
        self._solver = Solver()

    def growing(self, centre: Ints, agents_max: int) -> Iterator[Ints]:
        """The agents within 0, 1, 2... hops of any in `centre`, while at most `agents_max`.

        Once a ball is a whole component, it is repeated for ever.
        """
        ball = rim = centre
        while len(ball) <= agents_max:
            yield ball
            reached = []
            for table in (self._uses, self._gains):
                rows = table.rows_of(rim)
                if table.members.sizes[rows].max(initial=0) > agents_max:
                    return  # Without reading a row that may span the network.
                reached.append(table.members.take(rows).items)
            near = union(reached)
            rim = near[~among(near, ball)]
            ball = union([ball, rim])

    def problem(self, ball: Ints) -> LocalProblem:
        return LocalProblem(self._uses.part(ball, False), self._gains.part(ball, True), len(ball))

    def solve(self, problem: LocalProblem) -> Solution:
        """The LP drops parties and competitors, so its duals bound the whole network's optimum.

        It must have a party.
        """
        return self._solver.solve(MaxMinLP(*problem))
