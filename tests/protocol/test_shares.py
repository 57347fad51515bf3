import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh import Instance
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.program import Proposal
from fairmesh_protocol.shares import Grant, Shares
from support.cases import UPLINK, chain, instances
from support.lockstep import Lockstep, lone_blocks
from support.paper import Paper

RANDOMS = st.randoms(use_true_random=False)


class Wish(Safe, frozen=True):
    values: tuple

    def propose(self, block):
        yield from ()
        return Proposal(np.array(self.values, float)[block.agents])


def random_wish(instance, rng):
    return {v: Paper(instance).safe(v) * rng.choice([0, 0.3, 1, 2, 50]) for v in instance.agents}


def test_surplus_moves_to_the_member_in_need():
    assert Lockstep(Instance.from_dict(UPLINK), Wish((2, 4))).run().x == {"a": 2, "b": 4}


def test_oversubscribed_resource_shrinks_every_need_alike():
    x = Lockstep(Instance.from_dict(UPLINK), Wish((10, 2.5))).run().x
    assert x == pytest.approx({"a": 10 / 1.5, "b": 2.5 / 1.5})


def test_agent_that_hears_no_one_gets_no_more_than_its_safe_value():
    assert Lockstep(Instance.from_dict(UPLINK), Wish((9, 9))).run(lambda *_: None).x == {
        "a": 5,
        "b": 2.5,
    }


def test_lost_grant_strands_capacity():
    def drop_grants(sender, receiver, number, body):
        return body if number == 1 else None

    assert Lockstep(Instance.from_dict(UPLINK), Wish((2, 4))).run(drop_grants).x == {
        "a": 2,
        "b": 2.5,
    }


def test_repeated_or_late_grant_adds_nothing():
    shares = Shares(lone_blocks(chain(2))[1])
    shares.take([Grant(0, 0, 1, 7), Grant(0, 0, 1, 7), Grant(0, 0, 1, 3), Grant(0, 0, 1, 9)])
    assert shares.held.sum() == EVEN_SHARE + 9


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_senseless_proposal_is_our_own_error(value):
    with pytest.raises(LocalError):
        Lockstep(chain(2), Wish((value, 0))).run()


@given(instances(), RANDOMS)
def test_proposal_that_fills_a_resource_comes_through_to_the_bit(instance, rng):
    wish = random_wish(instance, rng)
    load = max(Paper(instance).loads(wish)) or 1
    wish = {v: value / load for v, value in wish.items()}
    settled = Lockstep(instance, Wish(tuple(wish.values())), rng).run()
    assert settled.x == wish


@given(instances(), RANDOMS, st.sampled_from([0, 0.1, 0.5]))
def test_no_resource_is_overloaded_at_any_step_whatever_is_lost(instance, rng, loss):
    def feasible(x):
        assert max(Paper(instance).loads(x)) <= 1 + 1e-11

    wish = Wish(tuple(random_wish(instance, rng).values()))
    network = Lockstep(instance, wish, rng)
    network.run(lambda _s, _r, _n, body: None if rng.random() < loss else body, feasible)
    held = sum(int(participant.shares.held.sum()) for participant in network.participants)
    total = EVEN_SHARE * len(instance.resources.values)
    assert held == total if loss == 0 else held <= total
