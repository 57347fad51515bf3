"""Dealing agents into blocks, and cutting out each block's local input."""

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fairmesh.hypergraph import Hypergraph
from fairmesh.instance import Instance
from fairmesh.table import Table
from fairmesh_protocol.arrays import Ints, Ragged
from fairmesh_protocol.block import Block, Rows


def partition(graph: Hypergraph, count: int) -> Ints:
    """Each agent's block: equal cuts of an ordering that keeps neighbours close together."""
    incidence = csr_array(block_array([[None, graph.memberships], [graph.edges, None]]))
    order = reverse_cuthill_mckee(incidence, symmetric_mode=True)
    homes = np.empty(graph.size, np.int64)
    homes[order[order < graph.size]] = np.arange(graph.size) * count // graph.size
    return homes


def cut_blocks(instance: Instance, homes: Ints) -> list[Block]:
    """Each block gets its own coefficients and the members of its own rows, and nothing else."""
    count = int(homes.max()) + 1
    agents = Ragged.from_pairs(homes, np.arange(len(homes)), count)
    resources = _cut_rows(instance.resources, homes, count)
    parties = _cut_rows(instance.parties, homes, count)
    return [Block(home, agents[home], resources[home], parties[home]) for home in range(count)]


def _cut_rows(table: Table, homes: Ints, count: int) -> list[Rows]:
    members = table.members
    slot_homes = homes[members.items]
    rows_of = Ragged.from_pairs(slot_homes, members.row_of, count)
    cuts = []
    for home in range(count):
        ids = rows_of[home]
        slots = members.slots(ids)
        own_values = np.where(slot_homes[slots] == home, table.values[slots], 0.0)
        cuts.append(Rows(ids, members.take(ids), slot_homes[slots], own_values))
    return cuts
