"""The fast path for reading an instance, for JSON that is just as fairmesh would write it.

Any other file gets None and goes to the slow reader, which accepts more and explains its errors.
"""

import math
import operator
import re
from collections.abc import Iterator
from itertools import chain, repeat
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct, field

from fairmesh.problem.network_map import NO_MAP, NetworkMap
from fairmesh.problem.parsed_rows import AgentNumbers, ParsedRows
from fairmesh.problem.table import PARTIES, RESOURCES, RowKind
from fairmesh.reading.syntax import parse_json
from fairmesh_protocol.arrays import Ints

Positions = dict[str, tuple[float, ...]]

BYTES_AT_ONCE = 2**16  # What is decoded from so few stays in the cache, and takes little memory.
# These end in the comma between two members. After a false match, decoding fails.
_AFTER_ROW = re.compile(rb'\}\s*\}\s*,(?=\s*")')
_AFTER_POSITION = re.compile(rb'\]\s*,(?=\s*")')


class _Resource(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="capacity", default=math.nan)


class _Party(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="demand", default=math.nan)
    limit: Annotated[float, Meta(ge=0)] = math.inf


class _Document(Struct, forbid_unknown_fields=True):
    version: Literal[1, 2]
    resources: Raw
    parties: Raw
    positions: Raw = Raw()
    topology: Raw = Raw()


class FastDocument(NamedTuple):
    uses: ParsedRows
    gains: ParsedRows
    placed: Ints  # The numbers of the agents that have a position.
    positions: bytes  # As valid JSON, since a run has no use for them.
    network_map: NetworkMap


def read_fast_json(text: str) -> FastDocument | None:
    numbers = AgentNumbers()
    try:
        document = msgspec.json.decode(text, type=_Document)
        positions = bytes(document.positions) or b"{}"
        # Look-ups are far quicker if names lie in memory in order, and resources scatter them.
        placed = _read_placed(positions, numbers)
        gains, gain_keys = _read_rows(PARTIES, document.parties, numbers)
        uses, use_keys = _read_rows(RESOURCES, document.resources, numbers)
        topology = bytes(document.topology).decode()
        network_map = NetworkMap.from_dict(parse_json(topology)) if topology else NO_MAP
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    # The decoder silently drops a repeated key. Each key has a colon, so counting those finds it.
    colons = 3 + bool(len(document.positions)) + use_keys + gain_keys + len(placed)
    colons += bool(topology) + topology.count(":")
    colons += "".join(uses.names).count(":") + "".join(gains.names).count(":")
    if ":" in "".join(numbers):
        each = np.array([name.count(":") for name in numbers])
        colons += sum(each[agents].sum() for agents in (uses.agents, gains.agents, placed))
    if colons != text.count(":") or ("\\" in text and ("\\u003a" in text or "\\u003A" in text)):
        return None
    nameless = "" in numbers or "" in uses.names[:1] + gains.names[:1]
    return None if nameless else FastDocument(uses, gains, placed, positions, network_map)


def _read_placed(section: bytes, numbers: AgentNumbers) -> Ints:
    shape = dict[str, Annotated[tuple[float, ...], Meta(min_length=1)]]
    placed = np.concatenate(list(map(numbers.of, _batches(section, _AFTER_POSITION, shape))))
    if len(numbers) < len(placed):
        raise ValueError("an agent has two positions")
    return placed


def _read_rows(kind: RowKind, section: Raw, numbers: AgentNumbers) -> tuple[ParsedRows, int]:
    """The rows, and how many keys their JSON should hold."""
    shape = dict[str, _Party] if kind is PARTIES else dict[str, _Resource]
    names: list[str] = []
    columns = []
    for batch in _batches(section, _AFTER_ROW, shape):
        names += batch
        rows = batch.values()
        members = list(map(attrgetter("agents"), rows))
        stated = map(attrgetter("limit"), rows) if kind is PARTIES else repeat(np.inf, len(rows))
        columns.append(
            (
                np.fromiter(map(attrgetter("scale"), rows), np.float64),
                np.fromiter(stated, np.float64),
                np.fromiter(map(len, members), np.int64),
                numbers.of(chain.from_iterable(members)),
                np.fromiter(chain.from_iterable(map(dict.values, members)), np.float64),
            )
        )
    scales, limits, sizes, agents, coefficients = map(np.concatenate, zip(*columns, strict=True))
    keys = 2 * len(names) + len(agents) + int(np.isfinite(scales).sum() + np.isfinite(limits).sum())
    scales[np.isnan(scales)] = 1
    ranks = np.arange(len(names))
    if not all(map(operator.lt, names, names[1:])):
        if len(set(names)) < len(names):
            raise ValueError("two rows have one name")
        order = np.array(sorted(range(len(names)), key=names.__getitem__))
        names, scales, limits, ranks = sorted(names), scales[order], limits[order], order.argsort()
    row_of = ranks.repeat(sizes)
    return ParsedRows(kind, names, scales, row_of, agents, coefficients, limits, numbers), keys


def _batches(section: bytes | Raw, between: re.Pattern[bytes], shape: Any) -> Iterator[Any]:
    """A JSON object, as one smaller object or more."""
    decode, view = msgspec.json.Decoder(shape).decode, memoryview(section)
    start, opening = 0, b""
    while found := between.search(view, start + BYTES_AT_ONCE):
        yield decode(b"".join([opening, view[start : found.end() - 1], b"}"]))
        start, opening = found.end(), b"{"
    yield decode(opening + view[start:])
