"""Ten times as much of any damage takes any reader about ten times the work, and never 100."""

import json
import os
import re
import shlex
import tomllib
from contextlib import suppress
from functools import partial
from random import Random

import pytest
from starlette.exceptions import HTTPException
from starlette.requests import Request

from fairmesh import InputError, Instance, Result, importers
from fairmesh.checking.trace_checker import check_trace
from fairmesh.devices.formats import DeviceFile
from fairmesh.htb.traffic_map import TrafficMap
from fairmesh.importers.positions.points import read_points
from fairmesh.importers.topologies.formats import read_demands, read_topology
from fairmesh.planning.fault_plans import read_plan
from fairmesh.reading.syntax import parse_toml
from fairmesh.reading.text import read_text
from fairmesh.reading.words import split_words
from fairmesh.remote.hosts import read_hosts
from fairmesh.serving.patches import Revision
from fairmesh.web import access, requests
from support.cases import ROOT, UPLINK
from support.damage import RATIO_MAX, growth, marked, random_damage

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIZE = 1_500
DAMAGES = int(os.environ.get("FAIRMESH_DAMAGES", 3))  # For each sample.
INSTANCE = Instance.from_dict(UPLINK)
LINKS = "Rates in Mbps\nsource,target,capacity (Gbit/s)\na,b,2.5\nb,c,10 Mbps\n"


def stored(name):
    return (ROOT / "tests/formats" / name).read_text()


def patch(path):
    Revision.first(INSTANCE).patched(requests.parse_patch(path.read_bytes()))


def headers(path):
    pairs = [(name, path.read_bytes()) for name in (b"if-match", b"content-type", b"host")]
    request = Request({"type": "http", "scheme": "http", "path": "/", "headers": pairs})
    own_site = partial(access.require_own_site, on_loopback=True)
    for read in (requests.expected_revisions, requests.require_patch_type, own_site):
        with suppress(HTTPException):
            read(request)


def plan(path):
    read_plan(path, INSTANCE)


def topology(path):
    read_topology(read_text(path))


def demands(path):
    read_demands(read_text(path), NETWORK)


NETWORK = read_topology(LINKS)
MPS = """NAME m
OBJSENSE
 MAX
ROWS
 N gain
 L r
COLUMNS
 a gain 1 r 1
 b gain 2 r 3
RHS
 rhs r 4
BOUNDS
 UP bound a 2
ENDATA
"""
SNDLIB = """?SNDlib native format
META ( unit = MBITPERSEC )
NODES (
 a ( 1 2 )
 b ( 3 4 )
)
LINKS (
 l ( a b ) 0 0 0 0 ( 10 1 )
)
DEMANDS (
 d ( a b ) 1 5 UNLIMITED
)
ADMISSIBLE_PATHS (
 d ( p ( l ) )
)
"""
SNDLIB_XML = """<network xmlns="sndlib">
<node id="a"><x>1</x><y>2</y></node>
<link id="l"><source>a</source><target>b</target>
<addModule><capacity>4</capacity></addModule></link>
<demand id="d"><source>a</source><target>b</target><demandValue>5</demandValue></demand>
</network>
"""
GRAPHML = """<graphml>
<key id="k" for="edge" attr.name="LinkLabel"><default>2-34 Mbps</default></key>
<graph edgedefault="directed">
<node id="a"/>
<edge source="a" target="b"><data key="k">OC-48</data></edge>
</graph></graphml>
"""
GML = """graph [
unit "Mbps"
node [ id 0 label "a &amp; b" ]
edge [ source 0 target 1 bw 10 ]
edge [ source 0 target 1 LinkLabel "2 x 10 Gbps" ]
]
"""
TRACE = """{"version": 1}
{"time": 0, "event": "value", "agent": "a", "value": 1}
{"time": 1, "event": "rows", "revision": 1, "resources": {"r": {"agents": {"b": 1}}}, "parties": {}}
"""
NODE_LINK = '{"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": 0, "target": 1, "bw": 3}]}'
REPETITA = "NODES 2\nlabel x y\na 1 2\nb 3 4\n\nEDGES 1\nl 0 1 1 10 1\n"
POINT = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}, "id": "a"}
GEOJSON = {"type": "FeatureCollection", "crs": {"name": "EPSG:3857"}, "features": [POINT]}
MULTIPOINT = '"geometry":{"type":"MultiPoint","coordinates":'
SITES = '{"north": [{"id": "a", "at": {"x": 1, "y": 2}}], "south": {"nodes": [[1, 2], [3, 4]]}}'
MAP = 'version = 1\nunit = "Mbit/s"\n[agents]\n'
CLASH = 'y={interface="z"}\nz={interface="z"}'

