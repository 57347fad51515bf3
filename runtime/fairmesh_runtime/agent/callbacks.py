"""Handing values to an application's callback, which may be slow, or never return."""

import inspect
import math
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import trio

from fairmesh_protocol.algorithms.per_agent import describe_exception
from fairmesh_protocol.errors import AgentError

STUCK_SECONDS = 1.0
STUCK_MAX = 200  # Each keeps a thread. Past this many, the next call is waited for.

OnValue = Callable[[str, float], object]
Offload = Callable[[Callable[[], Any]], Awaitable[Any]]


class CallbackReport(NamedTuple):
    stuck: list[str]
    retired: list[str]  # Leavers whose callbacks have returned from 0 since the last report.


async def on_own_thread(function: Callable[[], Any]) -> Any:
    """Outside Trio's limit on threads, which calls that never return would use up."""
    limiter = trio.CapacityLimiter(1)
    return await trio.to_thread.run_sync(function, abandon_on_cancel=True, limiter=limiter)


@contextmanager
def _blaming(agent: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise AgentError(
            f'the callback of agent "{agent}" failed: {describe_exception(error)}'
        ) from error


class _CallBatch:
    """Calls that one thread makes in turn, since a switch of thread for each would be slow."""

    def __init__(self, callback: OnValue, calls: deque[tuple[str, float]]) -> None:
        self._callback, self._calls, self._lock = callback, calls, threading.Lock()
        self._now = trio.lowlevel.current_clock().current_time  # Any thread may read it.
        self.agent: str | None = None  # Whose call is under way,
        self.since = self._now()  # and since when.
        self.abandoned, self.done = False, trio.Event()

    async def run(self, offload: Offload) -> None:
        """A coroutine function is awaited here, so that the simulator's callbacks can take time."""
        if not inspect.iscoroutinefunction(self._callback):
            await offload(self._run_on_thread)
            return
        while call := self._next():
            with _blaming(call[0]):
                await self._callback(*call)

    def _run_on_thread(self) -> None:
        while call := self._next():
            with _blaming(call[0]):
                self._callback(*call)

    def abandon_after(self, seconds: float) -> bool:
        """If the present call has lasted this long, leave the other calls to another thread."""
        with self._lock:
            self.abandoned = self.agent is not None and self._now() >= self.since + seconds
        return self.abandoned

    def _next(self) -> tuple[str, float] | None:
        with self._lock:
            if self.abandoned:
                return None
            call = self._calls.popleft() if self._calls else None
            self.agent, self.since = call and call[0], self._now()
            return call


class CallbackRunner:
    """Makes one call at a time, but goes on without one that is stuck."""

    def __init__(
        self, callback: OnValue, on_news: Callable[[], None], offload: Offload = on_own_thread
    ) -> None:
        self._callback, self._on_news, self._offload = callback, on_news, offload
        self.stuck: set[str] = set()
        self._latest: dict[str, float] = {}
        self._due: dict[str, float] = {}
        self._called: dict[str, float] = {}  # The last that each was given.
        self._retired: set[str] = set()
        self._asked, self._served = trio.Event(), trio.Event()

    async def apply(self, values: Mapping[str, float]) -> None:
        """Returns once each of these values is in force, or its agent is stuck."""
        self._retired.difference_update(agent for agent, value in values.items() if value)
        self._due |= {v: value for v, value in values.items() if value != self._latest.get(v)}
        self._latest |= values
        self._asked.set()
        await self._served.wait()

    async def retire(self, agents: Collection[str]) -> None:
        await self.apply(dict.fromkeys(agents, 0.0))
        for agent in agents:
            self._latest.pop(agent, None)
            self._called.pop(agent, None)
        self._retired.update(agents)
        self._on_news()

    def report(self) -> CallbackReport:
        retired, self._retired = self._retired - self.stuck, self._retired & self.stuck
        return CallbackReport(sorted(self.stuck), sorted(retired))

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                await self._asked.wait()
                served, self._asked, self._served = self._served, trio.Event(), trio.Event()
                calls = self._take_calls([agent for agent in self._due if agent not in self.stuck])
                while calls:
                    nursery.start_soon(self._run_batch, batch := _CallBatch(self._callback, calls))
                    await self._watch(batch)
                served.set()

    def _take_calls(self, agents: list[str]) -> deque[tuple[str, float]]:
        """Falls come first, so that a load that is being cut does not rise on its way down."""
        calls = [(agent, self._due.pop(agent)) for agent in agents]
        calls.sort(key=lambda call: call[1] > self._called.get(call[0], 0.0))
        self._called.update(calls)
        return deque(calls)

    async def _watch(self, batch: _CallBatch) -> None:
        # Calls tend to hang together, and a whole second for each would hold the others up.
        count = len(self.stuck)
        seconds = STUCK_SECONDS / (1 + count) if count < STUCK_MAX else math.inf
        while not (batch.done.is_set() or batch.abandon_after(seconds)):
            with trio.move_on_after(max(batch.since + seconds - trio.current_time(), 0.001)):
                await batch.done.wait()
        if batch.abandoned and batch.agent:
            self.stuck.add(batch.agent)
            self._on_news()

    async def _run_batch(self, batch: _CallBatch) -> None:
        await batch.run(self._offload)
        batch.done.set()
        if agent := batch.agent:
            while agent in self._due:
                await _CallBatch(self._callback, self._take_calls([agent])).run(self._offload)
            self.stuck.remove(agent)
            self._on_news()
