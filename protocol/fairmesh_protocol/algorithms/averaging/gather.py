"""Gathering balls in a service, where records go by name, and solving their LPs."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.algorithms.averaging.local_lps import solve_ball, trusted_duals
from fairmesh_protocol.algorithms.averaging.records import Records
from fairmesh_protocol.arrays import Floats, Ints, Ragged
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN, ID_MAX
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.service.repair import Scope
from fairmesh_protocol.service.rows import PARTY, RESOURCE, Key
from fairmesh_protocol.wire import encode

if TYPE_CHECKING:
    from fairmesh_protocol.algorithms.averaging.highs import Solver

# A row's kind, its name, its number of members, and the agent's coefficient in it.
Entry = tuple[
    Annotated[int, Meta(ge=RESOURCE, le=PARTY)],
    str,
    Annotated[int, Meta(ge=1, le=ID_MAX)],
    Annotated[float, Meta(ge=COEFFICIENT_MIN, le=COEFFICIENT_MAX)],
]
NamedRecords = dict[str, list[Entry]]  # By agent.
Edge = tuple[int, str, str]  # A row, with its agent if it has only one.


class Solved(NamedTuple):
    digest: bytes  # Of the records in the ball.
    ball: list[str]
    x: Floats
    bound: float
    duals: dict[Key, float]


def gather(scope: Scope, radius: int) -> Program[NamedRecords]:
    """R rounds, by the rule of a run. Sleepers are in no ball that will be solved."""
    records, members = _own_records(scope), defaultdict[Edge, list[str]](list)
    borders = {peer: tuple(border.ours.tolist()) for peer, border in scope.block.borders.items()}
    due = {border: records.keys() & map(scope.name_of, border) for border in borders.values()}
    sent = {border: set[str]() for border in due}  # Peers that face the same agents get the same.
    crossed = {border: set[Edge]() for border in due}
    new = records
    for _ in range(radius):
        for agent, entries in new.items() if borders else ():
            for edge in _edges(agent, entries):
                members[edge].append(agent)
        layers = {}
        for border, edges in crossed.items():
            agents = due.pop(border, set()).union(*(members[edge] for edge in edges)) - sent[border]
            layers[border] = {agent: records[agent] for agent in sorted(agents)}
            sent[border] |= agents
            edges.update(edge for agent in agents for edge in _edges(agent, records[agent]))
        payloads = {peer: layers[border] for peer, border in borders.items()}
        heard = yield from exchange(payloads, NamedRecords, _vet)
        new = {
            v: entries for some in heard.values() for v, entries in some.items() if v not in records
        }
        records |= new
    return records


class Balls:
    """Ids follow the order of names, so that ties in an LP are broken as in a fresh run."""

    def __init__(self, records: NamedRecords, radius: int, oblivious: bool) -> None:
        self._records, self._names = records, sorted(records)
        self._places = {name: place for place, name in enumerate(self._names)}
        edges = [edge for v in self._names for edge in _edges(v, records[v])]
        self._edges = sorted(set(edges))
        ids = {edge: 2 * i + (edge[0] == PARTY) for i, edge in enumerate(self._edges)}
        entries = [entry for v in self._names for entry in records[v]]
        arrays = Records(
            np.arange(len(records)).repeat([len(records[v]) for v in self._names]),
            np.array([ids[edge] for edge in edges], np.int64),
            np.array([entry[2] for entry in entries], np.int64),
            np.array([entry[3] for entry in entries], np.float64),
        )
        self._index = BallIndex(Records.merge([arrays]), np.arange(len(records)), radius, oblivious)
        self._by_digest: dict[bytes, Solved] = {}  # Identical balls are solved only once.

    def solve(self, centres: list[str], before: Mapping[str, Solved]) -> dict[str, Solved]:
        """A ball whose records are as `before` is not solved again."""
        from fairmesh_protocol.algorithms.averaging.highs import Solver  # Slow to import.

        places = np.array([self._places[centre] for centre in centres], np.int64)
        balls, solver, found = self._index.balls(Ragged.singletons(places)), Solver(), {}
        digests: dict[bytes, bytes] = {}
        for row, centre in enumerate(centres):
            if (key := (ball := balls[row]).tobytes()) not in digests:
                records = [(name, self._records[name]) for name in self._named(ball)]
                digests[key] = hashlib.blake2b(encode(records), digest_size=16).digest()
            old, digest = before.get(centre), digests[key]
            if old and old.digest == digest:
                found[centre] = old
            elif digest in self._by_digest and not self._index.oblivious:
                found[centre] = self._by_digest[digest]
            else:
                found[centre] = self._solve(digest, ball, int(places[row]), solver)
                self._by_digest[digest] = found[centre]
        return found

    def _solve(self, digest: bytes, ball: Ints, centre: int, solver: "Solver") -> Solved:
        solution, x = solve_ball(self._index, ball, solver), np.zeros(len(ball))
        x[ball.searchsorted(solution.agents)] = solution.x
        if solution.duals is None:
            return Solved(digest, self._named(ball), x, np.inf, {})
        duals = trusted_duals(self._index, solution.duals, [centre])
        rows, numbers = duals.resources.tolist(), duals.prices.tolist()
        if not self._index.oblivious:
            rows, numbers = rows + duals.parties.tolist(), numbers + duals.weights.tolist()
        by_key = {
            self._edges[i][:2]: number for i, number in zip(rows, numbers, strict=True) if number
        }
        return Solved(digest, self._named(ball), x, duals.bound, by_key)

    def _named(self, ball: Ints) -> list[str]:
        return [self._names[place] for place in ball.tolist()]


def _own_records(scope: Scope) -> NamedRecords:
    block, records = scope.block, defaultdict[str, list[Entry]](list)
    tables = (
        (block.resources, block.users, 0),
        (block.parties, block.servers, len(block.resources.ids)),
    )
    for rows, places, first in tables:
        sizes, coefficients = rows.members.sizes[rows.own_rows], rows.coefficients[rows.own_slots]
        columns = (
            c[scope.awake[places]].tolist() for c in (places, rows.own_rows, sizes, coefficients)
        )
        for place, row, size, coefficient in zip(*columns, strict=True):
            records[scope.agents[place]].append((*scope.keys[first + row], size, coefficient))
    return dict(records)


def _edges(agent: str, entries: Iterable[Entry]) -> list[Edge]:
    """Oblivious agents each have a party of the same name, which must not make them neighbours."""
    return [(kind, name, agent if size == 1 else "") for kind, name, size, _ in entries]


def _vet(peer: int, records: NamedRecords) -> None:
    for entries in records.values():
        bounded = any(entry[0] != PARTY for entry in entries)
        once_each = len({entry[:2] for entry in entries}) == len(entries)
        require(bounded and once_each, Offence.MALFORMED, "a record that no agent can have")
