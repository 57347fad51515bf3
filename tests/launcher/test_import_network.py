import pytest

import fairmesh
from fairmesh import InputError, importers
from support.cases import shared

TRIANGLE = "from,to,bandwidth\na,b,4\nb,c,6\na,c,1\nc,a,2\n"
NATIVE = """?SNDlib native format; type: network; version: 1.0
NODES (
  a ( 0 0 )
  b
  c ( 2 0 )
)
LINKS (  # Only ab is installed.
  ab ( a b ) 4 0 0 0 ( 100 1 )
  bc ( b c ) 0 0 0 0 ( 2 1 6 2 )
  ac ( a c ) 0 0 0 0 ( )
)
DEMANDS (
  long ( a c ) 1 2 UNLIMITED
  short ( b c ) 1 1 1
)
ADMISSIBLE_PATHS (
  long ( P_0 ( ab bc ) )
)
"""
GML = """graph [ node [ id 0 label "Åbo" ] node [ id 1 label "x" ] node [ id 2 label "x" ]
edge [ source 0 target 1 LinkSpeedRaw 1000.0 ] edge [ source 1 target 0 LinkLabel "2 kbps" ]
edge [ source 1 target 2 LinkLabel "fibre" ] ]"""
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="s" for="edge" attr.name="LinkSpeedRaw"/><key id="l" for="node" attr.name="label"/>
<key id="k" for="edge" attr.name="key"/><graph edgedefault="undirected">
<node id="0"><data key="l">Åbo</data></node><node id="1"><data key="l">x</data></node>
<node id="2"><data key="l">x</data></node><edge source="1" target="2"/>
<edge source="0" target="1"><data key="s">1000</data><data key="k">0</data></edge>
<edge source="0" target="1"><data key="s">2000</data><data key="k">0</data></edge>
</graph></graphml>"""


@pytest.fixture
def load(tmp_path):
    def load(text, demands=None, **options):
        (tmp_path / "network").write_text(text)
        if demands:
            (tmp_path / "demands").write_text(demands)
        return importers.network(
            tmp_path / "network", demands=demands and tmp_path / "demands", **options
        )

    return load


def capacities(instance):
    return {name: row["capacity"] for name, row in instance.to_dict()["resources"].items()}


@pytest.mark.parametrize(
    ("demands", "options", "omega"),
    [
        ("source,target,demand\na,c,2\n", {}, (4 + 1 + 2) / 2),
        ("source,target,demand\nA,C,2\n", {"paths": 1}, (1 + 2) / 2),
        (",a,b,c\na,0,0,1\nb,,,\nc,1,0,0\n", {}, 7 / 2),
        ("a c 1\nc a 1\n", {"duplex": True}, 7),
        (None, {}, 7 / 2),  # The cut around a carries two demands.
    ],
)
def test_throughput_worked_by_hand(load, demands, options, omega):
    instance = load(TRIANGLE, demands, **options)
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(omega)


def test_sndlib_keeps_names_listed_paths_and_hop_limits_and_fills_in_capacities(load):
    instance = load(NATIVE)
    assert instance.agents == ("long P_0", "short direct")
    assert instance.parties.names == ("long", "short")
    assert capacities(instance) == {"ab": 4, "bc": 6}
    assert capacities(load(NATIVE, capacity=9)) == {"ab": 4, "bc": 9}


@pytest.mark.parametrize("text", [GML, GRAPHML], ids=["GML", "GraphML"])
def test_parallel_links_add_up_and_a_missing_speed_is_the_median(load, text):
    assert capacities(load(text)) == {"x - Åbo": 3000, "x - x~2": 1000}


def test_demand_with_no_path_is_named(load):
    with pytest.warns(UserWarning, match='no path.*"a > z"'):
        instance = load(TRIANGLE + "y,z,1\n", "a,z,1\na,b,1\n")
    assert instance.parties.names == ("a > b",)


@pytest.mark.parametrize(
    ("text", "demands", "complaint"),
    [
        (NATIVE.replace("4 0 0 0", "4 0"), None, "network: line 8 is not an entry of LINKS"),
        (NATIVE.replace("1 2 UN", "1 x UN"), None, 'network: line 13: "x" is not'),
        (NATIVE.partition("  short")[0], None, "cut off in DEMANDS"),
        (NATIVE.replace("( ab bc )", "( ab ac )"), None, 'path "P_0" do not join'),
        (GRAPHML[:-9], None, "not valid XML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', None, "entities"),
        (GML[:-1], None, "not valid GML"),
        (TRIANGLE + "a,d,-1\n", None, "line 6.*below 0"),
        (TRIANGLE + "a,d,1 Gbps\n", None, "line 2 gives no unit"),
        (TRIANGLE, "a,bb,1\n", 'demands: the network has no node "bb". Did you mean "b"'),
    ],
)
def test_bad_file_is_refused_with_its_place(load, text, demands, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text, demands)


@pytest.mark.parametrize(
    ("name", "twin", "demands"),
    [
        ("sndlib_abilene.txt", "sndlib_abilene.xml", 132),
        ("sndlib_polska.txt", "sndlib_polska.xml", 66),
        ("zoo_Rediris.graphml", "zoo_Rediris.gml", 19 * 18 // 2),
        ("sndlib_geant.txt", None, 462),
        ("sndlib_germany50.txt", None, 662),
        ("sndlib_brain.txt", None, 14_311),
        ("zoo_Geant2012.graphml", None, 40 * 39 // 2),
        ("zoo_Rnp.graphml", None, 31 * 30 // 2),
    ],
)
def test_real_topology_keeps_every_demand_in_either_format(name, twin, demands):
    instance = importers.network(shared(f"data/topologies/{name}"))
    assert len(instance.parties.names) == demands
    if twin:
        assert importers.network(shared(f"data/topologies/{twin}")).to_dict() == instance.to_dict()
