"""Noting when each call of a callback starts and returns, for a trace."""

import inspect
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from fairmesh_runtime.agent.callbacks import OnValue


class Call(NamedTuple):
    agent: str
    value: float
    returned: bool  # Or else it has just started.


def noting_calls(
    callback: OnValue,
    note: Callable[[Call], None],  # It runs on the callback's thread.
    flush: Callable[[], Awaitable[None]] | None = None,
) -> OnValue:
    """`flush` comes before each call that may be a rise, in case the process dies in it."""

    def on_thread(agent: str, value: float) -> None:
        note(Call(agent, value, returned=False))
        if flush and value:
            trio.from_thread.run(flush)
        callback(agent, value)
        note(Call(agent, value, returned=True))

    async def as_coroutine(agent: str, value: float) -> None:
        assert inspect.iscoroutinefunction(callback)
        note(Call(agent, value, returned=False))
        if flush and value:
            await flush()
        await callback(agent, value)
        note(Call(agent, value, returned=True))

    return as_coroutine if inspect.iscoroutinefunction(callback) else on_thread
