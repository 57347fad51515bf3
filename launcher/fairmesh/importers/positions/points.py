"""Named points from a table, whichever of its columns hold them."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, zip_longest

import numpy as np

from fairmesh.errors import InputError, assume, errors_in, quote, quote_some, warn_left_out
from fairmesh.files import PathLike
from fairmesh.importers.positions import sphere
from fairmesh.importers.positions.json_points import read_json_points
from fairmesh.reading.names import Namer
from fairmesh.reading.numbers import DecimalMark, is_blank, read_number, readings
from fairmesh.reading.sheet_reader import read_sheet
from fairmesh.reading.sheets import Sheet, snake_case
from fairmesh.reading.syntax import is_json
from fairmesh.reading.text import read_text
from fairmesh_protocol.arrays import Floats, Mask

COORDINATES = ("planar", "latlon", "lonlat")


def _word(words: str) -> str:
    """The word alone, or else as one word of a longer name."""
    return rf"({words}) (\w+_)?({words})(_\w+)?"


_ROLES = {
    "latitude": _word("lat|latitude|lattitude"),
    "longitude": _word("lon|lng|long|longitude|longtitude"),
    "x": _word("x|easting") + " (pos|loc|coord)x x(pos|loc|coord)",
    "y": _word("y|northing") + " (pos|loc|coord)y y(pos|loc|coord)",
    "z": _word("z") + " (pos|loc|coord)z z(pos|loc|coord)",
    "id": r"id (sensor|node|mote|station|device|site)_?id name \w+_id mac label "
    r"(sensor|node|mote|station|device|site)(_name|_no|_number)? \w*id index",
}


@dataclass(frozen=True)
class Points:
    names: list[str]
    at: Floats  # A row for each point: x, y and perhaps z, or longitude and latitude.
    geographic: bool
    sheet: Sheet | None = None  # With a row for each point, for its other columns.
    sites: Sequence[str] = ()  # The site of each point, where JSON is nested by site.

    @property
    def in_space(self) -> Floats:
        """Three coordinates between which distances are true. The Earth's are in metres."""
        if self.geographic:
            return sphere.in_metres(self.at)
        return np.pad(self.at, ((0, 0), (0, 3 - self.at.shape[1])))

    def only(self, wanted: Mask) -> "Points":
        names, sites = (list(compress(texts, wanted)) for texts in (self.names, self.sites))
        sheet = self.sheet.only(wanted) if self.sheet else None
        return Points(names, self.at[wanted], self.geographic, sheet, sites)

    def in_site(self, site: str) -> "Points":
        return self.only(np.array([own == site for own in self.sites], bool))

    def amounts(self, pattern: str, default: float) -> Floats:
        """A column of numbers above 0, with the default in every gap."""
        column = self.sheet.column(pattern) if self.sheet else None
        if self.sheet is None or column is None or not self.sheet.is_numeric(column):
            return np.full(len(self.names), float(default))
        amounts = np.array([default if v is None else v for v in self.sheet.numbers(column)], float)
        for place in np.flatnonzero(amounts <= 0):
            raise InputError(
                f"{self.sheet.place(self.sheet.rows[place])}: column {self.sheet.title(column)} is "
                f"{amounts[place]:g}. Make it more than 0, or remove the row."
            )
        assume(f"Column {self.sheet.title(column)} gives the {pattern.split()[0]} of each.")
        return amounts


def read_points(
    path: PathLike,
    columns: Sequence[str] | None = None,
    coordinates: str | None = None,
    unless_named: str | None = None,
) -> Points:
    """`coordinates` overrules the columns' names, and `unless_named` only replaces a guess."""
    with errors_in(path):
        text = read_text(path)
        if is_json(text, path):
            sheet, sites = read_json_points(text, coordinates == "latlon" and not columns)
        else:
            sheet, sites = read_sheet(text, _ROLES), []
        axes, named = _chosen_axes(sheet, columns) if columns else _axes(sheet)
        if coordinates == "lonlat" and named and not columns:
            axes.sort()  # As the file has them.
        numbers = [sheet.numbers(axis, _read_degrees) for axis in axes]
        at = np.array(numbers, float).T
        at[:, 2:] = np.nan_to_num(at[:, 2:])
        kind = coordinates or named or unless_named or _guess_coordinates(sheet, axes, at)
        ordered = at if kind == "planar" else at[:, :2] if kind == "lonlat" else at[:, 1::-1]
        points = Points(_names(sheet, axes, sites), ordered, kind != "planar", sheet, sites)
        meaning = {"planar": "x, y, z", "latlon": "latitude, longitude"}.get(
            kind, "longitude, latitude"
        )
        used = axes[: ordered.shape[1]]
        assume(
            f"Columns {', '.join(map(sheet.title, used))} are "
            f"{', '.join(meaning.split(', ')[: len(used)])}"
            f"{', so distances are in metres' * points.geographic}."
        )
        return _located(points)


def _read_degrees(cell: str, mark: DecimalMark | None) -> float:
    found = re.fullmatch(r"(.*?\d)\s*+[°º]?\s*+([NESW]?)", cell, re.IGNORECASE)
    number = read_number(found[1] if found else cell, mark)
    return -abs(number) if found and found[2].upper() in ("S", "W") else number


