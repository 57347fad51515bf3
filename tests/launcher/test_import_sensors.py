import json
import logging
import re

import numpy as np
import pytest

import fairmesh
from fairmesh import InputError, importers
from fairmesh.importers.positions.points import read_points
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
        {name: {"position": {"x": x, "y": y}, "size": [1, 1]} for name, x, y in SQUARE},
        {"edges": [[0, 1], [1, 2]], "spots": [list(point) for point in SQUARE]},
        {"gateways": [[1, 1], [2, 2]], "spots": [list(point) for point in SQUARE]},
        {"coordinates": [list(point) for point in SQUARE]},
        [{"id": n, "x": x, "y": y, "sensors": [{"kind": "heat"}]} for n, x, y in SQUARE],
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
        ("x,y\n179.9991,5.1234\n-179.9991,5.1234\n", ["1", "2"], [179.9991, 5.1234], True),
        ("x,y\n0.12345,0.82345\n0.92345,0.22345\n", ["1", "2"], [0.12345, 0.82345], False),
    ],
)
def test_unnamed_columns_are_told_by_their_contents(write, text, names, first, geographic):
    points = read_points(write(text))
    assert (points.names, list(points.at[0]), points.geographic) == (names, first, geographic)


def feature(name, kind, coordinates):
    key = "geometries" if kind == "GeometryCollection" else "coordinates"
    geometry = kind and {"type": kind, key: coordinates}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": features, **members}


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


POINT = {"type": "Point", "coordinates": [7, 45]}


@pytest.mark.parametrize(
    ("kind", "coordinates", "expected"),
    [
        ("Point", [7, 45, 1200], [(7, 45)]),
        ("MultiPoint", [[7, 45], [8, 46, 3]], [(7, 45), (8, 46)]),
        ("MultiLineString", [[[6, 44], [7, 44]], [[8, 46], [7, 44]]], [(7, 45)]),
        ("Polygon", [box(6, 44, 8, 46), box(6.1, 44.1, 6.2, 44.2)], [(7, 45)]),
        ("GeometryCollection", [{"type": "GeometryCollection", "geometries": [POINT]}], [(7, 45)]),
        (
            "GeometryCollection",
            [POINT, {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}],
            [(7, 45), (2, 3)],
        ),
        ("MultiPolygon", [[box(179, 1, 180, 3)], [box(-180, 1, -177, 3)]], [(-179, 2)]),
        ("LineString", [[178, 0], [-179, 2]], [(179.5, 1)]),
    ],
)
@pytest.mark.parametrize("wrap", [collection, lambda f: f, lambda f: [f], lambda f: f["geometry"]])
def test_geometry_gives_its_points_or_its_middle(write, wrap, kind, coordinates, expected):
    points = read_points(write(wrap(feature("it", kind, coordinates))))
    assert points.geographic and points.at == pytest.approx(np.array(expected))


def test_features_keep_their_names_and_those_with_no_place_are_named(write):
    pair = feature("pair", "MultiPoint", [[7, 45], [8, 46]])
    unplaced = feature("lost", None, None), feature("void", "GeometryCollection", [])
    with pytest.warns(UserWarning, match='no position: "lost", "void"'):
        assert read_points(write(collection(*unplaced, pair))).names == ["pair", "pair~2"]


def test_one_feature_without_a_name_does_not_cost_the_others_theirs(write):
    features = [feature(name, "Point", [7, 45]) for name in ("a", None, "c")]
    assert read_points(write(collection(*features))).names == ["a", "item 2", "c"]


def test_polygon_around_a_pole_is_at_the_pole(write):
    ring = [[lon, -89.9] for lon in (-180, -90, 0, 90, 180)] + [[180, -90], [-180, -90]]
    assert read_points(write(feature("cap", "Polygon", [ring]))).at[0, 1] == pytest.approx(-90)


@pytest.mark.parametrize(
    ("name", "geographic"),
    [("urn:ogc:def:crs:OGC:1.3:CRS84", True), ("EPSG:4283", True), ("EPSG:32633", False)],
)
def test_older_crs_tells_degrees_from_a_flat_map(write, name, geographic):
    crs = {"type": "name", "properties": {"name": name}}
    point = feature("a", "Point", [30, 40])
    for document in (collection(point, crs=crs), point | {"crs": crs}):
        points = read_points(write(document))
        assert (points.geographic, points.at.tolist()) == (geographic, [[30, 40]])


def test_layout_across_longitude_180_lives_as_long_as_elsewhere(write):
    def instance(meridian):
        offsets = [(-0.02, 0), (-0.004, 0.01), (0.003, -0.01), (0.01, 0.002)]
        rows = [f"{(meridian + east + 180) % 360 - 180},{52 + north}\n" for east, north in offsets]
        return importers.sensors(write("lon,lat\n" + "".join(rows)))

    across, elsewhere = instance(180), instance(25)
    assert fairmesh.solve(across, "exact").omega == pytest.approx(
        fairmesh.solve(elsewhere, "exact").omega
    )
    assert all(lon == pytest.approx(180, abs=0.02) for lon, _ in across.positions.values())


