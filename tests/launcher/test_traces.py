"""The checker of traces, on histories that are wrong on purpose and against a plain replay."""

import gzip
import json
import math
from random import Random

import pytest
from click.testing import CliRunner

import fairmesh
from fairmesh import InputError, Instance, cli

LINK = Instance(
    {"link": {"capacity": 10, "agents": {"a": 1, "b": 1}}}, {v: {"agents": {v: 1}} for v in "ab"}
)


def value(agent, amount, **keys):
    return {"event": "value", "agent": agent, "value": amount, **keys}


def link(revision, capacity=10, agents="ab", parties={}, **keys):  # noqa: B006
    row = {"capacity": capacity, "agents": dict.fromkeys(agents, 1)}
    changes = {"resources": {"link": row}, "parties": parties}
    return {"event": "rows", "revision": revision, **changes, **keys}


def status(revision, **keys):
    return {"event": "status", "revision": revision, **keys}


def text_of(events):
    timed = ({"time": time, **event} for time, event in enumerate(events))
    return "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in [{"version": 1}, *timed])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.jsonl"


EVEN = [value("a", 5), value("b", 5)]
B_LEAVES = link(1, agents="a", parties={"b": None})


@pytest.mark.parametrize(
    ("events", "max_load", "complaint"),
    [
        ([value("b", 2), value("a", 8)], 1, None),
        ([value("a", 8), value("b", 2)], 1.3, 'line 4, the capacity of "link" was overloaded: 1.3'),
        ([link(1, 5), value("a", 2), value("b", 3), status(1)], 1, None),
        ([link(1, 5), value("a", 2), status(1)], 1.4, "line 6"),
        ([link(1, 5), value("a", 2.5), status(1, lost=["b"])], 1, None),
        ([link(1, 5), value("a", 2.5), status(1, stuck=["b"]), status(1)], 1.5, "line 7"),
        ([status(0, lost=["b"]), value("a", 10)], 1.5, 'by "a", "b"'),
        ([link(1, 20), value("a", 15)], 1, None),
        ([link(1, 0), status(1)], math.inf, "overloaded: inf"),
        ([B_LEAVES, status(1), value("a", 10)], 1.5, "overloaded"),
        ([B_LEAVES, value("b", 0), value("a", 10), status(1, settled=True)], 1, None),
        ([B_LEAVES, value("b", 0), status(1), value("a", 10), value("b", 1)], 1.1, "line 8"),
        ([B_LEAVES, link(2, 20, "a"), value("a", 15)], 1, None),
        ([B_LEAVES, status(1, settled=True)], 1, '"b" had left and still had a value'),
        ([B_LEAVES, status(1, settled=True, stuck=["b"])], 1, None),
        ([link(1, parties={"a": {"limit": 4, "agents": {"a": 1}}}), status(1)], 1.25, "limit"),
        ([link(1, parties={"a": {"demand": 0, "agents": {"a": 1}}}), status(1)], 1, "idle"),
        ([link(7, 20), status(7), link(0, 5), status(0)], 2, "line 7"),  # Revisions start again.
        ([{"event": "send", "from": "a"}, value("gone", 0), value("a", 1, why=[])], 1, None),
    ],
)
def test_history_is_judged_after_each_event(path, events, max_load, complaint):
    path.write_text(text_of(EVEN + events))
    verdict = fairmesh.check(LINK, trace=path)
    assert verdict.max_load == pytest.approx(max_load)
    assert verdict.passed if complaint is None else complaint in verdict.failures[0].detail


def test_each_device_has_its_own_revisions(path):
    events = [link(0, agents=v, device=v) for v in "ab"] + [value(v, 5, device=v) for v in "ab"]
    events += [link(1, 4, v, device=v) for v in "ab"]
    events += [value("a", 2, device="a"), status(1, device="a")]
    path.write_text(text_of(events))
    assert fairmesh.check(LINK, trace=path).max_load == 1
    path.write_text(text_of([*events, status(1, device="b")]))
    assert fairmesh.check(LINK, trace=path).max_load == 1.75


def test_huge_value_leaves_no_error_in_later_loads(path):
    rng = Random(0)
    events = [value(rng.choice("ab"), rng.uniform(0, 1e14)) for _ in range(2000)]
    events = [link(1, 1e15), *events, value("a", 1e-9), value("b", 1e-9), link(2, 2e-9), status(2)]
    path.write_text(text_of(events))
    assert fairmesh.check(LINK, trace=path).max_load == pytest.approx(1, rel=1e-12)


