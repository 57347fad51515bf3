"""Positions in JSON or GeoJSON, turned into the table that they stand for."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fairmesh.errors import InputError, assume, blaming
from fairmesh.reading.documents import as_float
from fairmesh.reading.sheets import Row, Sheet
from fairmesh.reading.syntax import parse_json

Item = Mapping[str, Any] | list[Any]


def read_json_points(text: str) -> Sheet:
    items = _items(_parse(text))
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
        header = list({key: None for record in records for key in record})
        table = [[_cell(record.get(key)) for key in header] for record in records]
    return Sheet(header, [Row(n, cells) for n, cells in enumerate(table, 1)], None, "item")


def _parse(text: str) -> Any:
    """One document, or one on each line."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) < 2 or not all(line[0] + line[-1] in ("{}", "[]") for _, line in lines):
        return parse_json(text)
    documents = []
    for number, line in lines:
        with blaming(f"item on line {number}"):
            documents.append(parse_json(line))
    return documents


def _items(document: Any) -> list[Item]:
    if isinstance(document, dict):
        fields = _lowered(document)
        if "coordinates" in fields or "geometry" in fields:
            return _features([document], None)
        if isinstance(fields.get("features"), list):
            return _features(fields["features"], fields.get("crs"))
        lists = {k: v for k, v in fields.items() if v and isinstance(v, list)}
        nested = [key for key, value in lists.items() if isinstance(value[0], list | dict)]
        if nested:
            key = next((k for k in nested if k in ("sensors", "nodes")), nested[0])
            assume(f"The positions are the list {json.dumps(key[:80])}.")
            return _items(lists[key])
        if lists.keys() & {"x", "lat", "latitude"}:  # One list for each column.
            return [dict(zip(lists, row, strict=True)) for row in _rows_of(lists)]
        inner = next(iter(document.values())) if len(document) == 1 else None
        if any(isinstance(value, list | dict) for value in _lowered(inner).values()):
            return _items(inner)
        return [{"id": k, "at": v} for k, v in document.items() if isinstance(v, list | dict)]
    if not isinstance(document, list) or not all(isinstance(i, list | dict) for i in document):
        return []
    if document and isinstance(document[0], dict) and "geometry" in _lowered(document[0]):
        return _features(document, None)
    return document


def _rows_of(columns: Mapping[str, list[Any]]) -> Iterator[tuple[Any, ...]]:
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("its lists differ in length. Give each a value for every node.")
    return zip(*columns.values(), strict=True)


def _features(features: list[Any], crs: object) -> list[Item]:
    system = json.dumps(crs)
    planar = crs is not None and not any(
        code in system for code in ("CRS84", "4326", "4269", "4258")
    )
    items: list[tuple[dict[str, Any], list[float]]] = []
    for feature in features:
        fields = _lowered(feature)
        facts = {"id": fields.get("id"), **_lowered(fields.get("properties"))}
        points = _points(_lowered(fields.get("geometry", feature)))
        items += [(facts, point) for point in points or [[]]]
    # Many tools write projected coordinates and do not say so.
    planar |= any(abs(point[0]) > 360 or abs(point[1]) > 360 for _, point in items if point)
    axes = ("x", "y", "z") if planar else ("longitude", "latitude")
    rivals = ("x", "y", "z", "lat", "lon", "lng", "long", "latitude", "longitude")
    return [
        dict.fromkeys(axes[:2])
        | {
            key: value
            for key, value in facts.items()
            if not any(w in rivals for w in key.split("_"))
        }
        | dict(zip(axes, point, strict=False))
        for facts, point in items
    ]


def _points(geometry: Mapping[str, Any]) -> list[list[float]]:
    """Each point of a geometry, or the middle of a line or a polygon."""
    layer = [geometry.get("coordinates")]
    while any(isinstance(part, list) and part and isinstance(part[0], list) for part in layer):
        layer = [inner for part in layer if isinstance(part, list) for inner in part]
    points = [list(map(_coordinate, p[:3])) for p in layer if isinstance(p, list) and len(p) > 1]
    if not points or str(geometry.get("type")).lower().endswith("point"):
        return points
    corners = np.array([point[:2] for point in points])
    return [((corners.min(axis=0) + corners.max(axis=0)) / 2).tolist()]


def _coordinate(value: object) -> float:
    try:
        return float(value) if isinstance(value, str) else as_float(value)
    except ValueError:
        return np.nan


def _lowered(value: object) -> dict[str, Any]:
    return {k.strip().lower(): v for k, v in value.items()} if isinstance(value, dict) else {}


def _record(item: Item) -> dict[str, Any]:
    """An object's own values, and those of the objects and pairs in it."""
    record: dict[str, Any] = {}
    for key, value in _lowered(item).items():
        if isinstance(value, dict):
            record = _lowered(value) | record
        elif isinstance(value, list) and len(value) in (2, 3):
            axes = ("lat", "lon") if key.startswith("lat") else ("x", "y", "z")
            record = dict(zip(axes, value, strict=False)) | record
        else:
            record[key] = value
    return record


def _flat(item: Item) -> list[Any]:
    return [inner for value in item for inner in (value if isinstance(value, list) else [value])]


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # An id is the same whichever way it was written.
    return str(value).strip() if isinstance(value, str | int | float) else ""
