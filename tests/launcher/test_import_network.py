import json
import logging
from itertools import permutations

import networkx as nx
import pytest

import fairmesh
from fairmesh import InputError, importers
from fairmesh.importers.topologies import paths
from support.cases import shared
from support.command import succeeds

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
REPETITA = """NODES 3
label x y
2 1.0 4.0
0 3.0 6.0
far end 0.0 0.0

EDGES 4
label src dest weight bw delay
up 0 1 1 60 1
on 1 2 1 40 1
back 2 0 1 5 1
long 0 2 9 7 1
"""
FLOWS = "DEMANDS 1\nlabel src dest bw\nbulk 0 2 10\n"


def graphml(edges, default="undirected", key='for="edge" attr.name="capacity">'):
    nodes = "".join(f'<node id="{node}"/>' for node in "pqr")
    graph = f'<graph edgedefault="{default}">{nodes}{edges}</graph>'
    return f'<graphml><key id="c" {key}</key>{graph}</graphml>'


def edge(source, target, capacity=None, directed=None):
    way = f' directed="{directed}"' if directed else ""
    data = f'<data key="c">{capacity}</data>' if capacity else ""
    return f'<edge source="{source}" target="{target}"{way}>{data}</edge>'


def gml(edge, whole=""):
    nodes = 'node [ id 1 label "p" ] node [ id 2 label "q" ]'
    return f"graph [ {whole} {nodes} edge [ source 1 target 2 {edge} ] ]"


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


@pytest.fixture
def assumed(caplog):
    caplog.set_level(logging.INFO, "fairmesh")
    return lambda: "\n".join(caplog.messages)


def omega(instance):
    return pytest.approx(fairmesh.solve(instance, "exact").omega)


def capacities(instance):
    return {name: row["capacity"] for name, row in instance.to_dict()["resources"].items()}


