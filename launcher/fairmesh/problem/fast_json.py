"""The fast path for reading an instance, for JSON that is just as fairmesh would write it.

Any other file gets None and goes to the slow reader, which accepts more and explains its errors.
"""

import math
from collections.abc import Mapping
from itertools import chain
from operator import attrgetter
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from fairmesh.problem.parsed_rows import ParsedRows
from fairmesh.problem.table import PARTIES, RESOURCES, RowKind

Positions = dict[str, tuple[float, ...]]


class _Resource(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="capacity", default=math.nan)


class _Party(Struct, forbid_unknown_fields=True, gc=False):
    agents: dict[str, float]
    scale: float = field(name="demand", default=math.nan)
    limit: Annotated[float, Meta(ge=0)] = math.inf


class _Document(Struct, forbid_unknown_fields=True):
    version: Literal[1, 2]
    resources: dict[str, _Resource]
    parties: dict[str, _Party]
    positions: Positions | msgspec.UnsetType = msgspec.UNSET


def read_fast_json(text: str) -> tuple[ParsedRows, ParsedRows, Positions] | None:
    try:
        document = msgspec.json.decode(text, type=_Document)
    except (msgspec.DecodeError, ValueError):
        return None
    uses, use_colons = _flatten(RESOURCES, document.resources)
    document.resources = {}  # A million rows take as much memory as all the rest of a run.
    gains, gain_colons = _flatten(PARTIES, document.parties)
    positions = {} if document.positions is msgspec.UNSET else document.positions
    keys = 3 + (document.positions is not msgspec.UNSET)
    # The decoder silently drops a repeated key. Each key has a colon, so counting those finds it.
    colons = keys + use_colons + gain_colons + _colons(list(positions))
    if colons != text.count(":") or "\\u003a" in text or "\\u003A" in text:
        return None
    names = (uses.names, uses.agents, gains.names, gains.agents, positions, positions.values())
    return (uses, gains, positions) if all(map(all, names)) else None


def _flatten(kind: RowKind, by_name: Mapping[str, _Resource | _Party]) -> tuple[ParsedRows, int]:
    """The rows, and how many colons their JSON should hold."""
    names = sorted(by_name)
    rows = list(map(by_name.__getitem__, names))
    members = list(map(attrgetter("agents"), rows))
    agents = list(chain.from_iterable(members))
    scales = np.fromiter(map(attrgetter("scale"), rows), np.float64, len(rows))
    limits = np.full(len(rows), np.inf)
    if kind is PARTIES:
        limits = np.fromiter(map(attrgetter("limit"), rows), np.float64, len(rows))
    parsed = ParsedRows(
        kind,
        names,
        np.where(np.isnan(scales), 1.0, scales),
        np.arange(len(rows)).repeat(np.fromiter(map(len, members), np.int64, len(rows))),
        agents,
        np.fromiter(chain.from_iterable(map(dict.values, members)), np.float64, len(agents)),
        limits,
    )
    stated_numbers = int(np.isfinite(scales).sum() + np.isfinite(limits).sum())
    return parsed, _colons(names) + _colons(agents) + len(rows) + stated_numbers


def _colons(keys: list[str]) -> int:
    return len(keys) + "".join(keys).count(":")
