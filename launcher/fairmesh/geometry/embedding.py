"""Where to draw each agent, resource and party."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_array, csr_array, vstack

from fairmesh.geometry.scaling import pivot_mds
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh_protocol.arrays import Floats, group_sums


@dataclass(frozen=True)
class Embedding:
    """A point (x, y) for each agent, resource and party. It is NaN where no position is known."""

    agents: Floats
    resources: Floats
    parties: Floats
    by_position: bool  # From the instance's positions, and not from its graph.


def embed(instance: Instance) -> Embedding:
    given = [instance.positions.get(agent, (np.nan, np.nan)) for agent in instance.agents]
    agents = np.array([(*position, 0.0)[:2] for position in given]).clip(-1e100, 1e100)
    placed = agents[~np.isnan(agents[:, 0])]
    if 2 * len(placed) > len(agents) and np.ptp(placed, axis=0).any():
        resources = _centroids(instance.resources, agents)
        return Embedding(agents, resources, _centroids(instance.parties, agents), by_position=True)
    edges = csr_array(vstack([_pattern(instance.resources), _pattern(instance.parties)]))
    at = pivot_mds(csr_array(block_array([[None, csr_array(edges.T)], [edges, None]])))
    agents, resources, parties = np.split(
        at, np.cumsum([len(agents), len(instance.resources.names)])
    )
    return Embedding(agents, resources, parties, by_position=False)


def _pattern(table: Table) -> "csr_array[np.int32]":
    """Idle parties and resources that are down have members too, and so a place."""
    members = table.members
    ones = np.ones(len(members.items), np.int32)
    return csr_array((ones, members.items, members.starts), shape=(len(members), table.width))


def _centroids(table: Table, agents: Floats) -> Floats:
    """The mean of each row's members. A row that wraps around a torus goes on its first member."""
    members, extent = table.members, np.nanmax(agents, axis=0) - np.nanmin(agents, axis=0)
    at, count = agents[members.items], len(members)
    known = group_sums(members.row_of, np.isfinite(at[:, 0]).astype(np.int64), count)
    sums = [group_sums(members.row_of, axis, count) for axis in np.nan_to_num(at).T]
    centroids = np.column_stack(sums) / np.where(known, known, np.nan)[:, None]
    starts = members.starts[:-1]
    spans = np.fmax.reduceat(at, starts) - np.fmin.reduceat(at, starts)
    wraps = (spans >= extent).any(axis=1) & (members.sizes == 2) & (len(agents) > 100)
    return np.where(wraps[:, None], at[starts], centroids)