@pytest.mark.parametrize(
    ("demands", "options", "expected"),
    [
        ("source,target,demand\na,c,2\n", {}, (4 + 1 + 2) / 2),
        ("source,target,demand\nA,C,2\n", {"paths": 1}, (1 + 2) / 2),
        (",a,b,c\na,0,0,1\nb,,,\nc,1,0,0\n", {}, 7 / 2),
        ("a c 1\nc a 1\n", {"duplex": True}, 7),
        (None, {}, 7 / 2),  # The cut around a carries two demands.
    ],
)
def test_throughput_worked_by_hand(load, demands, options, expected):
    assert omega(load(TRIANGLE, demands, **options)) == expected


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
        (TRIANGLE + "a,d\0,1\n", None, r"line 6 has a NUL byte \(0x00\)"),
        ("f\0" + TRIANGLE, None, "line 1 has a NUL byte"),
        ("u,v,bw,unit\na,b,1,Gbps\nb,c,2,Gpbs\n", None, 'line 3: "Gpbs" is no unit'),
        ("u,v,bw,unit\na,b,1,Gbps\nb,c,2,\n", None, "line 3 gives no unit"),
        ("graph [\nnode [ id ] ]", None, "line 2 is not valid GML"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", None, 'two nodes have the id "1"'),
        (graphml(edge("p", "q", 1, "yes")), None, '"directed" is "yes"'),
        ('{"links": [{"source": 1}]}', None, 'lacks its "source" or its "target"'),
        ('{"links": [[1, 2]]}', None, 'item 1 of "links" is a list'),
        ('{"links": 3}', None, '"links" is 3'),
        ('// Ours\n{"links": []}', None, "line 1, column 1 is not valid JSON"),
        ("from,bw,length\np,1,2\n", None, "cannot tell what the columns are"),
        (TRIANGLE, ",a,b,cc\na,0,1,2\n", 'no node "cc"'),
        ("[1]", None, "it has no links"),
        (REPETITA.replace("2 0 1 5", "3 0 1 5"), None, 'line 11: .* no node "3".* from 0 to 2'),
        (REPETITA.replace("EDGES 4", "EDGES 5"), None, "EDGES states 5 rows, and has 4"),
        (REPETITA.replace(" 1 60 1", " 60 1"), None, "line 9 lacks the columns"),
        (FLOWS, None, "no line such as NODES 5.*--demands"),
        (REPETITA, "DEMANDS 0\nlabel src dest bw\n", "demands: it has no demands"),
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
        ("zoo_Geant2012.graphml", None, 40 * 39 // 2),
        ("zoo_Rnp.graphml", None, 31 * 30 // 2),
    ],
)
def test_real_topology_keeps_every_demand_in_either_format(name, twin, demands):
    instance = importers.network(shared(f"data/topologies/{name}"))
    assert len(instance.parties.names) == demands
    if twin:
        assert importers.network(shared(f"data/topologies/{twin}")).to_dict() == instance.to_dict()


@pytest.mark.parametrize(
    ("bits", "spellings"),
    [
        (2e6, "Mbps|mbps|MBPS|Mb/s|Mbit/s|MBit/s|Mbits/sec|M|megabits per second|Mbit s-1"),
        (16e6, "MB/s|MBps|MB|Mbyte/s|MBytes/sec|Mo/s|megabytes per second|megaoctets/s"),
        (2e9, "G|GE|GbE|GigE|Gig|Gbit|Gb"),
        (16e3, "kB/s|KB/s|KBps"),
        (16, "B/s|Bps|octets|bytes per second"),
        (2, "bps|b/s|bit/s|bits per second"),
        (2 * 1024, "Kibit/s|Kibps|kibibits/s"),
        (16 * 1024**2, "MiB/s|MiBps|mebibytes per second"),
        (16e9 / 3600, "GB/h|GB per hour"),
    ],
)
def test_unit_after_a_number(load, bits, spellings):
    for unit in spellings.split("|"):
        for gap in ("", " "):
            found = capacities(load(f"from,to,capacity\np,q,2{gap}{unit}\n"))
            assert found == {"p - q": pytest.approx(bits)}, unit


@pytest.mark.parametrize(
    "links",
    [
        *(
            f"from,to,{heading}\np,q,{number}\n"
            for heading, number in {
                "capacity (Gbps)": 4,
                "Capacity [MB/s]": 500,
                "capacity_mbps": 4000,
                "capacity_MBps": 500,
                "capacityGbps": 4,
                "bw_kbps": 4e6,
                "Speed in Gbit/s": 4,
                "capacity_gbit_s": 4,
                "capacity_bytes_per_sec": 5e8,
                "capacity (G)": 4,
                "capacity (100 Mbps)": 40,
                "note,Gbit/s": "old,4",
                "capacity_unit,capacity": "Gbps,4",
                "capacity,Units": "500,MB/s",
                "capacity (Mbps)": "4 Gbps",
                "capacity (10^8 bit/s)": 40,
                "capacity (Gbps per direction)": 4,
                "capacitymbps": 4000,
                "capacity_b": 4e9,
                "capacity_te": 4e9,
            }.items()
        ),
        "# Capacities in Gbps\nfrom,to,capacity\np,q,4\n",
        "from;to;capacity\np;q;4,000 Gbps\n",
        gml("capacity_mbps 4e3"),
        gml("bandwidthMBps 500"),
        gml('capacity 4 capacity_unit "Gbps"'),
        gml("bw 500", 'units "MB/s"'),
        gml('LinkSpeed "4" LinkSpeedUnits "G"'),
        graphml(edge("p", "q", 500), key='attr.name="Capacity (MB/s)">'),
        '{"graph": {"unit": "Gbps"}, "edges": [{"source": "p", "target": "q", "capacity": 4}]}',
        "META (\n unit = MBITPERSEC\n)\nNODES ( p q )\nLINKS ( pq ( p q ) 4000 0 0 0 ( ) )",
    ],
)
def test_unit_of_capacities_wherever_it_is_stated(load, links):
    assert omega(load(links, "from,to,demand\np,q,250 Mbps\n")) == 16


@pytest.mark.parametrize(
    "demands",
    [
        "from,to,Demand [MB/s]\np,q,25\n",
        "from,to,bw_kbps,note\np,q,200000,x\n",
        "from,to,demand,unit\np,q,100,Mbps\nq,p,12.5,MB/s\n",
        "Mbps,p,q\np,0,150\nq,50,0\n",
        ",p,q\np,0,150 Mbps\nq,6.25 MB/s,-\n",
        ",p (MB/s),q (MB/s)\np,0,20\nq,5,0\n",
        "q,Mbps,note,p,Total\n150,p,x,0,150\n0,q,y,50,50\n",
        "from,to,demand\n,,[MB/s]\np,q,25\n",
        "Traffic (Gbps)\n,p,q\np,0,0.15\nq,0.05,0\n",
    ],
)
def test_unit_of_demands_wherever_it_is_stated(load, demands):
    assert omega(load("from,to,capacity (Gbps)\np,q,3\n", demands)) == 15


@pytest.mark.parametrize(
    ("links", "demands", "expected", "assumption"),
    [
        ("bw (Gbps)\np,q,6", "demand\np,q,2", 3, "Demands with no unit are in Gbps"),
        ("bw\np,q,6", "demand_mbps\np,q,2", 3, "Capacities with no unit are in mbps"),
        ("bw\np,q,6 kbps", "demand\np,q,2", 3000, "Demands with no unit are in bit/s"),
    ],
)
def test_side_with_no_unit_is_named(load, assumed, links, demands, expected, assumption):
    assert omega(load(f"from,to,{links}\n", f"from,to,{demands}\n")) == expected
    assert assumption in assumed()


@pytest.mark.parametrize("demands", ["demand (GB/month)\np,q,2", "demand,unit\np,q,2,GB/month"])
def test_unit_that_is_not_known_is_named(load, demands):
    with pytest.warns(UserWarning, match='"GB/month" is no unit'):
        assert omega(load("from,to,bw\np,q,6\n", f"from,to,{demands}\n")) == 3


def test_columns_that_agree_on_a_unit_keep_their_numbers(load):
    instance = load("from,to,bw_gbps\np,q,6\n", "from,to,demand (Gbit/s)\np,q,2\n")
    assert capacities(instance) == {"p - q": 6}


@pytest.mark.parametrize(("given", "expected"), [(5, 20), ("5", 20), ("125 MB/s", 4)])
def test_given_capacity_has_its_own_unit_or_that_of_the_column(load, assumed, given, expected):
    links, demands = "u,v,bw (Gbps)\np,q,\nq,r,9\n", "u,v,demand (Mbps)\np,q,250\n"
    assert omega(load(links, demands, capacity=given)) == expected
    assert '"p - q"' in assumed()


@pytest.mark.parametrize(
    "links",
    [
        "from,to,capacity\np,q,30\nq,p,6\n",
        "NODES ( p q )\nLINKS ( down ( p q ) 30 0 0 0 ( ) up ( q p ) 6 0 0 0 ( ) )",
        graphml(edge("p", "q", 30) + edge("q", "p", 6)),
        gml("capacity 30 ] edge [ source 2 target 1 capacity 6"),
    ],
    ids=["table", "SNDlib", "GraphML", "GML"],
)
def test_file_that_lists_each_direction(load, links):
    assert omega(load(links, "q,p,2\n", directed=True)) == 3
    assert omega(load(links, "q,p,2\n", directed=True, duplex=True)) == 3
    with pytest.warns(UserWarning, match='"p - q".*add --directed'):
        assert omega(load(links, "q,p,2\n", duplex=True)) == 18


def test_listed_path_cannot_go_against_a_directed_link(load):
    with pytest.raises(InputError, match="leave out --directed"):
        load(NATIVE.replace("ab ( a b )", "ab ( b a )"), directed=True)


def test_command_takes_directions_and_a_capacity_with_a_unit(tmp_path):
    (tmp_path / "links").write_text("from,to,capacity\np,q,3k\nq,p,\n")
    flags = "--directed", "--capacity", "1 kB/s", "--out", "net.json"
    succeeds("import", "network", "links", *flags, cwd=tmp_path)
    assert capacities(fairmesh.Instance.load(tmp_path / "net.json")) == {"p - q": 3e3, "q - p": 8e3}


NESTED = '<node id="site"><graph edgedefault="directed"><node id="s"/>{}</graph></node>'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (graphml(edge("p", "q"), key='attr.name="bw"><default>8</default>'), 8),
        (graphml(edge("p", "q"), key='for="all" attr.name="bw"><default>8</default>'), 8),
        (graphml(edge("p", "q"), key='for="node" attr.name="bw"><default>8</default>'), 1),
        (graphml(edge("p", "q", 3), key='attr.name="bw"/><key id="d" attr.name="bw">'), 3),
        (graphml(edge("p", "q", 9, "true") + edge("q", "p", 4, "1")), 4),
        (graphml(edge("p", "q", 9, "false"), "directed"), 9),
        (graphml(edge("p", "q", 9) + edge("q", "p", 4, "true") + edge("p", "q", 50, "true")), 13),
        (graphml(edge("p", "q", 2) + NESTED.format(edge("p", "s", 7) + edge("s", "q", 7))), 2),
        (graphml(edge("p", "s", 5) + NESTED.format(edge("q", "s", 7))), 5),
        (gml("capacity 9 ] edge [ source 2 target 1 capacity 4", "directed 1"), 4),
        (gml("capacity 1e3 graphics [ bw 1 ]", "# graph [ directed 1\n"), 1000),
    ],
)
def test_graph_file_by_its_spec(load, text, expected):
    assert omega(load(text, "q,p,1\n")) == expected


