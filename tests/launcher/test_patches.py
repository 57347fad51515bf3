import copy
import gc
import json
import re
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from random import Random

import numpy as np
import pytest

from fairmesh import InputError, Instance
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.planning.deployment import plan_deployment
from fairmesh.problem import instance as instance_module
from fairmesh.problem.instance import rows_document
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.lazy_instance import LINKS_MAX, LazyInstance
from fairmesh.serving.patches import Revision, merge
from fairmesh.serving.registry import Registry
from fairmesh_protocol.algorithms import Safe
from support.cases import OUTAGE, UPLINK, chain

SECTIONS = {"resources": "capacity", "parties": "demand"}
WRONG = [-1, "1", True, [], {}, {"a": 1}, np.inf, 1e200, 1e-200, 10**400]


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
        (
            {"resources": {"rv004": {"agents": {"a": 1}}, "first": {"agents": {"a": 1}}}},
            [4, 5, 9],
            [],
        ),
        (
            {"resources": {"rv000": {"agents": {"v000": None}}}, "parties": {"pv000": None}},
            [0, 1],
            ["v000"],
        ),
    ],
)
def test_patch_reaches_only_the_members_of_the_rows_that_it_changes(patch, told, left):
    first = Revision.first(chain(9))
    deployment = plan_deployment(first.instance, Safe(), "tasks")
    inputs = InputTracker(deployment, Registry.new(deployment), first, has_callback=True)
    inputs.revise(first.patched(patch), down=())
    assert (sorted(inputs.untold), sorted(inputs.registry.leavers)) == (told, left)


def wild_patch(rng, whole):
    """Of any shape. Names are few, so that patches often meet what earlier ones left."""

    def pick(*usual):
        return rng.choice(usual if rng.random() < 0.96 else [None, *WRONG])

    def some(names, draw):
        if rng.random() < 0.02:
            names = ["", 1]
        return {rng.choice(names): draw() for _ in range(rng.randint(1, 3))}

    def number():
        return pick(None, 0, 0, 1, 2.5, Fraction(1, 4), np.int32(3), 1e60, 1e-60)

    def row(section):
        fields = {"agents": pick(some(agents, number))} if rng.random() < 0.8 else {}
        odds = {SECTIONS[section]: 0.3, "limit": 0.4 if section == "parties" else 0.01, "x": 0.02}
        fields |= {key: number() for key in odds if rng.random() < odds[key]}
        return pick(None, fields, fields, fields)

    listed = {v for section in SECTIONS for row in whole[section].values() for v in row["agents"]}
    agents, patch = sorted(listed | {"A", "m", "z"}), {}
    for section in SECTIONS:
        if rng.random() < 0.65:
            names = [*whole[section], "a", "r", "zz"]
            patch[section] = pick(some(names, lambda section=section: row(section)))
    if rng.random() < 0.3:
        patch["positions"] = pick(some(agents, lambda: pick(None, [rng.random(), 1])))
    if rng.random() < 0.1:
        patch[rng.choice(["version", "version", "resourses"])] = pick(None, 1, 2, 2.0, 3)
    return patch


def in_odd_case(patch):
    def spelled(fields):
        if not isinstance(fields, dict):
            return fields
        return {f" {key.title()}": value for key, value in fields.items()}

    sections = {
        section: {name: spelled(row) for name, row in patch[section].items()}
        for section in SECTIONS
        if isinstance(patch.get(section), dict)
    }
    return spelled(patch | sections)


def unknown_row_error(whole, patch, refusal):
    """The refusal, if it rightly names a row that is not there and is given only numbers."""
    found = re.fullmatch(r'there is no (\w+) "(.*?)"\. .* A new one needs "agents"\.', str(refusal))
    if found:
        section = {"resource": "resources", "party": "parties"}[found[1]]
        assert found[2] not in whole[section]
        assert patch[section][found[2]].keys() <= {"capacity", "demand", "limit"}
    return found and found[0]


def slowly_patched(whole, patch):
    """Merge all, and validate all. The position of an agent that leaves goes with it."""
    merged = merge(whole, patch)
    moves = patch.get("positions")
    named = {v: at for v, at in whole["positions"].items() if type(moves) is dict and v in moves}
    instance = Instance.from_dict(merge(whole | {"positions": named}, patch))
    kept = {v: at for v, at in merged.get("positions", {}).items() if v in instance.agents}
    return merged | {"positions": {v: tuple(kept[v]) for v in sorted(kept)}}


def contents(instance):
    arrays = [
        (array.dtype, array.tolist())
        for table in (instance.resources, instance.parties)
        for array in (table.scales, table.members.starts, table.members.items, table.coefficients)
    ]
    widths = instance.resources.width, instance.parties.width
    return instance.agents, arrays, widths, instance.to_dict(), rows_document(instance)


def assert_describes(revision, instance):
    document, memberships = instance.to_dict(), {}
    for section, scale in SECTIONS.items():
        assert list(revision.names(section)) == list(document[section])
        for name in revision.whole[section].keys() - document[section].keys() | {"absent"}:
            assert revision.row(section, name) is None
        for name, row in document[section].items():
            assert revision.row(section, name) == (row[scale], row.get("limit"), row["agents"])
            for agent in row["agents"]:
                memberships.setdefault(agent, []).append((section, name))
    for agent in {*instance.agents, "A", "m", "z"}:
        assert sorted(revision.rows_of(agent)) == sorted(memberships.get(agent, []))
    assert revision.agent_count == len(instance.agents)
    assert revision.party_count == np.count_nonzero(instance.parties.scales)


