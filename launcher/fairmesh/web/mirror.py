"""The server's own copy of the values, so that no request has to ask the agents' thread."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import trio

from fairmesh.serving.changes import Changes, Edit, Status

PATCHES_KEPT = 8
EDITS_KEPT = 1000  # Of each of those.
UNSETTLED_MAX = 10_000  # Patches whose time to settle is still running.


class Patch(NamedTuple):
    revision: int
    edits: Sequence[Edit]
    rows: int  # How many edits it had in all.


class Mirror:
    """`take` runs on the agents' thread, and costs the size of the change."""

    def __init__(self, on_settled: Callable[[float], None]) -> None:
        self._on_settled, self._lock = on_settled, threading.Lock()
        self.status = Status(0, False, 0, 0, 0)
        self.updates = self.value_changes = 0
        self._x: dict[str, float | None] = {}
        self._unsent: set[str] = set()
        self._before: dict[str, float | None] = {}  # Of those that the last patches changed.
        self._patches: deque[Patch] = deque(maxlen=PATCHES_KEPT)
        self._unsettled: deque[tuple[int, float]] = deque(maxlen=UNSETTLED_MAX)
        self._news = trio.Event()
        self._token: trio.lowlevel.TrioToken | None = None

    @property
    def agent_count(self) -> int:
        return len(self._x)

    def take(self, changes: Changes) -> None:
        with self._lock:
            if changes.edits and self.status.settled:
                self._before = {}
            self._take_values(changes)
            self._time_patches(changes)
            self.status = changes.status
            self.updates += 1
        if self._token:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._wake, idempotent=True)

    async def wait_until(self, condition: Callable[[], bool]) -> None:
        self._token = trio.lowlevel.current_trio_token()
        while not condition():
            await self._news.wait()

    def agent(self, name: str) -> tuple[float | None, Status]:
        with self._lock:
            return self._x.get(name, 0.0), self.status

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {**self.standing(), "x": dict(self._x)}

    def unsent(self) -> dict[str, Any]:
        """What has changed since the last call."""
        with self._lock:
            agents, self._unsent = self._unsent, set()
            x = {agent: self._x[agent] for agent in agents if agent in self._x}
            return {**self.standing(), "x": x, "left": list(agents - x.keys())}

    def history(self) -> tuple[list[Patch], dict[str, float | None]]:
        """The last patches, and the values from before them of the agents that they changed."""
        with self._lock:
            return list(self._patches), dict(self._before)

    def standing(self) -> dict[str, Any]:
        status = self.status
        word = "degraded" if status.degraded else "ok"
        return {"revision": status.revision, "settled": status.settled, "status": word}

    def _take_values(self, changes: Changes) -> None:
        x = self._x
        changed = {v: value for v, value in changes.x.items() if v not in x or x[v] != value}
        if self.updates:
            self.value_changes += len(changed)
            self._unsent.update(changed, changes.left)
        if self._patches or changes.edits:
            self._before |= {v: x.get(v) for v in changed if v not in self._before}
        x |= changed
        for agent in changes.left:
            x.pop(agent, None)
            self._before.pop(agent, None)

    def _time_patches(self, changes: Changes) -> None:
        now, status = time.monotonic(), changes.status
        for revision, edits in changes.edits.items():
            self._patches.append(Patch(revision, edits[:EDITS_KEPT], len(edits)))
            self._unsettled.append((revision, now))
        while status.settled and self._unsettled and self._unsettled[0][0] <= status.revision:
            self._on_settled(now - self._unsettled.popleft()[1])

    def _wake(self) -> None:
        self._news.set()
        self._news = trio.Event()
