"""Keeping names apart where a file repeats them, and noticing those that only look the same."""

import unicodedata
import warnings
from collections.abc import Iterable
from typing import Literal

from fairmesh.errors import NAMES_SHOWN, quote

LETTERS_AT_ONCE = 256


class Namer:
    """Makes names unique: the second "a" that it is called with becomes "a~2"."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._uses = dict.fromkeys(taken, 1)

    def __call__(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}~{self._uses[wanted]}"
        self._uses[name] = 1
        return name


def normalize(form: Literal["NFC", "NFKC"], text: str) -> str:
    """A piece at a time, since Python takes quadratic time to sort a run of accents."""
    if len(text) <= LETTERS_AT_ONCE:
        return unicodedata.normalize(form, text)
    starts = range(0, len(text), LETTERS_AT_ONCE)
    return "".join(normalize(form, text[start : start + LETTERS_AT_ONCE]) for start in starts)


def skeleton(name: str) -> str:
    """The name without case, width, invisible characters, extra spaces or a final full stop."""
    plain = normalize("NFKC", name).casefold()
    visible = "".join(letter for letter in plain if unicodedata.category(letter) != "Cf")
    return " ".join(visible.split()).rstrip(".。 ")


def warn_of_lookalikes(what: str, names: Iterable[str]) -> None:
    first: dict[str, str] = {}
    pairs = [
        f"{quote(twin)} and {quote(name)}"
        for name in names
        if (twin := first.setdefault(skeleton(name), name)).casefold() != name.casefold()
    ]
    if pairs:
        more = f"; {len(pairs) - NAMES_SHOWN:,} more pairs" if pairs[NAMES_SHOWN:] else ""
        warnings.warn(
            f"some {what} look alike, and count as two: {'; '.join(pairs[:NAMES_SHOWN])}{more}. "
            "If they are one, spell them the same.",
            stacklevel=2,
        )