@pytest.mark.parametrize("seed", range(9))
def test_patches_do_what_merging_and_validating_everything_does(seed):
    rng, start = Random(seed), [UPLINK, OUTAGE, chain(8).to_dict()][seed % 3]
    revision, refused = Revision.first(Instance.from_dict(start)), 0
    whole = revision.whole
    for _ in range(300):
        if rng.random() < 0.2:  # From a copy, since drawing would build the revision's instance.
            patch = draw_patch(rng, Revision.from_whole(revision.number, whole), 12, switches=True)
        else:
            patch = wild_patch(rng, whole)
        given = in_odd_case(patch) if rng.random() < 0.2 else patch
        try:
            expected = slowly_patched(whole, patch)
        except InputError as error:
            with pytest.raises(InputError) as refusal:
                revision.patched(given)
            assert str(refusal.value) == (
                unknown_row_error(whole, patch, refusal.value) or str(error)
            )
            refused += 1
            continue
        after = revision.patched(given)
        list(revision.doubts(after))
        assert revision.whole == whole
        assert after.whole == expected == merge(whole, after.patch)
        assert Revision.from_whole(0, json.loads(json.dumps(after.whole))).whole == expected
        for section in SECTIONS:
            for name in whole[section].keys() | expected[section].keys():
                same = whole[section].get(name) == expected[section].get(name)
                assert same or (section, name) in after.touched
        assert_describes(after, instance := Instance.from_dict(expected))
        if rng.random() < [1, 0.3, 0.02][seed // 3]:
            assert contents(after.instance) == contents(instance)
        revision, whole = after, expected
    assert contents(revision.instance) == contents(Instance.from_dict(whole))
    assert 60 < refused < 240


def test_coefficients_count_over_all_rows_zeros_included(monkeypatch):
    monkeypatch.setattr(instance_module, "COEFFICIENTS_MAX", 26)
    full = Revision.first(chain(9)).patched({"resources": {"rv000": {"agents": {"x": 0}}}})
    more = {"parties": {"pv008": {"agents": {"y": 0}}}}
    with pytest.raises(InputError, match="more than 26 coefficients"):
        full.patched(more)
    assert full.patched(more | {"resources": {"rv000": {"agents": {"x": None}}}}).number == 2


def work_of(action):
    """The calls that it makes, and its peak of memory, which would show a copy made in C."""
    calls = []
    gc.collect()
    tracemalloc.start()
    sys.setprofile(lambda frame, event, argument: calls.append(None))
    try:
        action()
    finally:
        sys.setprofile(None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return len(calls), peak


def test_work_for_a_patch_does_not_grow_with_the_network():
    joining = {"agents": {"new": 1}}
    patches = [
        {"resources": {"rv004": {"capacity": 2}}, "parties": {"pv007": {"limit": 3}}},
        {"resources": {"rv004": joining}, "parties": {"pv004": joining}},
        {"resources": {"rv002": None}, "positions": {"new": [1, 2]}},
    ]

    def work_at(size):
        document = chain(size).to_dict()
        document["positions"] = {f"v{n:03}": [n, 0] for n in range(size)}
        revisions = [Revision.first(Instance.from_dict(document))]

        def patch_all():
            for patch in [*patches, revisions[0].without(["v009"])]:
                revisions.append(revisions[-1].patched(patch))
                assert not list(revisions[-2].doubts(revisions[-1]))
            with pytest.raises(InputError, match="uses no resource"):
                revisions[-1].patched({"resources": {"rv000": None}})

        return *work_of(patch_all), work_of(lambda: revisions[-1].instance)[0]

    work_at(20)  # Fills the caches of numpy and of isinstance.
    small, large = work_at(50), work_at(5000)
    assert all(more < 1.5 * less for less, more in zip(small, large, strict=True)), (small, large)


def test_revision_keeps_no_long_chain_of_earlier_ones_alive():
    def alive():
        gc.collect()
        return sum(type(thing) is LazyInstance for thing in gc.get_objects())

    before, revision = alive(), Revision.first(chain(3))
    origin = weakref.ref(revision.instance)
    for number in range(5 * LINKS_MAX):
        rows = {f"spare{number}": {"agents": {"v000": 1}}, f"spare{number - 1}": None}
        revision = revision.patched({"resources": rows})
    assert alive() - before <= LINKS_MAX + 1 and origin() is None
    assert contents(revision.instance) == contents(Instance.from_dict(revision.whole))


def test_threads_get_one_instance_of_a_revision_whichever_is_built_first():
    revisions = [Revision.first(chain(9))]
    for number in range(2 * LINKS_MAX):
        patch = {"resources": {f"rv00{number % 8}": {"agents": {f"new{number}": 2}}}}
        revisions.append(revisions[-1].patched(patch))
    wanted = Random(0).choices(revisions, k=200)
    with ThreadPoolExecutor(4) as pool:
        built = list(pool.map(lambda revision: revision.instance, wanted))
    for revision, instance in zip(wanted, built, strict=True):
        assert instance is revision.instance
        assert contents(instance) == contents(Instance.from_dict(revision.whole))


def test_revision_shares_nothing_that_its_caller_may_change():
    patch = {"resources": {"uplink": {"agents": {"a": 3}}}}
    revision = Revision.from_whole(4, UPLINK).patched(patch)
    patch["resources"]["uplink"]["agents"].clear()
    revision.whole["resources"]["uplink"]["agents"].clear()
    revision.row("resources", "uplink").agents.clear()
    assert revision.row("resources", "uplink") == (10, None, {"a": 3, "b": 2})


def test_suggestion_finds_a_name_among_more_than_are_compared():
    first = Revision.first(chain(4000))
    (doubt,) = first.doubts(first.patched({"resources": {"rv998x": None}}))
    assert doubt.endswith('Did you mean "rv998"?')
