import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh_protocol.algorithms import Balance
from support.cases import UPLINK, chain
from support.command import succeeds
from support.simulation import simulated

HOSTILE = '<script>alert(1)</script>"><img src=//x>$\\frac{'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip() and self.lasttag not in ("style", "title"):
            self.texts.append(data.strip())

    @property
    def pictures(self):
        prefix = "data:image/svg+xml;base64,"
        assert all(address.startswith(prefix) for address in self.addresses)
        return [ElementTree.fromstring(base64.b64decode(a[len(prefix) :])) for a in self.addresses]


@pytest.fixture
def draw(tmp_path):
    def draw(instance, results, passes=True, **options):
        assert fairmesh.report(instance, results, tmp_path / "page.html", **options) is passes
        return Page(tmp_path / "page.html")

    return draw


def test_run_writes_a_page_that_starts_with_the_verdict_and_loads_nothing(uplink_file, tmp_path):
    succeeds("run", uplink_file, "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.texts[1] == "Feasible and checked" and page.texts[2].startswith("3.33")
    assert len(page.pictures) == 6 and {"uplink", "north", "Traffic"} <= set(page.texts)


def test_names_stay_text_and_faults_get_a_timeline(draw):
    instance = Instance(
        {HOSTILE: {"agents": {HOSTILE: 1, "b": 1}}},
        {HOSTILE: {"agents": {HOSTILE: 1}}, "南": {"agents": {"b": 1}}},
    )
    result = simulated(instance, Balance(9), {"kind": "crash", "agents": [HOSTILE], "time": 0.1})
    result = replace(result, algorithm=HOSTILE, mode=HOSTILE, processes=1)
    page = draw(instance, {HOSTILE: result}, title=HOSTILE)
    assert "script" not in page.tags and page.texts.count(HOSTILE) >= 2
    assert page.texts[1] == "Feasible, but degraded by faults" and len(page.pictures) == 7
    assert 1 <= result.faults[0].round <= 11


def test_comparison_ranks_by_what_the_checker_finds(draw):
    instance = Instance.from_dict(UPLINK)
    safe, fair = fairmesh.solve(instance, "safe"), fairmesh.solve(instance)
    greedy = replace(fair, x={"a": 9, "b": 9}, omega=9)
    page = draw(instance, {"safe": safe, "greedy": greedy, "fair": fair}, passes=False)
    assert page.texts[1] == "The fairest of 3 results is fair"
    assert {"Failed its check", "270.0%", "75.00%"} <= set(page.texts)


@pytest.mark.parametrize("positions", [True, False])
def test_large_network_is_drawn_as_cells_and_the_page_stays_small(draw, tmp_path, positions):
    document = generate.grid((170, 80), torus=True).to_dict()
    instance = Instance(
        document["resources"], document["parties"], document["positions"] if positions else None
    )
    page = draw(instance, fairmesh.solve(instance, "safe"))
    assert page.tags.count("tr") == 22 and (tmp_path / "page.html").stat().st_size < 400_000


def row_of(page, party, cells):
    """The cells after the party's name, in the last table that lists it."""
    start = len(page.texts) - page.texts[::-1].index(party)
    return page.texts[start : start + cells]


def test_each_party_is_shown_against_its_fair_share_with_what_holds_it_back(draw):
    instance = Instance(
        {
            "narrow": {"capacity": 2, "agents": {"long": 1, "short": 1}},
            "wide": {"capacity": 10, "agents": {"long": 1, "big": 1, "small": 1, "off": 1}},
            "spare": {"capacity": 4, "agents": {"slow": 1}},
            "cut": {"capacity": 0, "agents": {"far": 1}},
        },
        {name.upper(): {"agents": {name: 1}} for name in ("long", "short", "big", "slow", "far")}
        | {
            "SMALL": {"limit": 1, "agents": {"small": 1}},
            "OFF": {"demand": 0, "agents": {"off": 1}},
        },
    )
    x = {"long": 0.5, "short": 1.5, "big": 8.5, "small": 1, "off": 0, "slow": 1, "far": 0}
    page = draw(instance, replace(fairmesh.solve(instance, exact=False), x=x, max_load=1))
    assert row_of(page, "LONG", 4) == ["0.5", "1", "50.0%", "narrow"]
    assert row_of(page, "BIG", 4) == ["8.5", "8", "106.2%", "wide"]
    assert row_of(page, "SMALL", 4) == ["1", "1", "100.0%", "its limit"]
    assert row_of(page, "SLOW", 4) == ["1", "4", "25.0%", "nothing: it has room"]
    assert row_of(page, "FAR", 4) == ["0", "0", "–", "cut, which is down"]
    assert "OFF" not in page.texts and {"Idle", "Starved", "down"} <= set(page.texts)


@pytest.mark.parametrize(
    ("resources", "party"),
    [({}, {"limit": 2}), ({}, {"limit": 0}), ({"r": {"agents": {"a": 1}}}, {"demand": 0})],
    ids=["no resource", "all starved", "all idle"],
)
def test_instance_with_nothing_to_share_is_drawn(draw, resources, party):
    instance = Instance(resources, {"p": {"agents": {"a": 1}, **party}})
    results = {name: fairmesh.solve(instance, name) for name in ("safe", "leximin")}
    assert draw(instance, results).texts.count("1.000") == 2


def test_result_of_another_instance_is_refused(draw):
    with pytest.raises(InputError, match="none of the instance's agents"):
        draw(chain(3), fairmesh.solve(Instance.from_dict(UPLINK)))


def test_progress_starts_at_the_safe_rule_and_is_the_same_over_tcp():
    instance = generate.sensors(12)
    alone, spread = fairmesh.solve(instance), fairmesh.run(instance, workers=3)
    safe = fairmesh.solve(instance, "safe")
    assert alone.omega_by_round[0].value == pytest.approx(safe.omega / safe.max_load)
    assert 0.98 * alone.optimum < alone.omega_by_round[-1].value <= alone.optimum
    assert spread.omega_by_round == alone.omega_by_round
    last = spread.bytes_by_round[-1]
    assert (last.round, last.value) == (spread.rounds, spread.bytes)
