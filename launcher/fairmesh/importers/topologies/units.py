"""Rates with units, such as 10 Gbps or 100 MiB/s, in a value or in the name of a column."""

import re
import warnings
from functools import lru_cache
from typing import NamedTuple

from fairmesh.errors import InputError, quote
from fairmesh.reading.numbers import DecimalMark, read_number

_PREFIX = r"(?P<prefix>[kmgtp]i?|kilo|mega|giga?|tera|peta|kibi|mebi|gibi|tebi|pebi)"
_BASE = r"(?P<base>bits?|bytes?|octets?|b?e|b|o)"
_TIME = r"(?P<time>s(?:ec(?:ond)?s?)?|min(?:ute)?|h(?:our|r)?|day)"
_PER = r"(?:\s*/\s*|[\s_-]*(?:per|p)[\s_-]*|[\s_·]*(?=s))"
_UNIT = rf"(?:{_PREFIX}[\s_-]?)?{_BASE}?(?:{_PER}{_TIME}(?:\^?-1|⁻¹)?)?"
_WORD_START = r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z]))|(?=[kmgt]bps))"
_FACTOR = r"(?:(?<=[(\[])[x×]?\s*(?:10\^(?P<power>\d\d?)|(?P<factor>[1-9]\d{0,11}))\s*)?"
# "GB per month" is no rate that we know, but "Gbps per direction" is.
_WORD_END = r"(?![^\W_])(?(time)|(?!\s*/|[\s_]+per(?![a-z])))"
_UNIT_ALONE = re.compile(_UNIT, re.IGNORECASE)
_IN_HEADING = re.compile(f"{_WORD_START}{_FACTOR}(?P<unit>{_UNIT}){_WORD_END}", re.IGNORECASE)
_LONG_GAP = re.compile(r"[\s_·-]{9,}")  # _IN_HEADING would cross it from each place in it.
_SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}


class Unit(NamedTuple):
    name: str
    bits: float  # How many bit/s one of it is.
    in_heading: bool = False  # Stated for a column or an attribute, and not after one number.


BITS = Unit("bit/s", 1.0)
Rate = tuple[float, Unit | None]


@lru_cache(maxsize=1024)
def read_unit(text: str, in_heading: bool = True) -> Unit | None:
    """None if the text is not a unit of data rate."""
    found = _UNIT_ALONE.fullmatch(text)
    if not found or (in_heading and text in ("m", "g", "t")):  # Metres, grams and tonnes.
        return None
    prefix, base = (found["prefix"] or "").lower(), found["base"] or ""
    if not prefix and base.lower() in ("", "e", "be"):
        return None
    power = "kmgtp".index(prefix[0]) + 1 if prefix else 0
    is_binary = prefix[1:] == "i" or prefix.endswith("bi")
    # In "MBPS" the capital B tells nothing, and network people mean bits.
    is_bytes = base.lower().startswith(("by", "o")) or (base == "B" and "BPS" not in text)
    bits = (1024 if is_binary else 1000) ** power * (8 if is_bytes else 1)
    return Unit(text.strip(), bits / _SECONDS[(found["time"] or "s").casefold()[0]], in_heading)


def split_heading(heading: str) -> tuple[str, Unit | None]:
    """Each of "bw (Gbps)", "bw_gbps" and "bwGbps" gives what is left of the name, and the unit."""
    short = _LONG_GAP.sub(lambda gap: gap[0][:4] + gap[0][-4:], heading)
    for found in _IN_HEADING.finditer(short):
        start, end = found.span()
        base = (found["base"] or "").lower()
        # Outside brackets, a word as in "capacity_b" or "demand_to" is part of the name.
        is_clear = (base and found["time"]) or len(base) > 2 or (found["prefix"] and "b" in base)
        is_bracketed = short.endswith(("(", "["), 0, start) and short.startswith((")", "]"), end)
        if (is_clear or is_bracketed) and (unit := read_unit(found["unit"])):
            factor = int(found["factor"] or 10 ** int(found["power"] or 0))
            return f"{short[:start]} {short[end:]}", Unit(
                found[0].strip(), factor * unit.bits, True
            )
    return heading, None


def split_rate(text: str) -> tuple[str, Unit | None]:
    """The number as it is written, and the unit that follows it."""
    found = re.fullmatch(r"(.*?[\d.])\s*([^\W\d].{0,30})", text)
    unit = found and read_unit(found[2], in_heading=False)
    return (found[1], unit) if found and unit else (text, None)


def read_rate(text: str, unit: Unit | None = None) -> Rate:
    """`unit` applies unless the text has its own."""
    number, own = split_rate(text)
    return read_amount(number), own or unit


def read_amount(text: str, mark: DecimalMark | None = ".") -> float:
    amount = read_number(text, mark)
    if amount < 0:
        raise InputError(f"{amount:g} is below 0. Correct it.")
    return amount


def warn_of_unit(text: str) -> None:
    message = f"{quote(text)} is no unit of data rate, such as Mbps, so it is ignored."
    warnings.warn(message, stacklevel=1)
