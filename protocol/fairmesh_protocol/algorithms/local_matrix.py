"""A block's columns of A and C, and the round that gives every row's total."""

import math

import numpy as np

from fairmesh_protocol.algorithms.columns import Columns
from fairmesh_protocol.algorithms.shared_rows import ABSENT, SUM_MAX, SharedRows
from fairmesh_protocol.arrays import Floats, Ints, Mask, group_sums
from fairmesh_protocol.block import Block, Rows
from fairmesh_protocol.program import Program

TINY = 1e-300  # In place of a total of 0, for dividing by it.
SCALE_MIN = 1e-190  # So that a coefficient in units fits a double.


class LocalMatrix:
    """The chosen agents of a block, in the order that suits `Columns`.

    Terms can be rounded to whole units of their row. Whole numbers add exactly in any order, so
    every way of dealing agents into blocks gives the same bits.
    """

    def __init__(self, block: Block, chosen: Mask, in_service: bool = False) -> None:
        self.block, self.in_service = block, in_service
        self.shared = SharedRows(block, in_service)
        first_party, self.sizes = len(block.resources.ids), self.shared.sizes
        self.resources, self.parties = slice(first_party), slice(first_party, None)
        degrees = [np.bincount(of, minlength=len(chosen)) for of in (block.users, block.servers)]
        order = np.lexsort(degrees)
        self.agents: Ints = order[chosen[order]]  # Their positions in the block.
        numbers = np.full(len(chosen), -1)
        numbers[self.agents] = np.arange(len(self.agents))

        def columns(rows: Rows, agents: Ints, first_row: int) -> Columns:
            kept, coefficients = agents >= 0, rows.coefficients[rows.own_slots]
            own_rows = first_row + rows.own_rows[kept]
            return Columns(agents[kept], own_rows, coefficients[kept], len(self.agents))

        self.uses = columns(block.resources, numbers[block.users], 0)
        self.gains = columns(block.parties, numbers[block.servers], first_party)
        self.units, self._per_scale = np.ones((2, len(self.sizes)))
        self._log_scales, self._bits = np.zeros(len(self.sizes)), 0
        self.asleep, self.room = np.zeros(len(chosen), np.bool_), np.ones(first_party)
        self._standing: Floats | None = None

    def hold_still(self, asleep: Mask, values: Floats, room: Floats) -> None:
        """Agents that were not chosen, and that add these values to their parties' totals.

        The block's resources are only the `room` that they leave of each.
        """
        parties, self.asleep, self.room = self.block.parties, asleep, room
        terms = parties.coefficients[parties.own_slots] * (values * asleep)[self.block.servers]
        self._standing = group_sums(self.parties.start + parties.own_rows, terms, len(self.sizes))

    def set_units(self, scales: Floats, bits: int) -> None:
        """Each row's unit becomes 2^−bits of its scale, rounded down to a power of two."""
        biased = scales.clip(SCALE_MIN, SUM_MAX).view(np.int64) >> 52  # The exponents.
        self.units, self._bits = ((biased - bits) << 52).view(np.float64), bits
        self._log_scales, per_unit = (biased - 1023) * math.log(2), 1 / self.units
        self._per_scale = per_unit * 2.0**-bits
        for columns in (self.uses, self.gains):
            columns.set_units(per_unit)

    def logs(self, totals: Floats) -> Floats:
        """Relative to its scale, a total fits single precision, whose log is much faster."""
        relative = (totals * self._per_scale).clip(2.0**-self._bits, 1e30).astype(np.float32)
        logs: Floats = self._log_scales + np.log(relative, out=relative)
        return logs

    def lines(self, sum_count: int, minimum_count: int = 0) -> Floats:
        """Empty lines to fill in, for `pool`."""
        lines = np.zeros((sum_count + minimum_count, len(self.sizes)))
        if minimum_count:
            lines[sum_count:] = ABSENT
        return lines

    def add_totals(self, line: Floats, values: Floats, rounding: np.ufunc = np.rint) -> None:
        self.uses.add_to_rows(line, values, rounding)
        self.gains.add_to_rows(line, values, rounding)
        if self._standing is not None:
            line += rounding(self._standing / self.units)

    def pool(self, lines: Floats, sum_count: int) -> Program[None]:
        """Sums go in as units, and come out as they are."""
        lines[:sum_count] *= self.units
        return self.shared.pool(lines, sum_count)

    def loads(self, values: Floats, rounding: np.ufunc) -> Program[Floats]:
        """Play one round, and return each resource's load. Parties get 0."""
        lines = self.lines(1)
        self.uses.add_to_rows(lines[0], values, rounding)
        yield from self.pool(lines, 1)
        loads: Floats = lines[0]
        return loads

    def in_block_order(self, values: Floats) -> Floats:
        """With 0 for the agents that were not chosen."""
        ordered = np.zeros(len(self.block.agents))
        ordered[self.agents] = values
        return ordered
