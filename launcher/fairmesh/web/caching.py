"""Answers that cost in proportion to the network are made once, for all who ask."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

import trio

from fairmesh.threads import on_thread

PAUSE = 3  # After making one, rest for this many times its cost.

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the latest answer, which is never older than the request that gets it."""

    def __init__(self, version: Callable[[], object], make: Callable[[], T]) -> None:
        self._version, self._make = version, make
        self._latest: tuple[object, T] | None = None
        self._begun = self._finished = 0  # Counts of answers.
        self._rested, self._lock = -float("inf"), trio.Lock()

    async def get(self) -> T:
        begun = self._begun
        async with self._lock:
            if self._latest and (self._finished > begun or self._latest[0] == self._version()):
                return self._latest[1]
            await trio.sleep_until(self._rested)
            self._begun += 1
            version, started, spent = self._version(), time.monotonic(), time.process_time()
            with trio.CancelScope(shield=True):  # Or clients that hang up could pile up threads.
                made = await on_thread(self._make)
            cost = min(time.monotonic() - started, time.process_time() - spent)
            self._latest, self._finished = (version, made), self._begun
            self._rested = trio.current_time() + PAUSE * cost
            return made


class Derived(Generic[T]):
    """Keeps what was made for the last key."""

    def __init__(self) -> None:
        self._latest: tuple[object, T] | None = None
        self._lock = trio.Lock()

    async def get(self, key: object, make: Callable[[], T]) -> T:
        async with self._lock:
            if not (self._latest and self._latest[0] == key):
                with trio.CancelScope(shield=True):
                    self._latest = key, await on_thread(make)
            assert self._latest is not None
            return self._latest[1]
