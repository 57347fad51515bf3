"""Cutting an instance into each block's local input. `homes` gives each agent's block."""

from collections.abc import Sequence

import numpy as np

from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.arrays import Ints, Ragged, tally, union
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.program import Algorithm


def cut_blocks(
    instance: Instance, homes: Ints, algorithm: Algorithm, named: bool = False
) -> list[Block]:
    """Each block gets its own coefficients and the members of its own rows, and nothing else."""
    tables = instance.program.resources, seen_parties(instance, algorithm)
    return cut_tables(instance.agents, *tables, homes, named or isinstance(algorithm, PerAgent))


def seen_parties(instance: Instance, algorithm: Algorithm) -> Table:
    """The parties as agents see them: an oblivious agent is the only member of each."""
    parties = instance.program.parties
    return parties.unbundled() if algorithm.oblivious else parties


def cut_tables(
    agent_names: Sequence[str], uses: Table, gains: Table, homes: Ints, named: bool
) -> list[Block]:
    count = int(homes.max()) + 1
    agents = Ragged.from_pairs(homes, np.arange(len(homes)), count)
    resources, parties = _cut_rows(uses, homes, count), _cut_rows(gains, homes, count)

    def names(home: int) -> Names:
        known = union([agents[home], resources[home].members.items, parties[home].members.items])
        return Names(
            {v: agent_names[v] for v in known.tolist()},
            [uses.names[row] for row in resources[home].ids],
            [gains.names[row] for row in parties[home].ids],
        )

    return [
        Block(home, agents[home], resources[home], parties[home], names(home) if named else None)
        for home in range(count)
    ]


def _cut_rows(table: Table, homes: Ints, count: int) -> list[Rows]:
    members = table.members
    slot_homes = homes[members.items]
    # Not `row_of`, which the launcher would then keep for as long as the workers run.
    pairs = tally(slot_homes * len(members) + np.arange(len(members)).repeat(members.sizes))[0]
    pair_homes, pair_rows = np.divmod(pairs, len(members))
    rows_of = Ragged.from_sizes(np.bincount(pair_homes, minlength=count), pair_rows)
    cuts = []
    for home in range(count):
        ids = rows_of[home]
        # With every row, as is usual where rows are wide, a block shares the table's arrays.
        slots = slice(None) if len(ids) == len(members) else members.slots(ids)
        rows, at = Ragged.from_sizes(members.sizes[ids], members.items[slots]), slot_homes[slots]
        cuts.append(Rows(ids, rows, at, table.values[slots] * (at == home)))
    return cuts
