"""What `estimate` promises, against HiGHS and against the allocation on the whole network."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh import InputError, Instance, generate
from fairmesh.checking.balls import LocalProblem
from fairmesh.estimation import estimator
from fairmesh.estimation.confidence import parties_excepted, risk_at
from fairmesh.estimation.estimator import estimate
from fairmesh.estimation.levelling import levelled_values
from fairmesh.problem.hypergraph import Hypergraph
from support.cases import OUTAGE, REAL_INSTANCES, instances, limited_instances, real_instance
from support.command import fairmesh, succeeds
from support.optimum import highs_optimum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FAMILIES = {
    "torus": lambda: generate.grid((24, 24), torus=True),
    "sensors": lambda: generate.sensors(400),
    "isp": lambda: generate.isp(200),
    "random": lambda: generate.random(500),
}


def whole_benefits(instance, steps):
    """What each party gets from the allocation, computed with no balls and shown to be feasible."""
    uses, gains = instance.program.resources, instance.program.parties
    problem = LocalProblem(uses.triplets, gains.triplets, uses.width)
    x = levelled_values(problem, uses.members.sizes, steps)
    assert x.min() >= 0 and (uses.matrix @ x).max() <= 1 + 1e-12
    return gains.matrix @ x


def keeps_promise(instance, found, optimum):
    if found.lower_estimate <= optimum * (1 + 1e-7):
        return True
    short = whole_benefits(instance, found.radius) < found.lower_estimate * (1 - 1e-12)
    return short.sum() <= found.parties_excepted


@given(instances(orders=6) | instances(orders=190))
def test_allocation_is_feasible_and_more_steps_never_lower_its_omega(instance):
    omegas = np.array([whole_benefits(instance, steps).min() for steps in range(8)])
    assert (omegas[2:] >= omegas[:-2] * (1 - 1e-12)).all()
    assert omegas[1] >= omegas[0] * (1 - 1e-12) > 0


@pytest.mark.parametrize("radius", range(6))
@pytest.mark.parametrize("family", FAMILIES)
def test_balls_give_the_benefits_of_one_allocation_on_the_whole_network(family, radius):
    instance = FAMILIES[family]()
    chosen = np.arange(0, len(instance.parties.names), 7)
    sampled = estimator._Sample(instance.program, chosen, radius).benefits(lambda *_: None)
    assert sampled == pytest.approx(whole_benefits(instance, radius)[chosen], rel=1e-12)


@pytest.mark.parametrize("name", [*FAMILIES, *REAL_INSTANCES])
def test_figures_hold_against_highs(name):
    instance = FAMILIES[name]() if name in FAMILIES else real_instance(name)[0]
    optimum = highs_optimum(instance)
    found = [estimate(instance, seed % 3, 10, seed) for seed in range(21)]
    found.append(default := estimate(instance, 4, 100, seed=0))
    for each in found:
        assert each.upper_bound >= max(each.lower_estimate, optimum * (1 - 1e-9))
    # At 95% confidence, five or more of the 22 are wrong one time in 250.
    assert sum(not keeps_promise(instance, each, optimum) for each in found) <= 4
    assert default.lower_estimate >= 0.7 * optimum and default.upper_bound <= 1.2 * optimum


@given(limited_instances(), st.integers(0, 4), st.integers(1, 10))
def test_limits_idle_parties_and_outages_are_heeded(instance, radius, samples):
    found, optimum = estimate(instance, radius, samples, seed=0), highs_optimum(instance)
    assert found.upper_bound >= max(found.lower_estimate, optimum * (1 - 1e-7))
    if samples >= found.parties:
        assert (found.confidence, found.parties_excepted) == (1, 0)
        assert found.lower_estimate == pytest.approx(optimum, rel=1e-6, abs=1e-12)
        assert found.upper_bound == pytest.approx(optimum, rel=1e-6, abs=1e-12)


def test_sample_of_every_party_is_certain_though_no_lp_holds_the_network(monkeypatch):
    monkeypatch.setattr(estimator, "BALL_AGENTS_MAX", 100)
    instance = FAMILIES["torus"]()
    found = estimate(instance, 2, 1000, seed=0)
    assert (found.confidence, found.parties_excepted, found.samples) == (1, 0, 576)
    assert found.lower_estimate == pytest.approx(whole_benefits(instance, 2).min())
    assert found.lower_estimate < highs_optimum(instance) <= found.upper_bound


@pytest.mark.parametrize(("parties", "samples"), [(1, 1), (9, 9), (50, 1), (100, 99), (10**6, 100)])
def test_parties_excepted_are_as_few_as_the_risk_allows(parties, samples):
    def chance_to_miss(worst):
        return Fraction(math.comb(parties - worst, samples), math.comb(parties, samples))

    excepted = parties_excepted(parties, samples, 0.045)
    assert chance_to_miss(excepted + 1) <= 0.045 < chance_to_miss(excepted)


@pytest.mark.parametrize("asked", [1, 4, 100])
def test_risks_of_all_radii_sum_to_the_one_stated(asked):
    assert sum(risk_at(radius, asked) for radius in range(asked + 1)) == pytest.approx(0.05)


def test_planted_bad_parties_fool_the_estimate_about_as_often_as_stated():
    """The hardest case: one party too many is bad, and no ball shows a party but its own."""
    gains = np.ones(300)
    stated = estimate(Instance.from_matrices(np.eye(300), np.diag(gains)), 0, 10, seed=0)
    gains[: stated.parties_excepted + 1] = 0.01
    instance = Instance.from_matrices(np.eye(300), np.diag(gains))
    fooled = [estimate(instance, 0, 10, seed).lower_estimate > 0.011 for seed in range(1000)]
    assert 0.025 <= np.mean(fooled) <= 1 - stated.confidence + 0.015  # Two standard errors.


def test_promise_holds_on_a_torus_with_a_bad_district():
    document = FAMILIES["torus"]().to_dict()
    for name in sorted(document["parties"])[:100]:
        document["parties"][name]["demand"] = 20
    instance = Instance.from_dict(document)
    optimum = highs_optimum(instance)
    found = [estimate(instance, 2, 15, seed) for seed in range(100)]
    assert all(each.upper_bound >= optimum * (1 - 1e-9) for each in found)
    assert np.mean([keeps_promise(instance, each, optimum) for each in found]) >= 0.95


def test_lower_estimate_is_cut_to_an_upper_bound_that_is_below_it():
    """Half of the parties get 50, and the ball of each holds one that gets 0.5."""
    instance = Instance.from_matrices(np.kron(np.eye(2), [1, 1]), np.diag([1, 100, 1, 100]))
    found = [estimate(instance, 1, 1, seed) for seed in range(10)]
    best = max(found, key=lambda each: each.lower_estimate)
    assert best.lower_estimate == best.upper_bound == pytest.approx(100 / 101)


def test_agents_visited_are_as_many_in_a_larger_torus():
    small, large = (
        estimate(generate.grid((side, side), torus=True), 4, 100, seed=0) for side in (32, 120)
    )
    assert small.agents_visited == large.agents_visited == 100 * 2 * 5**2


@pytest.mark.parametrize("family", FAMILIES)
def test_agents_visited_are_the_balls_and_within_the_bound_from_degrees(family):
    instance = FAMILIES[family]()
    graph, parties = Hypergraph(instance), instance.parties.members
    sizes = [(graph.distances(parties[k], 2) >= 0).sum() for k in range(len(parties))]
    found = estimate(instance, 2, len(parties), seed=0)
    assert (found.agents_visited, found.largest_ball) == (sum(sizes), max(sizes))
    degree = graph.neighbour_counts().max()
    assert found.largest_ball <= parties.sizes.max() * (1 + degree + degree**2)


def test_radius_falls_where_balls_are_too_large(monkeypatch):
    monkeypatch.setattr(estimator, "BALL_AGENTS_MAX", 60)
    instance = FAMILIES["sensors"]()
    with pytest.warns(UserWarning, match=r"the radius is \d and not 9.*solve --gap"):
        found = estimate(instance, 9, 30, seed=0)
    asked = estimate(instance, found.radius, 30, seed=0)
    assert found.largest_ball <= 60 and found.lower_estimate == asked.lower_estimate
    assert found.parties_excepted > asked.parties_excepted
    assert found.agents_visited > asked.agents_visited  # The balls that were given up count too.


def test_ball_that_is_the_whole_network_gives_the_optimum_and_a_warning():
    with pytest.warns(UserWarning, match="holds 50 of the 50 agents.*smaller --radius"):
        found = estimate(Instance.from_matrices(np.ones((1, 50)), np.eye(50)), 1, 3, seed=0)
    assert found.lower_estimate == pytest.approx(1 / 50) == found.upper_bound
    assert (found.confidence, found.parties_excepted) == (1, 0)


def test_party_wider_than_a_ball_is_refused():
    agents = {f"v{n}": 1 for n in range(5001)}
    instance = Instance({"link": {"agents": agents}}, {"all": {"agents": agents}})
    with pytest.raises(InputError, match=r'party "all" has 5,001 agents.*solve --gap'):
        estimate(instance, 4, 100, seed=0)


def test_starved_party_is_named():
    parties = OUTAGE["parties"] | {"east": {"agents": {"s2": 1}}}
    with pytest.warns(UserWarning, match='starve "east"'):
        found = estimate(Instance(OUTAGE["resources"], parties), 4, 1, seed=0)
    assert (found.lower_estimate, found.upper_bound, found.confidence) == (0, 0, 1)


def test_command_prints_the_promise_and_repeats_for_a_seed(tmp_path):
    FAMILIES["torus"]().save(path := tmp_path / "torus.json")
    first, again, other = (
        json.loads(succeeds("estimate", path, "--samples", 20, "--seed", seed, "--json"))
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert first["lower_estimate"] <= first["upper_bound"] and first["agents_visited"] == 1000
    text = " ".join(succeeds("estimate", path, "--samples", 20).split())
    assert f"all but {first['parties_excepted']} of 576 parties" in text
    assert f"({first['fraction_excepted']:.2%}), with 95% confidence" in text


@pytest.mark.parametrize(
    ("flag", "value", "complaint"),
    [
        ("--radius", -1, "the radius must be from 0 to 100"),
        ("--samples", 0, "samples must be from 1 to 100,000"),
        ("--seed", -1, "the seed must be from 0"),
        ("--samples", "many", "not a valid integer"),
    ],
)
def test_bad_flag_is_refused(uplink_file, flag, value, complaint):
    done = fairmesh("estimate", uplink_file, flag, value)
    assert (done.returncode, done.stdout) == (2, "")
    assert complaint in done.stderr and "Traceback" not in done.stderr
