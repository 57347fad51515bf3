"""Tables of links and of demands."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from fairmesh.errors import InputError, assume, quote_some
from fairmesh.importers.topology import RATE, Demand, Link, Topology, read_rate
from fairmesh.reading.numbers import is_blank
from fairmesh.reading.sheet_reader import read_sheet
from fairmesh.reading.sheets import Sheet

_ENDS = {
    "source": r"(source|src|from|origin|start|ingress)(_\w+)? (node|router|site)_?[a1] u a s",
    "target": r"(target|dst|dest|destination|to|end|egress)(_\w+)? (node|router|site)_?[b2] v b t",
}
_NAME = "name id (link|edge|demand)_?(name|id) link label"
_CAPACITY = r"(\w+_)?(capacity|bandwidth|speed)(_\w+)? (cap|bw|rate)(_\w+)? [kmgt]bps"
_LENGTH = r"(length|distance|cost|metric|weight|km)(_\w+)?"
_AMOUNT = (
    r"(demand|traffic|volume|value|amount|rate|bandwidth|flow|weight)(_(?!id|name)\w+)? [kmgt]bps"
)


def read_links(text: str) -> Topology:
    sheet = read_sheet(text, {**_ENDS, "capacity": _CAPACITY})
    ends = _ends(sheet)
    capacity = _amount_column(sheet, ends, _CAPACITY, "capacities", sheet.find(_LENGTH))
    length = sheet.column(_LENGTH)
    if length is not None:
        assume(f"Column {sheet.title(length)} gives the lengths by which paths are chosen.")
    columns = (_rates(sheet, capacity), sheet.numbers(length, read_rate))
    links = [
        Link(name, pair, limit, length=distance)
        for (name, pair), limit, distance in zip(_labels(sheet, ends), *columns, strict=True)
    ]
    _unify_spellings(links)
    return Topology(dict.fromkeys(node for link in links for node in link.ends), links)


def read_demands(text: str, nodes: Collection[str]) -> list[Demand]:
    """A row for each demand, or a matrix with a row for each source."""
    sheet = read_sheet(text, {**_ENDS, "amount": _AMOUNT})
    if sheet.header and sheet.width > 2 and set(sheet.header[1:]) <= set(nodes):
        return [
            Demand(None, (source, target), amount)
            for column, target in enumerate(sheet.header[1:], 1)
            for source, amount in zip(sheet.texts(0), _rates(sheet, column), strict=True)
            if amount
        ]
    ends = _ends(sheet)
    column = _amount_column(sheet, ends, _AMOUNT, "demands", [])
    demands = []
    for row, label, amount in zip(
        sheet.rows, _labels(sheet, ends), _rates(sheet, column), strict=True
    ):
        if amount is None and column is not None:
            raise InputError(f"{sheet.place(row)} has no amount. Give one, or remove the row.")
        demands.append(Demand(*label, 1 if amount is None else amount))
    return demands


def _unify_spellings(links: Sequence[Link]) -> None:
    """A node is the same in any case, unless a link between the two shows otherwise."""
    counts = Counter(node for link in links for node in link.ends)
    usual = {node.casefold(): node for node, _ in reversed(counts.most_common())}
    if any(a != b and a.casefold() == b.casefold() for a, b in (link.ends for link in links)):
        return
    if odd := [node for node in counts if usual[node.casefold()] != node]:
        assume(f"Letter case does not make a new node of {quote_some(odd)}.")
    for link in links:
        link.ends = usual[link.ends[0].casefold()], usual[link.ends[1].casefold()]


def _ends(sheet: Sheet) -> tuple[int, int]:
    source, target = (sheet.column(pattern) for pattern in _ENDS.values())
    if source is None or target is None or source == target:
        others = sheet.find(f"{_NAME} {_CAPACITY} {_AMOUNT}")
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


def _rates(sheet: Sheet, column: int | None) -> list[float | None]:
    if column is not None:
        filled = [row for row in sheet.rows if not is_blank(row.cells[column])]
        bare = [r for r in filled if not RATE.fullmatch(r.cells[column]) and r.cells[column] != "0"]
        if bare and any(RATE.fullmatch(row.cells[column]) for row in filled):
            raise InputError(f"{sheet.place(bare[0])} gives no unit, where others do. Add it.")
    return sheet.numbers(column, read_rate)


def _labels(sheet: Sheet, ends: tuple[int, int]) -> Iterator[tuple[str | None, tuple[str, str]]]:
    column = sheet.column(_NAME)
    for row in sheet.rows:
        source, target = (row.cells[end] for end in ends)
        if not (source and target):
            raise InputError(
                f"{sheet.place(row)} lacks one of its two ends. Add it, or remove the row."
            )
        yield (None if column is None else row.cells[column] or None), (source, target)
