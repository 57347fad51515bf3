import json
import logging

import pytest

import fairmesh
from fairmesh import InputError, importers
from fairmesh.importers.points import read_points
from support.cases import shared

SQUARE = [("a", 0.0, 0.0), ("b", 0.0, 4.5), ("c", 3.0, 0.0), ("d", 3.0, 4.5), ("e", 3.0, 4.5)]


@pytest.fixture
def write(tmp_path):
    def write(content, name="sensors"):
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return tmp_path / name

    return write


def test_lifetime_worked_by_hand(write):
    """near pays 1 + (3/5)² for a unit and far pays 2. The relay can pass 200 units in all."""
    instance = importers.sensors(
        write("id,x,y,battery\nnear,3,0,136\nfar,0,5,\n"),
        relays=write("id,x,y\nmast,0,0\n", "relays"),
        areas=write("id,x,y,rate\neast,4,0,2\nnorth,0,6,1\n", "areas"),
        radio_range=5,
        sensing_range=1,
        battery=120,
        relay_battery=200,
    )
    result = fairmesh.solve(instance, "exact")
    assert result.omega == pytest.approx(min(136 / 1.36 / 2, 120 / 2, 200 / 3))
    assert instance.loads(result.x)["sensor near"] == pytest.approx(1)


@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{name}   {x} {y}\n" for name, x, y in SQUARE),
        "NAME : five\nDIMENSION : 5\n" + "".join(f"{name} {x} {y}\n" for name, x, y in SQUARE),
        "note\tPos Y (m)\tsensorId\tPos X (m)\n"
        + "".join(f"a b\t{y}\t{n}\t{x}\n" for n, x, y in SQUARE),
        [list(point) for point in SQUARE],
        [{"name": name, "position": {"X": x, "Y": y}} for name, x, y in SQUARE],
        {"units": "m", "nodes": [{"id": name, "pos": [x, y]} for name, x, y in SQUARE]},
        {name: [x, y] for name, x, y in SQUARE},
        dict(zip(("id", "x", "y"), zip(*SQUARE, strict=True), strict=True)),
        "".join(json.dumps({"id": name, "x": x, "y": y}) + "\n" for name, x, y in SQUARE),
    ],
)
def test_every_shape_of_file_gives_the_same_points(write, content):
    points = read_points(write(content))
    assert [(name, *at) for name, at in zip(points.names, points.at, strict=True)] == SQUARE


@pytest.mark.parametrize(
    "content",
    [
        "name,lat,lon\nw,60.0001,179.9995\ne,60.0001,-179.9995\n",
        "name,lat,lon\nw,60.0001°N,179.9995°E\ne,60.0001°N,179.9995°W\n",
        {
            "features": [
                {
                    "geometry": {"type": "Point", "coordinates": [lon, 60.0001]},
                    "properties": {"x": 1},
                }
                for lon in (179.9995, -179.9995)
            ]
        },
    ],
)
def test_degrees_become_metres_even_across_the_date_line(write, content):
    west, east = read_points(write(content)).in_space
    assert sum((west - east) ** 2) ** 0.5 == pytest.approx(111_195 / 1000 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "names", "first", "geographic"),
    [
        ("7 1.5 2\n8 3 4\n", ["7", "8"], [1.5, 2], False),
        ("1.5 2 3\n3 4 5\n", ["1", "2"], [1.5, 2, 3], False),
        ("1,007 1.5 2\n1,008 3 4\n", ["1,007", "1,008"], [1.5, 2], False),
        ("7 1 2 3\n8 3 4 5\n", ["7", "8"], [1, 2, 3], False),
        (
            "7,37.36408,-121.90114\n8,37.25331,-121.94544\n",
            ["7", "8"],
            [-121.90114, 37.36408],
            True,
        ),
        ("x,y\n10.12345,50.12345\n10.22345,50.22345\n", ["1", "2"], [10.12345, 50.12345], True),
        ("x,y\n0.12345,0.82345\n0.92345,0.22345\n", ["1", "2"], [0.12345, 0.82345], False),
    ],
)
def test_unnamed_columns_are_told_by_their_contents(write, text, names, first, geographic):
    points = read_points(write(text))
    assert (points.names, list(points.at[0]), points.geographic) == (names, first, geographic)


def test_what_is_left_out_is_named_and_what_is_assumed_is_said(write, caplog):
    path = write("id,x,y,role\na,0,0,\nlonely,90,0,\nnowhere,,,\nmast,1,0,Relay\n")
    with pytest.warns(UserWarning) as caught, caplog.at_level(logging.INFO, "fairmesh"):
        instance = importers.sensors(path, radio_range=5, sensing_range=5)
    position, reach, watch = (str(warning.message) for warning in caught)
    assert '"nowhere"' in position and 'reach of every relay: "lonely"' in reach
    assert "areas" in watch and '"lonely"' in watch
    assert instance.agents == ("a > relay mast",) and "marks 1 nodes as relays" in caplog.text


@pytest.mark.parametrize("text", ["x,y\n5,5\n", "x,y\n" + "5,5\n" * 9, "x,y\n0,0\n0,1\n1e9,0\n"])
def test_degenerate_layout_still_has_a_lifetime(write, text):
    assert fairmesh.solve(importers.sensors(write(text)), "exact").omega > 0


@pytest.mark.parametrize("option", [{"relays": 0}, {"radio_range": -1}, {"columns": ["x", "w"]}])
def test_bad_option_is_refused(write, option):
    with pytest.raises(InputError):
        importers.sensors(write("x,y\n0,0\n1,1\n"), **option)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("intel_mote_locs.txt", 54),
        ("intel_mote_locs_xy.txt", 54),
        ("iotlab_grenoble.csv", 250),
        ("iotlab_strasbourg.csv", 240),
        ("metr_la.csv", 207),
        ("pems_bay.csv", 325),
        ("aot_chicago.csv", 126),
        ("cambridge_utility_poles.geojson", 2457),
    ],
)
def test_real_layout_keeps_every_sensor(name, count):
    instance = importers.sensors(shared(f"data/positions/{name}"))
    assert sum(name.startswith("sensor ") for name in instance.resources.names) == count
