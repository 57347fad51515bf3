"""Positions in JSON, turned into the table that they stand for."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from fairmesh.errors import InputError, assume, errors_in, quote_some, warn_left_out
from fairmesh.importers.positions.geojson import coordinate, is_geojson, lowered, read_geojson
from fairmesh.reading.documents import require_shallow
from fairmesh.reading.names import Namer
from fairmesh.reading.sheets import Sheet, SheetRow, width_max
from fairmesh.reading.syntax import parse_json

DEPTH_MAX = 24

Item = Mapping[str, Any] | list[Any]
Path = tuple[str, ...]

_NODE_LISTS = ("sensors", "nodes", "motes", "devices", "stations")
_POINT_LISTS = (*_NODE_LISTS, "points", "positions", "coordinates")
_NOT_SITES = ("relays", "gateways", "areas")
_OTHER_LISTS = ("links", "edges", "bbox", "bounds")
_PLACE = re.compile(r"^(x|lat|pos|loc|coord|geo|gps|easting)|_(x|lat)")


def read_json_points(text: str, latitude_first: bool) -> tuple[Sheet, list[str]]:
    """The table, and the site of each row. `latitude_first` is for GeoJSON in the wrong order."""
    items: list[Item] = []
    sites: list[str] = []
    namer = Namer()
    document = _parse(text)
    require_shallow(document, lambda value: _children(value).values(), DEPTH_MAX)
    for path, group in _groups(document, ()):
        is_map = group and is_geojson(group[0])
        items += read_geojson(group, latitude_first) if is_map else group
        sites += [namer("/".join(path))] * (len(items) - len(sites))
    if not items:
        raise InputError("it lists no positions. Give a list of [x, y], of objects, or GeoJSON.")
    if all(isinstance(item, list) for item in items):
        table = [[_cell(value) for value in _flat(item)] for item in items]
        if len({len(cells) for cells in table}) > 1:
            raise InputError("its lists differ in length. Give each the same coordinates.")
        named = len(items) > 1 and all(isinstance(word, str) for word in items[0])
        header = table.pop(0) if named and not all(isinstance(v, str) for v in items[1]) else None
    else:
        records = [_record(item) for item in items]
        header = _header(records)
        table = [[_cell(record.get(key)) for key in header] for record in records]
    return Sheet(
        header, [SheetRow(n, cells) for n, cells in enumerate(table, 1)], None, "item"
    ), sites


def _header(records: list[dict[str, Any]]) -> list[str]:
    """Every key, unless the table would then be nearly all gaps."""
    uses = Counter(key for record in records for key in record)
    kept = dict(uses.most_common(width_max(list(map(len, records)))))
    warn_left_out("keys that few items have", [key for key in uses if key not in kept])
    return [key for key in uses if key in kept]


def _parse(text: str) -> Any:
    """One document, or one on each line."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) < 2 or not all(line[0] + line[-1] in ("{}", "[]") for _, line in lines):
        return parse_json(text)
    documents = []
    for number, line in lines:
        with errors_in(f"item on line {number}"):
            documents.append(parse_json(line))
    return documents


def _groups(value: Any, path: Path) -> Iterator[tuple[Path, list[Item]]]:
    """Each list of points, with the names of the sites that it lies in."""
    if is_geojson(value):
        yield path, [value]
    elif isinstance(value, dict):
        yield from _groups_in_object(value, path)
    elif isinstance(value, list) and len(_children(value)) == len(value):
        points = []
        for number, item in enumerate(value, 1):
            if is_geojson(item) or not _holds_points(item):
                points.append(item)
            else:
                yield from _groups(item, (*path, _site_name(item) or f"site {number}"))
        yield path, points


