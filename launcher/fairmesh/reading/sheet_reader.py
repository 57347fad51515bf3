"""Finding a table in text, however it was saved. Every table that fairmesh reads comes here."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from statistics import median_high

from fairmesh.errors import InputError, assume, quote_some
from fairmesh.reading.names import normalize
from fairmesh.reading.numbers import readings
from fairmesh.reading.sheets import SAMPLE_LINES, Sheet, SheetRow, is_formula, snake_case, width_max

TITLE_LINES_MAX = 30
SPACES, WIDE_SPACES = " ", "  "  # Stand for any white space, and for two spaces or more.
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
Vocabulary = Mapping[str, str]  # For each expected column, a pattern as for `Sheet.find`.
_COMMENT = re.compile(r"\s*(#|%|//|```)")
_DIGITS_AND_DELIMITERS = re.compile(r"[-+.,;|\s]*+\d[-+\d.,;|\s]*+")
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


def read_sheet(text: str, vocabulary: Vocabulary) -> Sheet:
    """The header is a row that names two expected columns, or else the one above the numbers."""
    stated = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    text = "\n" + text[stated.end() :] if stated else text
    sample = "".join(islice(io.StringIO(text), SAMPLE_LINES + TITLE_LINES_MAX))
    delimiter = stated[1] if stated else max(DELIMITERS, key=partial(_score, sample, vocabulary))
    rows, lines = _split(text, delimiter), sample.split("\n")
    head = rows[:TITLE_LINES_MAX]
    # People retype a header with other delimiters, or put it in a comment.
    candidates = head + [
        SheetRow(number, retyped[0].cells)
        for number, line in enumerate(lines[: head[-1].line if head else 0], 1)
        for other in (delimiter, *DELIMITERS)
        if (retyped := _split(line.lstrip("#%/ "), other, strict=False))
    ]
    width = _usual_width(rows[: SAMPLE_LINES + TITLE_LINES_MAX])
    numeric = (row.line for row in head if len(row.cells) == width and _number_count(row) > 1)
    last_line = next(numeric, math.inf)  # No row of numbers comes before a header.
    headers = [row for row in candidates if row.line <= last_line and _fits(row, width, head)]
    line, header = max(
        headers, key=lambda row: _matches(row.cells, vocabulary), default=SheetRow(0, [])
    )
    if _matches(header, vocabulary) < 2:
        line, header = _header_by_position(head, width)
    if head[0].line < line:
        assume(f"What stands above line {line} is a title, and not part of the table.")
    body = [row for row in rows if row.line > line or (row.line == line and not header)]
    if len(body) > 2 and _TOTAL.fullmatch(next(filter(None, body[-1].cells))):
        assume(f"Line {body.pop().line} is a total, and not part of the table.")
    return Sheet(header or None, _pad_rows(body, header, len(header) or width), delimiter)


def _split(text: str, delimiter: str, strict: bool = True) -> list[SheetRow]:
    """The rows that are neither empty nor comments."""
    lines: Iterable[str] = io.StringIO(text)
    if delimiter in (SPACES, WIDE_SPACES):
        gap = re.compile(r'("[^"]*")|' + (r"\s+" if delimiter == SPACES else r"\s{2,}|\t"))
        lines = (gap.sub(lambda found: found[1] or "\t", line.strip()) for line in lines)
        delimiter = "\t"
    reader, rows, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 1
    has_odd_quote = strict and text.count('"') % 2
    try:
        for cells in reader:
            if any(cleaned := [_clean(cell) for cell in cells]):
                rows.append(SheetRow(start, cleaned))
            if has_odd_quote and reader.line_num > start:
                raise csv.Error
            start = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(f"line {start} leaves a quotation mark open. Close it.") from None
    # "#7" may well be a name, so what has the table's shape and no space after the mark is data.
    width = _usual_width([row for row in rows[:SAMPLE_LINES] if not _COMMENT.match(row.cells[0])])
    return [row for row in rows if not _is_comment(row.cells, width)]


def _is_comment(cells: Sequence[str], width: int) -> bool:
    if set("".join(cells)) <= set("-=:+| "):  # A rule under a header.
        return True
    mark = _COMMENT.match(cells[0])
    return bool(mark) and (len(cells) < width or not re.fullmatch(r"#\S+", cells[0]))


def _clean(cell: str) -> str:
    if not cell.isascii():  # What looks the same must be the same name.
        cell = normalize("NFC", cell).replace("\xa0", " ").strip("\u200b\ufeff")
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):  # How Excel is told to keep leading zeros.
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and is_formula(cell) else cell


def _usual_width(rows: Sequence[SheetRow]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _score(sample: str, vocabulary: Vocabulary, delimiter: str) -> tuple[float, ...]:
    """The right delimiter finds a header, splits rows evenly, and leaves one number to a cell."""
    rows = _split(sample, delimiter, strict=False)
    parted = [row for row in rows if len(row.cells) > 1]
    cells = [cell for row in parted for cell in row.cells]
    unsplit = sum(map(_holds_several_numbers, cells))
    unsplit += sum(cell.endswith((",", ";")) or cell == "|" for cell in cells)
    width = _usual_width(parted)
    even = sum(len(row.cells) == width for row in parted) / max(len(rows), 1)
    usable = 2 * len(parted) >= len(rows) > 0 or len(parted) > 1
    has_numbers = any(map(readings, cells))
    headers = (row.cells for row in parted[:TITLE_LINES_MAX] if len(row.cells) == width)
    has_header = even > 0.8 and any(_matches(header, vocabulary) > 1 for header in headers)
    return (
        has_header,
        usable,
        10 * unsplit <= len(parted),
        (has_numbers + min(even, 0.5)),
        even > 0.9,
    )


def _holds_several_numbers(cell: str) -> bool:
    is_list = _DIGITS_AND_DELIMITERS.fullmatch(cell) and re.search(r"[,;|\s]", cell)
    return bool(is_list) and not readings(cell)


def _matches(cells: Sequence[str], vocabulary: Vocabulary) -> int:
    """How many of the cells name a column that is looked for."""
    expected = "|".join(vocabulary.values()).replace(" ", "|")
    named = sum(bool(re.fullmatch(expected, snake_case(cell))) for cell in cells)
    return 0 if any(map(readings, cells)) else named


def _fits(candidate: SheetRow, width: int, head: Sequence[SheetRow]) -> bool:
    """A header has the table's width or its delimiter."""
    return len(candidate.cells) == width or any(row.cells == candidate.cells for row in head)


