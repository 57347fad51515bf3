"""Numbers as people write them, with a point or a comma, and with or without groups of three."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from fairmesh.errors import InputError, quote

Mark = Literal[".", ","]

_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_SPACERS = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_ACCOUNTANTS_MINUS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_FORM = r"[-+]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)([eE][-+]?\d+)?"
_FORMS: dict[Mark, re.Pattern[str]] = {
    ".": re.compile(_FORM.replace("MARK", r"\.").replace("GROUP", ",")),
    ",": re.compile(_FORM.replace("MARK", ",").replace("GROUP", r"\.")),
}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def readings(cell: str) -> dict[Mark, float]:
    """What the cell means under each decimal mark with which it means anything."""
    text = _SPACERS.sub("", cell).replace("−", "-").replace("–", "-")
    if accounted := _ACCOUNTANTS_MINUS.fullmatch(text):
        text = f"-{accounted[1] or accounted[2]}"
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


def decimal_mark(cells: Iterable[str], delimiter: str) -> Mark | None:
    """The mark that settles a cell such as 1,250, if anything in the table does."""
    shown: set[Mark] = set()
    doubtful: set[str] = set()
    whole = False
    for cell in cells:
        found = readings(cell)
        if len(found) == 1:
            shown.update(found)
        elif len(set(found.values())) == 2:
            doubtful.add("." if "." in cell else ",")
        whole |= cell.isdecimal()
    if shown:
        return shown.pop() if len(shown) == 1 else None
    if doubtful == {","}:  # Spreadsheets use semicolons where the comma is the decimal mark.
        return "," if delimiter == ";" else None
    return None if len(doubtful) > 1 or (delimiter == ";" and whole) else "."


def read_number(cell: str, mark: Mark | None) -> float:
    found = readings(cell)
    if not found or not all(map(math.isfinite, found.values())):
        raise InputError(f"{quote(cell)} is not a finite number. Correct it.")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if mark is None:
        small, large = sorted(found.values())
        raise InputError(
            f"{quote(cell)} could be {small:g} or {large:g}. "
            f"Write it as {small:.4f} or as {large:.0f}."
        )
    return found[mark]
