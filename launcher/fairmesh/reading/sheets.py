"""A table whose columns can be found by name and read as numbers, and writing one as CSV."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from fairmesh.errors import InputError, blaming, quote
from fairmesh.reading.numbers import Mark, decimal_mark, is_blank, read_number, readings

SAMPLE_LINES = 200


FORMULA_START = tuple("=+-@")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    header: list[str] | None
    rows: list[Row]  # All of one width.
    delimiter: str | None  # None where numbers are in JSON's form.
    unit: str = "line"

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def find(self, pattern: str) -> list[int]:
        """The columns whose names fit, those of earlier alternatives first."""
        names = [tidy(name) for name in self.header or ()]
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
        """Mostly, so that a slip in one cell is reported and does not change a column's role."""
        cells = [cell for cell in self.texts(column)[:SAMPLE_LINES] if not is_blank(cell)]
        return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)

    def numbers(
        self, column: int | None, read: Callable[[str, Mark | None], float] = read_number
    ) -> list[float | None]:
        """None for a blank cell, and for every row if there is no such column."""
        values: list[float | None] = [None] * len(self.rows)
        for place, row in enumerate(self.rows):
            if column is not None and not is_blank(row.cells[column]):
                try:
                    values[place] = read(row.cells[column], self.mark)
                except InputError:
                    with blaming(f"{self.place(row)}, column {self.title(column)}"):
                        raise
        return values

    def place(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def only(self, wanted: Iterable[bool]) -> "Sheet":
        return replace(self, rows=[r for r, keep in zip(self.rows, wanted, strict=True) if keep])

    @cached_property
    def mark(self) -> Mark | None:
        """The decimal mark, if the table settles it."""
        if self.delimiter is None:
            return "."
        numeric = [column for column in range(self.width) if self.is_numeric(column)]
        return decimal_mark({row.cells[c] for row in self.rows for c in numeric}, self.delimiter)


def tidy(name: str) -> str:
    """Each of Sensor ID, sensorId and sensor_id (int) becomes sensor_id."""
    bare = re.sub(r"(?<=\w)\s*[(\[].*?[)\]]", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return "_".join(re.findall(r"[^\W_]+", bare.lower()))


def write_sheet(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe, which reading drops."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip("'").lstrip().startswith(FORMULA_START)
        return f"'{cell}" if risky else cell

    csv.writer(out := io.StringIO()).writerows(map(inert, row) for row in rows)
    # Without the mark, Excel takes UTF-8 for a code page.
    return out.getvalue() if out.getvalue().isascii() else "\ufeff" + out.getvalue()
