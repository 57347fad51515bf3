"""GeoJSON (RFC 7946, and the older `crs`) as one record for each position."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fairmesh.errors import InputError, assume, quote
from fairmesh.importers.positions import sphere
from fairmesh.reading.documents import as_float
from fairmesh_protocol.arrays import Floats

COPIES_MAX = 100  # Each point gets all properties, so a feature may not have more of both.

_TYPES = re.compile(r"(?i)\s*((multi)?(point|linestring|polygon)|feature|\w+collection)\s*")
_DEGREES = re.compile(r"CRS:?(84|83|27)|(?<!\d)4[0-9]{3}(?!\d)")  # EPSG's geographic range.
_NAMES = ("id", "name")
_AXES = {"x", "y", "z", "lat", "lon", "lng", "long", "latitude", "longitude"}


def is_geojson(value: object) -> bool:
    fields = lowered(value)
    if isinstance(fields.get("features"), list) and "type" not in fields:
        return all(map(is_geojson, fields["features"]))
    has_content = fields.keys() & {"coordinates", "geometries", "features", "properties"}
    return "geometry" in fields or bool(has_content and _TYPES.fullmatch(str(fields.get("type"))))


def read_geojson(objects: list[Any], latitude_first: bool) -> list[dict[str, Any]]:
    features = [feature for value in objects for feature in _features(value)]
    geometries = [_positions(lowered(feature.get("geometry", feature))) for feature in features]
    # Many tools write projected coordinates and do not say so.
    planar = any(abs(value) > 360 for parts in geometries for p, _ in parts for value in p[:2])
    for system in {json.dumps(lowered(value).get("crs")) for value in objects} - {"null"}:
        if planar or not _DEGREES.search(system):
            planar, name = True, re.findall(r'"([^"\d]*+\d[^"]*+)"', system) or [system]
            assume(f"The crs {quote(name[0])} is taken as a flat map, in units of its own.")
    swap = slice(1, None, -1) if latitude_first and not planar else slice(None)
    axes = ("x", "y", "z") if planar else ("longitude", "latitude")
    records = []
    for feature, parts in zip(features, geometries, strict=True):
        facts = {key: feature.get(key) for key in _NAMES} | lowered(feature.get("properties"))
        facts = {key: value for key, value in facts.items() if _AXES.isdisjoint(key.split("_"))}
        points = [point[swap] for point, is_corner in parts if not is_corner]
        if corners := [point[:2][swap] for point, is_corner in parts if is_corner]:
            at = np.array(corners)
            points.append((_box_middle(at) if planar else sphere.middle(at, _box_middle)).tolist())
        if min(len(facts), len(points)) > COPIES_MAX:
            raise InputError(
                f"a feature has {len(points):,} points, and {len(facts):,} properties for each. "
                "Remove the properties that are not used."
            )
        for number, point in enumerate(points or [[]], 1):
            names = {
                key: f"{facts[key]}~{number}"
                for key in _NAMES
                if number > 1 and facts.get(key) is not None
            }
            place = dict(zip(axes, point, strict=False))
            records.append(dict.fromkeys(axes[:2]) | facts | names | place)
    return records


def _features(value: object) -> Iterator[dict[str, Any]]:
    """A geometry outside any feature counts as one."""
    fields = lowered(value)
    members = fields.get("features", fields.get("geometries"))
    if isinstance(members, list):
        for member in members:
            yield from _features(member)
    else:
        yield fields


def _positions(geometry: dict[str, Any]) -> list[tuple[list[float], bool]]:
    """Each position in a geometry, and whether it is a corner of a line or a polygon."""
    if isinstance(members := geometry.get("geometries"), list):
        return [position for member in members for position in _positions(lowered(member))]
    layer = [geometry.get("coordinates")]
    while any(isinstance(part, list) and part and isinstance(part[0], list) for part in layer):
        layer = [inner for part in layer if isinstance(part, list) for inner in part]
    is_corner = "point" not in str(geometry.get("type")).lower()
    positions = [part for part in layer if isinstance(part, list) and len(part) > 1]
    return [(list(map(coordinate, position[:3])), is_corner) for position in positions]


def _box_middle(corners: Floats) -> Floats:
    return np.asarray((corners.min(axis=0) + corners.max(axis=0)) / 2)


def coordinate(value: object) -> float:
    """NaN for what is not a finite number."""
    try:
        number = float(value) if isinstance(value, str) else as_float(value)
    except ValueError:
        return np.nan
    return number if np.isfinite(number) else np.nan


def lowered(value: object) -> dict[str, Any]:
    return {k.strip().lower(): v for k, v in value.items()} if isinstance(value, dict) else {}
