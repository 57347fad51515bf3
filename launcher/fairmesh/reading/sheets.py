"""A table whose columns can be found by name and read as numbers, and writing one as CSV."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from fairmesh.errors import InputError, quote
from fairmesh.reading.numbers import DecimalMark, decimal_mark, is_blank, read_number, readings

SAMPLE_LINES = 200
# Filling in the gaps of a table may multiply its cells by so much, or bring them to so many.
FILL_FACTOR_MAX, FILLED_CELLS_FREE = 16, 100_000

# A bracket that is never closed matches too, or the search would start over at each later one.
_BRACKETED = re.compile(r"(?<=\w)\s*+[(\[][^)\]\n]*+([)\]])?")


class SheetRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    header: list[str] | None
    rows: list[SheetRow]  # All of one width.
    delimiter: str | None  # None where numbers are in JSON's form.
    row_noun: str = "line"  # What messages call a row.

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def find(self, pattern: str) -> list[int]:
        """The columns whose snake_case names match. Spaces part the alternatives, best first."""
        names = [snake_case(name) for name in self.header or ()]
        found = (
            column
            for choice in pattern.split(" ")
            for column, name in enumerate(names)
            if re.fullmatch(choice, name)
        )
        return list(dict.fromkeys(found))

    def column(self, pattern: str) -> int | None:
        found = self.find(pattern)
        if self.header and len(found) > 1 and self.header[found[0]] == self.header[found[1]]:
            raise InputError(f"two columns are called {self.title(found[0])}. Rename one.")
        return found[0] if found else None

    def title(self, column: int) -> str:
        return (
            quote(self.header[column]) if self.header and self.header[column] else str(column + 1)
        )

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        """Whether most cells are numbers, so that one typo cannot change a column's role."""
        cells = [cell for cell in self.texts(column)[:SAMPLE_LINES] if not is_blank(cell)]
        return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)

    def numbers(
        self, column: int | None, read: Callable[[str, DecimalMark | None], float] = read_number
    ) -> list[float | None]:
        """None for a blank cell, and for every row if there is no such column."""
        if column is None:
            return [None] * len(self.rows)
        values = []
        for row, cell in zip(self.rows, self.texts(column), strict=True):
            try:
                values.append(None if is_blank(cell) else read(cell, self.mark))
            except InputError as error:
                place = f"{self.place(row)}, column {self.title(column)}"
                raise InputError(f"{place}: {error}") from None
        return values

    def place(self, row: SheetRow) -> str:
        return f"{self.row_noun} {row.line}"

    def only(self, wanted: Iterable[bool]) -> "Sheet":
        return replace(self, rows=list(compress(self.rows, wanted)))

    @cached_property
    def mark(self) -> DecimalMark | None:
        """The decimal mark, if the table shows which it is."""
        if self.delimiter is None:
            return "."
        numeric = [column for column in range(self.width) if self.is_numeric(column)]
        return decimal_mark({row.cells[c] for row in self.rows for c in numeric}, self.delimiter)


def width_max(row_sizes: Sequence[int]) -> int:
    """How wide a table of such rows may be made, and still cost in proportion to its file."""
    return max(FILL_FACTOR_MAX * sum(row_sizes), FILLED_CELLS_FREE) // max(len(row_sizes), 1)


def snake_case(name: str) -> str:
    """Each of Sensor ID, sensorId and sensor_id (int) becomes sensor_id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    bare = _BRACKETED.sub(lambda found: "" if found[1] else found[0], spaced)
    return "_".join(re.findall(r"[^\W_]+", bare.lower()))


def is_formula(cell: str) -> bool:
    """Whether a spreadsheet would run the cell, but for any apostrophes in front of it."""
    return cell.lstrip("'").lstrip().startswith(("=", "+", "-", "@"))


def write_sheet(rows: Iterable[Sequence[object]]) -> str:
    """CSV, in which text that looks like a formula gets an apostrophe that `read_sheet` drops."""
    out = io.StringIO()
    csv.writer(out).writerows(
        [f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell for cell in row]
        for row in rows
    )
    # Without a byte-order mark, Excel takes UTF-8 for a code page.
    return out.getvalue() if out.getvalue().isascii() else "\ufeff" + out.getvalue()
