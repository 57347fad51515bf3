"""The fast path for reading an instance, for JSON that is just as fairmesh would write it.

Any other file gets None and goes to the slow reader, which accepts more and explains its errors.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import chain, pairwise, repeat
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct, field

from fairmesh.problem.parsed_rows import AgentNumbers, ParsedRows
from fairmesh.problem.table import PARTIES, RESOURCES, RowKind

Positions = dict[str, tuple[float, ...]]

BYTES_AT_ONCE = 2**16  # Of rows. Their objects then stay in the cache, and take little memory.


class _Resource(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="capacity", default=math.nan)


class _Party(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="demand", default=math.nan)
    limit: Annotated[float, Meta(ge=0)] = math.inf


class _Document(Struct, forbid_unknown_fields=True):
    version: Literal[1, 2]
    resources: dict[str, Raw]
    parties: dict[str, Raw]
    positions: Positions | msgspec.UnsetType = msgspec.UNSET


def read_fast_json(text: str) -> tuple[ParsedRows, ParsedRows, Positions] | None:
    numbers = AgentNumbers()
    try:
        document = msgspec.json.decode(text, type=_Document)
        positions = {} if document.positions is msgspec.UNSET else document.positions
        # Look-ups are far quicker if names lie in memory in order, and resources scatter them.
        numbers.of(positions)
        gains, gain_keys = _flatten(PARTIES, document.parties, numbers)
        uses, use_keys = _flatten(RESOURCES, document.resources, numbers)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    keys = 3 + (document.positions is not msgspec.UNSET) + use_keys + gain_keys + len(positions)
    # The decoder silently drops a repeated key. Each key has a colon, so counting those finds it.
    colons = keys + sum("".join(names).count(":") for names in (uses.names, gains.names, positions))
    if ":" in "".join(numbers):
        each = np.array([name.count(":") for name in numbers])
        colons += each[uses.agents].sum() + each[gains.agents].sum()
    if colons != text.count(":") or ("\\" in text and ("\\u003a" in text or "\\u003A" in text)):
        return None
    nameless = "" in document.resources or "" in document.parties or "" in numbers
    return None if nameless or not all(positions.values()) else (uses, gains, positions)


def _flatten(
    kind: RowKind, by_name: Mapping[str, Raw], numbers: AgentNumbers
) -> tuple[ParsedRows, int]:
    """The rows, and how many keys their JSON should hold."""
    names = sorted(by_name)
    shape: Any = list[_Party] if kind is PARTIES else list[_Resource]
    decode = msgspec.json.Decoder(shape).decode
    batches = []
    for batch in _batches(list(map(by_name.__getitem__, names))):
        rows: list[_Resource | _Party] = decode(batch)
        members = list(map(attrgetter("agents"), rows))
        stated = map(attrgetter("limit"), rows) if kind is PARTIES else repeat(np.inf, len(rows))
        batches.append(
            (
                np.fromiter(map(attrgetter("scale"), rows), np.float64),
                np.fromiter(stated, np.float64),
                np.fromiter(map(len, members), np.int64),
                numbers.of(chain.from_iterable(members)),
                np.fromiter(chain.from_iterable(map(dict.values, members)), np.float64),
            )
        )
    scales, limits, sizes, agents, coefficients = map(np.concatenate, zip(*batches, strict=True))
    stated_numbers = int(np.isfinite(scales).sum() + np.isfinite(limits).sum())
    scales[np.isnan(scales)] = 1
    row_of = np.arange(len(names)).repeat(sizes)
    parsed = ParsedRows(kind, names, scales, row_of, agents, coefficients, limits, numbers)
    return parsed, 2 * len(names) + len(agents) + stated_numbers


def _batches(rows: list[Raw]) -> Iterator[bytes]:
    """One JSON list or more, which hold the rows between them."""
    batch_of = np.fromiter(map(len, rows), np.int64).cumsum() // BYTES_AT_ONCE
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(batch_of)) + 1), len(rows)]):
        yield b"[%b]" % b",".join(rows[start:end])