def test_relay_for_sensors_around_a_pole_is_at_the_pole(write):
    """Each is 0.01°, or 1,112 m, from the pole, so a unit costs 1 + (1112 / 2224)²."""
    path = write("lon,lat\n" + "".join(f"{lon},89.99\n" for lon in (10, 130, -110)))
    instance = importers.sensors(path, radio_range=2223.9, sensing_range=1)
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(1000 / 1.25, rel=1e-5)


def test_latitude_in_x_is_offered_a_swap_that_reaches_the_relays_too(write, caplog):
    nodes = [{"id": n, "x": 48.1371 + n / 500, "y": 11.5751 + n % 2 / 300} for n in range(4)]
    mesh, relays = write({"nodes": nodes}), write("x,y\n48.1391,11.5761\n", "relays")
    with caplog.at_level(logging.INFO, "fairmesh"):
        importers.sensors(mesh)
    assert '"x" is taken as the longitude' in caplog.text and "--coordinates latlon" in caplog.text
    named = importers.sensors(
        write([{"id": n["id"], "lat": n["x"], "lon": n["y"]} for n in nodes], "named"),
        relays=write("lat,lon\n48.1391,11.5761\n", "named relays"),
    )
    assert importers.sensors(mesh, relays=relays, coordinates="latlon").to_dict() == named.to_dict()


@pytest.mark.parametrize(
    ("content", "coordinates"),
    [("lon,lat\n7,45\n", "lonlat"), (POINT, "lonlat"), (feature("a", "Point", [45, 7]), "latlon")],
)
def test_coordinates_flag_gives_the_order_in_the_file(write, content, coordinates):
    assert read_points(write(content), None, coordinates).at.tolist() == [[7, 45]]


def nodes(step, east=0):
    return [{"id": f"n{n}", "x": east + n * step, "y": n % 2} for n in range(5)]


@pytest.mark.parametrize(
    "nest",
    [
        lambda sites: [{"site": name, "nodes": own} for name, own in sites.items()],
        lambda sites: {"v": 1, "sites": [{"name": n, "units": own} for n, own in sites.items()]},
        lambda sites: [{"id": n, "lat": 5, "lon": 6, "sensors": own} for n, own in sites.items()],
        lambda sites: sites,
        lambda sites: {name: {"nodes": own, "links": [[0, 1]]} for name, own in sites.items()},
        lambda sites: {s: {n["id"]: [n["x"], n["y"]] for n in own} for s, own in sites.items()},
        lambda sites: {s: [list(n.values()) for n in own] for s, own in sites.items()},
    ],
)
def test_overlapping_sites_each_get_the_network_that_they_would_alone(write, nest):
    sites = {"barn": nodes(2), "field": nodes(7)}
    both = importers.sensors(write(nest(sites))).to_dict()
    for section in ("resources", "parties"):
        expected = {}
        for site, own in sites.items():
            text = json.dumps(importers.sensors(write(own)).to_dict()[section])
            expected |= json.loads(re.sub(r'(?<=[" ])(n\d)|(?<=relay )', rf"{site}/\1", text))
        assert both[section] == expected


def test_sites_side_by_side_share_one_network(write):
    west, east = nodes(2), [n | {"id": f"e{n['id']}"} for n in nodes(2, east=9)]
    nested = importers.sensors(write({"farm": {"west": west, "east": east}}))
    assert nested.to_dict() == importers.sensors(write(west + east)).to_dict()


def test_site_of_one_node_is_kept_and_an_empty_one_is_named(write):
    keyed = {"barn": {"a": [0, 0], "b": [2, 1]}, "shed": {"c": [1, 1]}}
    assert read_points(write(keyed)).names == ["a", "b", "c"]
    with pytest.warns(UserWarning, match='no position: "shed"'):
        read_points(write([{"id": "barn", "nodes": nodes(2)}, {"id": "shed", "nodes": []}]))


def test_relays_of_overlapping_sites_must_say_which_site_they_are_in(write):
    path = write({"barn": nodes(2), "field": nodes(7)})
    relays = {site: [{"id": site, "x": 1, "y": 1}] for site in ("barn", "field")}
    agents = importers.sensors(path, relays=write(relays, "relays")).agents
    assert set(agents) == {f"{site}/n{n} > relay {site}" for site in relays for n in range(5)}
    with pytest.raises(InputError, match='site "barn": no relay is listed'):
        importers.sensors(path, relays=write("x,y\n1,1\n", "relays"))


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
