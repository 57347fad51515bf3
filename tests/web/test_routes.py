"""A real service, through its routes. The uplink's values are worked by hand: a + 2b = capacity."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from fairmesh import Instance, Result, check
from support.cases import UPLINK
from support.command import linked_agents, wait_until
from support.serving_devices import serving, split
from support.web import capacity, listening

JOIN = {"resources": {"uplink": {"agents": {"c": 1}}}, "parties": {"east": {"agents": {"c": 1}}}}


def about(value):
    return pytest.approx(value, rel=1e-3)


def test_patch_changes_the_instance_and_the_result_that_fits_it(site):
    assert site.get("/instance").json() == Instance.from_dict(UPLINK).to_dict()
    accepted = site.patch(capacity(6), wait=60)
    assert accepted.json() == {"revision": 1, "settled": True, "warnings": []}
    instance, result = site.get("/instance"), Result.from_dict(site.get("/result").json())
    assert accepted.headers["etag"] == instance.headers["etag"] == '"1"'
    assert (result.revision, result.x) == (1, about({"a": 2, "b": 2}))
    assert check(Instance.from_dict(instance.json()), result).passed
    agent = site.get("/agents/a").json()
    assert agent == {"name": "a", "value": about(2), "revision": 1, "settled": True}
    print(json.dumps(capacity(3)), file=site.process.stdin, flush=True)
    wait_until(lambda: site.get("/agents/b").json()["value"] == about(1))
    site.process.terminate()
    assert site.process.wait() == 0


def test_any_name_can_join_be_asked_for_and_retire(site):
    name = "x/../y z?%2F\n#é"
    site.patch(json.loads(json.dumps(JOIN).replace('"c"', json.dumps(name))))
    path = f"/agents/{quote(name, safe='')}"
    assert site.get(path, params={"wait": 60}).json()["value"] == about(2.5)
    assert site.patch({"retire": [name]}).json()["revision"] == 2
    assert site.get(path).status_code == 404
    assert site.settled()["x"].keys() == {"a", "b"}
    assert (
        'Did you mean "uplink"' in site.patch({"resources": {"uplnk": None}}).json()["warnings"][0]
    )


def test_name_that_is_half_a_character_breaks_no_route(site):
    with site.events() as events:
        site.patch(json.dumps(JOIN).replace('"c"', r'"\ud800"').replace("east", r"\udc00").encode())
        assert next(event for _, event in events if "\ud800" in event["x"])
    assert site.settled()["x"]["\ud800"] == about(2.5)
    for path in (
        "/instance",
        "/map/state",
        "/map/layout",
        "/map/details?section=resources&name=uplink",
    ):
        assert r"\ud800" in site.get(path).text


def test_bad_patch_is_told_where_and_changes_nothing(site):
    before = site.get("/instance").json()
    for body, status, place in [
        (capacity(-1), 422, 'resource "uplink"'),
        (capacity("ten"), 422, 'resource "uplink"'),
        (b'{"resources": {"uplink": {"capacity": NaN}}}', 422, 'resource "uplink"'),
        (capacity(1, "uplnk"), 422, 'no resource "uplnk". Did you mean "uplink"'),
        ({"resource": {}}, 422, 'Did you mean "resources"'),
        ({"parties": {"west": {"agents": {"ghost": 1}}}}, 422, '"ghost"'),
        ({"retire": ["ghost"]}, 422, '"ghost"'),
        ([], 422, "the patch"),
        (b'{"a":' * 20 + b"1" + b"}" * 20, 422, "nested"),
        (b"[" * 100_000, 400, "nested"),
        (b'{\n "resources": ]', 400, "line 2, column 15"),
        (b'{"parties": {}, "parties": {}}', 400, '"parties" is repeated'),
        (b'"\xff"', 400, "byte 2"),
        (b"", 400, "the body"),
        (b" " * (2**22 + 1), 413, "4 MiB"),
    ]:
        refused = site.patch(body)
        assert (refused.status_code, place in refused.json()["detail"]) == (status, True), (
            refused.text
        )
    assert site.patch(capacity(1), {"Content-Type": "text/plain"}).status_code == 415
    for wait in ("soon", -1, "nan", 301):
        assert site.patch(capacity(1), wait=wait).status_code == 400
    assert (site.get("/instance").json(), site.get("/status").json()["accepted"]) == (before, 0)
    assert "detail" in site.get("/nowhere").json().keys() & site.client.put("/result").json()


def test_of_patches_based_on_one_revision_only_one_is_taken(site):
    with ThreadPoolExecutor(8) as pool:
        answers = list(
            pool.map(lambda n: site.patch(capacity(n), {"If-Match": '"0"'}), range(1, 9))
        )
    codes = [answer.status_code for answer in answers]
    assert sorted(codes) == [200] + [412] * 7
    assert site.get("/instance").json()["resources"]["uplink"]["capacity"] == codes.index(200) + 1
    for tag, status in [("1", 200), ('"7", W/"2"', 200), ("*", 200), ('"x"', 412), ("", 400)]:
        assert site.patch(capacity(5), {"If-Match": tag}).status_code == status


def test_accepted_patch_survives_a_kill(uplink_file, tmp_path):
    command = ("serve", uplink_file, "--state", tmp_path / "state", "--mode", "tasks")
    with listening(*command) as site:
        assert site.patch(capacity(6)).status_code == 200
        site.process.kill()
    with listening(*command, address=f":{site.port}") as site:
        result = site.settled()
    assert (result["revision"], result["x"]) == (1, about({"a": 2, "b": 2}))


def test_events_lead_from_a_snapshot_to_the_result(site):
    site.patch({"resources": {"own": {"agents": {"d": 1}}}, "parties": {"d": {"agents": {"d": 1}}}})
    site.settled()
    with site.events() as events:
        kind, snapshot = next(events)
        assert (kind, snapshot["x"].keys()) == ("snapshot", {"a", "b", "d"})
        x, changed = snapshot["x"], set()
        for patch in (JOIN, capacity(3), {"retire": ["b"]}):
            revision = site.patch(patch).json()["revision"]
            for kind, change in events:
                assert kind == "change"
                x = {v: value for v, value in (x | change["x"]).items() if v not in change["left"]}
                changed |= change["x"].keys() if change["revision"] > 2 else set()
                if change["settled"] and change["revision"] == revision:
                    break
            assert x == site.settled()["x"]
    assert x == about({"a": 1.5, "c": 1.5, "d": 1}) and "d" not in changed


def test_wait_ends_unsettled_while_an_agent_stalls_and_its_death_shows(uplink_file, tmp_path):
    flags = ("--mode", "processes", "--patience", 60, "--trace", tmp_path / "trace")
    with listening("serve", uplink_file, *flags) as site:
        site.settled()
        victim = linked_agents(site.process, 2)[1]
        os.kill(victim.pid, signal.SIGSTOP)
        assert site.patch(capacity(20), wait=0.3).json()["settled"] is False
        assert site.metrics()["settled"] == 0
        victim.kill()
        assert list(site.settled()["lost"]) == ["b"]
        assert site.get("/agents/b").json()["value"] is None
        assert site.metrics()["lost_agents"] == site.get("/status").json()["lost_agents"] == 1
        assert "lost agents (1)" in site.patch(capacity(5), wait=60).json()["warnings"][0]
        assert site.get("/status").json()["status"] == "degraded"
    assert check(Instance.load(uplink_file), trace=tmp_path / "trace").passed


def test_device_serves_its_own_part(uplink_file, tmp_path):
    first, second = split(tmp_path / "d", uplink_file, ["agents=a", "agents=b"], "--patience", 2)
    with listening("agent", first, "--serve") as site, serving(second) as peer:
        peer.shows(x=about({"b": 10 / 3}), status="ok")
        revision = site.get("/instance").headers["etag"]
        assert site.patch(capacity(6), {"If-Match": revision}).status_code == 200
        assert site.patch(capacity(7), {"If-Match": revision}).status_code == 412
        peer.shows(x=about({"b": 2}))
        result, own = site.settled(), Instance.from_dict(site.get("/instance").json())
        assert (result["x"], result["omega"]) == (about({"a": 2}), about(2))
        assert own.agents == ("a",) and own.loads(result["x"]) == about({"uplink": 1 / 3})
        assert site.get("/agents/b").status_code == 404
        foreign = site.patch({"parties": {"south": {"demand": 2}}})
        assert foreign.status_code == 422 and '"south"' in foreign.json()["detail"]
        with site.events() as events:
            peer.send(capacity(3))
            assert next(e for _, e in events if e["settled"] and e["revision"] > result["revision"])
        state = site.get("/map/state").json()
        assert state["patches"][0]["edits"] == [["resources", "uplink", "capacity 6 → 3"]]
        assert state["map"]["worst"][0]["held_back_by"] == "its share of uplink"
        peer.kill()
        wait_until(lambda: site.metrics()["lost_agents"] == 1)
        assert site.metrics()["messages_total"] > 0
        site.patch({"retire": ["a"]})
        assert site.settled()["x"] == {} and site.get("/map/state").json()["map"] is None
        site.process.terminate()
        assert site.process.wait() == 0