def _groups_in_object(value: dict[str, Any], path: Path) -> Iterator[tuple[Path, list[Item]]]:
    inner = {key: v for key, v in _children(value).items() if key.lower() not in _OTHER_LISTS}
    tables = [key for key, v in inner.items() if isinstance(v, list) and _children(v)]
    sites = [key for key, v in inner.items() if _holds_points(v)]
    named = [k for name in _POINT_LISTS for k in tables + sites if k.strip().lower() == name]
    sites = [key for key in sites if key.lower() not in _NOT_SITES] or sites
    if any(isinstance(inner[key], dict) for key in sites):  # A site may have just one node.
        sites = list(dict.fromkeys(sites + [k for k, v in inner.items() if _is_lone_node(v)]))
    if len(sites) > 1 and not named:
        for key in sites:
            yield from _groups(inner[key], (*path, key))
    elif chosen := (named or sites or tables)[:1]:
        if not path:
            assume(f"The positions are those in {quote_some(chosen)}.")
        yield from _groups(inner[chosen[0]], path)
    elif columns := _columns(value):
        yield path, [dict(zip(columns, row, strict=True)) for row in _rows_of(columns)]
    elif len(value) == 1 and _children(wrapped := next(iter(value.values()))):
        yield from _groups(wrapped, path)
    else:
        yield path, [(lowered(v) or {"at": v}) | {"id": key} for key, v in _children(value).items()]


def _children(value: object) -> dict[str, Any]:
    """The lists and objects in a list or an object."""
    if not isinstance(value, list | dict):
        return {}
    pairs = enumerate(value) if isinstance(value, list) else value.items()
    return {str(key): child for key, child in pairs if isinstance(child, list | dict)}


def _is_point(value: object) -> bool:
    if isinstance(value, list):
        numbers = sum(not math.isnan(coordinate(part)) for part in _flat(value))
        return numbers > 1 and len(_children(value)) < min(2, len(value))
    places = [v for key, v in lowered(value).items() if _PLACE.search(key)]
    return not _columns(value) and any(
        _is_point(v) or not math.isnan(coordinate(v)) for v in places
    )


def _holds_points(value: object) -> bool:
    """Whether it is a site or a list of points, and not one point or something else."""
    if is_geojson(value):
        return "features" in lowered(value)
    if _is_point(value):  # A site may have a position of its own.
        return any(_holds_points(lowered(value).get(name)) for name in _NODE_LISTS)
    children = [v for key, v in _children(value).items() if key.lower() not in _OTHER_LISTS]
    points = [v for v in children if _is_point(v) or is_geojson(v) or "x" in _record(v)]
    is_list = bool(points) if isinstance(value, list) else 1 < len(points) == len(lowered(value))
    return is_list or bool(_columns(value)) or any(map(_holds_points, children))


def _is_lone_node(value: object) -> bool:
    return [_is_point(child) for child in lowered(value).values()] == [True]


def _site_name(site: Item) -> str:
    fields = lowered(site)
    names = [fields.get(key) for key in ("site", "name", "id")]
    return next(filter(None, map(_cell, [*names, *fields.values()])), "")


def _columns(value: object) -> dict[str, list[Any]]:
    """The lists of an object that has one for each column, or else nothing."""
    lists = {key: v for key, v in lowered(value).items() if v and isinstance(v, list)}
    return lists if lists.keys() & {"x", "lat", "latitude"} else {}


def _rows_of(columns: Mapping[str, list[Any]]) -> Iterator[tuple[Any, ...]]:
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("its lists differ in length. Give each a value for every node.")
    return zip(*columns.values(), strict=True)


def _record(item: Item) -> dict[str, Any]:
    """An object's own values, and those of the objects and pairs in it."""
    own, nested = {}, []
    for key, value in lowered(item).items():
        if isinstance(value, dict):
            nested.append(lowered(value))
        elif isinstance(value, list) and len(value) in (2, 3) and not _children(value):
            axes = ("lat", "lon") if key.startswith("lat") else ("x", "y", "z")
            nested.append(dict(zip(axes, value, strict=False)))
        else:
            own[key] = value
    return {key: value for part in (*reversed(nested), own) for key, value in part.items()}


def _flat(item: Item) -> list[Any]:
    return [inner for value in item for inner in (value if isinstance(value, list) else [value])]


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # An id is the same whichever way it was written.
    return str(value).strip() if isinstance(value, str | int | float) else ""
