"""A fault test of your own. Run it with: pytest examples/test_outage.py"""

from pathlib import Path

import pytest

import fairmesh

VALLEY = fairmesh.Instance.load(Path(__file__).with_name("valley.json"))


@pytest.mark.parametrize("route", ["clinic/west", "clinic/hill"])
def test_clinic_stays_online_when_one_of_its_routes_dies(route):
    plan = [{"kind": "crash", "agents": [route], "round": 10}]
    result = fairmesh.run(VALLEY, rounds=60, mode="processes", faults=plan)

    assert result.faults[0].took_effect
    assert list(result.lost) == [route]
    assert VALLEY.benefits(result.x)["clinic"] >= 0.5
    assert fairmesh.check(VALLEY, result).passed
