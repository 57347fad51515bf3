"""Tables of links and of demands."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle

from fairmesh.errors import InputError, assume, quote, quote_some
from fairmesh.importers.topologies.topology import Demand, NetworkLink, Topology
from fairmesh.importers.topologies.units import (
    Unit,
    read_amount,
    read_unit,
    split_heading,
    split_rate,
    warn_of_unit,
)
from fairmesh.reading.numbers import DecimalMark, is_blank, readings
from fairmesh.reading.sheet_reader import Vocabulary, read_sheet
from fairmesh.reading.sheets import Sheet, SheetRow

TITLE_UNITS_MAX = 100  # Each is looked for in the whole header.

# Patterns for the names of columns, as `Sheet.find` takes them.
_ENDS = {
    "source": r"(source|src|from|origin|start|ingress)(_\w+)? (node|router|site)_?[a1] u a s",
    "target": r"(target|dst|dest|destination|to|end|egress)(_\w+)? (node|router|site)_?[b2] v b t",
}
_NAME = "name id (link|edge|demand)_?(name|id) link label"
_SUFFIX = r"(_(?!id|name|units?$|uom)\w+)?"
_RATE = r"([kmgt]i?_?)?(bps|(b|bits?|bytes?)_(per_)?s(ec|econd)?)"
_CAPACITY = rf"(\w+_)?(capacity|bandwidth|speed){_SUFFIX} (link_)?(cap|bw|rate){_SUFFIX} {_RATE}"
_LENGTH = rf"(length|distance|cost|metric|weight|km){_SUFFIX}"
_AMOUNT = (
    rf"(demand|traffic|volume|value|amount|rate|bandwidth|flow|weight){_SUFFIX} "
    rf"(\w+_)?(demand|traffic|rate|bw|throughput){_SUFFIX} {_RATE}"
)
_UNIT = r"(\w+_)?(capacity|bandwidth|speed|bw|rate|demand|traffic|value)_units? units? uom"
_NO_TARGET = r"(grand_)?totals? sum id index "  # The last choice is a column with no name.
_OptionalRate = tuple[float | None, Unit | None]


def read_links(text: str) -> Topology:
    sheet = _read_sheet(text, {"capacity": _CAPACITY})
    ends = _end_columns(sheet)
    capacity = _amount_column(sheet, ends, _CAPACITY, "capacities", sheet.find(_LENGTH))
    length = sheet.column(_LENGTH)
    if length is not None:
        assume(f"Column {sheet.title(length)} gives the lengths by which paths are chosen.")
    rates, lengths = _column_rates(sheet, capacity, text), sheet.numbers(length, _read_length)
    rows = zip(_names_and_ends(sheet, ends), rates, lengths, strict=True)
    links = [NetworkLink(*label, *rate, length=distance) for label, rate, distance in rows]
    _unify_spellings(links)
    return Topology(dict.fromkeys(node for link in links for node in link.ends), links)


def read_demands(text: str, nodes: Collection[str]) -> list[Demand]:
    """A row for each demand, or a matrix with a row for each source."""
    sheet = _read_sheet(text, {"amount": _AMOUNT})
    if (matrix := _read_matrix(sheet, nodes, _title_unit(sheet, text))) is not None:
        return matrix
    ends = _end_columns(sheet)
    column = _amount_column(sheet, ends, _AMOUNT, "demands", [])
    labels, rates = _names_and_ends(sheet, ends), _column_rates(sheet, column, text)
    demands = []
    for row, label, (amount, unit) in zip(sheet.rows, labels, rates, strict=True):
        if amount is None and column is not None:
            raise InputError(f"{sheet.place(row)} has no amount. Give one, or remove the row.")
        demands.append(Demand(*label, 1 if amount is None else amount, unit))
    return demands


def _read_sheet(text: str, vocabulary: Vocabulary) -> Sheet:
    """A row of units under the header becomes part of it."""
    sheet = read_sheet(text, {**_ENDS, **vocabulary})
    first, *rest = sheet.rows
    words = [cell.strip("()[]") for cell in first.cells]
    if sheet.header and rest and sum(map(is_blank, words[:3])) > 1 and any(map(read_unit, words)):
        header = [f"{name} ({unit})" for name, unit in zip(sheet.header, words, strict=True)]
        return replace(sheet, header=header, rows=rest)
    return sheet


def _read_matrix(sheet: Sheet, nodes: Collection[str], unit: Unit | None) -> list[Demand] | None:
    """None unless the sheet has a column of source nodes, and target nodes in its header."""
    known = {node.casefold() for node in nodes}
    header = sheet.header or sheet.rows[0].cells
    if sheet.header is None:  # Nodes that are numbers make a header look like a row.
        if header[0].casefold() in known or readings(header[0]) or not sheet.rows[1:]:
            return None
        sheet = replace(sheet, header=header, rows=sheet.rows[1:])
    names = [n if n.casefold() in known else split_heading(n)[0].strip(" ()[]") for n in header]
    others = [column for column, name in enumerate(names) if name.casefold() not in known]
    sources = [c for c in others if known.intersection(map(str.casefold, sheet.texts(c)))]
    if not sources or sheet.width - len(others) < 2:
        return None
    # A column of numbers under an unknown name is a misspelt node, which is reported later.
    skipped = {sources[0], *(c for c in others if not sheet.is_numeric(c))}
    skipped.update(set(others).intersection(sheet.find(_NO_TARGET)))
    columns = [column for column in range(sheet.width) if column not in skipped]
    rates = _rates(sheet, columns, split_heading(header[sources[0]])[1] or unit)
    pairs = [(source, names[column]) for column in columns for source in sheet.texts(sources[0])]
    cells = zip(pairs, rates, strict=True)
    return [Demand("", pair, amount, unit) for pair, (amount, unit) in cells if amount]


def _unify_spellings(links: Sequence[NetworkLink]) -> None:
    """A node is the same in any case, unless a link between the two shows otherwise."""
    counts = Counter(node for link in links for node in link.ends)
    usual = {node.casefold(): node for node, _ in reversed(counts.most_common())}
    if any(a != b and a.casefold() == b.casefold() for a, b in (link.ends for link in links)):
        return
    if odd := [node for node in counts if usual[node.casefold()] != node]:
        assume(f"Letter case does not make a new node of {quote_some(odd)}.")
    for link in links:
        link.ends = usual[link.ends[0].casefold()], usual[link.ends[1].casefold()]


def _end_columns(sheet: Sheet) -> tuple[int, int]:
    source, target = (sheet.column(pattern) for pattern in _ENDS.values())
    if source is None or target is None or source == target:
        others = set(sheet.find(f"{_NAME} {_CAPACITY} {_AMOUNT} {_UNIT} {_LENGTH}"))
        source, target = [c for c in range(sheet.width + 2) if c not in others][:2]
        if target >= sheet.width or (sheet.header is None and sheet.width > 3):
            raise InputError(
                f"cannot tell what the columns are, among {quote_some(sheet.rows[0].cells)}. "
                "Add a header such as source,target,capacity."
            )
        assume(f"Columns {sheet.title(source)} and {sheet.title(target)} are the two ends.")
    return source, target


def _amount_column(
    sheet: Sheet, ends: tuple[int, int], pattern: str, what: str, others: Collection[int]
) -> int | None:
    column = sheet.column(pattern)
    if column is None and sheet.width == 3 and 2 not in (*ends, *others, *sheet.find(_NAME)):
        column = 2
    if column is not None:
        assume(f"Column {sheet.title(column)} gives the {what}.")
    return column


def _title_unit(sheet: Sheet, text: str) -> Unit | None:
    """As in "Traffic in Mbps", on a line above the table."""
    above = "\n".join(text.split("\n", sheet.rows[0].line)[: sheet.rows[0].line - 1])
    found = re.findall(r"(?:\bin\s+|\bunits?\s*[:=]\s*|[(\[])([a-z][\w/]+)", above, re.IGNORECASE)
    units = [(word, unit) for word in dict.fromkeys(found) if (unit := split_heading(word)[1])]
    header = "".join(sheet.header or ())
    stated = {unit for word, unit in units[:TITLE_UNITS_MAX] if word not in header}
    return stated.pop() if len(stated) == 1 else None


def _column_rates(sheet: Sheet, column: int | None, text: str) -> list[_OptionalRate]:
    if column is None:
        return [(None, None)] * len(sheet.rows)
    return _rates(sheet, [column], _title_unit(sheet, text))


def _read_length(cell: str, mark: DecimalMark | None) -> float:
    number, unit = split_rate(cell)  # As in "2k".
    return read_amount(number, mark) * (unit.bits if unit else 1)


def _rates(sheet: Sheet, columns: Iterable[int], default: Unit | None) -> list[_OptionalRate]:
    """The rates, column by column. A cell's own unit beats its row's, and that its column's."""
    stated = {column: _heading_unit(sheet, column) or default for column in columns}
    rows = [SheetRow(line, list(cells)) for line, cells in sheet.rows]
    cell_units, row_units = [], _row_units(sheet)
    for column, column_unit in stated.items():
        for row, row_unit in zip(rows, row_units, strict=True):
            row.cells[column], own = split_rate(row.cells[column])
            cell_units.append(own or row_unit or column_unit)
    plain = replace(sheet, rows=rows)
    amounts = [amount for column in stated for amount in plain.numbers(column, read_amount)]
    rates = list(zip(amounts, cell_units, strict=True))
    bare = [row for row, (amount, unit) in zip(cycle(rows), rates) if amount and not unit]
    if bare and any(cell_units):
        raise InputError(f"{sheet.place(bare[0])} gives no unit, where others do. Add it.")
    return rates


