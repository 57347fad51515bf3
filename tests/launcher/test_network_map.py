"""An instance's "topology": from the importer, through files and patches, to the pictures."""

import numpy as np
import pytest

import fairmesh
from fairmesh import InputError, Instance
from fairmesh.geometry.backbone import find_backbone, link_levels
from fairmesh.serving.patches import Revision, merge
from support.cases import ROOT, UPLINK, shared

MAPPED = Instance.load(ROOT / "tests/formats/2/mapped.json")
MAP = {
    "nodes": {"Bergen": [5.3, 60.4], "Oslo": [10.7, 59.9], "Relay": []},
    "links": {"coast": ["Oslo", "Bergen"], "hill": ["Oslo", "Relay"], "spare": ["Relay", "Bergen"]},
}


def test_map_opens_whole_and_survives_each_form(tmp_path):
    assert MAPPED.to_dict()["topology"] == MAP
    copies = [Instance.load(ROOT / "tests/formats/2/mapped.csv")]
    for name in ("copy.json", "copy.csv"):
        MAPPED.save(tmp_path / name)
        copies.append(Instance.load(tmp_path / name))
    for copy in (*copies, Instance.from_networkx(MAPPED.to_networkx())):
        assert copy.to_dict() == MAPPED.to_dict()


@pytest.mark.parametrize(
    ("topology", "complaint"),
    [
        ({"nodes": {"A": [1]}}, 'node "A" .* no valid position'),
        ({"nodes": {"A": [1, "2"]}}, 'node "A" .* no valid position'),
        ({"nodes": {"Oslo": []}, "links": {"uplink": ["Oslo", "Olso"]}}, 'Did you mean "Oslo"'),
        ({"nodes": {"A": []}, "links": {"uplink": ["A"]}}, "needs two ends"),
        ({"node": {}}, 'Did you mean "nodes"'),
    ],
)
def test_bad_map_is_told_where(topology, complaint):
    with pytest.raises(InputError, match=complaint):
        Instance.from_dict(UPLINK | {"topology": topology})


def test_patches_keep_change_and_remove_the_map():
    revision = Revision.first(MAPPED)
    for change, links in [
        ({"resources": {"coast": {"capacity": 1}}}, 3),
        ({"topology": {"links": {"spare": None}, "nodes": {"Relay": [8, 61]}}}, 2),
        ({"topology": None}, 0),
    ]:
        before, revision = revision, revision.patched(change)
        assert (
            revision.instance.to_dict() == Instance.from_dict(merge(before.whole, change)).to_dict()
        )
        replayed = Instance.from_dict(merge(before.whole, revision.patch))
        assert replayed.network_map == revision.instance.network_map
        assert len(replayed.network_map.links) == links and not list(before.doubts(revision))


def test_node_with_no_place_lies_between_its_neighbours_and_links_have_their_levels():
    backbone = find_backbone(MAPPED)
    (bergen, oslo, relay), x = backbone.at, np.array([10.0, 4])
    assert backbone.by_position and backbone.rows.tolist() == [0, 1, -1]
    assert bergen[0] < oslo[0] and relay == pytest.approx((bergen + oslo) / 2)
    assert link_levels(MAPPED, x, MAPPED.parties.times(x)).tolist() == [10, 4]
    assert find_backbone(Instance.from_dict(UPLINK)) is None


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("name", "west", "east"),
    [("sndlib_germany50.txt", "Aachen", "Dresden"), ("zoo_Geant2012.graphml", "IS", "RU")],
)
def test_imported_network_is_drawn_where_its_file_puts_it(name, west, east, tmp_path):
    instance = fairmesh.importers.network(shared(f"data/topologies/{name}"), paths=1)
    backbone = find_backbone(instance)
    across = backbone.at[:, 0]
    assert (backbone.nodes[across.argmin()], backbone.nodes[across.argmax()]) == (west, east)
    assert set(instance.resources.names) <= set(backbone.links)
    fairmesh.report(
        instance, fairmesh.solve(instance, "safe", exact=False), page := tmp_path / "r.html"
    )
    assert "Nodes lie where the network's file puts them" in page.read_text().replace("&#39;", "'")
