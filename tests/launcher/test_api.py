import asyncio
import inspect

import psutil
import pytest
import trio

import fairmesh
from fairmesh import InputError, Instance
from support.cases import UPLINK, chain

INSTANCE = Instance.from_dict(UPLINK)
FAIR = pytest.approx({"a": 10 / 3, "b": 10 / 3}, rel=1e-2)


def test_public_surface_is_deliberate():
    assert dir(fairmesh) == [
        *("Agent", "FairmeshError", "InputError", "Instance", "Result", "RunError"),
        *("Service", "Verdict"),
        *("check", "generate", "importers", "report", "run", "run_async", "serve", "solve"),
    ]
    assert all(getattr(fairmesh, name) for name in dir(fairmesh))
    assert inspect.signature(fairmesh.run) == inspect.signature(fairmesh.run_async)


def test_run_works_under_a_running_asyncio_loop():
    async def notebook_cell():
        return fairmesh.run(INSTANCE)

    assert asyncio.run(notebook_cell()).x == FAIR


async def test_runs_work_side_by_side_in_trio():
    results = [fairmesh.solve(INSTANCE)]

    async def one():
        results.append(await fairmesh.run_async(INSTANCE))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(one)
        nursery.start_soon(one)
    assert [result.x for result in results] == [FAIR] * 3


async def test_cancelled_run_leaves_no_process_or_descriptor():
    def cancel_once_under_way(stage, fraction):
        if stage.startswith("Round"):
            scope.cancel()

    before = psutil.Process().num_fds()
    with trio.CancelScope() as scope:
        await fairmesh.run_async(
            chain(4), "averaging", radius=10_000, mode="processes", progress=cancel_once_under_way
        )
    assert scope.cancelled_caught
    assert psutil.Process().children() == []
    assert psutil.Process().num_fds() == before


def test_solve_works_after_the_caller_has_used_highs_with_other_threads():
    import highspy

    theirs = highspy.Highs()
    theirs.setOptionValue("output_flag", False)
    theirs.setOptionValue("threads", 2)
    theirs.maximize(theirs.addVariable(ub=1))
    try:
        assert fairmesh.solve(INSTANCE, "averaging").x == FAIR
    finally:
        highspy.Highs.resetGlobalScheduler(True)  # Other tests solve on this thread.


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"algorithm": "exact"}, "Use solve"),
        ({"algorithm": "best"}, "no algorithm"),
        ({"algorithm": "averaging", "radius": 0}, "radius must be from 1"),
        ({"algorithm": "averaging", "radius": 1.5}, "whole number"),
        ({"rounds": 0}, "rounds must be from 1"),
        ({"oblivious": True}, "single party"),
        ({"mode": "threads"}, "no mode"),
        ({"workers": 0}, "workers must be from 1"),
        ({"listen": "127.0.0.1:http"}, "cannot listen"),
        ({"listen": "0.0.0.0"}, "one that this machine has"),
        ({"patience": 0}, "patience"),
    ],
)
def test_bad_option_is_refused_before_anything_starts(options, complaint):
    with pytest.raises(InputError, match=complaint):
        fairmesh.run(INSTANCE, **options)


def test_option_that_does_not_apply_is_ignored_aloud():
    with pytest.warns(UserWarning, match="safe has no use for --radius"):
        assert fairmesh.solve(INSTANCE, "safe", radius=3).radius is None
