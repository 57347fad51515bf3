import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

import fairmesh
from fairmesh import InputError, Instance, Result, RunError, generate
from fairmesh.checking.certificates import prove
from fairmesh.checking.checker import certified_bound, guaranteed_fractions
from fairmesh.result import Certificate
from fairmesh_protocol.program import Duals
from fairmesh_protocol.shares import Shares
from support.cases import UPLINK, instances
from support.paper import Paper

INSTANCE = generate.sensors(20)
GOOD = fairmesh.solve(INSTANCE, "averaging", radius=2)
AGENT = INSTANCE.agents[0]


def honest(x, result=GOOD):
    """A result with other values, whose own figures are true to them."""
    paper = Paper(INSTANCE)
    omega, max_load = min(paper.benefits(x).values()), max(paper.loads(x))
    return replace(result, x=x, omega=omega, max_load=max_load, fairness=None)


def scaled(factor, result=GOOD):
    return honest({v: value * factor for v, value in result.x.items()}, result)


def failures(result, exact=None):
    return {finding.name for finding in fairmesh.check(INSTANCE, result, exact=exact).failures}


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("result", "failure"),
    [
        (scaled((1 + 3e-9) / GOOD.max_load), "feasibility"),
        (honest(GOOD.x | {AGENT: -1e-12}), "values"),
        (honest(GOOD.x | {AGENT: None}), "values"),
        (honest(GOOD.x | {"stranger": 0.0}), "values"),
        (honest({v: value for v, value in GOOD.x.items() if v != AGENT}), "values"),
        (replace(GOOD, omega=GOOD.omega * (1 + 1e-8)), "figures"),
        (replace(GOOD, max_load=GOOD.max_load / 2), "figures"),
        (replace(GOOD, upper_bound=GOOD.optimum * 0.999), "upper bound"),
        (replace(GOOD, upper_bound=GOOD.omega / 2, certificate=None), "upper bound"),
        (replace(GOOD, certificate=replace(GOOD.certificate, resource_prices={})), "upper bound"),
        (replace(GOOD, certificate=replace(GOOD.certificate, party_weights={})), "upper bound"),
        (scaled(0.1), "guarantee"),
        (replace(GOOD, algorithm="exact"), "guarantee"),
        (replace(GOOD, radius=50), "guarantee"),
    ],
)
def test_wrong_result_is_rejected_with_or_without_the_optimum(result, failure, exact):
    assert failures(GOOD, exact) == set()
    assert failure in failures(result, exact)


def test_optimum_exposes_what_nothing_else_can():
    unproven = replace(GOOD, upper_bound=GOOD.optimum * 0.999, certificate=None)
    assert failures(unproven) == {"upper bound"}
    assert failures(replace(GOOD, optimum=GOOD.omega)) == {"figures"}
    assert failures(scaled(0.01, fairmesh.solve(INSTANCE, "safe"))) == {"guarantee"}


def test_one_starved_party_is_named():
    starved = honest(GOOD.x | dict.fromkeys(Paper(INSTANCE).c["area3"], 0.0))
    (failure,) = fairmesh.check(INSTANCE, starved).failures
    assert "gets 0 " in failure.detail


def test_result_with_only_the_required_keys_is_checked():
    document = {"version": 1, "status": "ok", "x": {"a": 2, "b": 4}, "omega": 2, "max_load": 1}
    document |= {"upper_bound": 3.34, "rounds": 2, "messages": 4, "bytes": 9, "theirs": []}
    verdict = fairmesh.check(Instance.from_dict(UPLINK), Result.from_dict(document))
    assert verdict.passed
    assert verdict.optimum == pytest.approx(10 / 3)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"x": {"a": "1"}}, 'agent "a"'),
        ({"omega": float("nan")}, '"omega" is nan'),
        ({"status": "fine"}, "status"),
        ({"version": 9}, "upgrade"),
    ],
)
def test_malformed_result_is_bad_input(change, complaint):
    with pytest.raises(InputError, match=complaint):
        Result.from_dict(GOOD.to_dict() | change)


def test_saved_result_loads_whole(tmp_path):
    GOOD.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json") == GOOD


def test_run_that_computes_a_wrong_answer_does_not_succeed(monkeypatch):
    monkeypatch.setattr(Shares, "values", property(lambda self: self.block.agents + 100.0))
    with pytest.raises(RunError, match="overloaded"):
        fairmesh.solve(INSTANCE, "safe")


@given(instances(), st.randoms(use_true_random=False))
def test_no_certificate_proves_less_than_the_optimum(instance, rng):
    certificate = Certificate(
        {k: rng.uniform(-0.1, 1) for k in instance.parties.names},
        {i: rng.uniform(-0.1, 1) for i in instance.resources.names},
    )
    assert certified_bound(instance, certificate) >= Paper(instance).optimum() * (1 - 1e-9)


@given(instances(agents_max=20), st.integers(1, 3))
def test_each_partys_guarantee_is_that_of_section_5_3(instance, radius):
    paper = Paper(instance)
    expected = [
        min(paper.beta(v, radius) for v in paper.c[k]) * paper.party_overlap(k, radius)
        for k in instance.parties.names
    ]
    assert guaranteed_fractions(instance, replace(GOOD, radius=radius)) == pytest.approx(expected)


def test_price_too_large_to_multiply_still_gives_a_tight_bound():
    """balance caps a price at e^700, which a large coefficient can still overflow."""
    instance = Instance(
        resources={"link": {"capacity": 1e-6, "agents": {"a": 1}}},
        parties={"user": {"agents": {"a": 3}}},
    )
    proof = prove(instance, Duals.of_one_party(np.array([0]), np.array([1e304])), np.zeros(1))
    assert proof.bound == pytest.approx(3e-6)


def test_overflowing_price_is_repaired_where_no_one_party_proves_the_bound():
    instance = Instance(
        resources={"link": {"capacity": 1e-6, "agents": {"a": 1, "b": 1}}},
        parties={name: {"agents": {name: 3}} for name in "ab"},
    )
    duals = Duals(np.arange(2), np.ones(2), np.array([0]), np.array([1e304]))
    assert prove(instance, duals, np.zeros(2)).bound == pytest.approx(1.5e-6)


def test_useless_duals_give_the_bound_of_the_poorest_party():
    instance = Instance(
        resources={"wide": {"capacity": 1000, "agents": {"a": 1}}, "thin": {"agents": {"b": 1}}},
        parties={"rich": {"agents": {"a": 1}}, "poor": {"agents": {"b": 1}}},
    )
    on_the_rich = Duals(np.array([0]), np.ones(1), np.array([0]), np.ones(1))
    proof = prove(instance, on_the_rich, np.array([1000.0, 1.0]))
    assert proof.bound == pytest.approx(1)


def test_stray_weight_on_a_rich_party_is_dropped():
    """Paying for that weight would prove only 1.5, and one party alone proves only 1."""
    instance = Instance(
        resources={
            "shared": {"agents": {"a": 1, "b": 1}},
            "wide": {"capacity": 2000, "agents": {"c": 1}},
        },
        parties={name: {"agents": {name: 1}} for name in "abc"},
    )
    duals = Duals(np.arange(3), np.array([1, 1, 0.001]), np.array([0]), np.ones(1))
    proof = prove(instance, duals, np.array([0.5, 0.5, 2000]))
    assert proof.bound == pytest.approx(0.5)
