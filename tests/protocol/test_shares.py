import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh import Instance
from fairmesh.planning.blocks import cut_blocks
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.program import Proposal
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.shares import Shares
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
    for total in (7, 7, 3, 9):
        shares.take({0: np.array([total])})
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


@given(instances(), RANDOMS)
def test_values_do_not_depend_on_the_blocks_even_where_needs_must_shrink(instance, rng):
    wish = Wish(tuple(random_wish(instance, rng).values()))
    assert Lockstep(instance, wish, rng).run().x == Lockstep(instance, wish).run().x


def one_wide_row(homes, wish):
    row = {"agents": {f"v{n:05}": 1 for n in range(len(homes))}}
    instance, network = Instance({"link": row}, {"all": row}), Lockstep(chain(2), wish)
    blocks = cut_blocks(instance, np.array(homes), wish)
    network.instance, network.participants = instance, [Participant(b, wish) for b in blocks]
    return network


def test_wide_row_costs_no_more_bytes_than_a_narrow_one():
    def cost(count):
        network = one_wide_row([0, 1] * count, Wish((0, 1 / count) * count)).run()
        assert [x for _, x in sorted(network.x.items())] == [0, 1 / count] * count
        assert [o.ledger for o in network.outcomes] == [[(0, 0, 1, count * EVEN_SHARE)]] * 2
        return sum(outcome.bytes_sent for outcome in network.outcomes)

    assert cost(2048) < 1.1 * cost(1)


def test_needs_that_overflow_an_int64_shrink_exactly():
    network = one_wide_row([0] * 2**14 + [1] * 2**14, Wish((1, 0) * 2**14)).run()
    assert list(network.x.values()) == [2**-14, 0] * 2**14


def test_share_that_is_still_in_use_goes_neither_to_its_own_block_nor_to_another():
    network = one_wide_row([0, 0, 0, 1], Wish((0, 0, 0.5, 0.5)))
    network.participants[0].shares.in_use[0] = EVEN_SHARE
    assert sum(network.run().x.values()) == 0.75
    assert network.participants[0].shares.held[0] == EVEN_SHARE


def test_damaged_wish_uses_none_of_what_the_agent_is_about_to_grant():
    shares = Shares(lone_blocks(Instance.from_dict(UPLINK))[0])
    shares.want(np.array([2.0]))  # Of an even share of 5, so the other 3 are spare.
    shares.wanted = np.array([1000.0])
    assert shares.values == pytest.approx([2])
