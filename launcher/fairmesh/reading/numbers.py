"""Numbers with a decimal point or a decimal comma, and with or without thousands separators."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from fairmesh.errors import InputError, quote

DecimalMark = Literal[".", ","]

_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_DIGIT = re.compile(r"\d")
_GROUP_SEPARATORS = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_ACCOUNTING_MINUS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_FORM = r"[-+]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)([eE][-+]?\d+)?"
_FORMS: dict[DecimalMark, re.Pattern[str]] = {
    ".": re.compile(_FORM.replace("MARK", r"\.").replace("GROUP", ",")),
    ",": re.compile(_FORM.replace("MARK", ",").replace("GROUP", r"\.")),
}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def readings(cell: str) -> dict[DecimalMark, float]:
    """The cell's value under each decimal mark that fits it. Empty if it is not a number."""
    if not _DIGIT.search(cell):
        return {}
    text = _GROUP_SEPARATORS.sub("", cell).replace("−", "-").replace("–", "-")
    if negative := _ACCOUNTING_MINUS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


def decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark | None:
    """The mark by which to read an ambiguous cell such as 1,250, if the other cells show it."""
    certain: set[DecimalMark] = set()
    ambiguous: set[str] = set()
    has_integers = False
    for cell in cells:
        found = readings(cell)
        if len(found) == 1:
            certain.update(found)
        elif len(set(found.values())) == 2:
            ambiguous.add("." if "." in cell else ",")
        has_integers |= cell.isdecimal()
    if certain:
        return certain.pop() if len(certain) == 1 else None
    if ambiguous == {","}:  # Spreadsheets use semicolons where the comma is the decimal mark.
        return "," if delimiter == ";" else None
    return None if len(ambiguous) > 1 or (delimiter == ";" and has_integers) else "."


def read_number(cell: str, mark: DecimalMark | None = ".") -> float:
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
