"""Between Trio and code that cannot await, and a race between waits."""

from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures import wait as wait_for
from contextlib import suppress
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import trio

P = ParamSpec("P")
T = TypeVar("T")


def blocking(function: Callable[P, Awaitable[T]], name: str) -> Callable[P, T]:
    """The same function for callers that cannot await."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        return run_to_completion(partial(function, *args, **kwargs))

    wrapper.__name__ = wrapper.__qualname__ = name
    return wrapper


def run_to_completion(job: Callable[[], Awaitable[T]]) -> T:
    """Run `job` on a thread of its own, which works whatever event loop the caller is inside.

    If the caller is interrupted, the job is cancelled, and has cleaned up before this raises.
    """
    scope = trio.CancelScope()
    token: Future[trio.lowlevel.TrioToken] = Future()

    async def cancellable() -> T:
        token.set_result(trio.lowlevel.current_trio_token())
        with scope:
            return await job()
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1, "fairmesh") as thread:
        outcome = thread.submit(trio.run, cancellable)
        try:
            # A signal that lands on another thread is only noticed when this one wakes.
            while not wait_for([outcome], 0.1).done:
                pass
        except BaseException:
            with suppress(trio.RunFinishedError):
                token.result().run_sync_soon(scope.cancel)
            raise
    return outcome.result()


async def first_of(*waits: Callable[[], Awaitable[object]]) -> None:
    async def then_stop(wait: Callable[[], Awaitable[object]]) -> None:
        await wait()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for wait in waits:
            nursery.start_soon(then_stop, wait)


async def on_thread(function: Callable[[], T]) -> T:
    """Compute on a thread that cancellation abandons, since a solver cannot be interrupted."""
    return await trio.to_thread.run_sync(function, abandon_on_cancel=True)


def interruptibly(function: Callable[[], T]) -> T:
    """For work that has nothing to clean up, and in whose midst a signal must not be raised."""
    return run_to_completion(partial(on_thread, function))
