"""What the runner reports of a leaver whose call was stuck."""

import pytest
import trio

from fairmesh_runtime.agent.callbacks import CallbackRunner


@pytest.mark.parametrize(("later", "retired"), [(0.0, ["a"]), (2.0, [])])
async def test_leaver_stays_retired_unless_it_is_opened_again(later, retired, autojump_clock):
    async def limit(agent, value):
        await trio.sleep(5 * (value == 1))

    runner = CallbackRunner(limit, lambda: None)
    async with trio.open_nursery() as tasks:
        tasks.start_soon(runner.run)
        await runner.apply({"a": 1.0})
        await runner.retire(["a"])
        await runner.apply({"a": later})  # As its block does, if that restarts.
        assert runner.report() == (["a"], [])
        await trio.sleep(10)
        assert runner.report() == ([], retired)
        tasks.cancel_scope.cancel()
