"""Limits, idle parties and resources that are down: version 2 of an instance."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from msgspec.structs import replace
from scipy.optimize import linprog

from fairmesh import InputError, Instance, Result, check, run, solve
from fairmesh.inspection import inspect
from support.cases import NUDGE, limited_instances

# North can use 2, which leaves 8 of the link. South's spare is down, and west is idle.
OUTAGE = {
    "version": 2,
    "resources": {
        "link": {"capacity": 10, "agents": {"n": 1, "s": 1, "w": 1}},
        "spare": {"capacity": 0, "agents": {"s2": 1}},
    },
    "parties": {
        "north": {"demand": 1, "limit": 2, "agents": {"n": 1}},
        "south": {"demand": 4, "agents": {"s": 1, "s2": 1}},
        "west": {"demand": 0, "agents": {"w": 1}},
    },
}
ALGORITHMS = [
    {"algorithm": "exact"},
    {"algorithm": "safe"},
    {"algorithm": "safe", "oblivious": True},
    {"algorithm": "averaging", "radius": 1},
    {"algorithm": "averaging", "radius": 2, "fill": True},
    {"algorithm": "balance", "rounds": 60},
    {"algorithm": NUDGE},
]


def outage(**rows):
    """OUTAGE, with these keys set in these rows."""
    return Instance(
        *(
            {name: row | rows.get(name, {}) for name, row in OUTAGE[section].items()}
            for section in ("resources", "parties")
        )
    )


def optimum_by_definition(instance):
    """Straight from the file's numbers, with no scaling and no agent or row left out."""
    document = instance.to_dict()
    rows, bounds = [], []
    for row in (*document["resources"].values(), *document["parties"].values()):
        coefficients = np.array([row["agents"].get(agent, 0) for agent in instance.agents])
        if (most := row.get("capacity", row.get("limit"))) is not None:
            rows.append([*coefficients, 0])
            bounds.append(most)
        if row.get("demand"):
            rows.append([*-coefficients, row["demand"]])
            bounds.append(0)
    answer = linprog([0] * len(instance.agents) + [-1], rows, bounds)
    return -answer.fun if any(row[-1] for row in rows) else 0


def require_feasible(instance, x):
    document = instance.to_dict()
    for row in (*document["resources"].values(), *document["parties"].values()):
        total = sum(weight * (x[agent] or 0) for agent, weight in row["agents"].items())
        assert total <= row.get("capacity", row.get("limit", math.inf)) * (1 + 1e-9)
    for agent, value in x.items():
        demands = [row["demand"] for row in document["parties"].values() if agent in row["agents"]]
        assert not value or not demands or any(demands)


@pytest.mark.parametrize("algorithm", ["exact", "balance"])
def test_case_worked_by_hand(algorithm):
    result = solve(instance := outage(), algorithm)
    assert result.x == pytest.approx({"n": 2, "s": 8, "s2": 0, "w": 0}, rel=2e-3)
    assert result.optimum == pytest.approx(2) == pytest.approx(result.upper_bound, rel=0.02)
    assert instance.loads(result.x) == pytest.approx({"link": 1, "spare": 0}, rel=2e-3)
    assert instance.benefits(result.x)["west"] == math.inf


@settings(max_examples=40)
@given(limited_instances())
def test_every_algorithm_is_feasible_and_bounds_the_optimum(instance):
    optimum = optimum_by_definition(instance)
    for options in ALGORITHMS:
        result = solve(instance, **options)
        require_feasible(instance, result.x)
        assert result.optimum == pytest.approx(optimum, rel=1e-6, abs=1e-12)
        assert result.upper_bound is None or result.upper_bound >= optimum * (1 - 1e-7)
        saved = json.dumps(result.to_dict(), allow_nan=False)
        assert check(instance, Result.from_dict(json.loads(saved))).passed
    assert inspect(instance, 2).radii[0].guaranteed_ratio >= 1


@pytest.mark.parametrize("algorithm", ["exact", "balance"])
def test_starved_party_makes_omega_0_and_the_others_are_served(algorithm):
    result = solve(outage(north={"limit": 0}), algorithm)
    assert (result.omega, result.optimum, result.upper_bound) == (0, 0, 0)
    assert result.x == pytest.approx({"n": 0, "s": 10, "s2": 0, "w": 0})
    assert result.certificate.party_weights == {"north": 1}
    assert not check(outage(), replace(result, optimum=None), exact=False).passed


def test_certificate_prices_a_limit_apart_from_a_resource_of_any_name():
    instance = Instance(
        {name: {"capacity": 5, "agents": {"a": 1}} for name in ("p", "limit of p")},
        {"p": {"limit": 2, "agents": {"a": 1}}},
    )
    result = solve(instance, "exact")
    assert (result.omega, result.max_load) == pytest.approx((2, 0.4))
    assert list(result.to_dict()["certificate"]["limit_prices"]) == ["p"]
    assert len(set(instance.program.resources.names)) == 3
    unlimited = solve(outage(north={"limit": None}), "exact")
    assert "limit_prices" not in unlimited.to_dict()["certificate"]


def test_limit_alone_bounds_an_agent():
    result = solve(Instance({}, {"p": {"limit": 3, "agents": {"a": 2}}}))
    assert (result.x["a"], result.max_load) == pytest.approx((1.5, 0))


@pytest.mark.parametrize(
    ("x", "complaint"),
    [
        ({"n": 2.001}, 'party "north" exceeds its limit'),
        ({"s2": 1e-30}, 'resource "spare" is down'),
        ({"w": 1e-30}, 'agent "w" serves only idle parties'),
    ],
)
def test_checker_fails_a_breach(x, complaint):
    result = solve(instance := outage(), "safe")
    verdict = check(instance, replace(result, x=result.x | x))
    assert any(complaint in failure.detail for failure in verdict.failures)


@pytest.mark.parametrize("limit", [-1, "2", True, math.inf, math.nan, 1e-200])
def test_bad_limit_is_refused(limit):
    with pytest.raises(InputError, match=r'limit.*"north"|"north".*limit'):
        outage(north={"limit": limit})


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
@pytest.mark.parametrize("rows", [{}, {"link": {"capacity": 0}}], ids=["some rows", "no row"])
def test_every_mode_gives_the_answer_of_solve(mode, rows):
    for options in ({"rounds": 60}, {"radius": 2, "fill": True}):
        result = run(outage(**rows), mode=mode, **options)
        assert result.x == pytest.approx(solve(outage(**rows), **options).x, rel=1e-9)