def test_duplex_parts_only_the_shared_links_of_a_mixed_graph(load):
    text = graphml(edge("p", "q", 9) + edge("q", "r", 4, "true"))
    found = capacities(load(text, "p,r,1\nq,p,1\n", duplex=True))
    assert found == {"p - q to p": 9, "p - q to q": 9, "q - r": 4}


def test_gml_entities_are_decoded(load):
    text = gml("bw 1").replace('"p"', '"K&ouml;ln &amp; &#197;s"').replace('"q"', '"R&not #1"')
    assert capacities(load(text)) == {"Köln & Ås - R&not #1": 1}


def test_hyperedge_is_named(load):
    hyperedge = '<hyperedge><endpoint node="p"/><endpoint node="r"/></hyperedge>'
    with pytest.warns(UserWarning, match='hyperedges.*"p - r"'):
        assert capacities(load(graphml(edge("p", "q", 2) + hyperedge))) == {"p - q": 2}


@pytest.mark.parametrize(
    ("label", "bits"),
    [
        ("10-45 Mbit/s", 1e7),
        ("622 Mbps – 2.5 Gbps", 622e6),
        ("1 to 10 Gbps", 1e9),
        ("0-8 Mbps", 8e6),
        ("&lt; 2.5 Gbps", 2.5e9),
        ("3x10G leased", 3e10),
        ("10GBASE-LR, 40 km", 1e10),
        ("OC-12c", 622.08e6),
        ("STM-16", 2488.32e6),
        ("DS-3", 44.736e6),
    ],
)
def test_speed_is_estimated_from_a_label_and_the_link_is_named(load, assumed, label, bits):
    assert capacities(load(gml(f'LinkLabel "{label}"'))) == {"p - q": pytest.approx(bits)}
    assert 'in their label: "p - q"' in assumed()


