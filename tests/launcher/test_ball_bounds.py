"""Certificates from balls around the worst-off parties, against HiGHS."""

import numpy as np
import pytest
from hypothesis import given

import fairmesh
from fairmesh import Instance, generate
from fairmesh.checking.ball_bounds import prove_near
from fairmesh.checking.balls import Balls
from fairmesh.checking.checker import certified_bound
from support.cases import OUTAGE, chain, limited_instances
from support.optimum import highs_optimum


def values(instance, algorithm):
    x = fairmesh.solve(instance, algorithm=algorithm, exact=False).x
    return np.array([x[agent] for agent in instance.agents])


@pytest.fixture
def widths(monkeypatch):
    """The number of agents in each LP that is solved."""
    found, solve = [], Balls.solve

    def recording(balls, problem):
        found.append(problem.width)
        return solve(balls, problem)

    monkeypatch.setattr(Balls, "solve", recording)
    return found


@given(limited_instances())
def test_small_instance_gets_a_certificate_of_its_optimum(instance):
    proof, optimum = prove_near(instance, values(instance, "safe"), 100), highs_optimum(instance)
    assert optimum * (1 - 1e-7) - 1e-12 <= proof.bound <= optimum * 1.0021 + 1e-12
    if optimum:
        assert certified_bound(instance, proof.certificate) == pytest.approx(proof.bound)


@pytest.mark.parametrize(
    "instance",
    [generate.grid((30, 30), torus=True), generate.sensors(600), generate.isp(300)],
    ids=["torus", "sensors", "isp"],
)
def test_good_allocation_is_proven_from_a_part_of_the_network(instance, widths):
    proof = prove_near(instance, values(instance, "balance"), 400)
    assert 1 - 1e-7 <= proof.bound / highs_optimum(instance) <= 1.003
    assert max(widths) <= 400 < len(instance.agents)


def test_search_stops_once_the_bound_is_close(widths):
    assert prove_near(chain(500), np.full(500, 0.5), 500).bound == pytest.approx(0.5)
    assert max(widths) <= 3


def test_poor_allocation_gets_the_largest_ball_that_fits_and_no_larger(widths):
    x = np.full(500, 0.1)
    x[250] = 0
    assert prove_near(chain(500), x, 40).bound == pytest.approx(0.5)
    assert 39 in widths and max(widths) <= 40


def test_party_wider_than_the_cap_gives_no_proof():
    instance = Instance.from_matrices(np.eye(5), np.ones((1, 5)))
    assert prove_near(instance, np.ones(5), 4) is None
    assert prove_near(instance, np.ones(5), 5).bound == pytest.approx(5)


def test_starved_party_proves_zero():
    down = {name: row | {"capacity": 0} for name, row in OUTAGE["resources"].items()}
    instance = Instance(down, OUTAGE["parties"])
    assert prove_near(instance, np.zeros(len(instance.agents)), 1).bound == 0
