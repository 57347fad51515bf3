import hunt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairmesh
from fairmesh import Instance, generate
from support.cases import instances
from support.paper import Paper


def rescaled(instance, capacity, demand):
    document = instance.to_dict()
    for row in document["resources"].values():
        row["capacity"] *= capacity()
    for row in document["parties"].values():
        row["demand"] *= demand()
    return Instance.from_dict(document)


@pytest.mark.parametrize("capacity", [1e-12, 1e16])
@pytest.mark.parametrize("demand", [1e-12, 1e16])
def test_change_of_units_only_scales_the_optimum(capacity, demand):
    plain = generate.sensors(20)
    instance = rescaled(plain, lambda: capacity, lambda: demand)
    optimum = Paper(plain).optimum() * capacity / demand
    for options in ({"algorithm": "exact"}, {"algorithm": "averaging", "radius": 20}):
        result = fairmesh.solve(instance, **options)
        assert result.omega == pytest.approx(optimum, rel=1e-7, abs=0)
        assert result.upper_bound == pytest.approx(optimum, rel=1e-7, abs=0)
    balanced = fairmesh.solve(instance, "balance")
    assert 0.99 * optimum <= balanced.omega <= balanced.upper_bound <= 1.03 * optimum


def test_optimum_is_proven_where_thousands_of_parties_are_far_better_off():
    result = fairmesh.solve(hunt.draw(51584), "exact")
    assert result.omega >= result.upper_bound * (1 - 1e-7)


@given(instances(), st.randoms(use_true_random=False))
def test_units_mixed_over_28_orders_still_close_the_gap(plain, rng):
    def unit():
        return 10 ** rng.uniform(-12, 16)

    instance = rescaled(plain, unit, unit)
    result = fairmesh.solve(instance, "exact")
    assert max(Paper(instance).loads(result.x)) <= 1 + 1e-12
    assert min(Paper(instance).benefits(result.x).values()) >= result.upper_bound * (1 - 1e-6)
    local = fairmesh.solve(instance, "averaging", radius=1)
    assert {finding.outcome for finding in local.checks} == {"passed"}
    assert fairmesh.solve(instance, "balance", exact=False).omega >= 0.99 * result.omega