@pytest.mark.parametrize("key", ["links", "edges"])
@pytest.mark.parametrize(
    ("kind", "expected"),
    [(nx.Graph, 5), (nx.DiGraph, 1), (nx.MultiGraph, 8), (nx.MultiDiGraph, 1)],
)
def test_node_link_json_as_networkx_writes_it(load, key, kind, expected):
    graph = kind()
    for one, other, capacity in [(7, 0, 3), (7, 0, 4), (0, 2, 1), (2, 7, 6)]:
        graph.add_edge(one, other, capacity=capacity)
    document = nx.adjacency_data(graph)
    links = [{"source": a, "target": b, **facts} for a, b, facts in graph.edges(data=True)]
    text = json.dumps({"directed": document["directed"], "nodes": document["nodes"], key: links})
    assert omega(load(text, "source,target,demand\n0,7,1\n")) == expected


def test_nodes_may_be_given_by_position_by_id_or_as_a_matrix_of_numbers(load):
    nodes = [{"id": "p"}, {"id": "q"}]
    by_position = {"nodes": nodes, "links": [{"source": 1, "target": 0, "capacity": 6}]}
    assert capacities(load(json.dumps(by_position))) == {"p - q": 6}
    assert load(gml("bw 6"), ",1,2\n1,0,3\n2,0,0\n").to_dict()["parties"] == {
        "p > q": {"demand": 3, "agents": {"p > q direct": 1}}
    }


