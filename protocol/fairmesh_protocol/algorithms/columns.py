"""A block's coefficients in A or in C, laid out so that numpy works on many agents at once.

Agents with equally many coefficients form a dense table with a column for each agent. A sum over
an agent's rows is then a sum of whole vectors, which is several times as fast as a sparse one.
"""

from itertools import pairwise

import numpy as np

from fairmesh_protocol.arrays import Floats, Ints, pair_keys

TABLE_SIZE_MAX = 32_768  # Coefficients, so that a table stays in the processor's cache.
NEGLIGIBLE = -16.0  # A term this far below the largest, in logarithm, is lost in single precision.


class _Table:
    def __init__(self, agents: slice, rows: Ints, coefficients: Floats) -> None:
        self.agents, self.rows, self.coefficients = agents, rows, coefficients
        self.flat_rows, self.logs = rows.ravel(), np.log(coefficients)
        self.in_units = coefficients  # Divided by the unit of each one's row.
        self.parts = np.ones((1, 1), np.float32)  # Of its agent's last `log_sums`.


class Columns:
    """Agents are numbered from 0. It is fastest if those of equal degree are consecutive."""

    def __init__(self, agents: Ints, rows: Ints, coefficients: Floats, count: int) -> None:
        self.degrees = degrees = np.bincount(agents, minlength=count)
        # A stable argsort, several times as fast.
        order = np.sort(pair_keys(agents, np.arange(len(agents)))) & 0xFFFFFFFF
        starts = np.append(0, degrees.cumsum())
        cuts = np.diff(degrees, prepend=-1) | np.diff(starts[:-1] // TABLE_SIZE_MAX, prepend=0)
        self._tables = []
        for first, end in pairwise([*np.flatnonzero(cuts).tolist(), count]):
            slots = order[starts[first] : starts[end]].reshape(end - first, -1).T.copy()
            self._tables.append(_Table(slice(first, end), rows[slots], coefficients[slots]))

    def least(self, by_row: Floats, over_coefficient: bool = False) -> Floats:
        """Each agent's least number among those of its rows, or infinity if it has no row."""
        least = np.empty(len(self.degrees))
        for table in self._tables:
            terms = by_row.take(table.rows, mode="clip")
            if over_coefficient:
                terms /= table.coefficients
            np.minimum.reduce(terms, initial=np.inf, out=least[table.agents])
        return least

    def log_sums(self, log_prices: Floats, keep_parts: bool = False) -> Floats:
        """For each agent, log Σ coefficient · price. Prices span far more than a double's range."""
        sums = np.empty(len(self.degrees))
        for table in self._tables:
            terms, out = log_prices.take(table.rows, mode="clip"), sums[table.agents]
            if len(terms) == 1:
                np.add(terms[0], table.logs[0], out=out)
                continue
            terms += table.logs
            terms -= np.maximum.reduce(terms, out=out)
            parts = terms.astype(np.float32)  # Whose exp is three times as fast.
            np.exp(parts.clip(NEGLIGIBLE, 0, out=parts), out=parts)
            # numpy adds a single column in another order, and so would give it other bits.
            total = np.add.reduce(parts) if len(out) > 1 else np.add.accumulate(parts)[-1]
            if keep_parts:
                table.parts = parts
            out += np.log(total)
        return sums

    def set_units(self, per_unit: Floats) -> None:
        for table in self._tables:
            table.in_units = table.coefficients * per_unit.take(table.rows)

    def add_to_rows(
        self, sums: Floats, values: Floats, rounding: np.ufunc, by_part: bool = False
    ) -> None:
        """Add coefficient · value, in each row's units, and `by_part` weighted by its part."""
        for table in self._tables:
            terms = table.in_units * values[table.agents]
            if by_part:
                terms *= table.parts
            np.add.at(sums, table.flat_rows, rounding(terms, out=terms).ravel())

    def lower_rows(self, minima: Floats, logs: Floats, sign: int, divisor: float = 1) -> None:
        """Lower each row to its agents' least (log + sign · log coefficient) / divisor."""
        for table in self._tables:
            terms = (sign * table.logs + logs[table.agents]) / divisor
            np.minimum.at(minima, table.flat_rows, terms.ravel())
