import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fairmesh
from fairmesh import Instance, generate
from fairmesh.checking.checker import guaranteed_fractions
from fairmesh_protocol.algorithms import Averaging, Balance
from support.cases import chain, instances, packing
from support.lockstep import Lockstep
from support.paper import Paper


def test_one_party_does_not_make_everyone_neighbours():
    result = fairmesh.run(packing(chain(12)), rounds=5, oblivious=True, mode="tasks")
    assert result.messages == 2 * 11 * result.rounds


@given(instances())
def test_safe_serves_any_number_of_parties(instance):
    assert fairmesh.solve(instance, "safe", oblivious=True).x == fairmesh.solve(instance, "safe").x


@given(instances(agents_max=30, orders=4).map(packing), st.integers(1, 3))
def test_averaging_keeps_its_guarantee_and_a_sound_bound(instance, radius):
    paper, result = Paper(instance), fairmesh.solve(instance, radius=radius, oblivious=True)
    (owed,) = guaranteed_fractions(instance, result)
    assert max(paper.loads(result.x)) <= 1 + 1e-11
    assert 0 < owed * paper.optimum() * (1 - 1e-6) <= result.omega
    assert result.upper_bound >= paper.optimum() * (1 - 1e-9)


def test_averaging_on_a_grid_nears_the_optimum_as_the_radius_grows():
    instance = packing(generate.grid((12, 12)))
    near, far, whole = (fairmesh.solve(instance, radius=r, oblivious=True) for r in (1, 6, 40))
    assert near.omega < far.omega < whole.omega == pytest.approx(Paper(instance).optimum())


@pytest.mark.parametrize("unit", [1e-12, 1, 1e16])
@pytest.mark.parametrize("family", [generate.grid, generate.sensors, generate.random])
def test_balance_comes_within_a_hundredth_in_any_units(family, unit):
    plain = packing(family(spread=100))
    instance = Instance.from_matrices(plain.resources.matrix, plain.parties.matrix * unit)
    result, optimum = fairmesh.solve(instance, oblivious=True), Paper(plain).optimum() * unit
    assert 0.99 * optimum <= result.omega <= result.upper_bound <= 1.03 * optimum


@settings(max_examples=15)
@given(instances(agents_max=20).map(packing), st.randoms(use_true_random=False))
def test_grouping_changes_no_answer(instance, rng):
    for algorithm, options in (
        (Averaging(2, oblivious=True), {"radius": 2}),
        (Balance(50, oblivious=True), {"rounds": 50}),
    ):
        whole = fairmesh.solve(instance, oblivious=True, exact=False, **options)
        assert Lockstep(instance, algorithm, rng).run().x == pytest.approx(whole.x, rel=1e-12)
