import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairmesh
from fairmesh_protocol.algorithms import Averaging
from support.cases import chain, instances
from support.lockstep import Lockstep
from support.paper import Paper


def test_chain_is_filled_up():
    x = list(fairmesh.solve(chain(5), radius=1, fill=True).x.values())
    assert [x[0] + x[1], x[3] + x[4]] == pytest.approx([1, 1])
    assert min(x) > 0.45  # From 1/3.


@given(instances(agents_max=24, orders=4), st.integers(1, 2), st.randoms(use_true_random=False))
def test_filling_lowers_nothing_and_overloads_nothing(instance, radius, rng):
    plain = fairmesh.solve(instance, radius=radius, exact=False)
    filled = fairmesh.solve(instance, radius=radius, fill=True, exact=False)
    assert all(filled.x[v] >= plain.x[v] for v in instance.agents)
    assert max(Paper(instance).loads(filled.x)) == pytest.approx(1, abs=1e-11)
    assert filled.rounds == plain.rounds + 10
    grouped = Lockstep(instance, Averaging(radius, fill=True), rng).run()
    assert grouped.x == pytest.approx(filled.x, rel=1e-9, abs=1e-12)
