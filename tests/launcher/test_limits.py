"""Limits, idle parties and resources that are down: version 2 of an instance."""

import json
import math

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from msgspec.structs import replace
from scipy.optimize import linprog

from fairmesh import InputError, Instance, Result, check, importers, run, solve
from fairmesh.inspection import inspect
from fairmesh.problem.fast_json import read_fast_json
from support.cases import NUDGE, OUTAGE, limited_instances
from support.command import succeeds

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


def test_lost_agent_may_still_hold_its_share_of_a_limit():
    instance = Instance({}, {"p": {"limit": 2, "agents": {"a": 1, "b": 1}}})
    result = run(instance, rounds=20, faults=[{"kind": "crash", "agents": ["a"], "round": 2}])
    assert (result.reserved, result.reserved_limits) == ({}, {"p": 0.5})
    assert not check(instance, replace(result, x={"a": None, "b": 1.5}, omega=1.5)).passed


@settings(max_examples=25)
@given(instance=limited_instances())
def test_every_format_keeps_an_instance_whole(instance, tmp_path_factory):
    folder, document = tmp_path_factory.mktemp("formats"), instance.to_dict()
    for name in ("saved.json", "saved.csv"):
        instance.save(folder / name)
        assert Instance.load(folder / name).to_dict() == document
    assert read_fast_json((folder / "saved.json").read_text())
    assert Instance.from_networkx(instance.to_networkx()).to_dict() == document
    instance.save(model := folder / "saved.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)  # The first solve fixes it for later tests on this thread.
    highs.readModel(str(model))
    highs.run()
    assert -highs.getObjectiveValue() == pytest.approx(optimum_by_definition(instance), abs=1e-7)
    assert document["version"] == 1 or importers.lp(model).to_dict() == document


def test_edited_export_is_read_as_any_other_model(tmp_path):
    outage().save(path := tmp_path / "model.mps")
    path.write_text(path.read_text().replace("ENDATA", "BOUNDS\n UP BOUND s 4\nENDATA"))
    with pytest.warns(UserWarning, match="holds at 0"):
        assert solve(importers.lp(path), "exact").omega == pytest.approx(1)


def test_model_that_starves_a_party_is_imported(tmp_path):
    rows = " down: a <= 0\n up: b <= 3\n p: a - w >= 0\n q: b - w >= 0\n"
    (path := tmp_path / "model.lp").write_text(f"Maximize\n obj: w\nSubject To\n{rows}End\n")
    with pytest.warns(UserWarning, match="ω is 0"):
        assert solve(importers.lp(path), "exact").x == pytest.approx({"a": 0, "b": 3})


def test_version_2_is_stated_only_where_it_is_used():
    assert Instance.from_dict(OUTAGE | {"version": 1}).to_dict() == OUTAGE
    plain = outage(north={"limit": None}, spare={"capacity": 1}, west={"demand": 1})
    assert plain.to_dict()["version"] == 1 and plain.program.resources is plain.resources


def test_repeated_limit_is_refused(tmp_path):
    text = json.dumps(OUTAGE).replace('"limit": 2', '"limit": 2, "limit": 3')
    (path := tmp_path / "twice.json").write_text(text)
    with pytest.raises(InputError, match='"limit"'):
        Instance.load(path)


@pytest.mark.parametrize(
    ("columns", "cells", "numbers"),
    [("demand,limit", "2,3", {"demand": 2, "limit": 3}), ("note,limit", ",3", {"demand": 3})],
)
def test_limit_column_beside_a_demand_column_holds_limits(columns, cells, numbers, tmp_path):
    lines = f"kind,name,agent,coefficient,{columns}\nresource,r,a,1,,\nparty,p,a,1,{cells}\n"
    (path := tmp_path / "table.csv").write_text(lines)
    assert Instance.load(path).to_dict()["parties"]["p"] == {**numbers, "agents": {"a": 1}}


@pytest.mark.parametrize(
    ("flags", "numbers", "omega"),
    [
        ([], {"demand": 2}, 1.25),
        (["--limit-to-demand"], {"demand": 2, "limit": 2}, 1),
        (["--equal-weights"], {"demand": 1}, 5),
        (["--limit-to-demand", "--equal-weights"], {"demand": 1, "limit": 2}, 2),
    ],
)
def test_imported_demands_may_be_limits(flags, numbers, omega, tmp_path):
    (tmp_path / "links.csv").write_text("source,target,capacity\na,b,10\n")
    (tmp_path / "traffic.csv").write_text("source,target,demand\na,b,2\nb,a,6\n")
    words = ("import", "network", "links.csv", "--demands", "traffic.csv", *flags)
    document = json.loads(succeeds(*words, cwd=tmp_path))
    assert document["parties"]["a > b"] | {"agents": None} == numbers | {"agents": None}
    assert solve(Instance.from_dict(document), "exact").omega == pytest.approx(omega)