def test_repetita_is_directed_and_refers_to_nodes_by_position(load):
    instance = load(REPETITA, FLOWS)
    assert omega(instance) == (40 + 7) / 10
    assert instance.agents == ("bulk direct", "bulk via 0")
    assert instance.positions["bulk direct"] == (1, 4)
    assert load(REPETITA, FLOWS, paths=1).agents == ("bulk via 0",)  # The weights choose it.


@pytest.mark.parametrize("twin", ["Bern.", "\uff22ern", "Be\u200brn"])
def test_nodes_that_look_alike_draw_a_warning(load, twin):
    with pytest.warns(UserWarning, match='look alike.*"Bern" and "'):
        assert len(capacities(load(f"from,to,bw\nBern,Zug,1\n{twin},Zug,1\n"))) == 2
    with pytest.warns(UserWarning, match='taken to be the node "Bern"'):
        assert omega(load("from,to,bw\nBern,Zug,8\n", f"from,to,demand\n{twin},Zug,2\n")) == 4


@pytest.mark.parametrize("one_way", [0, 5])
def test_large_search_finds_the_same_paths_and_tells_its_progress(load, monkeypatch, one_way):
    pairs = [(a, b) for a, b in permutations("abcde", 2) if a < b]
    lengths = [0, *(2**n for n in range(9))]  # No two paths tie.
    rows = [f"{a},{b},1,{length}" for (a, b), length in zip(pairs, lengths, strict=True)]
    back = [f"{b},{a},1,{length}" for (a, b), length in zip(pairs, lengths, strict=True)]
    text = "\n".join(["from,to,bw,length", *rows, *back[: len(back) - one_way]])
    small, fractions = load(text, directed=True).to_dict(), []
    monkeypatch.setattr(paths, "SMALL_SEARCH_MAX", 0)
    large = load(text, directed=True, progress=lambda _, done: fractions.append(done))
    assert large.to_dict() == small
    assert fractions[:20] == [n / 20 for n in range(20)]


@pytest.mark.parametrize(
    ("name", "demands", "options", "links", "parties"),
    [
        ("traffic/B4.json", None, {}, 38, 12 * 11),
        ("traffic/Geant2012.graph", "traffic/Geant2012.0000.demands", {}, 122, 1_560 - 4),
        (
            "traffic/Cogentco.graph",
            "traffic/Cogentco.0000.demands",
            {"paths": 1},
            486,
            38_612 - 807,
        ),
        ("topologies/sndlib_brain.txt", None, {"directed": True}, 332, 14_311),
    ],
)
@pytest.mark.filterwarnings("ignore:left out demands that are 0")
def test_real_directed_network_keeps_every_demand_above_0(name, demands, options, links, parties):
    demands = demands and shared(f"data/{demands}")
    instance = importers.network(shared(f"data/{name}"), demands=demands, **options)
    assert links * 0.8 < len(instance.resources.names) <= links  # A link on no path is no resource.
    assert len(instance.parties.names) == parties