def random_history(rng):
    """With its highest load, from every revision in full. Agents move among rows, and all stay."""
    revisions, claimed = [{"link": {"capacity": 10, "agents": {"a": 1, "b": 1}}}], {"a": 0, "b": 0}
    events, values, highest = [], {}, 0

    def unit_load(rows, name, agent):
        row = rows.get(name)
        return row["agents"].get(agent, 0) / row["capacity"] if row else 0

    for _ in range(40):
        agents, number = rng.sample("ab", rng.randint(0, 2)), len(revisions)
        if (kind := rng.random()) < 0.4:
            events.append(value(agent := rng.choice("ab"), rng.uniform(0, 5)))
            values[agent] = events[-1]["value"]
        elif kind < 0.7:
            row = {"capacity": rng.randint(1, 9), "agents": {v: rng.randint(1, 3) for v in agents}}
            change = {rng.choice(["link", "spur"]): row if agents else None}
            revisions.append(revisions[-1] | change)
            events.append({"event": "rows", "revision": number, "resources": change})
        else:
            events.append(status(rng.randrange(max(claimed.values()), number), lost=agents[1:]))
            claimed |= {v: events[-1]["revision"] for v in "ab" if v not in agents[1:]}
        for name in ("link", "spur"):
            least = {v: min(unit_load(r, name, v) for r in revisions[claimed[v] :]) for v in values}
            highest = max(highest, sum(values[v] * least[v] for v in values))
    return events, highest


def test_highest_load_is_that_of_a_plain_replay(path):
    for seed in range(150):
        events, highest = random_history(Random(seed))
        path.write_text(text_of(events))
        assert fairmesh.check(LINK, trace=path).max_load == pytest.approx(highest), seed


def test_trace_may_be_cut_off_anywhere_in_its_last_line(path):
    whole = text_of([*EVEN, status(0, settled=True, lost=["é"], more={"x": {"y": -1.5e-3}})])
    data = whole.encode()
    for end in range(data.rindex(b"\n", 0, -1) + 2, len(data) - 1):
        path.write_bytes(data[:end])
        with pytest.warns(UserWarning, match="line 4, which is cut off"):
            assert fairmesh.check(LINK, trace=path).passed


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.rstrip().encode()),
    ],
)
def test_trace_is_read_however_it_was_saved(path, encode):
    path.write_bytes(encode(text_of([*EVEN, value("a", 6)])))
    assert fairmesh.check(LINK, trace=path).max_load == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "is empty"),
        ('{"version": 2}', "line 1: the version is 2"),
        (json.dumps(value("a", 1, time=0)), "line 1: a trace starts with"),
        (text_of([]) * 2, 'line 2: it has no "event"'),
        (text_of([value("a", -1)]), r"line 2: .* >= 0.0 - at `\$.value`"),
        (text_of([value("a", math.nan)]), "line 2: it is not JSON"),
        (text_of([value("a", 1, event="Value ")]), r"line 2: .* at `\$.event`"),
        (text_of([value("c", 1)]), 'line 2: agent "c" has a value, but is in no row'),
        (text_of([*EVEN, value("a", 1, time=0.5)]), "line 4: the time goes back"),
        (text_of([]) + '{"time": 0, "event": "val\n{}', "line 2: it is not JSON"),
        (text_of([]) + '{"time": 0, "event": "value",}', "line 2: it is not JSON"),
        pytest.param(text_of([]) + '{"x": ' + "[" * 10**5 + "\n", "line 2: it is not", id="deep"),
    ],
)
def test_malformed_trace_is_refused_with_its_line(path, text, complaint):
    path.write_text(text)
    with pytest.raises(InputError, match=f"trace.jsonl: .*{complaint}"):
        fairmesh.check(LINK, trace=path)


def test_command_names_the_overload_and_exits_1(path, tmp_path):
    def check(*words):
        return CliRunner().invoke(cli.fairmesh, ["check", *map(str, words)])

    LINK.save(instance := tmp_path / "link.json")
    fairmesh.solve(LINK, "safe").save(result := tmp_path / "result.json")
    path.write_text(text_of(EVEN))
    assert check(instance, "--trace", path).exit_code == 0
    assert check(instance).exit_code == 2
    path.write_text(text_of([*EVEN, value("b", 7)]))
    done = check(instance, "--trace", path, "--json")
    assert (done.exit_code, json.loads(done.stdout)["max_load"]) == (1, pytest.approx(1.2))
    assert (
        'at 2 s, on line 4, the capacity of "link" was overloaded: 1.2, by "b", "a"' in done.stderr
    )
    assert check(instance, result).exit_code == 0
    assert check(instance, result, "--trace", path).exit_code == 1