SAMPLES = {
    "instance": (Instance.load, stored("2/mapped.json")),
    "instance as a table": (Instance.load, stored("2/instance.csv")),
    "patch": (patch, '{"resources": {"uplink": {"capacity": 5, "agents": {"b": 3, "é": 1}}}}'),
    "headers": (headers, 'W/"3", 4'),
    "result": (Result.load, stored("1/result.json")),
    "device": (DeviceFile.load, stored("1/device.json")),
    "trace": (partial(check_trace, INSTANCE), TRACE),
    "plan": (plan, '[[fault]]\nkind = "pause" # a\nagents = ["a", \'b\']\nround = 0x2\n'),
    "hosts": (read_hosts, stored("1/hosts.toml")),
    "list of hosts": (read_hosts, "me@a slots=4 ports=70-79\nb agents='a,b*' address=::1 # c\n"),
    "traffic map": (TrafficMap.load, stored("2/traffic.toml")),
    "LP": (importers.lp, "max\n o: a + 2 b[1]\nst\n r: 0 <= a + b[1] <= 4\nbounds\n a <= 2\nend\n"),
    "LP of PuLP": (importers.lp, "\\* m *\\\nMaximize\no: a\nSubject To\nr: a + 2 b <= 4\nEnd\n"),
    "MPS": (importers.lp, MPS),
    "links": (topology, LINKS),
    "SNDlib": (topology, SNDLIB),
    "SNDlib XML": (topology, SNDLIB_XML),
    "GraphML": (topology, GRAPHML),
    "GML": (topology, GML),
    "node-link": (topology, NODE_LINK),
    "REPETITA": (topology, REPETITA),
    "demands": (demands, "from,to,demand,unit\na,b,1,Mbps\nb,c,2,kB/s\n"),
    "matrix": (demands, ",a,b,c\na,0,1,2\nb,3,0,4\n"),
    "positions": (read_points, 'id;lat;lon\n"a";1,5° N;2\nb;3;4 W\n'),
    "bare positions": (read_points, "1 2.5 3\n2 4 5.5\n"),
    "GeoJSON": (read_points, json.dumps(GEOJSON)),
    "sites": (read_points, SITES),
}

# Each of these is quadratic, or worse, to a reader that is written in the obvious way.
PITFALLS = [
    (patch, '"é«\\"»'),
    (Instance.load, '{"é«\\"»'),
    (plan, 'a = "«\\"»'),
    (plan, "«a.»a = 1"),
    (read_hosts, "«\n»!"),
    (read_hosts, 'python = "«a»"\nhost = [«"a§",»1]'),
    (TrafficMap.load, MAP + '«a§={interface="a",device="§"}\n»«b§={interface="b§"}\n»' + CLASH),
    (importers.lp, "max\n a\nst\n r:« »!"),
    (importers.lp, "max\n a\nst\n a <=« »!"),
    (topology, "«\n»!"),
    (topology, "NODES («\n»)\n!"),
    (topology, "a,b,«a(»\n1,2,!\n"),
    (topology, "source,target,bw«_»!\na,b,!\n"),
    (topology, '<graphml>«<key id="k§"/>»<graph>«<edge/>»</graph></graphml>'),
    (topology, '<!DOCTYPE a [<!ATTLIST e «a§ CDATA "1" »>]><a>«<e/>»'),
    (topology, "graph [«k§ 1 »«edge[source 0 target 1 bw 1]»edge[]]"),
    (read_points, "x,y\n«1»!,2\n"),
    (read_points, "x,y\n1« »!,2\n"),
    (read_points, "x,y\na«\u0301\u0316»,!\n"),
    (read_points, '{"properties":{«"a§":1,»"b":1},' + MULTIPOINT + "[«[1,2],»[1,99]]}}"),
    (read_points, '[«{"a§":1},»{}]'),
    (read_points, '{"crs": ["a", «1,»1], "features": [{"geometry": 1}]}'),
]


