import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fairmesh
from fairmesh import Instance, generate
from fairmesh_protocol.algorithms import Averaging, Safe
from fairmesh_protocol.algorithms.averaging.ball_index import BallIndex
from fairmesh_protocol.algorithms.averaging.highs import Solver
from support.cases import UPLINK, chain, instances
from support.lockstep import Lockstep
from support.paper import Paper

RADII = st.integers(1, 3)
RANDOMS = st.randoms(use_true_random=False)


@given(instances())
def test_safe_is_equation_2(instance):
    paper = Paper(instance)
    assert Lockstep(instance, Safe()).run().x == {v: paper.safe(v) for v in instance.agents}


def test_ball_that_covers_everything_gives_the_optimum():
    x = Lockstep(Instance.from_dict(UPLINK), Averaging(1)).run().x
    assert x == pytest.approx({"a": 10 / 3, "b": 10 / 3})


def test_chain_worked_by_hand():
    # Every local LP gives 1/2 to all. Balls hold 2, 3, 3, 3, 2 agents, so n_i/N_i is 2/3 for the
    # outer resources and 3/4 for the inner ones.
    x = Lockstep(chain(5), Averaging(1)).run().x
    assert list(x.values()) == pytest.approx([1 / 3, 1 / 3, 3 / 8, 1 / 3, 1 / 3])


def test_ball_without_a_whole_party_contributes_nothing():
    # Only a benefits, and c's ball {b, c} holds no party. So x^a = x^b = (1, 0, 0) and β_a = 2/3.
    instance = Instance(
        {"ab": {"agents": {"a": 1, "b": 1}}, "bc": {"agents": {"b": 1, "c": 1}}},
        {"p": {"agents": {"a": 1}}},
    )
    assert Lockstep(instance, Averaging(1)).run().x == pytest.approx({"a": 2 / 3, "b": 0, "c": 0})


@settings(max_examples=25)
@given(instances(agents_max=20), RADII)
def test_output_is_equation_10_over_optima_of_lp_9(instance, radius):
    paper, solved, build = Paper(instance), {}, BallIndex.local_lp

    def spy(index, ball):
        names = [instance.agents[v] for v in index.agents]
        local = solved[frozenset(names[v] for v in ball)] = {}
        if problem := build(index, ball):
            local.update(
                zip([names[v] for v in problem[0]], Solver().solve(problem[1]).x, strict=True)
            )
        return problem

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BallIndex, "local_lp", spy)
        x = Lockstep(instance, Averaging(radius)).run().x

    balls = {v: frozenset(paper.ball(v, radius)) for v in instance.agents}
    assert set(solved) == set(balls.values())
    for ball, local in solved.items():
        inside = [b for k, b in paper.benefits(local).items() if set(paper.c[k]) <= ball]
        assert min(inside, default=0) == pytest.approx(paper.optimum(ball), rel=1e-6)
        assert max(paper.loads(local)) <= 1 + 1e-14
    for v, ball in balls.items():
        mean = sum(solved[balls[u]].get(v, 0) for u in ball) / len(ball)
        assert x[v] == pytest.approx(paper.beta(v, radius) * mean, rel=1e-12)


@given(instances(agents_max=30, orders=4), RADII)
def test_theorem_3_holds_and_the_bound_is_sound(instance, radius):
    paper, result = Paper(instance), fairmesh.solve(instance, "averaging", radius=radius)
    ratio = paper.gamma(radius - 1) * paper.gamma(radius)
    assert max(paper.loads(result.x)) <= 1 + 1e-12
    assert min(paper.benefits(result.x).values()) * ratio >= paper.optimum() * (1 - 1e-6)
    assert result.upper_bound >= paper.optimum() * (1 - 1e-9)
    assert result.rounds <= 2 * radius + 3


@given(instances(agents_max=24), RADII, RANDOMS)
def test_answer_does_not_depend_on_how_agents_are_grouped(instance, radius, rng):
    grouped = Lockstep(instance, Averaging(radius), rng).run()
    assert not any(outcome.losses for outcome in grouped.outcomes)
    whole = fairmesh.solve(instance, "averaging", radius=radius, exact=False)
    assert grouped.x == pytest.approx(whole.x, rel=1e-12, abs=0)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, 2), RANDOMS)
def test_change_beyond_the_horizon_leaves_a_value_the_same_to_the_bit(seed, radius, rng):
    before = generate.grid((2, 16), seed=seed)
    v = rng.choice(before.agents)
    near, document = Paper(before).ball(v, 2 * radius + 1), before.to_dict()
    for row in (*document["resources"].values(), *document["parties"].values()):
        for agent in row["agents"].keys() - near:
            row["agents"][agent] *= rng.uniform(1.5, 9)
    far = rng.choice(sorted(set(before.agents) - near))
    document["resources"]["a newcomer's"] = {"agents": {"a newcomer": 1, far: 1}}  # Shifts all ids.
    after = Instance.from_dict(document)

    for compute in (
        lambda instance: Lockstep(instance, Averaging(radius)).run().x,
        lambda instance: fairmesh.solve(instance, "averaging", radius=radius, exact=False).x,
    ):
        old, new = compute(before), compute(after)
        assert new[v] == old[v]
        assert any(new[u] != old[u] for u in old)


def test_identical_balls_are_solved_once(monkeypatch):
    solves, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *args: solves.append(1) or solve(*args))
    fairmesh.solve(generate.grid((8, 8)), "averaging", radius=14)
    assert len(solves) == 1