def _axes(sheet: Sheet) -> tuple[list[int], str | None]:
    lat, lon, x, y, z = (sheet.column(_ROLES[r]) for r in ("latitude", "longitude", *"xyz"))
    if lat is not None and lon is not None and lat != lon:
        return [lat, lon], "latlon"
    if x is not None and y is not None and x != y:
        return [x, y] if z is None else [x, y, z], None
    numeric = deque(column for column in range(sheet.width) if sheet.is_numeric(column))
    named_first = 0 not in numeric
    while len(numeric) > 2 and _could_be_ids(sheet, numeric[0]):
        if named_first and len(numeric) == 3 and _is_whole(sheet, numeric[1]):
            break
        named_first = True
        numeric.popleft()
    if len(numeric) not in (2, 3):
        titles = quote_some(sheet.header or sheet.rows[0].cells)
        raise InputError(
            f"cannot tell which columns are coordinates, among {titles}. "
            "Call them x and y, or lat and lon, or name them with --columns."
        )
    return list(numeric), None


def _is_whole(sheet: Sheet, column: int) -> bool:
    """Whether each number is written with no fraction, though perhaps in groups of thousands."""
    grouping = "." if sheet.mark == "," else ","
    whole = re.compile(rf"\d+(\.0)?|[1-9]\d{{0,2}}([{grouping} '’]\d{{3}})+")
    return all(whole.fullmatch(cell) for cell in sheet.texts(column) if readings(cell))


def _could_be_ids(sheet: Sheet, column: int) -> bool:
    cells = sheet.texts(column)
    return _is_whole(sheet, column) and len(set(cells)) > 0.9 * len(cells)


def _chosen_axes(sheet: Sheet, columns: Sequence[str]) -> tuple[list[int], str | None]:
    if len(columns) not in (2, 3):
        raise InputError("--columns must name two or three columns, as in --columns 2,3.")
    axes = []
    for name in columns:
        numbers = [str(number + 1) for number in range(sheet.width)]
        found = sheet.find(re.escape(snake_case(name))) or [
            c for c, n in enumerate(numbers) if n == name
        ]
        if not found:
            raise InputError(
                f"has no column {quote(name)}. Use {quote_some(sheet.header or numbers)}."
            )
        axes.append(found[0])
    lat, lon = (sheet.column(_ROLES[role]) for role in ("latitude", "longitude"))
    return axes, {(lat, lon): "latlon", (lon, lat): "lonlat"}.get((axes[0], axes[1]))


def _guess_coordinates(sheet: Sheet, axes: Sequence[int], at: Floats) -> str:
    """Degrees show by having many decimals, and by lying close together far from zero."""
    known = at[~np.isnan(at).any(axis=1) & at[:, :2].any(axis=1), :2]
    if len(known) < 2:
        return "planar"
    far = np.abs(known).max(axis=0)
    spread = np.ptp(sphere.unwrapped(known if far[1] <= 90 else known[:, ::-1]), axis=0)
    precise = np.mean(np.round(known, 3) != known) > 0.5
    if not (precise and far.max() <= 180 and far.min() <= 90 and 5 * spread.max() < far.max()):
        return "planar"
    assume("The coordinates look like degrees. If they are not, add --coordinates planar.")
    longitude_first = far[0] > 90 or (far[1] <= 90 and axes[0] in sheet.find(_ROLES["x"]))
    kind, other = ("lonlat", "latlon") if longitude_first else ("latlon", "lonlat")
    if far.max() <= 90:
        latitude, longitude = map(sheet.title, axes[1::-1] if longitude_first else axes[:2])
        assume(
            f"Column {longitude} is taken as the longitude and {latitude} as the latitude, but "
            f"the numbers fit either way. To swap them, add --coordinates {other}."
        )
    return kind


def _names(sheet: Sheet, axes: Sequence[int], sites: Sequence[str]) -> list[str]:
    before = [column for column in reversed(range(min(axes))) if column not in axes]
    named = [column for column in sheet.find(_ROLES["id"]) if column not in axes]
    others = [c for c in range(sheet.width) if c not in axes and not sheet.is_numeric(c)]
    choices = [*named, *before, *others]
    placed = {c: list(zip_longest(sites, sheet.texts(c))) for c in choices}
    distinct = {c: len({(site, t) for site, t in placed[c] if not is_blank(t)}) for c in choices}
    best = next((c for c in choices if distinct[c] > 0.9 * len(sheet.rows)), None)
    if best is None:
        best = next((c for c in named if 2 * distinct[c] > len(sheet.rows)), None)
    if best is None:
        assume("No column holds names, so the points are numbered from 1.")
        return [str(number + 1) for number in range(len(sheet.rows))]
    given = [
        text or sheet.place(row) for text, row in zip(sheet.texts(best), sheet.rows, strict=True)
    ]
    if len(set(sheet.texts(best))) < distinct[best]:  # Sites use the same names.
        given = [f"{site}/{name}" for site, name in zip(sites, given, strict=True)]
    names = list(map(Namer(), given))
    repeats = [name for name, text in zip(names, given, strict=True) if name != text]
    renamed = f" Repeated ones became {quote_some(repeats)}." if repeats else ""
    assume(f"Column {sheet.title(best)} holds the names.{renamed}")
    return names


def _located(points: Points) -> Points:
    missing = np.isnan(points.at.sum(axis=1))
    if points.geographic:
        # Surveys write 0, 0 for a position that they do not know.
        missing |= ~points.at.any(axis=1) & (np.nanmax(np.abs(points.at), initial=0) > 5)
    warn_left_out("rows with no position", points.only(missing).names)
    points = points.only(~missing)
    if not points.names:
        raise InputError("no row has a position. Check the columns.")
    limits = np.array([360, 90]) if points.geographic else np.array(1e100)
    for place in np.flatnonzero((np.abs(points.at) > limits).any(axis=1)):
        assert points.sheet is not None
        raise InputError(
            f"{points.sheet.place(points.sheet.rows[place])}: the position is out of range. "
            "Correct it, or say what the columns are with --coordinates."
        )
    return points