def growth_of(reader, damage, folder, size=SIZE):
    def read(path):
        with suppress(InputError, HTTPException):
            reader(path)

    (small := folder / "small").write_text(damage.at(size))
    (large := folder / "large").write_text(damage.at(10 * size))
    return growth(partial(read, small), partial(read, large))


def test_measure_sees_work_inside_the_regex_engine():
    quadratic = re.compile(r'"(?:[^"\\]|\\.)*"')
    small, large = (partial(quadratic.findall, '\\"' * count) for count in (100, 1000))
    assert any(growth(small, large) > RATIO_MAX for _ in range(5))  # Noise may hide it once.


@pytest.mark.parametrize("name", SAMPLES)
def test_random_damage_takes_linear_work(tmp_path, name):
    reader, sample = SAMPLES[name]
    (tmp_path / "sound").write_text(sample)
    reader(tmp_path / "sound")
    random = Random(name)
    for _ in range(DAMAGES):
        damage = random_damage(sample, random)
        assert growth_of(reader, damage, tmp_path) <= RATIO_MAX, damage


@pytest.mark.parametrize(("reader", "text"), PITFALLS)
def test_known_pitfall_takes_linear_work(tmp_path, reader, text):
    assert growth_of(reader, marked(text), tmp_path) <= RATIO_MAX


@pytest.mark.parametrize(
    ("reader", "text", "complaint"),
    [
        (plan, "\n«a.»a = 1", "line 2 has a key of over 16 parts"),
        (plan, '[[fault]]\nkind = "crash"\nround = 0x«f»', "not one with thousands of digits"),
        (read_hosts, 'ports = 0x«f»\nhost = ["a"]', "no range of ports"),
        (read_hosts, "a agents=«[»", "over 100 brackets"),
        (topology, "<a>" * 70 + "</a>" * 70, "nested absurdly deep"),
        (topology, '<a xmlns="«a»"/>', "XML namespace"),
        (topology, GRAPHML.replace("2-34", "«1»"), "the defaults for each edge"),
        (topology, "source,target,«c§,»z\n«a,b\n»", "line 2 has 2 cells"),
        (read_points, "[" * 30 + "]" * 30, "nested absurdly deep"),
    ],
)
def test_what_would_cost_more_is_refused_with_its_cause(tmp_path, reader, text, complaint):
    (tmp_path / "file").write_text(marked(text).at(5000))
    with pytest.raises(InputError, match=complaint):
        reader(tmp_path / "file")


@pytest.mark.parametrize("form", ['"«a.»"', "'«a.»'", '"""\n"«a.»a\\"""""', "[1.5,«2.5,»] # «a.»"])
def test_dots_outside_a_key_are_not_counted(form):
    text = marked(f"a = {form}\nb = '''\n'«a.»'''").at(200)
    assert parse_toml(text) == tomllib.loads(text)


def test_only_the_rarest_keys_of_sparse_items_are_left_out(tmp_path):
    items = [{f"note {n}": "a", "x": n, "y": 1} for n in range(400)]
    (tmp_path / "file").write_text(json.dumps(items))
    with pytest.warns(UserWarning, match="keys that few items have"):
        assert read_points(tmp_path / "file").at.tolist() == [[n, 1] for n in range(400)]


def test_words_are_split_as_shlex_splits_them():
    random = Random(1)
    for _ in range(3000):
        line = "".join(random.choices("ab  '\"\\#", k=random.randrange(10)))
        try:
            expected = shlex.split(line, comments=True)
        except ValueError:
            with pytest.raises(InputError):
                split_words(line)
        else:
            assert split_words(line) == expected, line
