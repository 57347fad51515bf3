"""An instance in the paper's form: maximise min(Cx) subject to Ax ≤ 1, with no scale of 0."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairmesh.problem.table import RESOURCES, Table
from fairmesh.reading.names import Namer
from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Mask, Ragged, group_maxima


@dataclass(frozen=True, eq=False)
class MaxMinProgram:
    """What agents and solvers are given. It may have no party, or no row at all.

    Each limit is one more resource, after the real ones. A stopped agent is in no row, and a row
    that is then empty is gone, as is an idle party. Agents keep their ids.
    """

    agents: tuple[str, ...]
    resources: Table
    parties: Table
    resource_rows: Ints  # For each of the first resources, its row in the instance's resources.
    limit_rows: Ints  # For each of the other resources, its row in the instance's parties.
    party_rows: Ints  # For each party, its row in the instance's parties.
    starved_rows: Ints  # The instance's parties that have a demand and only stopped agents.

    @classmethod
    def of(cls, agents: tuple[str, ...], uses: Table, gains: Table) -> "MaxMinProgram":
        if is_plain(uses, gains):
            resource_rows, party_rows = np.arange(len(uses.names)), np.arange(len(gains.names))
            return cls(agents, uses, gains, resource_rows, NO_INTS, party_rows, NO_INTS)
        wanted, bounds = gains.scales > 0, with_limits(uses, gains)
        idle = gains.agents_in(~wanted) & ~gains.agents_in(wanted)
        running = ~(idle | bounds.agents_in(bounds.scales == 0))
        resources, rows = _restricted(bounds, running)
        parties, party_rows = _restricted(gains, running)
        first_limit = len(uses.names)
        return cls(
            agents,
            resources,
            parties,
            rows[rows < first_limit],
            gains.limited_rows[rows[rows >= first_limit] - first_limit],
            party_rows,
            np.setdiff1d(np.flatnonzero(wanted), party_rows, assume_unique=True),
        )

    @cached_property
    def stopped(self) -> Mask:
        """The agents that must take 0."""
        return ~self.resources.agents_in(np.ones(len(self.resources.names), np.bool_))

    @cached_property
    def heaviest_uses(self) -> Floats:
        """max_i a_iv for each agent, or minus infinity for one that is stopped."""
        uses = self.resources.triplets
        return group_maxima(uses.columns, uses.values, len(self.agents))

    @property
    def omega_is_zero(self) -> bool:
        """Whether the instance's ω is 0 for any values: a party is starved, or all are idle."""
        return bool(len(self.starved_rows)) or not self.parties.names

    def omega(self, x: Floats) -> float:
        """The instance's ω, in which starved parties count."""
        return 0.0 if self.omega_is_zero else float(self.parties.times(x).min())


def is_plain(uses: Table, gains: Table) -> bool:
    """Whether there is no limit, no idle party and no resource that is down."""
    return gains.limits is None and bool(uses.scales.all() and gains.scales.all())


def _restricted(table: Table, running: Mask) -> tuple[Table, Ints]:
    """The table with only running agents and rows of some scale, and which rows those are."""
    if running.all() and table.scales.all():
        return replace(table, limits=None), np.arange(len(table.names))
    members = table.members
    slots = np.flatnonzero(running[members.items] & (table.scales > 0)[members.row_of])
    sizes = np.bincount(members.row_of[slots], minlength=len(members))
    rows = np.flatnonzero(sizes)
    names = table.names_of(rows)
    kept = Ragged.from_sizes(sizes[rows], members.items[slots])
    coefficients = table.coefficients[slots]
    return Table(table.kind, names, table.scales[rows], kept, coefficients, table.width), rows


def with_limits(uses: Table, gains: Table) -> Table:
    """All resources, and then a row for each limit, under a name that no resource has."""
    limits, name = gains.limit_table, Namer(uses.names)
    names = uses.names + tuple(name(f"limit of {party}") for party in limits.names)
    members = Ragged.from_sizes(
        np.concatenate([uses.members.sizes, limits.members.sizes]),
        np.concatenate([uses.members.items, limits.members.items]),
    )
    scales = np.concatenate([uses.scales, limits.scales])
    coefficients = np.concatenate([uses.coefficients, limits.coefficients])
    return Table(RESOURCES, names, scales, members, coefficients, uses.width)