def _number_count(row: SheetRow) -> int:
    return sum(bool(readings(cell)) for cell in row.cells)


def _header_by_position(head: Sequence[SheetRow], width: int) -> SheetRow:
    """The line on which the table starts, with no cells if that line is not a header."""
    full = [row for row in head if sum(map(bool, row.cells)) > 1]
    full = [row for row in full if len(row.cells) == width or _number_count(row) > 1]
    if not full or width < 2:
        raise InputError("it holds no table. Give rows of two or more columns.")
    numbers = min(median_high(map(_number_count, full)), 2)
    for above, row in zip([None, *full], full, strict=False):
        if numbers and _number_count(row) >= numbers:
            return above if above and not _number_count(above) else SheetRow(row.line, [])
    return SheetRow(full[0].line, [])


def _pad_rows(rows: Sequence[SheetRow], header: list[str], width: int) -> list[SheetRow]:
    if rows and width > width_max([len(row.cells) for row in rows]):
        line, cells = min(rows, key=lambda row: len(row.cells))
        raise InputError(
            f"line {line} has {len(cells)} cells, where {width:,} are expected, and most lines "
            "lack as many. Remove the columns that are not used."
        )
    padded = []
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, where {width} are expected: "
                f"{quote_some(cells)}. If a name or a number holds the delimiter, put it in quotes."
            )
        if cells != header:  # Files that were joined repeat the header.
            padded.append(SheetRow(line, cells[:width] + [""] * (width - len(cells))))
    if not padded:
        raise InputError("the table has a header and no rows. Add some.")
    return padded