def _heading_unit(sheet: Sheet, column: int) -> Unit | None:
    heading = sheet.header[column] if sheet.header else ""
    unit = split_heading(heading)[1]
    if not unit and (other := re.search(r"[(\[](\w+(/\w+|ps))[)\]]", heading)):
        warn_of_unit(other[1])
    return unit


def _row_units(sheet: Sheet) -> list[Unit | None]:
    column = sheet.column(_UNIT)
    if column is None or sheet.is_numeric(column):
        return [None] * len(sheet.rows)
    texts = sheet.texts(column)
    found = {text: read_unit(text) for text in texts if not is_blank(text)}
    if unknown := [text for text, unit in found.items() if unit is None]:
        if len(found) > 1:
            raise InputError(
                f"{sheet.place(sheet.rows[texts.index(unknown[0])])}: {quote(unknown[0])} is no "
                "unit of data rate. Use one such as Mbps or MB/s."
            )
        warn_of_unit(unknown[0])
    return [found.get(text) for text in texts]


def _names_and_ends(sheet: Sheet, ends: tuple[int, int]) -> Iterator[tuple[str, tuple[str, str]]]:
    column = sheet.column(_NAME)
    for row in sheet.rows:
        source, target = (row.cells[end] for end in ends)
        if not (source and target):
            raise InputError(
                f"{sheet.place(row)} lacks one of its two ends. Add it, or remove the row."
            )
        yield ("" if column is None else row.cells[column]), (source, target)
