"""The rows of a region as blocks of arrays, on which the rounds of a run can be played."""

import zlib
from collections.abc import Collection, Mapping, Sequence
from itertools import chain

import numpy as np

from fairmesh_protocol.arrays import Ints, Mask, Ragged, group_maxima
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.rows import LIMIT, PARTY, Key, Row
from fairmesh_protocol.wire import encode


class Cut:
    """Ids follow the order of names, and mean nothing outside of this block and epoch."""

    def __init__(
        self, holdings: Holdings, hops: Mapping[Key, int], agents: Collection[str], peers: list[int]
    ) -> None:
        self.agents, self._id, self._peers = sorted(agents), holdings.block, peers
        self._private = _private_parties(holdings, self.agents) if holdings.oblivious else []
        self.lay_out([holdings.rows[key] for key in sorted(hops)])
        self.stopped = np.array([agent in holdings.stopped for agent in self.agents], np.bool_)
        self.hops = self._agents_hops(np.array([hops[row.key] for row in self.rows], np.int64))
        self.awake: Mask = self.hops > 0
        for place in np.flatnonzero(~self.awake).tolist():
            keys = filter(holdings.links, holdings.columns[self.agents[place]])
            self.awake[place] = all(key in hops for key in keys)

    def lay_out(self, rows: list[Row]) -> None:
        """Again if the roll call changes other blocks' members. Our slots keep their order."""
        self.rows, self.bounds = rows, [row for row in rows if row.kind != PARTY]
        self._parties = self._private or rows[len(self.bounds) :]
        self._names = sorted({*chain.from_iterable(row.members for row in rows)})
        self._ids = {name: v for v, name in enumerate(self._names)}
        self._own = self._ids_of(self.agents)
        self._uses, self._gains = self._arrays(self.bounds), self._arrays(self._parties)
        # Stopped agents are members here, so that no one takes a share that they still hold.
        self.for_escrow = Block(
            self._id, self._own, self._uses, self._arrays([]), linked=self._peers
        )

    def for_algorithm(self, idle: Mapping[Key, Collection[str]]) -> tuple[Block, list[Key]]:
        """As a fresh run would see these rows. Its keys list the resources and then the parties."""
        uses, bounds = self._restricted(self._uses, self.bounds, idle)
        gains, parties = self._restricted(self._gains, self._parties, idle)
        names = Names(
            dict(enumerate(self._names)),
            [f"limit of {row.name}" if row.kind == LIMIT else row.name for row in bounds],
            [row.name for row in parties],
        )
        marks = np.array([zlib.crc32(encode(row.name)) for row in parties], np.int64)
        block = Block(self._id, self._own, uses, gains, names, self._peers, marks)
        return block, [row.key for row in (*bounds, *parties)]

    def _ids_of(self, names: Collection[str]) -> Ints:
        return np.array([self._ids[name] for name in names if name in self._ids], np.int64)

    def _restricted(
        self, arrays: Rows, rows: Sequence[Row], idle: Mapping[Key, Collection[str]]
    ) -> tuple[Rows, list[Row]]:
        """With only running agents, and only rows of some scale in which we then have a member."""
        members, running = arrays.members, np.ones(len(self._names), np.bool_)
        running[self._own] = ~self.stopped
        scaled = np.array([row.scale > 0 for row in rows], np.bool_)
        slots = running[members.items] & scaled[members.row_of]
        for place, row in enumerate(rows):
            if names := idle.get(row.key):
                some = slice(members.starts[place], members.starts[place + 1])
                foreign = arrays.coefficients[some] == 0
                slots[some] &= ~(foreign & np.isin(members[place], self._ids_of(names)))
        return _only(arrays, rows, slots)

    def _arrays(self, rows: Sequence[Row]) -> Rows:
        sizes = np.array([len(row.members) for row in rows], np.int64)
        names = chain.from_iterable(row.members for row in rows)
        members = np.fromiter(map(self._ids.__getitem__, names), np.int64)
        homes = np.fromiter(chain.from_iterable(row.homes for row in rows), np.int64)
        given = np.fromiter(chain.from_iterable(row.coefficients for row in rows), np.float64)
        scales = np.array([row.scale or 1.0 for row in rows]).repeat(sizes)
        return Rows(np.arange(len(rows)), Ragged.from_sizes(sizes, members), homes, given / scales)

    def _agents_hops(self, by_row: Ints) -> Ints:
        """The most that any of its rows has left."""
        most = np.zeros(len(self._names))
        for rows, hops in zip((self._uses, self._gains), np.split(by_row, [len(self.bounds)])):  # noqa: B905
            if len(hops):  # The private parties of oblivious agents have none.
                members = rows.members
                most = np.maximum(
                    most, group_maxima(members.items, hops[members.row_of], len(most))
                )
        return most[self._own].astype(np.int64)


def _private_parties(holdings: Holdings, agents: Sequence[str]) -> list[Row]:
    """An oblivious agent is the only member of each of its parties."""
    rows = (
        Row(*key, holdings.rows[key].scale, (agent,), (holdings.block,), (coefficient,))
        for agent in agents
        for key, coefficient in holdings.columns[agent].items()
        if key[0] == PARTY
    )
    return sorted(rows, key=lambda row: row.name)


def _only(arrays: Rows, rows: Sequence[Row], slots: Mask) -> tuple[Rows, list[Row]]:
    """Those slots, of the rows in which one of them is ours."""
    members = arrays.members
    if slots.all():
        return arrays, list(rows)
    ours = np.zeros(len(rows), np.bool_)
    ours[members.row_of[slots & (arrays.coefficients > 0)]] = True
    slots &= ours[members.row_of]
    sizes = np.bincount(members.row_of[slots], minlength=len(rows))[ours]
    kept = Ragged.from_sizes(sizes, members.items[slots])
    restricted = Rows(np.arange(len(sizes)), kept, arrays.homes[slots], arrays.coefficients[slots])
    return restricted, [rows[row] for row in np.flatnonzero(ours).tolist()]
