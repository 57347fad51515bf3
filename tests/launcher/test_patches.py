import copy

import pytest

from fairmesh import InputError, Instance
from fairmesh.planning.deployment import plan_deployment
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision, merge
from fairmesh.serving.registry import Registry
from fairmesh_protocol.algorithms import Safe
from support.cases import UPLINK, chain


@pytest.mark.parametrize(
    ("target", "patch", "merged"),
    [
        ({"a": {"b": 1, "c": 2}}, {"a": {"b": None, "d": 3}}, {"a": {"c": 2, "d": 3}}),
        ({"a": [1, 2]}, {"a": [3], "gone": None}, {"a": [3]}),
        ({"a": 1}, {"a": {"b": {"c": None}}}, {"a": {"b": {}}}),
    ],
)
def test_merge_follows_the_rfc_and_changes_nothing(target, patch, merged):
    before = copy.deepcopy(target)
    assert merge(target, patch) == merged and target == before


def test_capacity_outlasts_a_time_without_members_and_a_position_leaves_with_its_agent():
    document = merge(UPLINK, {"resources": {"spare": {"capacity": 7, "agents": {}}}})
    revision = Revision.first(Instance.from_dict(document))
    revision = revision.patched(revision.without(["b"]))
    revision = revision.patched({"resources": {"spare": {"agents": {"a": 1}}}})
    assert revision.instance.loads({"a": 7}) == {"spare": 1, "uplink": pytest.approx(0.7)}
    assert (revision.number, revision.instance.positions) == (2, {"a": (0, 0)})


@pytest.mark.parametrize(
    ("patch", "complaint"),
    [
        ([], "the patch is a list"),
        ({"resources": {"uplink": {"capacity": -1}}}, "0 or more"),
        ({"resources": {"uplink": None}}, "uses no resource"),
        ({"positions": {"z": [0, 0]}}, 'names the agent "z"'),
        ({"positions": 5}, '"positions" is 5'),
        ({"positions": {"a": "here"}}, "finite numbers"),
        ({"version": 3}, "upgrade"),
    ],
)
def test_bad_patch_is_refused_with_its_cause(patch, complaint):
    with pytest.raises(InputError, match=complaint):
        Revision.first(Instance.from_dict(UPLINK)).patched(patch)


@pytest.mark.parametrize(
    ("patch", "told", "left"),
    [
        ({}, [], []),
        ({"resources": {"rv004": {"capacity": 2}}}, [4, 5], []),
        ({"resources": {"rv004": {"agents": {"v005": 2}}}}, [5], []),
        (
            {"resources": {"rv004": {"agents": {"a": 1}}, "first": {"agents": {"a": 1}}}},
            [4, 5, 9],
            [],
        ),
        (
            {"resources": {"rv000": {"agents": {"v000": None}}}, "parties": {"pv000": None}},
            [1],
            [0],
        ),
    ],
)
def test_patch_reaches_only_the_agents_whose_input_it_changes(patch, told, left):
    first = Revision.first(chain(9))
    deployment = plan_deployment(first.instance, Safe(), "tasks")
    inputs = InputTracker(deployment, Registry.new(deployment), has_callback=True)
    inputs.revise(first.instance, 0, ())
    assert inputs.revise(first.patched(patch).instance, 1, ()) == (told, left)
